"""A user's own strategy: its function shares out the frames, and the clocks, costs and checks are supplied here.

With a profile, each satellite whose clock the function leaves out gets one measured clock.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np

from ground.checking.checker import problems
from ground.costs.measured import MeasuredCosts
from ground.planning.assemble import filled
from ground.planning.measured.choices import clocks_hz
from ground.planning.paper.cpu_model import LOWEST_CLOCK
from ground.planning.pipeline import Planner
from ground.planning.problem import Allocation, Part, Problem
from ground.planning.strategies import Strategy
from ground.prediction import predict
from ground.prediction.timing import worst_latency_s
from protocol.base import plugins
from protocol.base.errors import InfeasibleError, SmecError
from protocol.base.limits import MAX_RATIO
from protocol.plan import Plan

TIME_LIMIT_S = 600.0
ROUNDING = 1e-9
HASTE_HALVINGS = 12
FASTER = 1.05

Parts = list[list[Part]]


def shares_of(strategy: Strategy, problem: Problem) -> Parts:
    """Calls the user's function once, and refuses an answer that is not a sharing-out of this task."""
    function, frames, count = strategy.function, len(problem.widths), len(problem.satellites)
    assert function is not None

    def answer() -> Any:
        given = function(problem.read_only())
        return (
            [list(row) if isinstance(row, Iterable) else row for row in given] if isinstance(given, Iterable) else given
        )

    def refuse(fault: str) -> plugins.PluginError:
        return plugins.PluginError(f"the strategy {strategy.name} {fault}")

    rows = plugins.call(strategy.name, answer, TIME_LIMIT_S)
    if not isinstance(rows, list) or len(rows) != frames:
        got = f"{len(rows)} entries" if isinstance(rows, list) else repr(rows)
        raise refuse(f"must return a list of shares for each of the {frames} frames, and returned {got}")
    for index, row in enumerate(rows):
        if not isinstance(row, list) or not all(isinstance(part, Part) for part in row):
            raise refuse(f"must give frame {index} a list of api.Share, and gave {row!r:.80}")
        for part in row:
            if fault := _fault(part, count):
                raise refuse(f"gives frame {index} {fault}")
        if (total := sum(part.fraction for part in row)) > 1 + ROUNDING:
            raise refuse(f"shares out {total:.6g} times frame {index}; its fractions may add up to at most 1")
    return [
        [Part(int(n), float(part), float(ratio), hz and float(hz)) for n, part, ratio, hz in row if part and width]
        for row, width in zip(rows, problem.widths.tolist(), strict=True)
    ]


def _fault(part: Part, satellites: int) -> str | None:
    def is_within(value: object, low: float, high: float) -> bool:
        return isinstance(value, Real) and low <= float(value) <= high

    if not isinstance(part.satellite, Integral) or not is_within(part.satellite, 0, satellites - 1):
        return f"to satellite {part.satellite!r}; the ring has 0 to {satellites - 1}"
    if not is_within(part.fraction, 0, 1 + ROUNDING):
        return f"a fraction of {part.fraction!r}, outside 0 to 1"
    if not is_within(part.ratio, 1, MAX_RATIO):
        return f"a ratio of {part.ratio!r}, outside 1 to {MAX_RATIO:g}"
    if part.frequency_hz is not None and not is_within(part.frequency_hz, 1, 1e12):
        return f"a clock of {part.frequency_hz!r} Hz, outside 1 to 1e12"
    return None


class GivenPlanner(Planner):
    """`optimal` plans the same task with the same cost model, for the gap between the two."""

    def __init__(self, optimal: Planner, strategy: Strategy, parts: Parts) -> None:
        super().__init__(optimal.blank, optimal.problem, strategy)
        self._optimal, self._parts = optimal, parts
        self._tops_hz = [
            satellite.pinned_frequency_hz or satellite.max_frequency_hz for satellite in self.blank.satellites
        ]
        if self.blank.is_calibrated:
            self._levels_hz = [clocks_hz(cpu) for cpu in MeasuredCosts(self.blank).cpus]
            self._tops_hz = [
                max(levels, default=top) for levels, top in zip(self._levels_hz, self._tops_hz, strict=True)
            ]

    def flat_out(self) -> Plan:
        """With the top clock wherever the strategy names none."""
        return self._with_clocks(lambda frame, satellite: self._tops_hz[satellite])

    def _cheapest(self) -> Plan:
        plan = self._plan(haste=1.0)
        if problem := next(problems(plan), None):
            raise InfeasibleError(f"the plan of the strategy {self.strategy.name} is not feasible: {problem}")
        return plan

    def keeping(self, bound_s: float, ceiling_j: float = math.inf) -> Plan:
        """The clocks that the strategy left open are raised by one factor, the least that keeps the bound."""
        if worst_latency_s(self.unbounded, bound_s) <= bound_s:
            return self.unbounded
        best, low, high = self.flat_out(), 1.0, 1 / LOWEST_CLOCK
        for _ in range(HASTE_HALVINGS if worst_latency_s(best, bound_s) <= bound_s else 0):
            if worst_latency_s(plan := self._plan(middle := math.sqrt(low * high)), bound_s) <= bound_s:
                best, high = plan, middle
            else:
                low = middle
        if problem := next(problems(best.model_copy(update={"max_latency_s": bound_s})), None):
            raise InfeasibleError(f"the plan of the strategy {self.strategy.name} is not feasible: {problem}")
        return best

    def lower_bound_j(self) -> None:
        return None

    def notices(self, plan: Plan, is_bounded: bool) -> Iterator[str]:
        bound_s = plan.scenario["task"].get("max_latency_s")
        try:
            best = self._optimal.unbounded if bound_s is None else self._optimal.keeping(bound_s)
        except SmecError:
            best = None
        if best and (best_j := _whole_j(best)):
            gap, idle = _whole_j(plan) / best_j - 1, ", idle energy included" if best_j > best.energy_j.total else ""
            yield (
                f"this plan takes {100 * abs(gap):.2f} % {'more' if gap > -5e-5 else 'less'} energy than the "
                f"{best_j:.6g} J of the optimal strategy{idle}"
            )

    def _plan(self, haste: float) -> Plan:
        """A clock that is left open is the cheapest that finishes the work `haste` times over."""
        flat_out, per_frame = self.flat_out(), self.blank.per_frame and not self.blank.is_calibrated
        prediction = predict(flat_out)
        # For each period and satellite, the share of its time that the named clocks take, and the open ones flat out.
        loads: defaultdict[tuple[int, int], list[float]] = defaultdict(lambda: [0.0, 0.0])
        boards = self.blank.planned_boards
        period_s = boards * (self.problem.slot_s if per_frame else self.problem.duration_s)
        for frame, (parts, jobs) in enumerate(zip(self._parts, prediction.jobs, strict=True)):
            for part, job in zip(parts, jobs, strict=True):
                load = job.busy_s / self.blank.satellites[part.satellite].cores / period_s
                loads[frame if per_frame else 0, part.satellite][part.frequency_hz is None] += load

        def clock_hz(frame: int, n: int) -> float:
            (named, left_open), satellite = loads[frame if per_frame else 0, n], self.blank.satellites[n]
            speed = min(max(left_open / max(1 - named, ROUNDING), LOWEST_CLOCK) * haste, 1.0)
            return satellite.pinned_frequency_hz or max(speed * self._tops_hz[n], satellite.min_frequency_hz)

        if not self.blank.is_calibrated:
            return self._with_clocks(clock_hz)
        cpus = MeasuredCosts(self.blank).cpus
        levels_hz = {}
        for _, n in loads:
            fast_enough = [hz for hz in self._levels_hz[n] if hz >= clock_hz(0, n) * (1 - ROUNDING)]
            costs = [(cpus[n].work_j_per_s(hz, cpus[n].satellite.cores), hz) for hz in fast_enough]
            levels_hz[n] = min(costs)[1] if costs else self._tops_hz[n]
        plan = self._with_clocks(lambda frame, n: levels_hz[n])
        # Relaying, or one wide frame of a plan made frame by frame, can need more than the work alone does.
        can_hurry = any(
            clock_hz(0, n) < self._tops_hz[n] and not cpus[n].satellite.pinned_frequency_hz for _, n in loads
        )
        return self._plan(haste * FASTER) if can_hurry and predict(plan).load > boards else plan

    def _with_clocks(self, clock_hz: Callable[[int, int], float]) -> Plan:
        parts = [
            [part._replace(frequency_hz=part.frequency_hz or clock_hz(frame, part.satellite)) for part in row]
            for frame, row in enumerate(self._parts)
        ]
        direct = [left if (left := 1 - sum(part.fraction for part in row)) > ROUNDING else 0.0 for row in parts]
        return filled(self.blank, Allocation(np.arange(len(parts)), parts, direct))


def _whole_j(plan: Plan) -> float:
    return plan.energy_j.total + (predict(plan).idle_j or 0.0)
