"""Decides which trials a board gets, on which strips and in which order. Pure and seeded, so it can resume.

A board gets four sweeps. The *ratio* sweep runs from lossless to `max_ratio` in equal factors, and is what plans rest
on. The *effort* sweep varies the level of zstd and xz at a fixed quantiser step, lossless, and on raw pixels; it uses
thin strips, because high efforts would take minutes on full ones. Both use one core at the top clock. The *level* sweep
varies the clock and the count of busy cores, for power and throughput; a paced host has none. The *relay* sweep sends
traffic through the agent in small and large chunks. `FULL` and `QUICK` give the counts.

Tiles are spread over all the images that the task would use. Strips have the heights that the scenario's optimal plan
gives them, weighted by the pixels that they carry. Each ratio sweep adds two from a ladder of heights, up to twice the
usual one, since other plans cut other strips. A strip comes from another tile than the one before it, so the encoder's
first guess is as imperfect as in a run.
"""

import math
import random
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from ground.costs.samples import Sample, Sweep
from protocol.base.plugins import Kind
from protocol.base.record import CodecName, Record
from protocol.codec import names
from protocol.messages.hardware import BoardInfo
from protocol.messages.trials import Cutout, Mode, Setting
from protocol.plan import Camera, Satellite
from protocol.plan.levels import paced_frequency_hz
from protocol.plan.tiles import row_bytes

T = TypeVar("T")

CODECS: tuple[CodecName, ...] = ("zstd", "xz")
SLOW_CODECS = ("xz", *names.BARE)  # They get no extra blocks, and fewer or thinner strips.
LOWEST_LOSSY_RATIO = 1.5
LARGEST_STRIP_BYTES = 32 * 2**20
THINNEST_ROWS = 8
PACED_LEVELS = 10
# Each ratio has a fixed cost of its own, which only strips of several heights can tell, and the cost jumps at heights
# where rate control takes another part. In half octaves below the tallest, a thin and a tall one for each block.
OTHER_HEIGHTS = ((8, 2), (6, 0), (5, 1), (4, 3))
EXTRA_REFERENCES = 2  # Every speed is relative to one core at the top clock, so that level is measured more often.


class Depth(Record):
    """How thorough a calibration is. `levels`, `efforts` and `core_counts` of None mean all that there are.

    Without `judges`, only what a plan needs is measured. A `relay_s` of 0 leaves out relaying.
    Without `both_codecs`, the codec that the scenario does not use has its ratios measured on thin strips.
    `raw_efforts` counts the levels of zstd and xz alone. Many give one ratio, and a verdict needs four that differ.

    Plans rest on the ratio sweep, so each repeat has up to `blocks` more of them, on half the strips each. A block
    stays together, so that all its ratios meet the same host. `block_bytes` bounds each ratio's pixels in them.
    A paced host's times scatter by about 15 % from strip to strip, so its blocks are up to `paced_length` times as
    long, within twice that bound.
    """

    tiles: int
    strips: int
    repeats: int
    ratios: int
    blocks: int = 12
    block_bytes: int
    paced_length: int = 4
    both_codecs: bool
    judges: bool = True
    efforts: int | None
    raw_efforts: int
    thin_strips: int
    thin_bytes: int
    level_bytes: int
    levels: int | None
    core_counts: int | None
    window_s: float
    sensor_updates: int
    warm_up_s: float
    warmer_c: float
    cooling_s: float
    relay_s: float


FULL = Depth(
    tiles=12,
    strips=12,
    repeats=3,
    ratios=10,
    block_bytes=256 * 2**20,
    both_codecs=True,
    efforts=10,
    raw_efforts=10,
    thin_strips=6,
    thin_bytes=2**20,
    level_bytes=8 * 2**20,
    levels=None,
    core_counts=None,
    window_s=1.5,
    sensor_updates=40,
    warm_up_s=5.0,
    warmer_c=8.0,
    cooling_s=120.0,
    relay_s=3.0,
)
QUICK = Depth(
    tiles=6,
    strips=6,
    repeats=1,
    ratios=6,
    block_bytes=96 * 2**20,
    both_codecs=False,
    efforts=4,
    raw_efforts=10,
    thin_strips=3,
    thin_bytes=2**18,
    level_bytes=3 * 2**20,
    levels=6,
    core_counts=4,
    window_s=0.3,
    sensor_updates=12,
    warm_up_s=0.5,
    warmer_c=20.0,
    cooling_s=10.0,
    relay_s=1.0,
)
BRIEF = QUICK.model_copy(
    update={"judges": False, "ratios": 5, "strips": 12, "blocks": 6, "levels": 3, "core_counts": 2}
    | {"paced_length": 2, "warm_up_s": 0.2, "relay_s": 0.0}
)


class Request(Record):
    """What a calibration takes from the scenario. `cpu` is what a paced host stands for."""

    camera: Camera
    codec: CodecName
    effort: int
    max_ratio: float
    cpu: Satellite
    strip_rows: tuple[int, ...]
    depth: Depth

    @property
    def plugins(self) -> dict[Kind, str]:
        return names.plugins_of(self.codec)

    @property
    def ratios(self) -> list[float]:
        """From 1, which is sent lossless, to the scenario's limit."""
        lossy = np.geomspace(min(LOWEST_LOSSY_RATIO, self.max_ratio), self.max_ratio, self.depth.ratios)
        return sorted({1.0, self.max_ratio, *(min(float(f"{ratio:.3g}"), self.max_ratio) for ratio in lossy[:-1])})

    def setting(self, name: CodecName, ratio: float) -> Setting:
        effort = self.effort if name == self.codec else names.effort_or_default(name)
        return Setting(codec=name, effort=effort, mode="ratio", ratio=ratio)

    @property
    def reference(self) -> Setting:
        """The work that keeps cores busy while power and throughput are measured."""
        return self.setting(self.codec, self.ratios[len(self.ratios) * 2 // 3])

    @property
    def ratio_blocks(self) -> int:
        if self.codec in SLOW_CODECS:
            return 0
        return min(int(self.depth.block_bytes / self._half_bytes), self.depth.blocks)

    @property
    def paced_block_length(self) -> int:
        room = int(2 * self.depth.block_bytes / (self._half_bytes * max(self.ratio_blocks, 1)))
        return min(max(room, 1), self.depth.paced_length)

    @property
    def _half_bytes(self) -> float:
        return sum(self.strip_rows) * row_bytes(self.camera) / 2

    @property
    def thin_rows(self) -> int:
        """High efforts would take minutes on full strips."""
        return self._rows_within(self.depth.thin_bytes)

    @property
    def level_rows(self) -> int:
        """Near a run's, since large strips contend for memory. xz would take minutes on them at a low clock."""
        return self.thin_rows if self.codec in SLOW_CODECS else self._rows_within(self.depth.level_bytes)

    def _rows_within(self, size_bytes: int) -> int:
        return min(max(size_bytes // row_bytes(self.camera) // 8 * 8, THINNEST_ROWS), int(np.median(self.strip_rows)))


class Step(NamedTuple):
    sweep: Sweep
    repeat: int
    setting: Setting
    frequency_hz: float
    busy_cores: int
    strips: tuple[Cutout, ...]


def identity(trial: Step | Sample) -> tuple[object, ...]:
    """Equal for a step and its samples."""
    return trial.sweep, trial.repeat, trial.setting, trial.frequency_hz, trial.busy_cores


def typical_rows(rows: Sequence[int], count: int, camera: Camera) -> tuple[int, ...]:
    """Evenly spaced quantiles of a plan's strip heights, by the share of the pixels that each height carries."""
    ordered = np.sort(rows)
    carried = np.cumsum(ordered)
    picks = ordered[np.searchsorted(carried, (np.arange(count) + 0.5) / count * carried[-1])]
    tallest = max(LARGEST_STRIP_BYTES // row_bytes(camera), 1)
    return tuple(min(int(height), tallest) for height in picks)


def clocks_hz(request: Request, info: BoardInfo) -> list[float]:
    """A board's own levels, or a ladder up to the scenario's top clock for a paced host."""
    if info.is_paced:
        return paced_clocks_hz(request.cpu)
    return spread(sorted(info.policies[0].levels_hz), request.depth.levels)


def paced_clocks_hz(cpu: Satellite) -> list[float]:
    """Closer together at the bottom, where a step changes a strip's time the most."""
    top_hz = cpu.max_frequency_hz
    lowest_hz = paced_frequency_hz(0.0, top_hz)
    ladder = np.linspace(math.sqrt(lowest_hz), math.sqrt(top_hz), PACED_LEVELS)[1:-1] ** 2
    return sorted({lowest_hz, top_hz, *(min(max(float(f"{hz:.3g}"), lowest_hz), top_hz) for hz in ladder)})


def core_count(request: Request, info: BoardInfo) -> int:
    return request.cpu.cores if info.is_paced else info.cores


def steps_for(request: Request, info: BoardInfo, tiles: int, quality_step: float) -> list[Step]:
    """Each repeat is shuffled by itself, so that drift in the board or the room falls on no sweep's trend."""
    depth, clocks = request.depth, clocks_hz(request, info)
    counts = [0, *spread(range(1, core_count(request, info) + 1), depth.core_counts)]
    if info.meter is None:
        counts.remove(0)
    steps: list[Step] = []
    for repeat in range(depth.repeats):
        chance = random.Random(repeat)
        full = _ratio_strips(request, request.strip_rows, 0, tiles, chance)
        # The same in every repeat, so that a strip's time at one level can be set against its time at another.
        thin = _cutouts([request.thin_rows] * depth.thin_strips, request.camera, tiles, random.Random(0))
        loads = _cutouts([request.level_rows] * depth.thin_strips, request.camera, tiles, random.Random(0))
        one_core: list[tuple[Sweep, Setting, tuple[Cutout, ...]]] = []
        for name in CODECS if depth.judges and request.codec in CODECS else (request.codec,):
            if depth.judges:
                one_core += [("effort", setting, thin) for setting in _effort_sweep(name, depth, quality_step)]
            if depth.both_codecs or name == request.codec:
                one_core += [("ratio", request.setting(name, ratio), full) for ratio in request.ratios]
            else:
                one_core += [("thin-ratio", request.setting(name, ratio), thin) for ratio in request.ratios]
        batch = [Step(sweep, repeat, setting, clocks[-1], 1, strips) for sweep, setting, strips in one_core]
        if not info.is_paced:  # A paced core's speed and power at each clock are not measurements.
            loaded = [(repeat, hz, busy) for hz in clocks for busy in counts]
            loaded += [(repeat + extra * depth.repeats, clocks[-1], 1) for extra in range(1, EXTRA_REFERENCES + 1)]
            batch += [Step("level", turn, request.reference, hz, busy, loads) for turn, hz, busy in loaded]
        blocks = [[step] for step in batch]
        for extra in range(1, request.ratio_blocks + 1):
            planned, length = request.strip_rows[extra % 2 :: 2], request.paced_block_length if info.is_paced else 1
            half = sum((_ratio_strips(request, planned, extra + n, tiles, chance) for n in range(length)), ())
            settings = [request.setting(request.codec, ratio) for ratio in request.ratios]
            chance.shuffle(settings)
            blocks.append([Step("ratio", repeat + extra * depth.repeats, it, clocks[-1], 1, half) for it in settings])
        chance.shuffle(blocks)
        steps += chain.from_iterable(blocks)
    return steps


def _effort_sweep(name: CodecName, depth: Depth, quality_step: float) -> list[Setting]:
    """Empty for a codec that has no efforts. Without its front end, zstd or xz is swept on raw pixels alone."""
    counts: dict[Mode, int | None] = {"step": depth.efforts, "lossless": depth.efforts, "raw": depth.raw_efforts}
    if name in names.BARE:
        name, counts = names.BARE[name], {"raw": depth.raw_efforts}
    return [
        Setting(codec=name, effort=effort, mode=mode, step=quality_step if mode == "step" else None)
        for mode, count in counts.items()
        for effort in spread(names.EFFORTS.get(name, ()), count)
    ]


def _ratio_strips(
    request: Request, planned: Sequence[int], block: int, tiles: int, chance: random.Random
) -> tuple[Cutout, ...]:
    """The `planned` heights, and others: a plan from the profile cuts its strips otherwise than the paper's does."""
    camera, typical = request.camera, float(np.median(request.strip_rows))
    tallest = min(camera.height_px, max(LARGEST_STRIP_BYTES // row_bytes(camera), 1))
    top = min(2 * typical, tallest)
    others = (max(round(top / 2 ** (below / 2)), 1) for below in OTHER_HEIGHTS[block % len(OTHER_HEIGHTS)])
    heights = [*planned, *others]
    return _cutouts(chance.sample(heights, len(heights)), camera, tiles, chance)


def _cutouts(heights: Sequence[int], camera: Camera, tiles: int, chance: random.Random) -> tuple[Cutout, ...]:
    """Spread over the tiles, each strip from another than the one before it."""
    first, stride = chance.randrange(tiles), max(tiles // len(heights), 1)
    return tuple(
        Cutout(tile=(first + n * stride) % tiles, first_row=chance.randint(0, camera.height_px - rows), rows=rows)
        for n, rows in enumerate(heights)
    )


def spread(values: Sequence[T], count: int | None) -> list[T]:
    """At most `count` of the values, evenly spaced and with both ends."""
    if count is None or len(values) <= count:
        return list(values)
    return [values[round(n * (len(values) - 1) / (count - 1))] for n in range(count)]
