"""Decodes what arrives, compares it with what was captured, and rebuilds the images, off the station's thread."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from protocol import codec
from protocol.base.errors import InputError
from protocol.base.plugins import PluginError
from protocol.codec.interface import NamedCodec
from protocol.messages.payload import Payload
from protocol.messages.reassembly import ReceivedStrip
from protocol.plan import Camera, Plan
from protocol.plan.segmentation import Strip, first_images
from protocol.plan.tiles import TileStore, row_bytes

Pixels = NDArray[Any]
OnImage = Callable[[int, int, Pixels, Pixels], None]  # (frame, image, captured, decoded), from any thread
OnStrip = Callable[[Strip, Pixels], None]  # What was decoded of a sound strip, from any thread.


class Inspection(NamedTuple):
    """`psnr_db` is None where the pixels are exact. A simulation has no `pixels`."""

    pixels: Pixels | None = None
    psnr_db: float | None = None
    error: str | None = None


Inspect = Callable[[Plan, Payload, ReceivedStrip], Inspection]  # The payload is what was captured.


def _as_pixels(camera: Camera, data: bytes) -> Pixels:
    return np.frombuffer(data, camera.dtype).reshape(-1, camera.width_px, camera.bands)


class _Decoders(threading.local):
    """Each thread has its own for each plan, so that a plug-in need not be safe for threads."""

    def __init__(self) -> None:
        self._kept: tuple[Plan, NamedCodec] | None = None

    def of(self, plan: Plan) -> NamedCodec:
        if self._kept is None or self._kept[0] is not plan:
            self._kept = plan, NamedCodec(plan.codec, None, plan.camera.bits_per_sample)
        return self._kept[1]


_decoders = _Decoders()


def decode_and_score(plan: Plan, captured_data: bytes, received: ReceivedStrip) -> Inspection:
    camera = plan.camera
    captured = _as_pixels(camera, captured_data)
    if received.transfer.stage == "direct":
        if received.data != captured_data:
            return Inspection(error="the raw pixels differ from those captured")
        return Inspection(captured)
    try:
        pixels = _decoders.of(plan).decode(received.data, like=captured)
    except InputError as error:
        return Inspection(error=str(error))
    return Inspection(pixels, codec.psnr_db(captured, pixels, camera.bits_per_sample))


class VerifiedStrip(NamedTuple):
    received: ReceivedStrip
    arrived_s: float
    psnr_db: float | None
    error: str | None


class Verifier:
    """`on_image` gets each whole image for which `wants(frame, image)` holds; no other is kept in memory."""

    def __init__(
        self,
        plan: Plan,
        store: TileStore,
        tiles: Sequence[str],
        wants: Callable[[int, int], bool],
        on_image: OnImage,
        pool: Executor,
        inspect: Inspect = decode_and_score,
        on_strip: OnStrip = lambda *_: None,
    ) -> None:
        self.undecoded_bytes = 0
        self._camera, self._store, self._tiles = plan.camera, store, tiles
        self._plan, self._wants, self._on_image = plan, wants, on_image
        self._first_images = first_images(plan)
        self._pool, self._inspect, self._on_strip = pool, inspect, on_strip
        self._futures: list[Future[VerifiedStrip]] = []
        self._lock = threading.Lock()
        self._images: dict[tuple[int, int], dict[int, Pixels]] = {}
        self._rebuilt: set[tuple[int, int]] = set()

    @property
    def busy(self) -> bool:
        return bool(self._futures)

    def submit(self, strip: Strip, received: ReceivedStrip, arrived_s: float) -> None:
        self.undecoded_bytes += len(received.data)
        self._futures.append(self._pool.submit(self._verify, strip, received, arrived_s))

    def verdicts(self, wait: bool = False) -> Iterator[VerifiedStrip]:
        """In the order of arrival, so that the first sound copy of a strip is the one that counts.

        Raises PluginError if a decoder has failed, and then drops the strips that still wait.
        """
        while self._futures and (wait or self._futures[0].done()):
            if isinstance(error := self._futures[0].exception(), PluginError):
                while self._futures:
                    self._futures.pop().cancel()
                raise error
            verdict = self._futures.pop(0).result()
            self.undecoded_bytes -= len(verdict.received.data)
            yield verdict

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def _captured(self, strip: Strip, first_row: int, rows: int) -> Payload:
        tile = self._tiles[(self._first_images[strip.frame] + strip.image) % len(self._tiles)]
        step = row_bytes(self._camera)
        return self._store.read(tile, first_row * step, rows * step)

    def _verify(self, strip: Strip, received: ReceivedStrip, arrived_s: float) -> VerifiedStrip:
        camera = self._camera
        if not received.transfer.discarded:
            inspection = self._inspect(self._plan, self._captured(strip, strip.first_row, strip.rows), received)
        elif self._plan.screening is None:
            inspection = Inspection(error="it was discarded, and the plan has no screening step")
        elif self._wants(strip.frame, strip.image):  # In the image its rows are black.
            inspection = Inspection(np.zeros((strip.rows, camera.width_px, camera.bands), camera.dtype))
        else:
            inspection = Inspection()
        pixels, psnr_db, error = inspection
        if pixels is not None and not received.transfer.discarded:
            self._on_strip(strip, pixels)
        if pixels is not None and self._wants(strip.frame, strip.image):
            self._rebuild(strip, pixels)
        return VerifiedStrip(received, arrived_s, psnr_db, error)

    def _rebuild(self, strip: Strip, pixels: Pixels) -> None:
        key, height = (strip.frame, strip.image), self._camera.height_px
        with self._lock:
            if key in self._rebuilt:
                return
            parts = self._images.setdefault(key, {})
            parts.setdefault(strip.first_row, pixels)
            if sum(len(part) for part in parts.values()) < height:
                return
            self._rebuilt.add(key)
            del self._images[key]
        captured = _as_pixels(self._camera, self._captured(strip, 0, height))
        self._on_image(*key, captured, np.concatenate([parts[row] for row in sorted(parts)]))
