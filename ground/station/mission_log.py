"""Writes a mission's skips and its satellites' charge, temperature and stores into the journal."""

from collections.abc import Callable

from ground.station import journal
from protocol.messages.control import Status
from protocol.messages.skips import Skip

STATE_S = 1.0


class MissionLog:
    """A satellite's state is kept once a bench second, on each side of a skip, and when it halts or resumes."""

    def __init__(self, record: Callable[[journal.Entry], None]) -> None:
        self._record = record
        self._skipped_s = 0.0
        self._written: dict[int, tuple[float, Status]] = {}
        self._unwritten: dict[int, tuple[float, Status]] = {}

    def skip(self, skip: Skip) -> None:
        self._record(journal.Skipped(time_s=skip.at_s, by_s=skip.skipped_s - self._skipped_s))
        self._skipped_s = skip.skipped_s

    def hear(self, satellite: int, status: Status, time_s: float, always: bool = False) -> None:
        activity = status.activity
        if activity.mission_s is None:
            return
        written_s, written = self._written.get(satellite, (None, status))
        has_skipped = activity.skipped_s != written.activity.skipped_s
        has_changed = has_skipped or activity.halted != written.activity.halted
        if has_skipped and satellite in self._unwritten:
            self._write(satellite, *self._unwritten[satellite])
        if written_s is None or has_changed or time_s >= written_s + STATE_S or (always and time_s > written_s):
            self._write(satellite, time_s, status)
        else:
            self._unwritten[satellite] = (time_s, status)

    def _write(self, satellite: int, time_s: float, status: Status) -> None:
        self._written[satellite] = (time_s, status)
        self._unwritten.pop(satellite, None)
        activity = status.activity
        state = journal.State(
            time_s=time_s,
            satellite=satellite,
            mission_s=activity.mission_s or 0.0,
            charge_wh=activity.charge_wh,
            temperature_c=activity.temperature_c,
            stored_bits=activity.stored_bits or 0.0,
            halted=activity.halted,
            lowest_charge_wh=activity.lowest_charge_wh,
            highest_temperature_c=activity.highest_temperature_c,
            most_stored_bits=activity.most_stored_bits or 0.0,
            power_label=activity.power_label,
        )
        self._record(state)
