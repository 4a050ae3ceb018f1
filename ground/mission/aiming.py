"""Puts a task's camera over its area, or says that it is not there and what would work."""

import math
from collections.abc import Callable, Sequence

from ground.mission.pointing import SEARCH_DAYS, Target, View
from ground.scenario import Scenario
from protocol.base.errors import InfeasibleError
from protocol.base.notices import Notice, info, warning
from protocol.plan.timeline import Scan

_ADVICE_DAYS = 2


def aim(scenario: Scenario, index: int, target: Target, is_free: Callable[[View], bool], notices: list[Notice]) -> View:
    """The view for a task of a mission. `is_free` says whether no other task needs the camera for a view."""
    task, key = scenario.tasks[index], scenario.task_key(index)
    after_s = task.start_s or 0.0
    if task.start:
        satellites = range(target.ring.satellites) if task.source is None else [task.source]
        view = next(filter(is_free, target.passes(satellites, after_s)), None)
        if view is None:
            raise InfeasibleError(f"{key}: {_no_pass(target, satellites, SEARCH_DAYS)}")
    else:
        view = target.view(scenario.ring.source if task.source is None else task.source, after_s)
        if view.off_nadir_deg > target.limit_deg:
            raise InfeasibleError(f"{key}: {_miss(target, view)}; {_pass_for_a_mission(target, after_s, is_free)}")
    fields = {"key": key, "satellite": _satellite(target, view), "when": target.ring.utc(view.start_s)}
    kind = info if view.sun_deg > 0 else warning
    angles = {"heading_deg": view.scan.heading_deg, "off_nadir_deg": view.off_nadir_deg, "sun_deg": view.sun_deg}
    notices.append(kind("aimed", start_s=view.start_s, **fields, **angles))
    if task.heading_deg != type(task).model_fields["heading_deg"].default:
        notices.append(info("heading-unused", key=key))
    return view


def check_short_task(scenario: Scenario, target: Target, scan: Scan, notices: list[Notice]) -> None:
    """Warns if the camera is not over the area.

    The task is refused only if it states camera.max_off_nadir_deg, since older scenarios were planned unchecked.
    """
    view = target.view(scenario.ring.source, 0.0, scan)
    if view.off_nadir_deg <= target.limit_deg:
        return
    advice = pass_for_a_short_task(target, needs_coverage=scenario.downlink.rate_gbps is None)
    if scenario.camera.max_off_nadir_deg is not None:
        raise InfeasibleError(f"task: {_miss(target, view)}; {advice}")
    notices.append(warning("off-target", miss=_miss(target, view), advice=advice))


def pass_for_a_short_task(target: Target, needs_coverage: bool = True) -> str:
    """Advice: a start at which a camera is over the area while the station is in reach."""
    satellites, has_passed = range(target.ring.satellites), False
    for view in target.passes(satellites, 0.0, _ADVICE_DAYS):
        has_passed = True
        if not needs_coverage or target.ring.covers(target.slot_s, len(view.scan.lefts), view.start_s):
            return (
                f"a camera is next over the area{', with the station in reach,' if needs_coverage else ''} at "
                f"orbit.start = {target.ring.utc(view.start_s)}, ring.source = {view.satellite}, "
                f"task.heading_deg = {view.scan.heading_deg:g}"
            )
    if not has_passed:
        return _no_pass(target, satellites, _ADVICE_DAYS)
    return (
        f"in the next {_ADVICE_DAYS} days no camera is over the area while the station is in reach; with "
        'task.start = "next-pass", the images wait on board for a contact'
    )


def _pass_for_a_mission(target: Target, after_s: float, is_free: Callable[[View], bool]) -> str:
    satellites = range(target.ring.satellites)
    view = next(filter(is_free, target.passes(satellites, after_s)), None)
    if view is None:
        return _no_pass(target, satellites, SEARCH_DAYS)
    return (
        f"the next pass is with source = {view.satellite} and start_s = {view.start_s:.0f}, "
        'which start = "next-pass" finds by itself'
    )


def _miss(target: Target, view: View) -> str:
    angle = "cannot see it past the horizon"
    if math.isfinite(view.off_nadir_deg):
        angle = (
            f"would look {view.off_nadir_deg:.1f} degrees off nadir, beyond camera.max_off_nadir_deg, "
            f"{target.limit_deg:g}"
        )
    return (
        f"the camera is not over the area: at {target.ring.utc(view.start_s)} {_satellite(target, view)} is "
        f"{view.distance_m / 1e3:,.0f} km from it, and {angle}"
    )


def _no_pass(target: Target, satellites: Sequence[int], days: int) -> str:
    who = "no free camera of the ring"
    remedy = "raise camera.max_off_nadir_deg, or take a smaller area or another plane"
    if len(satellites) < target.ring.satellites:
        who, remedy = f"satellite {satellites[0]} never", f"leave out source, or {remedy}"
    return f"in the next {days} days {who} has the whole area within {target.limit_deg:g} degrees of nadir; {remedy}"


def _satellite(target: Target, view: View) -> str:
    return f"satellite {view.satellite} ({target.ring.names[view.satellite]})"
