"""Short pieces of real work for one board, and what its sensors said meanwhile."""

import contextlib
import statistics
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ground.station.staging import stage
from hil.bench.ring import Ring
from protocol.base.errors import SmecError
from protocol.codec import DEFAULT_EFFORT
from protocol.messages.control import LogEntry, Reserve, Sampled, Stop
from protocol.messages.hardware import BoardInfo, Reading
from protocol.messages.trials import Cutout, Setting, Trial, TrialDone
from protocol.plan import Camera

CAMERA = Camera(width_px=512, height_px=512, bands=3, bits_per_sample=8)
ROWS = 32
PACED_TOP_HZ = 1.8e9  # A paced board takes any top clock.
ANSWER_S = 15.0
SETTLE_S = 0.4
SETTLE_INTERVALS = 3


class Effort(NamedTuple):
    """`readings` begin once the clock and the meter have settled."""

    readings: list[Reading]
    done: list[TrialDone]

    def median(self, field: str) -> float | None:
        values = [value for reading in self.readings if (value := getattr(reading, field)) is not None]
        return float(statistics.median(values)) if values else None

    @property
    def clock_hz(self) -> float | None:
        return self.median("measured_hz") or self.median("reported_hz")


def levels_of(info: BoardInfo) -> Sequence[float]:
    return info.policies[0].levels_hz if info.policies else ()


def top_hz_of(info: BoardInfo) -> float:
    return max(levels_of(info), default=PACED_TOP_HZ)


def settle_s(info: BoardInfo) -> float:
    return max(SETTLE_S, SETTLE_INTERVALS * info.meter.interval_s if info.meter else 0)


def stage_tile(ring: Ring, satellite: int) -> str:
    """Puts a tile of noise on the board, and returns its digest. The noise never changes, so it is sent only once."""
    shape = (CAMERA.height_px, CAMERA.width_px, CAMERA.bands)
    tiles = ring.keep([np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)])
    stage(ring.uplink, satellite, ring.store, tiles)
    return tiles[0]


@contextlib.contextmanager
def borrowing(ring: Ring, satellites: Sequence[int]) -> Iterator[None]:
    """Opens a run for short trials, and stops the boards afterwards so that they restore their clocks.

    A board that is busy with someone else's run refuses the stop, as it does every other command.
    """
    uplink = ring.uplink
    uplink.new_run()
    try:
        yield
    finally:
        uplink.on_status = lambda *_: None
        stops = [uplink.send(satellite, Stop()) for satellite in satellites]
        uplink.wait(lambda: all(stop.reply for stop in stops), ANSWER_S)


def exercise(ring: Ring, satellite: int, steps: Sequence[tuple[float, int]], duration_s: float) -> list[Effort]:
    """Loads one board for `duration_s` at each step, which is a clock and a number of busy cores."""
    uplink, info = ring.uplink, ring.descriptions[satellite].board
    entries: list[LogEntry] = []
    with borrowing(ring, [satellite]):
        tile = stage_tile(ring, satellite)
        uplink.on_status = lambda number, _, fresh: entries.extend(fresh if number == satellite else ())
        cores = max(1, *(cores for _, cores in steps))
        uplink.ask({satellite: Reserve(cores=cores, top_hz=top_hz_of(info))}, ANSWER_S)
        rows = ROWS if cores == 1 else CAMERA.height_px  # With short jobs, many cores would mostly wait.
        trial = Trial(
            number=0,
            frequency_hz=1.0,
            cores=0,
            duration_s=duration_s,
            camera=CAMERA,
            tiles=(tile,),
            strips=(Cutout(tile=0, first_row=0, rows=rows),),
            setting=Setting(codec="zstd", effort=DEFAULT_EFFORT["zstd"], mode="lossless"),
        )
        return [
            _try(ring, satellite, trial.model_copy(update={"frequency_hz": frequency_hz, "cores": cores}), entries)
            for frequency_hz, cores in steps
        ]


def _try(ring: Ring, satellite: int, trial: Trial, entries: list[LogEntry]) -> Effort:
    def done() -> list[TrialDone]:
        return [entry for entry in entries if isinstance(entry, TrialDone)]

    uplink, duration_s = ring.uplink, trial.duration_s or 0.0
    entries.clear()
    uplink.ask({satellite: trial}, ANSWER_S)
    began_s = time.monotonic() + uplink.contacts[satellite].clock.offset_s
    uplink.wait(lambda: False, duration_s)
    if not uplink.wait(lambda: len(done()) == trial.cores, 4 * ANSWER_S) or uplink.refresh([satellite], ANSWER_S):
        raise SmecError(f"{uplink.name(satellite)} did not finish a short compression job")
    if errors := [entry.error for entry in done() if entry.error]:
        raise SmecError(f"{uplink.name(satellite)} failed at a short compression job: {errors[0]}")
    began_s = max([began_s, *(entry.started_s for entry in done())])
    readings = [reading for entry in entries if isinstance(entry, Sampled) for reading in entry.readings]
    settled_s = settle_s(ring.descriptions[satellite].board)
    return Effort([r for r in readings if settled_s <= r.time_s - began_s <= duration_s], done())
