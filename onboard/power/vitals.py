"""A satellite's charge and temperature in flight, and whether they let it compress. No I/O.

Times are the mission's seconds. Both are modelled. A board's own sensor is not used, since a board that works at
another time scale does not have the mission's temperature. Time that is skipped counts like any other: the satellite
draws its platform's and its idle power, in the sunlight of its orbit. A flat battery does not stop the satellite; as
in a plan, its charge then goes below zero.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable

from protocol.messages.control import Halt
from protocol.plan import Satellite
from protocol.plan.resources import SECONDS_PER_HOUR
from protocol.plan.states import SatelliteState


class Vitals:
    """The computer is `boards` boards, M. Each draws `idle_w`, and is heated by its part of the work's joules."""

    def __init__(
        self, satellite: Satellite, boards: float, eclipses: Iterable[tuple[float, float]], state: SatelliteState
    ) -> None:
        self._battery, self._thermal = battery, thermal = satellite.battery, satellite.thermal
        self.boards, self.idle_w, self.time_s = boards, satellite.idle_w, state.mission_s
        self._edges_s = [edge_s for eclipse in sorted(eclipses) for edge_s in eclipse]
        self._draws: list[tuple[float, float]] = []  # Until when, and the watts.
        self.charge_wh = self.temperature_c = 0.0
        if battery:
            self.charge_wh = battery.initial_wh if state.charge_wh is None else state.charge_wh
        if thermal:
            self.temperature_c = thermal.settled_c(self.idle_w) if state.temperature_c is None else state.temperature_c
        self.lowest_charge_wh, self.highest_temperature_c = self.charge_wh, self.temperature_c
        self._is_low = self._is_hot = False
        self._judge()

    @property
    def halted(self) -> Halt | None:
        return "battery" if self._is_low else "heat" if self._is_hot else None

    def transmit(self, joules: float) -> None:
        self._spend(joules, 0.0)

    def compute(self, joules: float, until_s: float = -math.inf) -> None:
        """Joules above idle, drawn evenly from now until then, or else at once."""
        if until_s > self.time_s:
            self._draws.append((until_s, joules / (until_s - self.time_s)))
        else:
            self._spend(joules, joules / self.boards)

    def _spend(self, joules: float, heat_j: float) -> None:
        if battery := self._battery:
            self.charge_wh = min(self.charge_wh - joules / SECONDS_PER_HOUR, battery.capacity_wh)
        if thermal := self._thermal:
            self.temperature_c += heat_j * thermal.resistance_k_per_w / thermal.time_constant_s
        self._judge()

    def advance(self, time_s: float) -> None:
        """Steps through spans of steady power and light. Each is monotonic, so a long step misses no extreme."""
        while self.time_s < time_s:
            sunlit, edge_s = self._light(self.time_s)
            end_s = min(time_s, edge_s, *(until_s for until_s, _ in self._draws))
            work_w, seconds = sum(watts for _, watts in self._draws), end_s - self.time_s
            if battery := self._battery:
                load_w = battery.platform_w + self.boards * self.idle_w + work_w
                self.charge_wh = battery.charge_after(self.charge_wh, load_w, sunlit, seconds)
            if thermal := self._thermal:
                heat_w = self.idle_w + work_w / self.boards
                self.temperature_c = thermal.temperature_after(self.temperature_c, heat_w, seconds)
            self.time_s, self._draws = end_s, [draw for draw in self._draws if draw[0] > end_s]
            self._judge()

    def resumes_s(self) -> float:
        """When a halt would end if the satellite idled from now on; never, if it is not halted."""
        if not self.halted:
            return math.inf
        return max(self._recharged_s() if self._is_low else -math.inf, self._cooled_s() if self._is_hot else -math.inf)

    def _light(self, time_s: float) -> tuple[bool, float]:
        """Whether the satellite is sunlit, and until when that holds."""
        passed = bisect_right(self._edges_s, time_s)
        return passed % 2 == 0, self._edges_s[passed] if passed < len(self._edges_s) else math.inf

    def _judge(self) -> None:
        if battery := self._battery:
            self.lowest_charge_wh = min(self.lowest_charge_wh, self.charge_wh)
            self._is_low = self.charge_wh < (battery.resume_wh if self._is_low else battery.floor_wh)
        if thermal := self._thermal:
            self.highest_temperature_c = max(self.highest_temperature_c, self.temperature_c)
            self._is_hot = self.temperature_c > (thermal.resume_c(self.idle_w) if self._is_hot else thermal.max_c)

    def _recharged_s(self) -> float:
        assert self._battery is not None
        battery, time_s, charge_wh = self._battery, self.time_s, self.charge_wh
        while time_s < math.inf:
            sunlit, edge_s = self._light(time_s)
            gain_w = (battery.solar_w if sunlit else 0.0) - battery.platform_w - self.boards * self.idle_w
            needed_s = (battery.resume_wh - charge_wh) * SECONDS_PER_HOUR / gain_w if gain_w > 0 else math.inf
            if time_s + needed_s <= edge_s:
                return time_s + needed_s
            time_s, charge_wh = edge_s, charge_wh + gain_w * (edge_s - time_s) / SECONDS_PER_HOUR
        return math.inf

    def _cooled_s(self) -> float:
        assert self._thermal is not None
        thermal = self._thermal
        settled_c, resume_c = thermal.settled_c(self.idle_w), thermal.resume_c(self.idle_w)
        if resume_c <= settled_c:
            return math.inf
        excess = (self.temperature_c - settled_c) / (resume_c - settled_c)
        return self.time_s + thermal.time_constant_s * math.log(max(excess, 1.0))
