"""A scenario's tables for the ring and its hardware, in the units that people write. The defaults are the paper's."""

from datetime import date, datetime, timezone
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from ground.scenario.mission_tables import PowerSettings
from ground.scenario.values import (
    Cores,
    Decibels,
    Elevation,
    Fraction,
    GigabitRate,
    Gigahertz,
    Height,
    Index,
    Integer,
    Latitude,
    Longitude,
    Loss,
    Number,
    WattHours,
    Watts,
    lower_case,
)
from protocol.base import limits
from protocol.base.errors import InputError
from protocol.base.record import CodecName, PluginName, Record
from protocol.codec import names
from protocol.plan import Camera


class RingSettings(Record):
    satellites: Integer = Field(20, ge=1, le=limits.MAX_SATELLITES)
    altitude_km: Number = Field(600.0, ge=1, le=1e6)
    source: Index = 0
    destination: Index = 0


class CameraSettings(Record):
    width_px: Integer = Field(1920, ge=1, le=limits.MAX_IMAGE_SIDE_PX)
    height_px: Integer = Field(1080, ge=1, le=limits.MAX_IMAGE_SIDE_PX)
    bands: Integer = Field(3, ge=1, le=limits.MAX_BANDS)
    bits_per_sample: Integer = Field(8, ge=8, le=16)
    gsd_m: Number = Field(0.5, ge=1e-4, le=1e6)
    # How far from straight down it can look at an area, with real orbits. Left out, 45 degrees.
    max_off_nadir_deg: Number | None = Field(None, gt=0, lt=90)

    @model_validator(mode="after")
    def _within_limit(self) -> "CameraSettings":
        if self.width_px * self.height_px * self.bands > limits.MAX_IMAGE_SAMPLES:
            raise ValueError(f"an image may hold at most {limits.MAX_IMAGE_SAMPLES} samples")
        return self

    @property
    def image(self) -> Camera:
        """The camera as a plan holds it."""
        return Camera(**self.model_dump(exclude={"gsd_m", "max_off_nadir_deg"}))

    @property
    def off_nadir_limit_deg(self) -> float:
        return self.max_off_nadir_deg or 45.0


class CpuSettings(Record):
    max_frequency_ghz: Gigahertz = 1.8
    cores: Cores = 4
    core_power_w: Watts = 10.0
    min_frequency_ghz: Gigahertz | None = None
    frequency_ghz: Gigahertz | None = None  # Pins the clock for every strategy.
    # How many of the bench's boards one satellite's computer is worth. Left out, the fewest that can do the work.
    boards: Number | None = Field(None, ge=1e-6, le=1e6)
    # How many such computers the paper's models count in a satellite. It is for models that were fitted to one board.
    modelled_boards: Number | None = Field(None, ge=1e-6, le=1e6)


def _built_in_any_case(value: Any) -> Any:
    return value.lower() if isinstance(value, str) and value.lower() in names.BUILT_IN else value


class CompressionSettings(Record):
    codec: Annotated[CodecName, BeforeValidator(_built_in_any_case)] = "zstd"
    front_end: StrictBool = True  # Without it, zstd or xz works alone on raw pixels, as in the paper.
    effort: Integer | None = None
    cost: Annotated[Literal["exponential", "constant"], BeforeValidator(lower_case)] = "exponential"
    epsilon: Number = Field(0.1, ge=1e-6, le=1e6)
    max_ratio: Number = Field(20.0, ge=1, le=limits.MAX_RATIO)
    ratio: Number | None = Field(None, ge=1, le=limits.MAX_RATIO)  # Pins the ratio for every strategy.

    @property
    def codec_name(self) -> str:
        """What plans and profiles call the codec."""
        return self.codec if self.front_end else f"{self.codec}-raw"

    def check_installed(self, place: str = "the scenario") -> None:
        """Refuses an unknown codec. Validation does not, since a stored plan must open without its plug-in."""
        if problem := names.name_problem(self.codec):
            raise InputError(f"{place}: compression.codec {problem}")

    @property
    def effort_or_default(self) -> int:
        return names.effort_or_default(self.codec_name, self.effort)

    @model_validator(mode="after")
    def _is_usable(self) -> "CompressionSettings":
        if not self.front_end and self.codec_name not in names.BARE:
            raise ValueError(f"front_end = false is for zstd and xz, not {self.codec}")
        efforts = names.EFFORTS.get(self.codec_name)
        if efforts and self.effort is not None and self.effort not in efforts:
            raise ValueError(f"effort must be {efforts[0]} to {efforts[-1]} for {self.codec}")
        if problem := names.effort_problem(self.codec_name, self.effort):
            raise ValueError(problem)
        if self.ratio and self.ratio > self.max_ratio:
            raise ValueError(f"ratio is {self.ratio:g}, above max_ratio, {self.max_ratio:g}")
        if self.ratio and self.cost == "exponential" and self.epsilon * self.ratio > 50:
            raise ValueError("at this ratio and epsilon a bit takes over exp(50) cycles, which no CPU has")
        if self.cost == "exponential" and self.epsilon > 20:
            raise ValueError('epsilon must be at most 20; for a fixed count of cycles a bit, set cost = "constant"')
        return self


class ScreeningSettings(Record):
    """A plug-in that discards strips before compression. A profile replaces both numbers with what it measured."""

    step: PluginName | None = None
    expected_kept: Number | None = Field(None, ge=0, le=1)
    cycles_per_bit: Number | None = Field(None, ge=0, le=1e6)


class Isl(Record):
    rate_gbps: GigabitRate = 10.0
    power_w: Watts = 60.0
    eta: Number = Field(1.0, ge=0, le=1)


class DownlinkSettings(Record):
    power_w: Number = Field(10.0, gt=0, le=1e6)
    # Fixes the rate and the destination: no link budget, coverage or handover.
    rate_gbps: GigabitRate | None = None
    carrier_ghz: Number = Field(20.0, ge=1e-3, le=1e6)
    bandwidth_mhz: Number = Field(500.0, ge=1e-6, le=1e6)
    satellite_gain_dbi: Decibels = 32.13
    station_gain_dbi: Decibels = 34.20
    # In the paper's 500 MHz. Left out, it follows the bandwidth at the same noise temperature.
    noise_dbw: Decibels | None = None
    # The paper lists none, but its 2.16 Gb/s at the edge of coverage needs one.
    pointing_loss_db: Loss = 0.6
    margin_db: Loss = 0.0


class Orbit(Record):
    """Real orbits. Without `elements` the ring is the paper's, and only the elevation mask applies."""

    elements: Path | None = None
    station_latitude_deg: Latitude | None = None
    station_longitude_deg: Longitude | None = None
    station_height_m: Height = 0.0
    elevation_mask_deg: Elevation = 10.0
    start: datetime | None = None
    # A name or a catalogue number. It picks that satellite's plane from a file that holds several.
    plane_of: str | int | None = None

    @field_validator("start", mode="before")
    @classmethod
    def _is_a_time(cls, value: object) -> object:
        if value is None or isinstance(value, date) or (isinstance(value, str) and "-" in value[1:]):
            return value
        raise ValueError("must be a date and a time, as in 2026-04-27T12:00:00Z")

    @field_validator("start")
    @classmethod
    def _in_utc(cls, value: datetime | None) -> datetime | None:
        """A time without a zone is UTC, as the elements' epochs are."""
        if value is None:
            return None
        if not 1957 <= value.year <= 2200:
            raise ValueError("must lie between the years 1957 and 2200")
        return value.astimezone(timezone.utc) if value.tzinfo else value.replace(tzinfo=timezone.utc)

    def missing_keys(self, needs_station: bool) -> list[str]:
        """What real orbits still need, if any of their keys is given."""
        station = ("station_latitude_deg", "station_longitude_deg")
        given = [key for key in ("elements", *station, "start", "plane_of") if getattr(self, key) is not None]
        needed = ("elements", *station, "start") if needs_station else ("elements", "start")
        return [key for key in needed if key not in given] if given else []


class SatelliteSettings(Record):
    """How one satellite differs from [cpu] and [power]."""

    index: Index
    cores: Cores | None = None
    max_frequency_ghz: Gigahertz | None = None
    core_power_w: Watts | None = None
    energy_budget_j: Number | None = Field(None, ge=0, le=1e15)
    relay_only: StrictBool = False
    solar_w: Watts | None = None
    platform_w: Watts | None = None
    battery_wh: WattHours | None = None
    initial_charge: Fraction | None = None
    min_charge: Fraction | None = None

    @property
    def power_values(self) -> dict[str, float]:
        """The keys of [power] that it overrides."""
        return self.model_dump(include=set(PowerSettings.model_fields), exclude_none=True)


class LinkSettings(Record):
    """How the link between two neighbours differs from [isl], in both directions."""

    between: tuple[Index, Index]
    rate_gbps: GigabitRate | None = None
    power_w: Watts | None = None
    down: StrictBool = False
