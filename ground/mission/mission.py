"""Lays a scenario out in time: each slot's images, destination, downlink rate and delays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ground.mission import geometry, link_budget
from ground.mission.modcods import MODES
from ground.mission.wording import word
from ground.scenario import DownlinkSettings, Scenario, with_values
from protocol.base.errors import InfeasibleError, InputError
from protocol.base.notices import Notice, info, warning
from protocol.plan.timeline import Scan, Task

if TYPE_CHECKING:
    from ground.mission.orbits import RealRing

Ring: TypeAlias = "geometry.EvenRing | RealRing"

_NOT_SLOTS = (
    "this is a mission of hours, which has no single row of slots; for one short task, leave out [[station]], "
    "[power], [thermal], [storage], and the task's source, start, start_s and deadline_s"
)


@dataclass(frozen=True)
class Mission:
    """What the geometry fixes before any planning. All of it is modelled."""

    slot_s: float
    satellites: int
    widths: tuple[int, ...]
    destinations: tuple[int, ...]
    downlink_bps: tuple[float, ...]
    downlink_delay_s: tuple[float, ...]
    isl_delay_s: tuple[float, ...]  # For each link, not each frame.
    notices: tuple[str, ...]
    tasks: tuple[Task, ...] = ()  # One if the scenario has an area, to say where the images lie.


def lay_out(scenario: Scenario) -> Mission:
    """Raises InputError for a bad area or elements file, and InfeasibleError for a slot without a downlink."""
    if scenario.spans_orbits:
        raise InputError(_NOT_SLOTS)
    task, camera, downlink = scenario.task, scenario.camera, scenario.downlink
    notices: list[Notice] = []
    area = scan = target = None
    if task.area is not None:
        from ground.mission.areas import read_area  # The map libraries are slow to load.

        area = read_area(task.area, notices)
        scan = area.scan(task.heading_deg, camera)
    widths = tuple(map(len, scan.lefts)) if scan else task.frame_widths or ()
    ring = ring_of(scenario, notices)
    slot_s = geometry.slot_s(camera.height_px * camera.gsd_m, ring.period_s)
    cover = partial(ring.contact, slot_s, len(widths))
    if area and not isinstance(ring, geometry.EvenRing):
        from ground.mission import aiming
        from ground.mission.pointing import Target

        target = Target(area, ring, camera, slot_s)
        cover = partial(ring.contact, slot_s, len(widths), partial(aiming.pass_for_a_short_task, target))
    if downlink.rate_gbps is None:
        contact = cover()
        destinations = tuple(contact.destinations.tolist())
        rates_bps = _rates_bps(downlink, contact)
        delays_s = tuple((contact.range_m / geometry.LIGHT_SPEED_M_PER_S).tolist())
    else:
        destinations = (scenario.ring.destination,) * len(widths)
        rates_bps = (downlink.rate_gbps * 1e9,) * len(widths)
        delays_s = (ring.nominal_range_m / geometry.LIGHT_SPEED_M_PER_S,) * len(widths)
    if target and scan:
        aiming.check_short_task(scenario, target, scan, notices)
    notices += blocked_links(ring)
    return Mission(
        slot_s=slot_s,
        satellites=ring.satellites,
        widths=widths,
        destinations=destinations,
        downlink_bps=rates_bps,
        downlink_delay_s=delays_s,
        isl_delay_s=isl_delays_s(ring),
        notices=tuple(map(word, notices)),
        tasks=(_task(scenario, scan),) if scan else (),
    )


def lay_out_first_slot(scenario: Scenario) -> Mission:
    """The scenario's first slot, with one image in it.

    The area is read only if that slot has no coverage, since the start that the error suggests must suit the area too.
    """
    if scenario.spans_orbits:
        raise InputError(_NOT_SLOTS)
    try:
        return lay_out(with_values(scenario, {"task.frame_widths": [1]}))
    except geometry.CoverageGapError:
        lay_out(scenario)
        raise


def _task(scenario: Scenario, scan: Scan) -> Task:
    images = sum(map(len, scan.lefts))
    return Task(name=scenario.task_names[0], source=scenario.ring.source, start_s=0, images=images, scan=scan)


def satellites_of(scenario: Scenario) -> int:
    """The ring's size, which a file of elements may set."""
    return ring_of(scenario, []).satellites


def isl_delays_s(ring: Ring) -> tuple[float, ...]:
    return tuple(length_m / geometry.LIGHT_SPEED_M_PER_S for length_m in ring.link_lengths_m)


def blocked_links(ring: Ring) -> list[Notice]:
    fields = {"blocked": ring.blocked_links, "links": len(ring.link_lengths_m), "satellites": ring.satellites}
    return [warning("blocked-links", **fields)] if ring.blocked_links else []


def ring_of(scenario: Scenario, notices: list[Notice]) -> Ring:
    ring, orbit, station = scenario.ring, scenario.orbit, scenario.stations[0]
    if orbit.elements is None:
        place, mask_deg = (station.longitude_deg, station.latitude_deg), station.elevation_mask_deg or 0.0
        return geometry.EvenRing(ring.satellites, ring.altitude_km * 1e3, mask_deg, ring.destination, place)
    from ground.mission.orbits import RealRing

    real = RealRing(orbit, notices)
    scenario.check_indices(real.satellites)
    fields = {"names": real.names, "altitude_m": real.altitude_m, "is_fixed": scenario.downlink.rate_gbps is not None}
    notices.append(info("real-ring", path=orbit.elements, **fields))
    return real


def _rates_bps(downlink: DownlinkSettings, contact: geometry.Coverage) -> tuple[float, ...]:
    rates_bps = link_budget.rate_bps(downlink, contact.longest_range_m)
    if not rates_bps.all():
        frame = int(np.argmax(contact.longest_range_m))
        range_m = contact.longest_range_m[frame]
        snr_db = float(link_budget.snr_db(downlink, range_m))
        needed_db = MODES[0].threshold_db + downlink.margin_db
        power_w = downlink.power_w * 10 ** ((needed_db - snr_db) / 10)
        raise InfeasibleError(
            f"the downlink does not close in frame {frame}: at {range_m / 1e3:.0f} km the SNR is {snr_db:.1f} dB, "
            f"and the most robust mode, {MODES[0].name}, needs {needed_db:.2f} dB; "
            f"downlink.power_w = {power_w * 1.005:.3g} would reach it"  # Rounded up, so that it does.
        )
    return tuple(rates_bps.tolist())
