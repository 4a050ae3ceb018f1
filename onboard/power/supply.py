"""Feeds a satellite's battery and temperature with what its links and its computer use. No I/O."""

import math
from collections.abc import Iterable
from typing import Any

from onboard.power.metered import MeteredPower
from onboard.power.vitals import Vitals
from protocol.messages.control import Load
from protocol.messages.hardware import BoardInfo, Reading, Work
from protocol.plan.states import SatelliteState

AT_THE_START = SatelliteState(mission_s=0.0)
STEP_S = 0.25  # The longest, in the mission's seconds, that link energy waits to be counted while traffic flows.
RESUME_MARGIN_S = 1e-3  # So that rounding cannot leave a satellite just short of resuming when it wakes to do so.


class PowerSupply:
    """The computer's power is the meter's where the board has one to itself, and else its jobs' modelled joules.

    Link energy is always modelled. Times are the mission's seconds, except `now`, which is on the agent's clock.

    A window of a mission starts from the plan's state at the window's first second. Earlier frames are flown only to
    fill the stores, and that state already includes their energy, so what is spent before its time is not counted.
    """

    def __init__(self, load: Load, board: BoardInfo | None) -> None:
        assert load.mission is not None
        self._plan, self._part, self._satellite = load.plan, load.mission, load.plan.satellites[load.satellite]
        meter = board.meter if board and load.satellite not in load.conditions.shared_meters else None
        self._meter = MeteredPower(meter) if meter else None
        self._is_simulated = bool(board and board.is_simulated and not board.meter)
        self._link_j = self._time_s = 0.0
        self.resumes_s = math.inf
        self.vitals = Vitals(self._satellite, self._part.boards, self._part.eclipses, AT_THE_START)

    def start(self, state: SatelliteState | None, now: float) -> None:
        """With a meter, the satellite is as many boards as the bench counts in it, each at the measured idle power."""
        satellite, boards = self._satellite, self._part.boards
        if self._meter and self._meter.start(now, satellite.idle_w):
            satellite, boards = satellite.model_copy(update={"idle_w": self._meter.idle_w}), self._plan.boards or boards
        else:
            self._meter = None
        self.vitals = Vitals(satellite, boards, self._part.eclipses, state or AT_THE_START)

    @property
    def is_counting(self) -> bool:
        """False until the mission has reached the time of the state that the satellite started from."""
        return self._time_s >= self.vitals.time_s

    def is_due(self, time_s: float) -> bool:
        return time_s >= min(self._time_s + STEP_S, self.resumes_s)

    def advance(self, time_s: float, link_j: float) -> None:
        """`link_j` is the links' total so far."""
        if self.is_counting:
            self.vitals.transmit(link_j - self._link_j)
        self._link_j, self._time_s = link_j, max(time_s, self._time_s)
        self.vitals.advance(time_s)
        self.resumes_s = self.vitals.resumes_s() + RESUME_MARGIN_S

    def work(self, work: Work, until_s: float) -> None:
        """Counts a job that has just been computed, and whose result is held until `until_s`."""
        joules = work.modelled_j(self._satellite)
        if self._meter:
            self._meter.expect(joules)
        elif self.is_counting:
            self.vitals.compute(joules, until_s)
        elif (counted_s := until_s - self.vitals.time_s) > 0:
            self.vitals.compute(joules * counted_s / (until_s - self._time_s), until_s)

    def hear(self, readings: Iterable[Reading], now: float) -> None:
        if self._meter:
            joules = self._meter.joules(readings, now)
            if self.is_counting:
                self.vitals.compute(joules)

    def report(self) -> dict[str, Any]:
        """The fields of an `Activity` that give charge, temperature and any halt."""
        vitals, fields = self.vitals, dict[str, Any]()
        if self._satellite.battery:
            fields |= {"charge_wh": vitals.charge_wh, "lowest_charge_wh": vitals.lowest_charge_wh}
        if self._satellite.thermal:
            fields |= {"temperature_c": vitals.temperature_c, "highest_temperature_c": vitals.highest_temperature_c}
        return fields | {"halted": vitals.halted, "power_label": self._label()} if fields else fields

    def _label(self) -> str:
        if self._meter:
            return "mixed" if self._meter.has_gaps else self._meter.label
        return "simulated" if self._is_simulated else "modelled"
