"""From a scenario that spans orbits to a checked plan, with its lower bound and what a user should know of it."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ground.costs.measured import MeasuredCosts
from ground.costs.profile import Profile
from ground.planning.assemble import NO_QUALITY
from ground.planning.hours.bound_scope import bound_scope
from ground.planning.hours.flows import Flows
from ground.planning.hours.limits import at_rest
from ground.planning.hours.method import relaxed_flows
from ground.planning.hours.problem import Guards
from ground.planning.hours.refusal import refusal
from ground.planning.hours.search import Attempt, attempted
from ground.planning.hours.setting import workers_of
from ground.planning.latency_search import rounded_up
from ground.planning.measured import choices
from ground.planning.problem import satellites_of
from ground.planning.strategies import Strategy
from ground.scenario import Scenario
from protocol.base.errors import InfeasibleError
from protocol.plan import Plan
from protocol.plan.levels import LOWEST_PACED_SHARE
from protocol.plan.resources import SECONDS_PER_HOUR
from protocol.plan.timeline import SatelliteTimeline

NOTABLE_GAP = 0.01  # Between a plan and its lower bound.


def plan_mission(scenario: Scenario, strategy: Strategy, profile: Profile | None, explains: bool = True) -> Plan:
    """Raises InfeasibleError, which names the limit, the satellite and the time, and what would work."""
    started_s = time.perf_counter()
    attempt = attempted(scenario, strategy, profile)
    if attempt.found is None or attempt.relaxed is None:
        raise refusal(attempt, scenario, profile) if explains else InfeasibleError("the mission cannot be flown")
    plan = attempt.found.plan
    if strategy.is_optimal:
        bound_j = _best_case(attempt, attempt.relaxed, "energy").least_energy_j()
        # Rounding can leave a plan a hair under its bound.
        is_rounding = plan.energy_j.total < bound_j < plan.energy_j.total * (1 + 1e-6)
        plan = plan.model_copy(update={"lower_bound_j": plan.energy_j.total if is_rounding else bound_j})
    notices = (*plan.notices, *_of_costs(plan, attempt), *_of_batteries(plan), *_of_bound(plan, attempt))
    return plan.model_copy(
        update={"notices": tuple(dict.fromkeys(notices)), "solve_s": time.perf_counter() - started_s}
    )


def discharge_wh(plan: Plan, edges_s: Sequence[float], states: Sequence[SatelliteTimeline]) -> float:
    """All that the satellites draw beyond what their panels give at the time."""
    pairs = zip(plan.satellites, states, strict=True)
    drawn_w = [np.array(own.load_w) - s.battery.solar_w * np.array(own.sunlit) for s, own in pairs if s.battery]
    return float(sum(watts.clip(0.0) @ np.diff(edges_s) for watts in drawn_w)) / SECONDS_PER_HOUR


def _best_case(attempt: Attempt, relaxed: Flows, aim: str) -> Flows:
    """Relaxed flows whose cost no plan that keeps the same limits and deadlines goes under, whatever its epochs."""
    problem = attempt.problem
    if problem.ring.is_calibrated:
        problem = replace(problem, workers=workers_of(problem.ring, attempt.mission.scenario, is_best_case=True))
    if aim != problem.aim:
        problem = replace(problem, aim="energy")
    return relaxed if problem is attempt.problem else relaxed_flows(problem, Guards())


def _of_costs(plan: Plan, attempt: Attempt) -> Iterator[str]:
    scenario = attempt.mission.scenario
    if not plan.is_calibrated:
        if scenario.task.min_psnr_db:
            yield NO_QUALITY
        shares = (share for frame in plan.frames for share in frame.segments if share.cycles)
        slow = [
            s for s in shares if s.frequency_hz < LOWEST_PACED_SHARE * plan.satellites[s.satellite].max_frequency_hz
        ]
        if slow and not (scenario.cpu.min_frequency_ghz or scenario.cpu.frequency_ghz):
            yield (
                f"the paper's CPU has no lowest clock, so the plan spreads its work over the time that it has, at as "
                f"little as {min(share.frequency_hz for share in slow) / 1e6:.3g} MHz, which no board has; "
                "cpu.min_frequency_ghz lets it finish early"
            )
        return
    cpus, asked = MeasuredCosts(plan).cpus, satellites_of(scenario, len(plan.satellites))
    for n in sorted({share.satellite for frame in plan.frames for share in frame.segments}):
        yield from choices.notices(cpus[n], asked[n], scenario)
    yield from choices.quality_notices(cpus, plan, scenario)


def _of_batteries(plan: Plan) -> Iterator[str]:
    if plan.timeline is None or plan.timeline.keeps_floor:
        return
    lowest = min(
        (charge_wh - satellite.battery.floor_wh, n, time_s, charge_wh, satellite.battery.floor_wh)
        for n, (satellite, own) in enumerate(zip(plan.satellites, plan.timeline.satellites, strict=True))
        if satellite.battery and own.charge_wh
        for charge_wh, time_s in zip(own.charge_wh, plan.timeline.edges_s, strict=True)
    )
    room_wh, n, time_s, charge_wh, floor_wh = lowest
    outcome = f"satellite {n} falls to {charge_wh:.4g} Wh at {time_s:.0f} s, under its floor of {floor_wh:.4g} Wh"
    outcome = outcome if room_wh < 0 else "all happen to keep their floors"
    yield f"with power.keep_floor = false the plan ignores the batteries; {outcome}"


def _of_bound(plan: Plan, attempt: Attempt) -> Iterator[str]:
    if plan.lower_bound_j is None or attempt.relaxed is None or attempt.found is None:
        return
    if attempt.problem.aim == "discharge" and (timeline := plan.timeline):
        resting_wh = discharge_wh(plan, timeline.edges_s, at_rest(attempt.problem, list(timeline.edges_s)))
        added_wh = max(discharge_wh(plan, timeline.edges_s, timeline.satellites) - resting_wh, 0.0)
        least_wh = _best_case(attempt, attempt.relaxed, "discharge").least_discharge_j() / SECONDS_PER_HOUR
        yield (
            f"the plan adds {added_wh:.4g} Wh to the {resting_wh:.4g} Wh that the "
            f"batteries discharge at rest, and no {bound_scope(plan)} adds under {least_wh:.4g} Wh"
        )
    elif (gap := 1 - plan.lower_bound_j / plan.energy_j.total) > NOTABLE_GAP:
        guard_s = max([*attempt.found.guards.task_s.values(), *attempt.found.guards.window_s.values()])
        ignored = " or count the measured costs of relaying and of small strips" if plan.is_calibrated else ""
        yield (
            f"the plan leaves room for whole strips and delays, up to {guard_s:.3g} s before a deadline or the end of "
            f"a contact. Its lower bound does not leave that room{ignored}; no {bound_scope(plan)} is over "
            f"{rounded_up(100 * gap):.3g} % cheaper"
        )
