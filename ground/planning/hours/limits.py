"""A satellite's battery, heat, storage and energy budget, each as the law of a store. Levels are joules or bits."""

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

import numpy as np

from ground.costs.paper import Array
from ground.planning.blocks.store import StoreLaw
from ground.planning.hours.epochs import SHORTEST_EPOCH_S, Epochs, distinct, eclipse_cuts_s
from ground.planning.hours.problem import Guards, MissionProblem
from ground.prediction.states import sunlit_parts, timeline_of
from protocol.plan.resources import SECONDS_PER_HOUR
from protocol.plan.timeline import SatelliteTimeline


class Limit(Enum):
    BATTERY = "battery"
    DISCHARGE = "discharge"  # No limit, but a cost.
    BUDGET = "budget"
    HEAT = "heat"
    STORAGE = "storage"


class Breach(NamedTuple):
    limit: Limit
    satellite: int
    time_s: float


def first_breach(problem: MissionProblem) -> Breach | None:
    """The earliest time at which a satellite breaks its battery or heat limit even with no work, if there is one."""
    edges_s = distinct(problem.start_s, problem.environment.end_s, eclipse_cuts_s(problem))
    found = []
    for n, (satellite, resting) in enumerate(zip(problem.ring.satellites, at_rest(problem, edges_s), strict=True)):
        if (thermal := satellite.thermal) and thermal.settled_c(satellite.idle_w) > thermal.max_c - thermal.margin_k:
            found.append(Breach(Limit.HEAT, n, problem.start_s))
        if satellite.battery and resting.charge_wh and problem.keeps_floor:
            room_wh = np.array(resting.charge_wh) - satellite.battery.floor_wh + 1e-9 * satellite.battery.capacity_wh
            if (room_wh < 0).any():
                edge = int((room_wh < 0).argmax())
                around = [edge, max(edge - 1, 0)]
                found.append(Breach(Limit.BATTERY, n, float(np.interp(0, room_wh[around], np.take(edges_s, around)))))
    return min(found, key=lambda breach: breach.time_s, default=None)


def at_rest(problem: MissionProblem, edges_s: list[float]) -> list[SatelliteTimeline]:
    """Each satellite's states if it neither compresses nor transmits."""
    nothing = np.zeros(len(edges_s) - 1)
    return [
        timeline_of(
            problem.ring,
            n,
            edges_s,
            sunlit_parts(eclipses, edges_s),
            nothing,
            nothing,
            nothing,
            problem.charge_wh.get(n),
            problem.temperature_c.get(n),
        )
        for n, eclipses in enumerate(problem.environment.eclipses)
    ]


def laws(problem: MissionProblem, epochs: Epochs, guards: Guards, is_relaxed: bool) -> dict[Limit, StoreLaw]:
    """The law of each limit that some satellite has. A relaxed law holds however work falls within an epoch."""
    found: dict[Limit, StoreLaw] = {}
    shape = (len(epochs.lengths_s), len(problem.ring.satellites))
    for n, resting in enumerate(at_rest(problem, epochs.edges_s)):
        for limit, values in _laws_of(problem, n, resting, epochs.lengths_s, guards, is_relaxed):
            if limit not in found:
                found[limit] = StoreLaw(*np.zeros((4, *shape)))
            law = found[limit]
            law.room[:, n], law.gain[:, n], law.decay[:, n], law.relief[:, n] = values
    return found


def _laws_of(
    problem: MissionProblem, n: int, resting: SatelliteTimeline, lengths_s: Array, guards: Guards, is_relaxed: bool
) -> Iterator[tuple[Limit, tuple[Array | float, ...]]]:
    """The room, gain, decay and relief. A satellite that is past a limit even at rest has no room until it recovers."""
    satellite, factor = problem.ring.satellites[n], guards.energy_factor
    if (battery := satellite.battery) and resting.charge_wh:
        charge_j = np.array(resting.charge_wh) * SECONDS_PER_HOUR
        surplus_j = (battery.solar_w * np.array(resting.sunlit) - resting.load_w) * lengths_s
        if problem.keeps_floor:
            ends_s = problem.start_s + lengths_s.cumsum()
            floor_wh = np.where(ends_s <= problem.halted_until_s.get(n, 0.0) + SHORTEST_EPOCH_S, 0.0, battery.floor_wh)
            room_j = np.maximum(charge_j[1:] - (floor_wh + guards.charge_wh.get(n, 0.0)) * SECONDS_PER_HOUR, 0.0)
            is_full = np.array(resting.charge_wh[1:]) >= battery.capacity_wh
            shed_j = np.where(is_full, np.maximum(surplus_j - np.diff(charge_j), 0.0), 0.0)
            yield Limit.BATTERY, (room_j, factor, 1.0, shed_j)
        if problem.aim == "discharge":
            yield Limit.DISCHARGE, (np.inf, 1.0, 0.0, np.maximum(surplus_j, 0.0))
    if satellite.energy_budget_j is not None:
        yield Limit.BUDGET, (satellite.energy_budget_j, factor, 1.0, 0.0)
    if (thermal := satellite.thermal) and resting.temperature_c:
        j_per_k = thermal.time_constant_s * problem.ring.planned_boards / thermal.resistance_k_per_w
        highest_c = thermal.max_c - thermal.margin_k - guards.temperature_k.get(n, 0.0)
        room_j = np.maximum(highest_c - np.array(resting.temperature_c), 0.0) * j_per_k
        spans = lengths_s / thermal.time_constant_s
        if is_relaxed:  # No board sheds heat faster than at its limit.
            yield Limit.HEAT, (room_j[1:], factor, 1.0, np.maximum(room_j[:-1], room_j[1:]) * spans)
        else:
            yield Limit.HEAT, (room_j[1:], -factor * np.expm1(-spans) / spans, np.exp(-spans), 0.0)
    if satellite.storage_bits is not None:
        yield Limit.STORAGE, (max(satellite.storage_bits - guards.storage_bits.get(n, 0.0), 0.0), 1.0, 0.0, 0.0)
