"""A scenario: its tables, and the rules that join one table to another."""

from typing import Any, Literal

from pydantic import Field, SerializerFunctionWrapHandler, field_serializer, model_validator

from ground.scenario.mission_tables import (
    PowerSettings,
    StationSettings,
    StorageSettings,
    TaskSettings,
    ThermalSettings,
)
from ground.scenario.tables import (
    CameraSettings,
    CompressionSettings,
    CpuSettings,
    DownlinkSettings,
    Isl,
    LinkSettings,
    Orbit,
    RingSettings,
    SatelliteSettings,
    ScreeningSettings,
)
from protocol.base import limits
from protocol.base.errors import InputError
from protocol.base.record import Record
from protocol.codec import names
from protocol.plan.resources import Battery, Thermal
from protocol.plan.topology import Topology


def entry_name(table: str, index: int, given: str | None) -> str:
    """A task or a station without a name is called by its place in the file, as in task-0."""
    return given or f"{table}-{index}"


class _TaskList(Record):
    task: tuple[TaskSettings, ...] = Field(min_length=1, max_length=limits.MAX_TASKS)


class Scenario(Record):
    """A file has one [task] or several [[task]]. `task` is the first, and `tasks` has them all."""

    version: Literal[1] = 1
    task: TaskSettings
    later_tasks: tuple[TaskSettings, ...] = Field((), exclude=True)
    ring: RingSettings = Field(default_factory=RingSettings)
    camera: CameraSettings = Field(default_factory=CameraSettings)
    cpu: CpuSettings = Field(default_factory=CpuSettings)
    compression: CompressionSettings = Field(default_factory=CompressionSettings)
    screening: ScreeningSettings = Field(default_factory=ScreeningSettings)
    isl: Isl = Field(default_factory=Isl)
    downlink: DownlinkSettings = Field(default_factory=DownlinkSettings)
    orbit: Orbit = Field(default_factory=Orbit)
    satellite: tuple[SatelliteSettings, ...] = Field((), max_length=limits.MAX_SATELLITES)
    link: tuple[LinkSettings, ...] = Field((), max_length=limits.MAX_SATELLITES)
    station: tuple[StationSettings, ...] | None = Field(None, min_length=1, max_length=limits.MAX_STATIONS)
    power: PowerSettings | None = None
    thermal: ThermalSettings | None = None
    storage: StorageSettings | None = None

    @model_validator(mode="before")
    @classmethod
    def _with_its_tasks_apart(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        if "later_tasks" in data:
            raise ValueError("unknown key later_tasks; head each task [[task]]")
        if not isinstance(data.get("task"), list | tuple):
            return data
        first, *later = _TaskList(task=data["task"]).task
        return data | {"task": first, "later_tasks": later}

    @field_serializer("task", mode="wrap")
    def _with_its_tasks_together(self, task: TaskSettings, as_usual: SerializerFunctionWrapHandler) -> Any:
        return [as_usual(each) for each in self.tasks] if self.later_tasks else as_usual(task)

    @property
    def tasks(self) -> tuple[TaskSettings, ...]:
        return (self.task, *self.later_tasks)

    @property
    def task_names(self) -> tuple[str, ...]:
        return tuple(entry_name("task", n, task.name) for n, task in enumerate(self.tasks))

    @property
    def station_names(self) -> tuple[str, ...]:
        return tuple(entry_name("station", n, station.name) for n, station in enumerate(self.station or ()))

    @property
    def stations(self) -> tuple[StationSettings, ...]:
        """Those of [[station]], or else the one of [orbit], each with a name and an elevation mask."""
        orbit = self.orbit
        default = StationSettings(
            name="station",
            latitude_deg=orbit.station_latitude_deg or 0.0,
            longitude_deg=orbit.station_longitude_deg or 0.0,
            height_m=orbit.station_height_m if orbit.elements else 0.0,
            elevation_mask_deg=orbit.elevation_mask_deg,
        )
        listed = tuple(
            default.model_copy(update=station.model_dump(exclude_none=True) | {"name": name})
            for station, name in zip(self.station or (), self.station_names, strict=True)
        )
        return listed or (default,)

    @property
    def spans_orbits(self) -> bool:
        """Whether it uses a key of a mission of hours, and so is planned over epochs and not slot by slot."""
        task = self.task
        timing = (task.source, task.start_s, task.start, task.deadline_s)
        tables = (self.station, self.power, self.thermal, self.storage)
        return bool(self.later_tasks) or any(value is not None for value in (*timing, *tables))

    def task_key(self, index: int) -> str:
        """What messages call a task's table. It works with --set."""
        return f"task.{self.task_names[index]}" if self.later_tasks else "task"

    def battery_of(self, satellite: int) -> Battery | None:
        if self.power is None:
            return None
        own = next((entry.power_values for entry in self.satellite if entry.index == satellite), {})
        return self.power.model_copy(update=own).battery

    def thermal_of(self, satellite: int) -> Thermal | None:
        return self.thermal.model if self.thermal else None

    def storage_bits_of(self, satellite: int) -> float | None:
        return self.storage.capacity_gb * 8e9 if self.storage else None

    @model_validator(mode="after")
    def _has_whole_orbits(self) -> "Scenario":
        if missing := self.orbit.missing_keys(needs_station=self.station is None):
            raise ValueError(f"orbit: real orbits also need {', '.join(missing)}")
        return self

    @model_validator(mode="after")
    def _has_distinct_names(self) -> "Scenario":
        for table, entry_names in (("task", self.task_names), ("station", self.station_names)):
            for n, name in enumerate(entry_names):
                if name in entry_names[:n]:
                    raise ValueError(f"{table}[{n}].name: two {table}s are called {name!r}")
        return self

    @model_validator(mode="after")
    def _has_tasks_that_fit_together(self) -> "Scenario":
        for n, task in enumerate(self.tasks):
            if task.start and self.orbit.elements is None:
                raise ValueError(
                    f'{self.task_key(n)}.start: "next-pass" needs real orbits, since the paper\'s ring has no map; '
                    "give orbit.elements and orbit.start"
                )
            if task.max_latency_s and self.spans_orbits:
                raise ValueError(
                    f"{self.task_key(n)}.max_latency_s: in a mission of hours images wait for a contact, so a bound on "
                    "each frame is not supported; give deadline_s, which bounds the whole task"
                )
            if task.min_psnr_db != self.task.min_psnr_db:
                raise ValueError(f"{self.task_key(n)}.min_psnr_db: give every task the same value, or give none")
        if sum(sum(task.frame_widths or ()) for task in self.tasks) > limits.MAX_TASK_IMAGES:
            raise ValueError(f"the tasks add up to more than the limit of {limits.MAX_TASK_IMAGES} images")
        return self

    @model_validator(mode="after")
    def _has_batteries_to_override(self) -> "Scenario":
        for n, entry in enumerate(self.satellite):
            if entry.power_values and self.power is None:
                key = next(iter(entry.power_values))
                raise ValueError(f"satellite[{n}].{key}: it overrides [power], so add that table for the others")
        return self

    @model_validator(mode="after")
    def _fits_its_ring(self) -> "Scenario":
        if self.orbit.elements is None:  # Otherwise the count is known only once the elements are read.
            self.check_indices(self.ring.satellites)
        return self

    @model_validator(mode="after")
    def _has_a_range_of_clocks(self) -> "Scenario":
        tops_ghz = {f"satellite[{n}]": entry.max_frequency_ghz for n, entry in enumerate(self.satellite)}
        asked_ghz = {"min_frequency_ghz": self.cpu.min_frequency_ghz, "frequency_ghz": self.cpu.frequency_ghz}
        for table, top_ghz in {"cpu": self.cpu.max_frequency_ghz, **tops_ghz}.items():
            for key, ghz in asked_ghz.items():
                if top_ghz and ghz and top_ghz < ghz:
                    raise InputError(f"cpu.{key}: {ghz:g} is above {table}.max_frequency_ghz, {top_ghz:g}")
        if (pinned_ghz := self.cpu.frequency_ghz) and pinned_ghz < (lowest_ghz := self.cpu.min_frequency_ghz or 0):
            raise InputError(f"cpu.frequency_ghz: {pinned_ghz:g} is below cpu.min_frequency_ghz, {lowest_ghz:g}")
        return self

    @model_validator(mode="after")
    def _codec_fits_the_camera(self) -> "Scenario":
        if problem := names.camera_problem(self.compression.codec, self.camera.bands, self.camera.bits_per_sample):
            raise ValueError(f"compression.codec: {problem}")
        return self

    def check_indices(self, count: int) -> None:
        """Every satellite and link that the scenario names is in a ring of `count`, and is set only once."""
        named = [("ring.source", self.ring.source), ("ring.destination", self.ring.destination)]
        named += [(f"{self.task_key(n)}.source", task.source or 0) for n, task in enumerate(self.tasks)]
        named += [(f"satellite[{n}].index", entry.index) for n, entry in enumerate(self.satellite)]
        named += [(f"link[{n}].between", end) for n, entry in enumerate(self.link) for end in entry.between]
        for key, index in named:
            if index >= count:
                raise InputError(f"{key}: a ring of {count} has satellites 0 to {count - 1}, not {index}")
        indices = [entry.index for entry in self.satellite]
        for n, index in enumerate(indices):
            if index in indices[:n]:
                raise InputError(f"satellite[{n}].index: satellite {index} is listed twice")
        links = set()
        for n, (a, b) in enumerate(entry.between for entry in self.link):
            if b not in Topology.ring(count).neighbours(a):
                raise InputError(f"link[{n}].between: {a} and {b} are not neighbours in a ring of {count}")
            if Topology.ring(count).link_between(a, b) in links:
                raise InputError(f"link[{n}].between: the link between {a} and {b} is listed twice")
            links.add(Topology.ring(count).link_between(a, b))
