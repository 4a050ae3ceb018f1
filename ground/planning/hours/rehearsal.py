"""Finds a plan that can be flown: it rehearses the flows strip by strip, and widens each guard that is too tight."""

import math
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

from ground.checking.checker import check, problems
from ground.checking.profile_rules import TOLERANCE, Rules
from ground.checking.replay import Replay
from ground.costs import costs_of
from ground.planning.hours.assemble import plan_of
from ground.planning.hours.flows import GAP, Flows
from ground.planning.hours.method import Exact, first_guards, relaxed_flows, task_spare_s, window_spares_s
from ground.planning.hours.problem import Guards, MissionProblem
from ground.prediction.flight import PredictedFlight
from ground.prediction.states import moment_by_moment
from protocol.plan import Plan

MOST_REHEARSALS = 20
MOST_OBJECTIONS = 8  # Of the checker. By then the guards have long been ample, so the planner is at fault.
SMALLER_PIECES = 6
LEAST_STRIDE = 0.1
OVERSHOOT = 1.25  # A guard grows by so many times what was lacking, since the next flows differ.


class Flyable(NamedTuple):
    plan: Plan
    guards: Guards


class _Rehearsal(NamedTuple):
    """When each task is down; when each downlink, by its satellite and start, is done; each store at its fullest."""

    arrived_s: dict[int, float]
    sent_s: dict[tuple[int, float], float]
    stored_bits: list[float]
    cpu_loads: dict[tuple[int, float, float], float]  # By satellite, and the start and end of an epoch.
    short_wh: dict[int, float]  # Under its floor, at a satellite's worst moment.
    over_k: dict[int, float]
    largest_bits: float  # Of a share.


def flyable(problem: MissionProblem, relaxed: Flows, gap: float = GAP) -> Flyable | Flows:
    """A plan that passes its rehearsal and the checker, or else the last flows that were tried.

    `relaxed` flows have no guards. If the passes that they use will not do, all are offered.
    """
    if relaxed.undelivered_bits:
        return relaxed
    found = _rehearsed(Exact(problem, relaxed, offers_all=False), gap)
    if isinstance(found, Flyable):
        return found
    guards = first_guards(problem)
    cautious = relaxed_flows(problem, guards, gap, like=relaxed)
    if cautious.undelivered_bits:
        return cautious
    return _rehearsed(Exact(problem, cautious, offers_all=True), gap)


def _rehearsed(exact: Exact, gap: float) -> Flyable | Flows:
    """Solves, rehearses and widens the guards in turn. A step that leaves the flows no room is retried smaller."""
    guards, objections, stride = first_guards(exact.problem, exact.windows), 0, 1.0
    last: tuple[Guards, _Rehearsal] | None = None
    flows = exact.relaxed
    for _ in range(MOST_REHEARSALS):
        if (flows := exact.flows(guards, gap, flows)).undelivered_bits:
            if last is None or (stride := stride / 2) < LEAST_STRIDE:
                break
            guards = _widened(exact, *last, stride)
            continue
        plan = plan_of(flows, exact.windows)
        last = guards, (rehearsal := _rehearse(plan))
        if (guards := _widened(exact, *last, stride)) != last[0]:
            continue
        tasks = (t.model_copy(update={"delivered_s": rehearsal.arrived_s.get(n)}) for n, t in enumerate(plan.tasks))
        if not any(problems(plan := plan.model_copy(update={"tasks": tuple(tasks)}))):
            return Flyable(plan, guards)
        if (objections := objections + 1) == MOST_OBJECTIONS:
            check(plan)
        # Whole strips can need a faster clock than the flows, or by a profile more work.
        guards, last = replace(guards, energy_factor=guards.energy_factor * (1 + 0.01 * 2**objections)), None
    return flows


def _rehearse(plan: Plan) -> _Rehearsal:
    """Strips are whole rows and the checker's shares are not, so either may be the later. Both must be in time."""
    assert plan.timeline
    assert plan.environment
    flight, downlinks = PredictedFlight(plan, plan.timeline, costs_of(plan), runs_on=True), plan.timeline.downlinks
    frames_s, sent_s = list(flight.arrived_s), flight.sent_s
    replay, edges_s = Replay(plan, plan.timeline, Rules(plan) if plan.is_calibrated else None), plan.timeline.edges_s
    for journey in replay.journeys:
        arrival_s = journey.arrival_s()
        frames_s[journey.frame] = max(frames_s[journey.frame], arrival_s)
        sent_s[journey.downlink] = max(sent_s[journey.downlink], arrival_s - downlinks[journey.downlink].delay_s)
    tasks_s: dict[int, float] = {}
    for frame, arrived_s in zip(plan.frames, frames_s, strict=True):
        tasks_s[frame.task] = max(tasks_s.get(frame.task, 0.0), arrived_s)
    short_wh, over_k = {}, {}
    for n, satellite in enumerate(plan.satellites):
        if flight.draws[n] and (satellite.battery or satellite.thermal):
            states = moment_by_moment(plan, plan.environment, n, flight.draws[n])
            if satellite.battery and states.charge_wh and plan.timeline.keeps_floor:
                short_wh[n] = satellite.battery.floor_wh - min(states.charge_wh)
            if satellite.thermal and states.temperature_c:
                over_k[n] = max(states.temperature_c) - satellite.thermal.max_c
    shares = (share.bits for frame in plan.frames for share in frame.segments)
    return _Rehearsal(
        short_wh=short_wh,
        over_k=over_k,
        largest_bits=max([*shares, *(direct.bits for frame in plan.frames for direct in frame.direct)]),
        arrived_s=tasks_s,
        sent_s={(downlinks[n].satellite, downlinks[n].start_s): time_s for n, time_s in sent_s.items()},
        stored_bits=[flight.most_stored_bits(n) for n in range(len(plan.satellites))],
        cpu_loads={
            (server.satellite, edges_s[epoch], edges_s[epoch + 1]): busy_s / (edges_s[epoch + 1] - edges_s[epoch])
            for (server, epoch), busy_s in replay.busy_s.items()
            if server.kind == "cpu"
        },
    )


def _widened(exact: Exact, before: Guards, rehearsal: _Rehearsal, stride: float) -> Guards:
    """The guards, grown wherever the rehearsal broke a limit. `stride` scales each step, and is at most 1."""
    problem, guards = exact.problem, deepcopy(before)

    def widen(guard: dict[int, float], key: int, lack: float, least: float, most: float = math.inf) -> None:
        if lack > 0:
            now = guard.get(key, 0.0)
            guard[key] = now + stride * min(max(OVERSHOOT * lack, least, now / 8), most)

    for task, arrived_s in rehearsal.arrived_s.items():
        spare_s, due_s = task_spare_s(problem, task), problem.due_s[task]
        left_s = due_s - guards.task_s[task] - problem.last_ready_s[task]  # The last frame must keep some of this.
        widen(guards.task_s, task, arrived_s + spare_s - due_s, spare_s, left_s / 2)
    for index, spare_s in window_spares_s(problem, exact.windows).items():
        window = exact.windows[index]
        last_s = max(rehearsal.sent_s.get((contact.satellite, contact.start_s), -math.inf) for contact in window)
        widen(guards.window_s, index, last_s + spare_s - window[-1].end_s, spare_s)
    for n, satellite in enumerate(problem.ring.satellites):
        if (room_bits := satellite.storage_bits) is not None:
            widen(guards.storage_bits, n, rehearsal.stored_bits[n] - room_bits - 1, 0.01 * room_bits)
    for guard, lacks in ((guards.charge_wh, rehearsal.short_wh), (guards.temperature_k, rehearsal.over_k)):
        for n, lack in lacks.items():
            # A share draws its power in one burst. Smaller ones cost no energy, so they are tried first.
            if lack > 0 and before.piece_bits > problem.ring.camera.image_bits:
                guards.piece_bits = min(before.piece_bits, rehearsal.largest_bits) / SMALLER_PIECES
            else:
                widen(guard, n, lack, least=0.0)
    for cell, load in rehearsal.cpu_loads.items():
        if load > 1 + TOLERANCE:
            guards.cpu_parts[cell] = guards.cpu_parts.get(cell, 1.0) * (1 - stride * (1 - 0.9 / load))
    return guards
