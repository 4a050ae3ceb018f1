"""What a report adds for a mission of hours: its key figures, its tasks, its satellites' limits and its caveats."""

from collections.abc import Iterator

from hil.output.format_numbers import counted, data_size, data_unit, duration
from hil.report.page import MISSING, MOST_ROWS, KeyFigure, ReportTable, rest_of, scaled
from hil.results.mission_verdict import charge_share
from hil.results.run import Run
from hil.results.summary import Summary
from hil.results.tasks import TaskRow
from hil.results.timeline import FlownTimeline, SatelliteHistory


def delivery_figure(summary: Summary) -> KeyFigure:
    tasks, label = summary.tasks, summary.labels.latency_s
    if summary.is_window:
        count = f"{summary.images_delivered} of {summary.images_planned}"
        return KeyFigure("Images delivered", count, summary.labels.compression, "of those due in this window")
    waits_s = [task.delivered_s - task.start_s for task in tasks if task.delivered_s is not None]
    beside = f"{'all within' if len(waits_s) > 1 else 'in'} {duration(max(waits_s))}" if waits_s else ""
    if late := sum(task.deadline_met is False for task in tasks):
        beside = "; ".join(filter(None, (f"{counted(late, 'deadline')} missed", beside)))
    is_void = "latency" in summary.host.distorts
    return KeyFigure("Tasks delivered", f"{len(waits_s)} of {len(tasks)}", label, beside, is_void)


def limit_figures(timeline: FlownTimeline) -> Iterator[KeyFigure]:
    labels = timeline.labels
    if low := timeline.emptiest:
        beside = f"satellite {low.satellite}; floor of {charge_share(low, low.floor_wh)} {_verdict(low.floor_kept)}"
        is_lowest = (low.lowest_charge_wh or 0.0) / (low.capacity_wh or 1.0) == timeline.lowest_charge
        name = "Lowest charge" if is_lowest else "Charge nearest its floor"
        yield KeyFigure(name, charge_share(low, low.lowest_charge_wh), labels.charge_wh, beside)
    if hot := timeline.hottest:
        beside = f"satellite {hot.satellite}; limit of {hot.max_c:g} \N{DEGREE SIGN}C {_verdict(hot.temperature_kept)}"
        value = f"{hot.highest_temperature_c:.1f} \N{DEGREE SIGN}C"
        is_highest = hot.highest_temperature_c == timeline.highest_temperature_c
        yield KeyFigure(
            "Highest temperature" if is_highest else "Heat nearest its limit", value, labels.temperature_c, beside
        )
    if timeline.most_stored_bits:
        full = max(timeline.satellites, key=lambda each: each.most_stored_bits or 0.0)
        room = f", of {data_size(full.storage_bits)}" if full.storage_bits else ""
        beside = f"on satellite {full.satellite}{room}"
        yield KeyFigure("Most stored", data_size(timeline.most_stored_bits), labels.stored_bits, beside)


def _verdict(is_kept: bool | None) -> str:
    return {True: "kept", False: "BROKEN", None: MISSING}[is_kept]


def task_table(summary: Summary) -> ReportTable:
    def since_start(task: TaskRow, time_s: float | None) -> str | None:
        return None if time_s is None else duration(time_s - task.start_s)

    rows = [
        (
            task.name,
            duration(task.start_s),
            f"{task.images_delivered} of {task.images}",
            since_start(task, task.delivered_s),
            since_start(task, task.planned_delivered_s),
            since_start(task, task.due_s),
            _deadline(task),
        )
        for task in summary.tasks[:MOST_ROWS]
    ]
    columns = [("Begins", "planned"), ("Images", "arrived"), ("Took", summary.labels.latency_s), ("Took", "planned")]
    caption = "A task takes from its first frame until its last image is on the ground."
    if summary.is_window:
        caption += " Images that are due outside this window did not arrive in it, and are not lost."
    return ReportTable(
        ["Task", *columns, ("Deadline", "given"), ""], rows, caption + rest_of(summary.tasks, "tasks.csv")
    )


def _deadline(task: TaskRow) -> str:
    if task.deadline_met is False and task.delivered_s is not None and task.due_s is not None:
        return f"MISSED by {duration(task.delivered_s - task.due_s)}"
    return {True: "met", False: "MISSED", None: ""}[task.deadline_met]


def limit_table(timeline: FlownTimeline) -> ReportTable:
    """Each satellite's extremes beside its limits. A limit that the scenario does not set has no column."""
    labels, (unit_bits, unit) = timeline.labels, data_unit(timeline.most_stored_bits or 0.0)

    def figures(each: SatelliteHistory) -> dict[tuple[str, str], object]:
        one_pct_wh = (each.capacity_wh or 100) / 100
        return {
            ("Lowest charge %", labels.charge_wh): scaled(each.lowest_charge_wh, one_pct_wh),
            ("Floor %", "given"): scaled(each.floor_wh, one_pct_wh),
            ("Highest \N{DEGREE SIGN}C", labels.temperature_c): each.highest_temperature_c,
            ("Limit \N{DEGREE SIGN}C", "given"): each.max_c,
            (f"Most stored {unit}", labels.stored_bits): scaled(each.most_stored_bits, unit_bits),
            (f"Storage {unit}", "given"): scaled(each.storage_bits, unit_bits),
            ("Stopped", "times"): each.halts,
        }

    found = {each.satellite: figures(each) for each in timeline.satellites[:MOST_ROWS]}
    columns = [column for column in found[0] if any(row[column] is not None for row in found.values())]
    rows = [(n, *(row[column] for column in columns)) for n, row in found.items()]
    caption = (
        "Each satellite's extremes, including those between its reports. It stops compressing while it is under its "
        "floor or over its limit."
    )
    if timeline.emptiest and timeline.judged_until_s > timeline.end_s:
        caption += f" From the last arrival it idles on until the plan ends, at {duration(timeline.judged_until_s)}."
    return ReportTable(["Satellite", *columns], rows, caption + rest_of(timeline.satellites, "summary.json"))


def mission_caveats(run: Run, timeline: FlownTimeline) -> Iterator[str]:
    if window := timeline.window:
        yield (
            f"this run is a window of its mission. It began at {duration(timeline.begin_s)}, to fill the stores, and "
            "its energy includes that lead-in; charge and temperature were set to the plan's at "
            f"{duration(window.from_s)}. The predicted bytes and cycles in its CSV files are the whole mission's"
        )
    if timeline.emptiest or timeline.hottest:
        yield (
            f"no battery or temperature was measured: each agent integrated an ideal battery and a first-order "
            f"thermal model, with {_power_that_drove_them(run)}. The battery model has not been validated"
        )
    if timeline.emptiest and run.idle and not any(own.idle_w for own in run.plan.satellites):
        yield "the plan counted no idle power, and the boards' own also drained the batteries; plan from a profile"
    if timeline.skipped_s and not run.header.simulated:
        yield "through the skipped hours, each satellite is taken to draw its platform's and its idle power"
    yield "the energy is the computers' and the links'; it leaves out the platform's"


def _power_that_drove_them(run: Run) -> str:
    """The power that drove the battery and thermal models, as reported: an agent may not have used its meter."""
    satellites: dict[str, list[int]] = {}
    for n, states in sorted(run.log.states.items()):
        if labels := {state.power_label for state in states if state.power_label}:
            satellites.setdefault(labels.pop() if len(labels) == 1 else "mixed", []).append(n)
    if not run.meters or satellites.keys() <= {"modelled"}:
        return "the cost model's power"
    words = {"modelled": "the cost model's power", "mixed": "metered power and, where that was missing, the model's"}
    return "; ".join(
        f"{words.get(label, f'metered power ({label})')} on {', '.join(f'satellite {n}' for n in these)}"
        for label, these in satellites.items()
    )
