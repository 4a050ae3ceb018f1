"""A run's results, computed from its folder."""

from dataclasses import asdict, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from ground.station.journal import Event
from hil.results import delivery, host, usage
from hil.results.folder import read_record, write_json
from hil.results.log import RunLog
from hil.results.meters import metered_hosts, read_external
from hil.results.mission import idle_energies
from hil.results.recovery import recovery
from hil.results.screening import DISCARDED_COLUMNS
from hil.results.summary import Summary, summarise
from hil.results.tasks import TaskRow, task_rows
from hil.results.timeline import StateRow, TimelineLabels, state_rows
from hil.tables.writer import write_csv
from protocol.messages.hardware import Reading

TABLES = {
    "segments": delivery.SegmentRow,
    "frames": delivery.FrameRow,
    "missing": delivery.MissingImage,
    "satellites": usage.SatelliteRow,
    "links": usage.LinkRow,
    "energy": usage.EnergyRow,
}


class Run:
    """Each name in TABLES is a list of dataclass rows. `plan` is as it was given, and `log.plan` as it was flown."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        header, self.plan, strips, self.prediction, entries = read_record(folder)
        self.header = header
        self.log = log = RunLog(header.flown(self.plan), strips, entries, header.window)
        self.meters = metered_hosts(log, read_external(folder))
        self.segments = delivery.segment_rows(log)
        self.discarded = delivery.segment_rows(log, discarded=True)
        punctual_s = host.punctual_latency_s(log, header)
        self.frames = delivery.frame_rows(log, header.predicted_latency_s, punctual_s, header.time_scale)
        self.missing = delivery.missing_images(log)
        self.satellites = usage.satellite_rows(
            log, self.prediction, [*self.segments, *self.discarded], header.simulated
        )
        self.links = usage.link_rows(log, self.prediction)
        self.energy = usage.energy_rows(log, self.prediction, self.meters, header)
        self.idle = list(idle_energies(self))
        self.host = host.watch(log, header, self.frames, {n for each in self.meters for n in each.satellites})
        self.recovery = recovery(log, header.faults)
        self.tasks = task_rows(log)
        self.states = state_rows(log, self.meters)

    @property
    def events(self) -> list[Event]:
        return self.log.events

    @cached_property
    def outcome(self) -> Summary:
        return summarise(self)

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The outcome as summary.json holds it."""
        return self.outcome.dump()

    def save(self) -> None:
        """Writes the summary and the tables. They can always be made again from the journal."""
        write_json(self.folder / "summary.json", self.summary)
        for name, row_type in TABLES.items():
            columns = [field.name for field in fields(row_type)]
            write_csv(self.folder / f"{name}.csv", map(vars, getattr(self, name)), columns)
        if timeline := self.outcome.timeline:
            write_csv(self.folder / "tasks.csv", map(vars, self.tasks), [field.name for field in fields(TaskRow)])
            columns = [*(field.name for field in fields(StateRow)), *_label_columns(timeline.labels)]
            states = (vars(row) | _label_columns(timeline.labels.of(row)) for row in self.states)
            write_csv(self.folder / "timeline.csv", states, columns)
        if self.plan.screening:
            rows = ({column: getattr(row, column) for column in DISCARDED_COLUMNS} for row in self.discarded)
            write_csv(self.folder / "discarded.csv", rows, DISCARDED_COLUMNS)
        readings = (
            {"satellite": n, "label": self._label(n), **reading.model_dump()}
            for n in sorted(self.log.boards)
            for reading in self.log.readings[n]
        )
        write_csv(self.folder / "readings.csv", readings, ["satellite", "label", *Reading.model_fields])
        windows = (
            {"satellite": metered.satellites[0], "frame": frame, "label": metered.meter.label, **asdict(window)}
            for metered in self.meters
            for frame, window in enumerate(metered.account.frames)
        )
        write_csv(self.folder / "frame-energy.csv", windows, ["satellite", "frame", "label"])

    def _label(self, satellite: int) -> str:
        board = self.log.boards[satellite].description.board
        return "simulated" if board.frequency_control == "simulated" else "measured"


def _label_columns(labels: TimelineLabels) -> dict[str, str]:
    return {f"{name}_label": label for name, label in vars(labels).items()}
