"""A calibrated profile: what compression, clocks and relaying cost on each board, and the samples behind that.

The tables answer a planner's questions. They interpolate between what was measured, and refuse to go beyond it.
"""

import math
import re
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from ground.costs.samples import HeatSample, RelaySample, Sample
from ground.costs.screening import ScreeningCost
from protocol.base import limits
from protocol.base.errors import InputError
from protocol.base.formats import Format
from protocol.base.record import CodecName, Label, Record
from protocol.base.textfile import write_text
from protocol.messages.hardware import BoardInfo
from protocol.messages.trials import Mode
from protocol.plan import Camera

TOLERANCE = 1e-4  # A solver's rounding error is not extrapolation.


class OperatingPoint(Record):
    """One setting of the codec, on one core at the top clock. Bits are raw.

    A strip takes `fixed_s + bits * seconds_per_bit`. `spread` is the relative standard deviation of that time
    between strips. Only the mode `ratio` can be planned; `ratio` is then what was asked for.
    A `thin` point was measured on thinner strips than runs use, so it serves only to judge models.
    `psnr_db` comes from the mean squared error of all strips, and is None if all were exact.
    """

    codec: CodecName
    effort: int
    mode: Mode = "ratio"
    ratio: float | None = Field(default=None, ge=1, le=limits.MAX_RATIO)
    achieved_ratio: float = Field(gt=0)
    psnr_db: float | None = None
    worst_psnr_db: float | None = None
    seconds_per_bit: float = Field(gt=0)
    fixed_s: float = Field(default=0.0, ge=0)
    cycles_per_bit: float | None = Field(default=None, gt=0)
    fixed_cycles: float | None = Field(default=None, ge=0)
    spread: float = Field(default=0.0, ge=0)
    lossless_share: float = Field(default=0.0, ge=0, le=1)
    strips: int = Field(default=1, ge=1)
    thin: bool = False
    # By a strip's bits, in rising order: its time over the straight line's.
    size_factors: tuple[tuple[PositiveFloat, PositiveFloat], ...] = ()

    @model_validator(mode="after")
    def _has_its_ratio(self) -> "OperatingPoint":
        if (self.mode == "ratio") != (self.ratio is not None):
            raise ValueError("a point has a ratio if its mode is 'ratio', and not otherwise")
        return self

    def size_factor(self, bits: float, strips: float = 1) -> float:
        """For strips of the mean size. Beyond the sizes that were measured, it is that of the nearest."""
        if not self.size_factors or not strips:
            return 1.0
        sizes, factors = zip(*self.size_factors, strict=True)
        return float(np.interp(bits / strips, sizes, factors))

    def seconds(self, bits: float, strips: float = 1) -> float:
        """At the top clock. Divide by a level's speed for any other."""
        return (strips * self.fixed_s + bits * self.seconds_per_bit) * self.size_factor(bits, strips)

    def cycles(self, bits: float, strips: float = 1) -> float | None:
        """As the board's own method counts them, which a run's segments can be compared with."""
        if self.cycles_per_bit is None:
            return None
        return (strips * (self.fixed_cycles or 0.0) + bits * self.cycles_per_bit) * self.size_factor(bits, strips)


class Level(Record):
    """One clock with so many cores compressing. With no busy core it has power only.

    `speed` is the seconds of an operating point's work that each busy core does in a second of real time, so it
    includes memory, the GIL and waiting for the host's cores. `own_speed` leaves out all waiting.
    `throughput_bps` is raw bits on all busy cores together, at the reference setting.

    `power_w` is with those cores executing all the time, so a strip's energy goes with `own_speed`. They did so for
    the share `occupancy` of the measurement, and the rest is filled in at the watts of an executing core.
    """

    frequency_hz: float = Field(gt=0)
    busy_cores: int = Field(ge=0, le=limits.MAX_CORES)
    power_w: float = Field(ge=0)
    uncertainty_w: float | None = Field(default=None, ge=0)
    occupancy: float | None = Field(default=None, gt=0)
    speed: float | None = Field(default=None, gt=0)
    own_speed: float | None = Field(default=None, gt=0)
    throughput_bps: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _has_its_speed(self) -> "Level":
        if self.busy_cores and self.speed is None:
            raise ValueError("a level with busy cores needs a speed")
        return self


class Relay(Record):
    """CPU seconds at the top clock to take traffic from one link and put it on the next.

    `idle_share` is the CPU that a loaded agent uses with no traffic, in seconds a second.
    """

    seconds_per_bit: float = Field(ge=0)
    seconds_per_chunk: float = Field(default=0.0, ge=0)
    idle_share: float = Field(default=0.0, ge=0)

    def seconds(self, bits: float, chunk_bytes: int) -> float:
        """`chunk_bytes` comes from protocol.plan.segmentation."""
        return bits * (self.seconds_per_bit + self.seconds_per_chunk / (8 * chunk_bytes))


class FittedThermal(Record):
    """The keys of a scenario's [thermal] table, for the board as it was cooled on the bench.

    No planner reads them, because the same board sheds its heat otherwise in orbit.
    """

    resistance_k_per_w: float = Field(gt=0)
    time_constant_s: float = Field(gt=0)
    sink_c: float


class Power(NamedTuple):
    watts: float
    label: Label


def hardware_kind(info: BoardInfo) -> Hashable:
    """Equal for boards that one calibration can stand for. A Raspberry Pi's revision makes no other kind."""
    top_hz = max((hz for policy in info.policies for hz in policy.levels_hz), default=None)
    return info.frequency_control, re.sub(r" Rev [\d.]+$", "", info.model), info.cores, top_hz, info.power_mode


class BoardProfile(Record):
    """With no `satellites`, it stands for every satellite that no other board names.

    Power is that of the whole metered rail, idle included. `relay` is None where it could not be measured.
    `host_speed` is how fast a paced host was while its points were measured; runs hold its cores to that.
    """

    name: str
    satellites: tuple[int, ...] = ()
    info: BoardInfo
    software: dict[str, str] = Field(default_factory=dict)
    power_label: Label
    points: tuple[OperatingPoint, ...] = ()
    levels: tuple[Level, ...] = ()
    relay: Relay | None = None
    screening: ScreeningCost | None = None
    thermal: FittedThermal | None = None
    host_speed: float | None = Field(default=None, gt=0)
    notes: tuple[str, ...] = ()
    samples: tuple[Sample, ...] = ()
    relay_samples: tuple[RelaySample, ...] = ()
    heat_samples: tuple[HeatSample, ...] = ()

    @model_validator(mode="after")
    def _nothing_twice(self) -> "BoardProfile":
        if len({(level.frequency_hz, level.busy_cores) for level in self.levels}) < len(self.levels):
            raise ValueError("a level is listed twice")
        if len({(p.codec, p.effort, p.mode, p.ratio) for p in self.points}) < len(self.points):
            raise ValueError("an operating point is listed twice")
        if any(later.time_s <= earlier.time_s for earlier, later in pairwise(self.heat_samples)):
            raise ValueError("each of the heat samples must be later than the one before")
        return self

    @property
    def kind(self) -> Hashable:
        """One paced host is another kind of board for each CPU that it stood for."""
        is_paced = self.info.is_paced
        return hardware_kind(self.info), (self.cores, *self.frequencies_hz[-1:]) if is_paced else None

    @property
    def frequencies_hz(self) -> list[float]:
        """The clocks that were measured under load, slowest first."""
        return sorted({level.frequency_hz for level in self.levels if level.busy_cores})

    @property
    def cores(self) -> int:
        """The most cores that were measured busy at once."""
        return max((level.busy_cores for level in self.levels), default=0)

    def cores_at(self, frequency_hz: float) -> int:
        """The most cores that were measured busy at this clock: fewer than `cores` if more made the board throttle."""
        return max((level.busy_cores for level in self.levels if level.frequency_hz == frequency_hz), default=0)

    def operating_points(self, codec: CodecName, effort: int) -> list[OperatingPoint]:
        """The points that a plan may mix, lowest ratio first."""
        usable = [point for point in self.points if point.mode == "ratio" and not point.thin]
        points = [point for point in usable if (point.codec, point.effort) == (codec, effort)]
        if not points:
            measured = sorted({f"{p.codec} at effort {p.effort}" for p in usable})
            raise InputError(
                f"the profile of {self.name} has no ratios for {codec} at effort {effort}, only for "
                f"{' and '.join(measured) or 'nothing'}; calibrate with this scenario"
            )
        return sorted(points, key=lambda point: point.ratio or 0.0)

    def strip_seconds(
        self, codec: CodecName, effort: int, bits: float, ratio: float, frequency_hz: float, busy_cores: float = 1
    ) -> float:
        """How long one strip holds its core, while `busy_cores` in all are at work."""
        table = [(point.ratio or 0.0, point.seconds(bits)) for point in self.operating_points(codec, effort)]
        return self._between(table, ratio, "ratios of {:g}") / self.speed(frequency_hz, busy_cores)

    def speed(self, frequency_hz: float, busy_cores: float = 1, waiting: bool = True) -> float:
        """`Level.speed`, or `Level.own_speed` without `waiting`. Part of one core is as fast as one."""
        table = self._by_clock(
            frequency_hz, max(busy_cores, 1), lambda level: (None if waiting else level.own_speed) or level.speed
        )
        return self._between([(hz / 1e9, speed) for hz, speed in table], frequency_hz / 1e9, "{:g} GHz")

    def power(self, frequency_hz: float, busy_cores: float) -> Power:
        """`busy_cores` are executing, not waiting. It may be a mean over time, and 0 is idle at that clock."""
        table = self._by_clock(frequency_hz, busy_cores, lambda level: level.power_w)
        in_ghz = [(hz / 1e9, watts) for hz, watts in table]
        return Power(self._between(in_ghz, frequency_hz / 1e9, "{:g} GHz", exponent=3), self.power_label)

    def _by_clock(
        self, frequency_hz: float, busy_cores: float, value: Callable[[Level], float | None]
    ) -> list[tuple[float, float]]:
        """The value for that many cores at the measured clocks on either side, or at both ends if there are none."""
        clocks = self.frequencies_hz
        below = [hz for hz in clocks if hz <= frequency_hz * (1 + TOLERANCE)]
        above = [hz for hz in clocks if hz >= frequency_hz * (1 - TOLERANCE)]
        table = []
        for hz in sorted({below[-1], above[0]} if below and above else {*clocks[:1], *clocks[-1:]}):
            known = [
                (level.busy_cores, found)
                for level in self.levels
                if level.frequency_hz == hz and (found := value(level)) is not None
            ]
            table.append((hz, self._between(sorted(known), busy_cores, f"{{:g}} busy cores at {hz / 1e9:g} GHz")))
        return table

    def _between(self, table: Sequence[tuple[float, float]], at: float, unit: str, exponent: int = 1) -> float:
        """A straight line in `at ** exponent` between the two nearest rows."""
        if not table:
            raise InputError(f"the profile of {self.name} has no measurement for {unit.format(at)}")
        low, high = table[0][0], table[-1][0]
        if not low * (1 - TOLERANCE) <= at <= high * (1 + TOLERANCE):
            covered = unit.replace("{:g}", f"{low:g} to {high:g}")
            raise InputError(f"the profile of {self.name} covers {covered}, not {at:g}; it is never extrapolated")
        at = min(max(at, low), high)
        left = max(row for row in table if row[0] <= at)
        right = min(row for row in table if row[0] >= at)
        if math.isclose(left[0], right[0]):
            return left[1]
        share = (at**exponent - left[0] ** exponent) / (right[0] ** exponent - left[0] ** exponent)
        return left[1] + share * (right[1] - left[1])


def _current_host_speed(board: BoardProfile) -> float | None:
    """None for a profile of release 0.1.0, whose speeds are on another scale. Only it called such cycles measured."""
    return None if board.info.cycles_label == "measured" else board.host_speed


class Imagery(Record):
    description: str
    synthetic: bool
    files: tuple[str, ...] = ()
    tiles: tuple[str, ...] = ()


class Profile(Record):
    """`strip_rows` are the heights of the strips that the operating points were measured on.

    While `complete` is false it holds an interrupted calibration's samples. `recipe` is a digest of all that
    must be the same for that calibration to resume.
    """

    format: Literal["smec-profile"] = "smec-profile"
    version: Literal[1] = 1
    complete: bool = True
    quick: bool = False
    created: str = ""
    recipe: str = ""
    camera: Camera
    strip_rows: tuple[int, ...] = ()
    imagery: Imagery
    software: dict[str, str] = Field(default_factory=dict)
    plugins: dict[str, str] = Field(default_factory=dict)  # The SHA-256 of each one that was measured, by its name.
    boards: tuple[BoardProfile, ...] = Field(min_length=1)

    @model_validator(mode="after")
    def _one_board_each(self) -> "Profile":
        claimed = [satellite for board in self.boards for satellite in board.satellites or (None,)]
        if len(set(claimed)) < len(claimed):
            raise ValueError("two boards stand for the same satellite")
        return self

    def board_for(self, satellite: int) -> BoardProfile:
        """The board that was calibrated in that place, else the one for all other places, else the only kind."""
        named = [board for board in self.boards if satellite in board.satellites]
        for board in named or [board for board in self.boards if not board.satellites]:
            return board
        if len({board.kind for board in self.boards}) == 1:
            return self.boards[0]
        raise InputError(f"the profile has no board for satellite {satellite}; give the --testbed that says its kind")

    def host_speeds(self, satellites: int) -> dict[int, float]:
        return {n: speed for n in range(satellites) if (speed := _current_host_speed(self.board_for(n)))}

    def check_camera(self, camera: Camera) -> list[str]:
        """Refuses a camera with another depth or count of bands. Returns a notice if only the image's size differs."""
        for key in ("bits_per_sample", "bands"):
            if (measured := getattr(self.camera, key)) != (wanted := getattr(camera, key)):
                raise InputError(
                    f"the profile was measured with camera.{key} = {measured}, not {wanted}; "
                    "calibrate with this scenario"
                )
        if camera == self.camera:
            return []
        return [
            f"the profile was measured on images of {self.camera.width_px} x {self.camera.height_px} pixels, "
            f"not {camera.width_px} x {camera.height_px}, so its times and quality may be off"
        ]


PROFILE_FORMAT = Format("profile", Profile, "smec calibrate")


def load_profile(path: Path, unfinished: bool = False) -> Profile:
    """An interrupted calibration is refused, unless `unfinished` allows it."""
    profile = PROFILE_FORMAT.read(path)
    if not profile.complete and not unfinished:
        raise InputError(f"{path}: this calibration was interrupted; run the same smec calibrate again to finish it")
    boards = tuple(
        board.model_copy(update={"info": with_true_cycles_label(board.info), "host_speed": _current_host_speed(board)})
        for board in profile.boards
    )
    return profile.model_copy(update={"boards": boards})


def is_mislabelled(cycles_label: Label, cycles_method: str) -> bool:
    """Release 0.1.0 stored cycles from CPU time as measured, and only these words of its method tell them apart."""
    return cycles_label == "measured" and cycles_method.startswith("CPU time")


def with_true_cycles_label(info: BoardInfo) -> BoardInfo:
    is_estimated = is_mislabelled(info.cycles_label, info.cycles_method)
    return info.model_copy(update={"cycles_label": "estimated"}) if is_estimated else info


def save_profile(profile: Profile, path: Path) -> None:
    write_text(path, profile.model_dump_json(indent=1) + "\n")
