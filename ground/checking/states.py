"""Each satellite's power, charge, temperature and store through a mission, held to its limits and to the timeline.

The laws of charge and heat are written out afresh here, apart from those that the planners and the agents use.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from ground.checking.common import exceeds
from ground.checking.profile_rules import TOLERANCE
from ground.checking.replay import Replay
from protocol.plan import Plan
from protocol.plan.resources import Battery, Thermal
from protocol.plan.timeline import Environment, Timeline

TEMPERATURE_TOLERANCE_K = 1e-4


class Spell(NamedTuple):
    """A part of an epoch that is wholly in sunlight, or wholly in shadow."""

    start_s: float
    end_s: float
    is_sunlit: bool


def state_problems(plan: Plan, timeline: Timeline, environment: Environment, replay: Replay) -> Iterator[str]:
    for index, eclipses in enumerate(environment.eclipses):
        spells = _spells(timeline.edges_s, eclipses)
        for faults in (
            _power_faults(plan, timeline, replay, index, spells),
            _store_faults(plan, timeline, replay, index),
        ):
            yield from (f"satellite {index} {text}" for text in faults)


def _power_faults(
    plan: Plan, timeline: Timeline, replay: Replay, index: int, spells: list[list[Spell]]
) -> Iterator[str]:
    satellite, stated, edges_s = plan.satellites[index], timeline.satellites[index], timeline.edges_s
    boards = plan.planned_boards
    lengths_s = [end_s - start_s for start_s, end_s in pairwise(edges_s)]
    resting_w = boards * satellite.idle_w + (satellite.battery.platform_w if satellite.battery else 0.0)
    load_w = [resting_w + j / s for j, s in zip(replay.spent_j[index], lengths_s, strict=True)]
    heat_w = [satellite.idle_w + j / s / boards for j, s in zip(replay.processing_j[index], lengths_s, strict=True)]
    sunlit = [
        sum(spell.end_s - spell.start_s for spell in parts if spell.is_sunlit) / length_s
        for parts, length_s in zip(spells, lengths_s, strict=True)
    ]
    if (budget_j := satellite.energy_budget_j) is not None and exceeds(spent_j := sum(replay.spent_j[index]), budget_j):
        yield f"spends {spent_j:.7g} J; its budget is {budget_j:.7g} J"
    if (battery := satellite.battery) and stated.charge_wh:
        charge_wh, (lowest_wh, at_s) = _charges(battery, spells, load_w)
        slack_wh = TOLERANCE * battery.capacity_wh
        if timeline.keeps_floor and not lowest_wh >= battery.floor_wh - slack_wh:
            yield f"falls to {lowest_wh:.7g} Wh at {at_s:.9g} s, under its floor of {battery.floor_wh:.7g} Wh"
        yield from _misstated("charge_wh", stated.charge_wh, charge_wh, edges_s, slack_wh)
    if (thermal := satellite.thermal) and stated.temperature_c:
        temperature_c = _temperatures(thermal, satellite.idle_w, heat_w, lengths_s)
        highest_c, at_s = max(zip(temperature_c, edges_s, strict=True))
        if not highest_c <= thermal.max_c - thermal.margin_k + TEMPERATURE_TOLERANCE_K:
            yield (
                f"reaches {highest_c:.7g} °C at {at_s:.9g} s; its limit is {thermal.max_c:g} °C,"
                f" less a margin of {thermal.margin_k:g} K"
            )
        yield from _misstated("temperature_c", stated.temperature_c, temperature_c, edges_s, TEMPERATURE_TOLERANCE_K)
    yield from _misstated("sunlit", stated.sunlit, sunlit, edges_s, TOLERANCE)
    yield from _misstated("load_w", stated.load_w, load_w, edges_s, TOLERANCE * max(load_w))
    yield from _misstated("heat_w", stated.heat_w, heat_w, edges_s, TOLERANCE * max(load_w))


def _store_faults(plan: Plan, timeline: Timeline, replay: Replay, index: int) -> Iterator[str]:
    stored_bits = list(accumulate(replay.gained_bits[index], initial=0.0))
    slack_bits = TOLERANCE * max(*stored_bits, plan.camera.image_bits)
    most_bits, at_s = max(zip(stored_bits, timeline.edges_s, strict=True))
    if (room_bits := plan.satellites[index].storage_bits) is not None and not most_bits <= room_bits + slack_bits:
        yield f"stores {most_bits:.7g} bits at {at_s:.9g} s, and has room for {room_bits:.7g}"
    if stated := timeline.satellites[index].stored_bits:
        yield from _misstated("stored_bits", stated, stored_bits, timeline.edges_s, slack_bits)


def _spells(edges_s: Sequence[float], eclipses: Sequence[tuple[float, float]]) -> list[list[Spell]]:
    """Parts each epoch at the edges of the eclipses."""
    changes_s = [*(time_s for both in eclipses for time_s in both), math.inf]
    passed, by_epoch = 0, []
    for start_s, end_s in pairwise(edges_s):
        spells = []
        while start_s < end_s:
            while changes_s[passed] <= start_s:
                passed += 1
            spells.append(Spell(start_s, min(changes_s[passed], end_s), is_sunlit=passed % 2 == 0))
            start_s = spells[-1].end_s
        by_epoch.append(spells)
    return by_epoch


def _charges(
    battery: Battery, spells: list[list[Spell]], load_w: Sequence[float]
) -> tuple[list[float], tuple[float, float]]:
    """The charge at each edge; and the lowest charge with its time, which may be where an eclipse ends in an epoch."""
    at_edges, lowest = [battery.initial_wh], (battery.initial_wh, spells[0][0].start_s)
    for parts, watts in zip(spells, load_w, strict=True):
        charge_wh = at_edges[-1]
        for spell in parts:
            net_w = battery.solar_w - watts if spell.is_sunlit else -watts
            charge_wh = min(charge_wh + net_w * (spell.end_s - spell.start_s) / 3600, battery.capacity_wh)
            lowest = min(lowest, (charge_wh, spell.end_s))
        at_edges.append(charge_wh)
    return at_edges, lowest


def _temperatures(thermal: Thermal, idle_w: float, heat_w: Sequence[float], lengths_s: Sequence[float]) -> list[float]:
    """At each edge, from rest. Under a steady power it moves one way, so its highest value is at an edge."""
    rises_k = [thermal.resistance_k_per_w * idle_w]
    for watts, length_s in zip(heat_w, lengths_s, strict=True):
        kept = math.exp(-length_s / thermal.time_constant_s)
        rises_k.append(kept * rises_k[-1] + (1 - kept) * thermal.resistance_k_per_w * watts)
    return [thermal.sink_c + rise_k for rise_k in rises_k]


def _misstated(
    name: str, stated: Sequence[float], found: Sequence[float], edges_s: Sequence[float], slack: float
) -> Iterator[str]:
    """The first value of the timeline that the replay does not give."""
    for given, value, time_s in zip(stated, found, edges_s, strict=False):
        if not abs(given - value) <= slack < math.inf:
            yield f"is given a {name} of {given:.9g} at {time_s:.9g} s, and the replay gives {value:.9g}"
            return
