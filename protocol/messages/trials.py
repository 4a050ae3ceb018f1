"""Calibration on the wire: strips to compress on some cores, and what they cost."""

from typing import Literal

from pydantic import Field, model_validator

from protocol.base import limits
from protocol.base.record import CodecName, PluginName, Record
from protocol.plan import Camera
from protocol.plan.tiles import Digest, row_bytes

MAX_TRIAL_BYTES = 512 * 2**20
MAX_TRIAL_STRIPS = 256
MAX_TRIAL_S = 600.0

Mode = Literal["ratio", "step", "lossless", "raw"]


class Setting(Record):
    """How to compress: to a `ratio`, at a quantiser `step`, `lossless`, or `raw` pixels with no front end."""

    codec: CodecName
    effort: int
    mode: Mode
    ratio: float | None = Field(default=None, ge=1, le=limits.MAX_RATIO)
    step: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _fits_its_mode(self) -> "Setting":
        if (self.mode == "ratio") != (self.ratio is not None) or (self.mode == "step") != (self.step is not None):
            raise ValueError("the modes 'ratio' and 'step' each need their value, and no other mode takes one")
        return self


class Cutout(Record):
    """Rows of one of the calibration's tiles."""

    tile: int = Field(ge=0)
    first_row: int = Field(ge=0)
    rows: int = Field(ge=1)


class Trial(Record):
    """Keeps `cores` workers compressing the strips in turn, each from its own place in the cycle.

    With a `duration_s`, they go on until it has passed. Without one, each does every strip once and scores it.
    A core idles for `rest_s` before each strip. With no cores it only sets the clock, for an idle measurement.
    """

    kind: Literal["trial"] = "trial"
    number: int = Field(ge=0)
    frequency_hz: float = Field(gt=0)
    cores: int = Field(ge=0, le=limits.MAX_CORES)
    duration_s: float | None = Field(default=None, gt=0, le=MAX_TRIAL_S)
    rest_s: float = Field(default=0.0, ge=0, le=1)
    camera: Camera
    tiles: tuple[Digest, ...]
    strips: tuple[Cutout, ...] = Field(min_length=1, max_length=MAX_TRIAL_STRIPS)
    setting: Setting
    screening: PluginName | None = None  # This step is timed on each strip once, in place of any compression.

    @model_validator(mode="after")
    def _strips_exist(self) -> "Trial":
        if any(s.tile >= len(self.tiles) or s.first_row + s.rows > self.camera.height_px for s in self.strips):
            raise ValueError("a strip lies outside the tiles")
        if sum(strip.rows for strip in self.strips) * row_bytes(self.camera) > MAX_TRIAL_BYTES:
            raise ValueError(f"a trial's strips may hold at most {MAX_TRIAL_BYTES // 2**20} MiB")
        return self


class Cost(Cutout):
    """Sums over the `repeats` of one strip. `wall_s` is real time; the other times are as in `Work`.

    `psnr_db` is None where the pixels were exact, or the strip was not scored. `host_speed` is as in `Work`.
    """

    repeats: int = Field(default=1, ge=1)
    cpu_s: float = Field(ge=0)
    busy_s: float = Field(ge=0)
    wall_s: float = Field(ge=0)
    cycles: float | None = Field(ge=0)
    sent_bytes: int = Field(ge=1)
    lossless: bool = False
    psnr_db: float | None = None
    host_speed: float | None = Field(default=None, gt=0)

    @property
    def place(self) -> tuple[int, int, int]:
        return self.tile, self.first_row, self.rows

    def plus(self, other: "Cost") -> "Cost":
        names = ("repeats", "cpu_s", "busy_s", "wall_s", "sent_bytes")
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        cycles = None if self.cycles is None or other.cycles is None else self.cycles + other.cycles
        return self.model_copy(update={**sums, "cycles": cycles})


class TrialDone(Record):
    """One core's part of a trial, or the error that stopped it. Times are on the agent's clock.

    `progress` pairs a time with the seconds that the core had been busy by then.
    """

    kind: Literal["trial-done"] = "trial-done"
    number: int
    started_s: float
    finished_s: float
    applied_hz: float | None = None
    costs: tuple[Cost, ...] = ()
    progress: tuple[tuple[float, float], ...] = ()
    error: str | None = None
