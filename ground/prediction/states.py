"""Each satellite's power, charge, temperature and store through a mission of hours. All of it is modelled.

A capture, a leg, a compression or a transmission counts whole in the epoch in which it starts.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ground.costs import JobCost, costs_of
from ground.costs.paper import Array
from ground.prediction.flight import Draw
from ground.prediction.itineraries import Timetable, passages
from protocol.plan import Plan
from protocol.plan.timeline import Environment, SatelliteTimeline, Timeline

SHORTEST_DRAW_S = 1e-6


def resting_w(plan: Plan, index: int) -> float:
    """What a satellite draws while it neither compresses nor transmits."""
    satellite = plan.satellites[index]
    return (satellite.battery.platform_w if satellite.battery else 0.0) + plan.planned_boards * satellite.idle_w


def sunlit_parts(eclipses: Sequence[tuple[float, float]], edges_s: Sequence[float]) -> Array:
    """The fraction of each epoch that is outside the eclipses."""
    if not eclipses:
        return np.ones(len(edges_s) - 1)
    times_s = np.ravel(eclipses)
    spans_s = np.diff(times_s)
    spans_s[1::2] = 0.0  # Every other span lies between two eclipses.
    dark_s = np.concatenate([[0.0], np.cumsum(spans_s)])
    parts: Array = (1 - np.diff(np.interp(edges_s, times_s, dark_s)) / np.diff(edges_s)).round(9).clip(0.0, 1.0)
    return parts


def timeline_of(
    plan: Plan,
    index: int,
    edges_s: Sequence[float],
    sunlit: Array,
    spent_j: Array,
    processing_j: Array,
    gained_bits: Array,
    charge_wh: float | None = None,
    temperature_c: float | None = None,
) -> SatelliteTimeline:
    """One satellite's states, from what it does in each epoch. It starts as the plan says, unless given a state."""
    satellite, boards, lengths_s = plan.satellites[index], plan.planned_boards, np.diff(edges_s)
    battery, thermal = satellite.battery, satellite.thermal
    load_w = (resting_w(plan, index) + spent_j / lengths_s).tolist()
    heat_w = (satellite.idle_w + processing_j / lengths_s / boards).tolist()
    charges_wh = temperatures_c = stored_bits = None
    if battery:
        charges_wh = [battery.initial_wh if charge_wh is None else charge_wh]
        for epoch in zip(load_w, sunlit.tolist(), lengths_s.tolist(), strict=True):
            charges_wh.append(battery.charge_after(charges_wh[-1], *epoch))
    if thermal:
        temperatures_c = [thermal.settled_c(satellite.idle_w) if temperature_c is None else temperature_c]
        for watts, length_s in zip(heat_w, lengths_s.tolist(), strict=True):
            temperatures_c.append(thermal.temperature_after(temperatures_c[-1], watts, length_s))
    if satellite.storage_bits is not None:
        stored_bits = [max(round(bits, 2), 0.0) for bits in accumulate(gained_bits.tolist(), initial=0.0)]
    return SatelliteTimeline(
        sunlit=tuple(sunlit.tolist()),
        load_w=tuple(load_w),
        heat_w=tuple(heat_w),
        charge_wh=tuple(charges_wh) if charges_wh else None,
        temperature_c=tuple(temperatures_c) if temperatures_c else None,
        stored_bits=tuple(stored_bits) if stored_bits else None,
    )


def moment_by_moment(plan: Plan, environment: Environment, index: int, draws: Sequence[Draw]) -> SatelliteTimeline:
    """One satellite's states wherever its power changes, and not only at the edges of epochs."""
    starts_s, ends_s, joules, is_processing = np.array(draws, float).reshape(-1, 4).T
    ends_s = np.maximum(ends_s, starts_s + SHORTEST_DRAW_S)
    eclipses = environment.eclipses[index]
    edges_s = np.unique(np.concatenate([[0.0, environment.end_s], starts_s, ends_s, np.ravel(eclipses)]))

    def spread(amounts_j: Array) -> Array:
        changes_w, watts = np.zeros(len(edges_s)), amounts_j / (ends_s - starts_s)
        np.add.at(changes_w, np.searchsorted(edges_s, starts_s), watts)
        np.add.at(changes_w, np.searchsorted(edges_s, ends_s), -watts)
        by_span_j: Array = changes_w.cumsum()[:-1].clip(0.0) * np.diff(edges_s)
        return by_span_j

    edges, nothing = edges_s.tolist(), np.zeros(len(edges_s) - 1)
    sunlit = sunlit_parts(eclipses, edges)
    return timeline_of(plan, index, edges, sunlit, spread(joules), spread(joules * is_processing), nothing)


def restated(plan: Plan, timeline: Timeline, environment: Environment, jobs: Sequence[Sequence[JobCost]]) -> Timeline:
    """The timeline with the states, and the bits of each downlink, that the plan's shares imply."""
    edges_s, costs, timetable = timeline.edges_s, costs_of(plan), Timetable(timeline.downlinks)
    sending_j, processing_j, gained_bits = np.zeros((3, len(plan.satellites), len(edges_s) - 1))
    down_bits = [0.0] * len(timeline.downlinks)
    relay_j_per_bit = [
        [costs.relay_s_per_bit(n, to_ground) * costs.relay_j_per_s(n, math.inf) for to_ground in (False, True)]
        for n in range(len(plan.satellites))
    ]
    for index, frame in enumerate(plan.frames):
        epoch = bisect_right(edges_s, frame.capture_s or 0.0) - 1
        gained_bits[plan.source_of(index), epoch] += frame.width * plan.camera.image_bits
    for stage, bits, job in passages(plan, jobs):
        kind, time_s, satellite, hops = stage
        epoch = bisect_right(edges_s, time_s) - 1
        gained_bits[satellite, epoch] -= bits
        if kind == "compress" and job:
            processing_j[satellite, epoch] += job.energy_j
            gained_bits[satellite, epoch] += job.output_bits
        elif kind == "down":
            down_bits[index := timetable.index(stage)] += bits
            sending_j[satellite, epoch] += bits * timeline.downlinks[index].energy_j_per_bit
            processing_j[satellite, epoch] += bits * relay_j_per_bit[satellite][True]
        else:
            gained_bits[hops[-1].receiver if hops else satellite, epoch] += bits
            for sender, receiver, link in hops:
                sending_j[sender, epoch] += bits * plan.links[link].energy_j_per_bit
                for end in (sender, receiver):
                    processing_j[end, epoch] += bits * relay_j_per_bit[end][kind == "gather"]
    spent_j = sending_j + processing_j
    satellites = tuple(
        timeline_of(plan, n, edges_s, sunlit_parts(eclipses, edges_s), spent_j[n], processing_j[n], gained_bits[n])
        for n, eclipses in enumerate(environment.eclipses)
    )
    downlinks = (d.model_copy(update={"bits": bits}) for d, bits in zip(timeline.downlinks, down_bits, strict=True))
    return timeline.model_copy(update={"satellites": satellites, "downlinks": tuple(downlinks)})
