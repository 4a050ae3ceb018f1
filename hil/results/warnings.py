"""Reasons to distrust a run's numbers, and limits that it broke. hil/output/run_warnings.py has their words."""

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ground.costs.embedded_profile import bench_doubts
from hil.results.clocks import wrong_clocks
from hil.results.delivery import late_frames
from hil.results.mission import MissionFigures
from hil.results.timeline import FlownTimeline
from protocol.base.notices import Notice, warning
from protocol.messages.control import Description

if TYPE_CHECKING:
    from hil.results.run import Run

BUDGET_TOLERANCE = 0.01  # Strips are whole rows, and coded sizes are only near their targets.
COUNTER_TOLERANCE = 1e-3
TOO_FEW_BOARDS = 1.1  # A satellite with this much more work than its boards can do falls behind.


def off_clock(run: "Run", factor: float) -> list[int]:
    """The satellites whose applied clock is more than `factor` times above or below the planned one."""
    clocks = {r.satellite: r.applied_hz / r.requested_hz for r in run.satellites if r.applied_hz and r.requested_hz}
    return [n for n, ratio in clocks.items() if max(ratio, 1 / ratio) > factor]


def warnings_of(run: "Run", mission: MissionFigures, timeline: FlownTimeline | None) -> Iterator[Notice]:
    if run.log.ended is None:
        yield warning("partial")
    yield from _of_the_bench(run)
    yield from _of_limits(run, mission)
    if timeline:
        yield from _of_the_mission(run, timeline)
    yield from _of_clocks(run)
    yield from _of_the_record(run)


def _of_the_bench(run: "Run") -> Iterator[Notice]:
    host = run.host
    if host.suggested_time_scale:
        yield warning("host-overloaded", share=host.share_of_latency, time_scale=host.suggested_time_scale)
    if host.starved_satellites:
        yield warning("workers-starved", satellites=host.starved_satellites, slowdown=host.worker_slowdown)
    if "energy" in host.distorts:
        yield warning("energy-distorted")
    if run.plan.profile and not run.header.simulated:
        found = {n: Description.model_validate(x.description, from_attributes=True) for n, x in run.log.boards.items()}
        yield from (warning("other-bench", text=text) for text in bench_doubts(run.plan, found))
    if run.recovery and (unplanned := [item for item in run.recovery.incidents if not item.injected]):
        time_s = run.log.mission_s(unplanned[0].time_s) if run.plan.timeline else unplanned[0].time_s
        yield warning("trouble", time_s=time_s, what=unplanned[0].what)


def _of_limits(run: "Run", mission: MissionFigures) -> Iterator[Notice]:
    if mission.boards_filled and mission.boards_filled > TOO_FEW_BOARDS * mission.boards:
        yield warning("too-few-boards", boards=mission.boards, needed=mission.boards_needed)
    if late := late_frames(run.log, run.frames):
        yield warning("latency-bound", frames=len(late), first_frame=late[0], bound_s=mission.max_latency_s)
    floor_db = run.header.min_psnr_db
    if poor := [s for s in run.segments if floor_db is not None and s.psnr_db is not None and s.psnr_db < floor_db]:
        yield warning("quality-floor", segments=len(poor), floor_db=floor_db)
    yield from _of_budgets(run)


def _of_the_mission(run: "Run", timeline: FlownTimeline) -> Iterator[Notice]:
    if late := [task.name for task in run.tasks if task.deadline_met is False]:
        yield warning("missed-deadline", tasks=late)
    if timeline.floor_kept is False and (low := timeline.emptiest):
        under = [each.satellite for each in timeline.satellites if each.floor_kept is False]
        short_wh = (low.floor_wh or 0.0) - (low.lowest_charge_wh or 0.0)
        yield warning("battery-floor", satellites=under, worst=low.satellite, short_wh=short_wh)
    if timeline.temperature_kept is False and (hot := timeline.hottest):
        over = [each.satellite for each in timeline.satellites if each.temperature_kept is False]
        over_k = (hot.highest_temperature_c or 0.0) - (hot.max_c or 0.0)
        yield warning("too-hot", satellites=over, worst=hot.satellite, over_k=over_k)
    if halted := [each.satellite for each in timeline.satellites if each.halts]:
        yield warning("halted", satellites=halted)
    if missed := [event for event in run.events if event.what == "missed-downlink"]:
        first_s = run.log.mission_s(missed[0].time_s)
        yield warning("missed-downlink", times=len(missed), first_s=first_s, on_bench=not run.header.simulated)
    if unknown := [each.satellite for each in timeline.satellites if each.most_stored_bits is None]:
        yield warning("no-state", satellites=unknown)


def _of_budgets(run: "Run") -> Iterator[Notice]:
    """A meter that satellites share cannot say whose energy it read, so only their links count against them."""
    shared = {n for host in run.meters if len(host.satellites) > 1 for n in host.satellites}
    spent_j: defaultdict[int, float] = defaultdict(float)
    doubt_j: defaultdict[int, float] = defaultdict(float)
    for row in run.energy:
        if not row.is_processing or row.satellite not in shared:
            spent_j[row.satellite] += row.energy_j or 0.0
            doubt_j[row.satellite] += 2 * (row.uncertainty_j or 0.0)
    for n, satellite in enumerate(run.plan.satellites):
        budget_j = satellite.energy_budget_j
        if budget_j is not None and spent_j[n] - doubt_j[n] > budget_j * (1 + BUDGET_TOLERANCE):
            yield warning("energy-budget", satellite=n, energy_j=spent_j[n], budget_j=budget_j)


def _of_clocks(run: "Run") -> Iterator[Notice]:
    if moved := off_clock(run, 2):
        yield warning("no-clock-level", satellites=moved)
    if wrong := wrong_clocks(run.log):
        satellites = [case.satellite for case in wrong]
        yield warning("wrong-clock", satellites=satellites, set_hz=wrong[0].set_hz, found_hz=wrong[0].found_hz)
    if throttled := [row.satellite for row in run.satellites if row.throttled]:
        yield warning("throttled", satellites=throttled)
    if browned_out := [row.satellite for row in run.satellites if row.under_voltage]:
        yield warning("under-voltage", satellites=browned_out)


def _of_the_record(run: "Run") -> Iterator[Notice]:
    log = run.log
    for host in run.meters:
        yield from (warning("meter", satellites=host.satellites, text=text) for text in host.account.doubts)
    gappy = {n for n, entries in log.counters.items() if any(entry.entries_lost for entry in entries.values())}
    dead = {
        event.satellite for event in log.events if event.what in ("dead", "rejoined") and event.satellite is not None
    }
    if log.ended:
        gappy |= {row.satellite for row in run.segments if not row.is_raw and row.started_s is None} - dead
        gappy |= _undercounted(run) - dead
    if gappy:
        yield warning("telemetry-lost", satellites=sorted(gappy))
    if dead:
        yield warning("stopped", satellites=sorted(dead))


def _undercounted(run: "Run") -> set[int]:
    """The satellites through which more data arrived than their last counters show as sent down."""
    missing_bytes: defaultdict[int, float] = defaultdict(float)
    for row in run.segments:
        if row.down_from is not None:
            missing_bytes[row.down_from] += row.sent_bytes * (1 - COUNTER_TOLERANCE)
    for link in run.links:
        if link.receiver is None:
            missing_bytes[link.sender] -= link.scatter_bytes + link.gather_bytes
    return {n for n, size in missing_bytes.items() if size > 0}
