"""The choices that lie outside the convex program: a strategy's one ratio, a profile's boards, and how long to wait."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ground.costs import paper
from ground.costs.measured import MeasuredCosts
from ground.costs.profile import Profile
from ground.mission import LongMission, lay_out_hours
from ground.mission.hours import LONGEST_WAIT_S
from ground.planning.hours.flows import Flows
from ground.planning.hours.limits import first_breach
from ground.planning.hours.method import first_guards, relaxed_flows
from ground.planning.hours.problem import Guards, MissionProblem
from ground.planning.hours.rehearsal import Flyable, flyable
from ground.planning.hours.setting import problem_of, workers_of
from ground.planning.measured import choices
from ground.planning.strategies import Strategy
from ground.scenario import Scenario

MOST_BOARDS = 4096
LONGER_WAIT = 4  # So many times as long, where a task with no deadline does not fit.
RATIO_TOLERANCE = 2e-3
ROUGH_GAP = 1e-3


class Attempt(NamedTuple):
    """One try at a plan. `relaxed` flows have no guards. With no plan `found`, `shortfall` has those that failed.

    There are no flows at all if a satellite breaks a limit at rest.
    """

    mission: LongMission
    problem: MissionProblem
    relaxed: Flows | None = None
    found: Flyable | None = None
    shortfall: Flows | None = None

    @property
    def undelivered_bits(self) -> float:
        return sum(self.relaxed.undelivered_bits.values()) if self.relaxed else math.inf


def attempted(scenario: Scenario, strategy: Strategy, profile: Profile | None) -> Attempt:
    """Tries to plan the scenario. If it does not fit, tasks with no deadline get more time while that helps."""
    best = _with_boards(lay_out_hours(scenario), strategy, profile)
    open_ended_s = [task.start_s for task in best.mission.tasks if task.deadline_s is None]
    while best.relaxed and not best.found and open_ended_s:
        if (wait_s := best.mission.environment.end_s - max(open_ended_s)) >= LONGEST_WAIT_S:
            break
        mission = lay_out_hours(scenario, max(open_ended_s) + min(LONGER_WAIT * wait_s, LONGEST_WAIT_S))
        longer = _with_boards(mission, strategy, profile)
        if not _is_nearer(longer, best):
            break
        best = longer
    return best


def _is_nearer(attempt: Attempt, before: Attempt) -> bool:
    return bool(attempt.found) or attempt.undelivered_bits < 0.99 * before.undelivered_bits


def _with_boards(mission: LongMission, strategy: Strategy, profile: Profile | None) -> Attempt:
    """From a profile: `cpu.boards`, or else the fewest whole boards with which the mission can be flown."""

    def with_so_many(boards: float) -> Attempt:
        return _with_ratio(mission, problem_of(mission, strategy, profile, boards))

    best = with_so_many(mission.scenario.cpu.boards or 1)
    if profile is None or mission.scenario.cpu.boards:
        return best
    too_few, boards = 0, 1
    while not best.found:
        if boards >= MOST_BOARDS or not best.relaxed:
            return best
        more = with_so_many(2 * boards)
        if more.undelivered_bits >= best.undelivered_bits * (1 - 1e-4) and not more.found and best.undelivered_bits:
            return best
        too_few, boards, best = boards, 2 * boards, more
    while boards - too_few > 1:
        if (fewer := with_so_many(middle := (too_few + boards) // 2)).found:
            best, boards = fewer, middle
        else:
            too_few = middle
    return best


def _with_ratio(mission: LongMission, problem: MissionProblem) -> Attempt:
    if first_breach(problem):
        return Attempt(mission, problem)
    attempts = []
    for candidate in _by_ratio(problem, mission.scenario) if problem.strategy.one_ratio else [problem]:
        relaxed = relaxed_flows(candidate, Guards())
        if isinstance(outcome := flyable(candidate, relaxed), Flyable):
            return Attempt(mission, candidate, relaxed, found=outcome)
        attempts.append(Attempt(mission, candidate, relaxed, shortfall=outcome))
        if relaxed.undelivered_bits:
            break
    return attempts[0]


def _by_ratio(problem: MissionProblem, scenario: Scenario) -> Iterator[MissionProblem]:
    """The problem with its best single ratio, and then with some others, in case the guards rule that one out."""
    costs_j: dict[float, float] = {}

    def pinned(ratio: float) -> MissionProblem:
        return replace(problem, workers=workers_of(problem.ring, scenario, ratio))

    def cost_j(ratio: float) -> float:
        program = relaxed_flows(pinned(ratio), first_guards(problem), ROUGH_GAP).program
        return costs_j.setdefault(ratio, program.linear.objective / program.joule_cost)

    if (cost := problem.ring.cost) is None:
        points = (choices.offered(cpu, scenario).points for cpu in MeasuredCosts(problem.ring).cpus)
        ladder = sorted({point.ratio or 1.0 for each in points for point in each})
    else:
        ladder = [] if paper.has_one_ratio(cost) else np.geomspace(1, paper.top_ratio(cost), 7).tolist()
    if not ladder:
        yield problem
        return
    best = ladder.index(min(ladder, key=cost_j))
    if cost:
        around = np.log([ladder[max(best - 1, 0)], ladder[min(best + 1, len(ladder) - 1)]])
        minimize_scalar(lambda x: cost_j(math.exp(x)), bounds=around, options={"xatol": RATIO_TOLERANCE})
    ranked = sorted(costs_j, key=costs_j.__getitem__)
    yield from (pinned(ranked[rank]) for rank in (0, 1, 3, 6, 10) if rank < len(ranked))
