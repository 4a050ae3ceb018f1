"""A scenario's tasks, and the tables that only a mission of hours has.

The defaults of [power] and [thermal] are round figures for BUPT-1, a 12U CubeSat that carries Raspberry Pi 4 boards
(Xing et al., MobiCom 2024).
"""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from ground.scenario.values import (
    Celsius,
    Elevation,
    Fraction,
    GigabitRate,
    Height,
    Index,
    Latitude,
    Longitude,
    Name,
    Number,
    WattHours,
    Watts,
    Width,
    lower_case,
)
from protocol.base import limits
from protocol.base.record import Record
from protocol.plan.resources import Battery, Thermal


class TaskSettings(Record):
    """What one camera captures in one pass."""

    name: Name | None = None
    frame_widths: tuple[Width, ...] | None = Field(None, min_length=1, max_length=limits.MAX_FRAMES)
    area: Path | tuple[float, float, float, float] | None = None  # Or west, south, east and north, in degrees.
    heading_deg: Number = Field(180.0, ge=-360, le=360)
    max_latency_s: Number | None = Field(None, gt=0, le=1e9)
    min_psnr_db: Number | None = Field(None, gt=0, le=200)
    source: Index | None = None  # Left out, ring.source.
    start_s: Number | None = Field(None, ge=0, le=limits.MAX_MISSION_S)  # After orbit.start.
    # The first pass over the area, from start_s on, of a satellite whose camera is free; or of `source`, if given.
    start: Literal["next-pass"] | None = None
    # From its first frame until its last image is on the ground.
    deadline_s: Number | None = Field(None, gt=0, le=limits.MAX_MISSION_S)

    @field_validator("start", mode="before")
    @classmethod
    def _is_the_next_pass(cls, value: object) -> object:
        if value is None or lower_case(value) == "next-pass":
            return lower_case(value)
        raise ValueError('must be "next-pass"; for a time of your own, give start_s, in seconds after orbit.start')

    @field_validator("area", mode="before")
    @classmethod
    def _is_a_path_or_a_box(cls, value: object) -> object:
        if value is None or isinstance(value, str | Path):
            return value
        sides = value if isinstance(value, list | tuple) else ()
        if len(sides) == 4 and all(type(side) in (int, float) and abs(side) <= 360 for side in sides):
            return value
        raise ValueError("must be a path in quotes, or [west, south, east, north] in degrees")

    @model_validator(mode="after")
    def _says_what_to_capture(self) -> "TaskSettings":
        if (self.frame_widths is None) == (self.area is None):
            raise ValueError("give either frame_widths or area" + (", not both" if self.area else ""))
        if sum(self.frame_widths or ()) > limits.MAX_TASK_IMAGES:
            raise ValueError(f"frame_widths adds up to more than the limit of {limits.MAX_TASK_IMAGES} images")
        if self.start and self.area is None:
            raise ValueError('start = "next-pass" needs an area to pass over, in place of frame_widths')
        return self


class StationSettings(Record):
    name: Name | None = None
    latitude_deg: Latitude
    longitude_deg: Longitude
    height_m: Height = 0.0
    elevation_mask_deg: Elevation | None = None  # Left out, orbit.elevation_mask_deg.
    rate_gbps: GigabitRate | None = None  # One rate for all its contacts, in place of the link budget.


class PowerSettings(Record):
    """Every satellite's panels and battery."""

    solar_w: Watts = 40.0  # In sunlight.
    platform_w: Watts = 20.0  # Always drawn.
    battery_wh: WattHours = 115.0
    initial_charge: Fraction = 0.9
    min_charge: Fraction = 0.7
    aim: Annotated[Literal["energy", "discharge"], BeforeValidator(lower_case)] = "energy"  # What a plan minimises.
    keep_floor: StrictBool = True  # Without it, a plan reports the charge and pays no regard to it.

    @property
    def battery(self) -> Battery:
        return Battery(
            solar_w=self.solar_w,
            platform_w=self.platform_w,
            capacity_wh=self.battery_wh,
            initial_wh=self.initial_charge * self.battery_wh,
            floor_wh=self.min_charge * self.battery_wh,
        )


class ThermalSettings(Record):
    """A first-order model of one board's temperature. It starts at rest."""

    resistance_k_per_w: Number = Field(15.0, ge=1e-6, le=1e6)
    time_constant_s: Number = Field(266.0, ge=1e-3, le=1e9)
    sink_c: Celsius = 10.0
    max_c: Celsius = 75.0
    margin_k: Number = Field(2.0, ge=0, le=1e4)  # Plans keep this far under max_c, where a satellite stops compressing.

    @model_validator(mode="after")
    def _leaves_room_to_warm(self) -> "ThermalSettings":
        if self.max_c - self.margin_k <= self.sink_c:
            raise ValueError(
                f"max_c, {self.max_c:g}, less margin_k, {self.margin_k:g}, must be above sink_c, {self.sink_c:g}"
            )
        return self

    @property
    def model(self) -> Thermal:
        return Thermal(**self.model_dump())


class StorageSettings(Record):
    capacity_gb: Number = Field(64.0, ge=0, le=1e9)  # On each satellite, in 10^9 bytes.
