"""Lays a mission of hours out in time: its tasks, contacts, eclipses and ground tracks.

The mission ends at its last deadline. A task without a deadline gets one more orbit after its last frame, so that work
can wait for sunlight. Where contacts are scarce it gets longer: until the contacts since that frame could have carried
every task's images twice, uncompressed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ground.mission import contacts, geometry, sunlight
from ground.mission.mission import Ring, blocked_links, isl_delays_s, ring_of
from ground.mission.schedule import ScheduledTask, schedule
from ground.mission.wording import word
from ground.scenario import Scenario, scenario_from_dict
from protocol.base.errors import InfeasibleError
from protocol.base.notices import Notice, info, warning
from protocol.plan.timeline import Contact, Environment, GroundStation, Place, Task

LONGEST_WAIT_S = 2 * 86_400.0  # For contacts, after the last frame of a task that has no deadline.
_TRACK_STEP_S = 60.0
_MOST_TRACKS = 24  # Of a larger ring, only the sources' tracks are kept.


@dataclass(frozen=True)
class LongMission:
    """What the geometry fixes before a mission of hours is planned. All of it is modelled.

    `widths` has each task's images in each of its slots; slot k is captured at the task's `start_s` + k x `slot_s`.
    `scenario` has each task's widths, source and start in place of its area, for a plan to store.
    """

    slot_s: float
    satellites: int
    isl_delay_s: tuple[float, ...]
    tasks: tuple[Task, ...]
    widths: tuple[tuple[int, ...], ...]
    environment: Environment
    notices: tuple[str, ...]
    scenario: Scenario


def lay_out_hours(scenario: Scenario, until_s: float = 0.0) -> LongMission:
    """The tasks, contacts and eclipses of a mission, up to its end or to `until_s`, whichever is later.

    Contacts of one station may overlap: the planner chooses among them.
    Raises InputError for a bad file, and InfeasibleError for a camera that misses its area or a plane with no contact.
    """
    notices: list[Notice] = []
    ring = ring_of(scenario, notices)
    slot_s = geometry.slot_s(scenario.camera.height_px * scenario.camera.gsd_m, ring.period_s)
    captures = schedule(scenario, ring, slot_s, notices)
    tasks = tuple(capture.task for capture in captures)
    end_s = max(until_s, _horizon_s(scenario, ring, captures, notices))
    found = _contacts(scenario, ring, end_s)
    if not isinstance(ring, geometry.EvenRing):
        ring.check_age_at(end_s, notices)
    notices += [*blocked_links(ring), *_assumptions(scenario)]
    environment = Environment(
        start=scenario.orbit.start,
        end_s=end_s,
        stations=_stations(scenario),
        contacts=tuple(found),
        eclipses=tuple(sunlight.eclipses(ring, satellite, end_s) for satellite in range(ring.satellites)),
        tracks=_tracks(ring, tasks, end_s),
        track_step_s=_TRACK_STEP_S,
    )
    return LongMission(
        slot_s=slot_s,
        satellites=ring.satellites,
        isl_delay_s=isl_delays_s(ring),
        tasks=tasks,
        widths=tuple(capture.widths for capture in captures),
        environment=environment,
        notices=tuple(dict.fromkeys(map(word, notices))),
        scenario=_without_areas(scenario, captures, ring.satellites),
    )


def _horizon_s(scenario: Scenario, ring: Ring, captures: Sequence[ScheduledTask], notices: list[Notice]) -> float:
    deadlines_s = [task.start_s + task.deadline_s for task in (each.task for each in captures) if task.deadline_s]
    open_ended = [capture for capture in captures if capture.task.deadline_s is None]
    if not open_ended:
        return max(deadlines_s)
    captured_s = max(capture.end_s for capture in open_ended)
    bits = 2.0 * sum(capture.task.images for capture in captures) * scenario.camera.image.image_bits
    orbit_s = min(ring.period_s, LONGEST_WAIT_S)
    for wait_s in (orbit_s, LONGEST_WAIT_S / 4, LONGEST_WAIT_S):
        found = [each for each in _contacts(scenario, ring, captured_s + wait_s) if each.end_s > captured_s]
        if carried_s := _carried_by_s(found, captured_s, bits):
            break
    if not found:
        raise InfeasibleError(
            f"no satellite can reach a station in the {LONGEST_WAIT_S / 3600:.0f} hours after the last frame; "
            "add a [[station]] under the orbit, lower its elevation mask, or raise downlink.power_w"
        )
    down_s = carried_s or max(contact.end_s for contact in found)
    end_s = max([float(math.ceil(max(down_s, captured_s + orbit_s))), *deadlines_s])
    notices.append(info("no-deadline", names=[capture.task.name for capture in open_ended], end_s=end_s))
    return end_s


def _carried_by_s(found: Sequence[Contact], after_s: float, bits: float) -> float | None:
    """The time by which these contacts, used one at a time, have carried `bits`. None if they never do."""
    now_s = after_s
    for contact in found:
        start_s = max(now_s, contact.start_s)
        if contact.end_s > start_s:
            if (done_s := start_s + bits / contact.rate_bps) <= contact.end_s:
                return done_s
            bits, now_s = bits - (contact.end_s - start_s) * contact.rate_bps, contact.end_s
    return None


def _contacts(scenario: Scenario, ring: Ring, end_s: float) -> list[Contact]:
    downlink = scenario.downlink
    if downlink.rate_gbps is None:
        return contacts.contacts(ring, _antennas(scenario, ring), downlink, end_s)
    rate_bps = downlink.rate_gbps * 1e9
    always = Contact(
        station=0,
        satellite=scenario.ring.destination,
        start_s=0.0,
        end_s=end_s,
        rate_bps=rate_bps,
        delay_s=ring.nominal_range_m / geometry.LIGHT_SPEED_M_PER_S,
        energy_j_per_bit=downlink.power_w / rate_bps,
    )
    return [always]


def _antennas(scenario: Scenario, ring: Ring) -> list[contacts.Antenna]:
    return [
        contacts.Antenna(
            ring.site((station.longitude_deg, station.latitude_deg), station.height_m),
            station.elevation_mask_deg or 0.0,
            station.rate_gbps and station.rate_gbps * 1e9,
        )
        for station in scenario.stations
    ]


def _stations(scenario: Scenario) -> tuple[GroundStation, ...]:
    has_map = scenario.orbit.elements is not None and scenario.downlink.rate_gbps is None
    stations = tuple(
        GroundStation(
            name=str(station.name),
            place=(math.remainder(station.longitude_deg, 360), station.latitude_deg) if has_map else None,
        )
        for station in scenario.stations
    )
    return stations if scenario.downlink.rate_gbps is None else stations[:1]


def _assumptions(scenario: Scenario) -> list[Notice]:
    """What the layout takes for granted, where a user may expect otherwise."""
    notices, is_even = [], scenario.orbit.elements is None
    if scenario.station and scenario.downlink.rate_gbps is not None:
        notices.append(warning("stations-unused", destination=scenario.ring.destination))
    elif scenario.station and is_even:
        notices.append(warning("even-ring-stations", first=scenario.stations[0].name))
    elif scenario.station and scenario.orbit.station_latitude_deg is not None:
        notices.append(info("orbit-station-unused"))
    if scenario.power and is_even:
        notices.append(info("even-ring-sunlight", destination=scenario.ring.destination))
    return notices


def _tracks(ring: Ring, tasks: Sequence[Task], end_s: float) -> tuple[tuple[Place, ...], ...]:
    if isinstance(ring, geometry.EvenRing):
        return ()
    shown = range(ring.satellites) if ring.satellites <= _MOST_TRACKS else {task.source for task in tasks}
    times_s = np.arange(0.0, end_s + _TRACK_STEP_S, _TRACK_STEP_S)
    return tuple(
        tuple(map(tuple, ring.places_under(satellite, times_s).round(3).tolist())) if satellite in shown else ()
        for satellite in range(ring.satellites)
    )


def _without_areas(scenario: Scenario, captures: Sequence[ScheduledTask], satellites: int) -> Scenario:
    data = scenario.model_dump(exclude_none=True)
    data["ring"]["satellites"] = satellites
    data["task"] = [
        settings.model_dump(exclude_none=True, exclude={"area", "start"})
        | {"frame_widths": capture.widths, "source": capture.task.source, "start_s": capture.task.start_s}
        for settings, capture in zip(scenario.tasks, captures, strict=True)
    ]
    return scenario_from_dict(data, Path())
