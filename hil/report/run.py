"""A run's report."""

from collections import defaultdict
from collections.abc import Iterator

from hil.output.format_numbers import counted, ranges
from hil.output.plan_names import capitalised, plan_name
from hil.report.baselines import baseline_table
from hil.report.crop import crop_pictures
from hil.report.ground_map import footprint_plot, track_plot
from hil.report.methods import run_methods
from hil.report.mission import limit_table, mission_caveats, task_table
from hil.report.mission_timeline import mission_timeline_plot
from hil.report.overview import key_figures
from hil.report.page import MOST_ROWS, Block, Facts, Page, ReportTable, Text, listed, rest_of, scaled, write_page
from hil.report.prediction import cycles_plot, energy_plot, latency_plot
from hil.report.ring import ring_plot
from hil.report.timeline import power_plot, timeline_plot
from hil.results.mission import has_old_pacing
from hil.results.run import Run
from hil.results.verdict import is_unresolved, sentences
from hil.results.warnings import off_clock

BOARDS_CHOSEN = {
    "scenario": "given",
    "profile": "the fewest that fit, by the profile",
    "rehearsal": "the fewest that fit, by a rehearsal",
    "time-scale": "as many as the time scale",
    "model": "the paper's own computer",
}


def write_run_report(run: Run) -> None:
    write_page(run_page(run), run.folder / "report.html", run.folder / "figures")


def run_page(run: Run) -> Page:
    plan, crop, summary = run.plan, crop_pictures(run), run.outcome
    worked, hours = any(row.busy_s for row in run.satellites), summary.timeline
    against = _present(cycles_plot(run), energy_plot(run), latency_plot(run), *_stage_table(run)) if plan.images else []
    # A mission's phases and modelled power would be lost on an axis of hours. A meter's trace has no skipped hours.
    has_power = bool(run.meters) or (worked and not hours)
    sections: dict[str, list[Block]] = {
        "The mission": _present(mission_timeline_plot(run), limit_table(hours)) if hours else [],
        "Faults and recovery" if run.recovery or not hours else "Events": list(_faults(run)),
        "On the map": _present(track_plot(run), footprint_plot(run)),
        "Energy and latency" if summary.simulated or summary.is_window else "Predicted and observed": against,
        "The ring": [ring_plot(run), *([_work_table(run)] if worked else [])],
        "Timeline": [timeline_plot(run)] if run.segments and not hours else [],
        "Power and clocks": [power_plot(run), *_meter_table(run)] if has_power else [],
        "What arrived": [crop.beside_captured] if crop else [],
        "Provenance": list(_provenance(run)),
    }
    tasks = f"{counted(len(plan.tasks), 'task')} with " if hours else ""
    return Page(
        title=f"{'Simulated run' if summary.simulated else 'Run'} {run.folder.resolve().name}",
        subtitle=(
            f"{tasks}{counted(plan.images, 'image')} in {counted(len(plan.frames), 'frame')}, a ring of "
            f"{len(plan.satellites)}, {plan.codec}. {capitalised(plan_name(plan))}."
        ),
        key_figures=list(key_figures(summary)),
        overview=_present(task_table(summary) if hours else baseline_table(run), crop.arrived if crop else None),
        answer=sentences(summary),
        alarms=run.summary["warnings"],
        caveats=[*_caveats(run), *(mission_caveats(run, hours) if hours else ())],
        notices=run.header.notices,
        sections=sections,
        methods=run_methods(run),
    )


def _present(*blocks: Block | None) -> list[Block]:
    return [block for block in blocks if block]


def _caveats(run: Run) -> Iterator[str]:
    summary = run.outcome
    if summary.recovery and summary.time_scale != 1:
        yield (
            "faults are detected by timeouts in bench seconds, so in the mission's time the ring noticed them "
            f"{summary.time_scale:g} times as soon as it would at a time scale of 1"
        )
    if summary.simulated:
        costs = "the profile" if summary.predicted_from == "profile" else "the paper's models"
        yield f"nothing was measured: the flight code ran on a simulated clock, with all costs from {costs}"
        return
    yield {
        "modelled": "all energy is modelled: no meter was read, so this run says nothing about the paper's power law",
        "simulated": "processing energy comes from virtual boards: it is about a simulation, not about hardware",
        "mixed": "processing energy mixes sources; energy.csv labels each satellite's",
    }.get(summary.energy_source, "link energy is modelled: the links are emulated")
    if is_unresolved(summary):
        yield "the meters cannot tell the processing energy from none; fly more work, at the least time scale"
    if summary.mission.boards != 1:
        yield (
            f"the bench is a scale model, at a time scale of {summary.time_scale:g}: a satellite's computer is taken "
            f"to be worth {summary.mission.boards:g} of its boards, with nothing lost between them"
        )
    if has_old_pacing(run):
        yield (
            "a core of the host stood for a satellite's top clock, so busy times and modelled energy do not follow "
            "from the cycles; fly a new plan to find how many boards it needs"
        )
    elif any(row.frequency_control == "emulated" and row.segments for row in run.satellites):
        yield "clocks are emulated: the cycles are this host's, and another kind of CPU would need another number"
    if moved := off_clock(run, 1.1):
        where = f"{counted(len(moved), 'satellite')} ({ranges(moved)})"
        yield f"the clock is over 10 % from the plan's on {where}, for want of such a level"
    if run.header.synthetic:
        yield "the images are synthetic terrain; give --images for quality and costs that hold for real scenes"
    if off := summary.compression.segments_off_ratio:
        yield f"{counted(off, 'strip')} missed the planned ratio, being too small or lossless; see segments.csv"


def _faults(run: Run) -> Iterator[Block]:
    whose, unit_s = ("mission", run.header.time_scale) if run.plan.timeline else ("bench", 1.0)
    timing, computed = f"{whose} s, {run.outcome.labels.latency_s}", run.outcome.labels.energy_j.scatter
    if recovery := run.recovery:
        seconds = [(name, timing) for name in ("At", "Noticed after", "Made good after")]
        rows = [
            (i.what, *(scaled(s, unit_s) for s in (i.time_s, i.noticed_after_s, i.made_good_after_s)))
            for i in recovery.incidents[:MOST_ROWS]
        ]
        if rows:
            caption = "Made good: all that was captured before it was noticed has arrived."
            if run.plan.timeline:
                caption += " That includes the planned wait for a station."
            yield ReportTable(["Fault", *seconds], rows, caption + rest_of(recovery.incidents, "summary.json"))
        yield Facts(
            {
                "Strips done again": str(recovery.segments_redone),
                "Chunks sent again": f"{recovery.chunks_resent}; {recovery.duplicates_dropped} duplicates dropped",
                "Extra link energy": "not known for a part of a task"
                if recovery.extra_link_j is None
                else f"{recovery.extra_link_j:.3g} J ({computed}), over the plan's own routes",
                "Wasted processing": f"{recovery.wasted_processing_j:.3g} J ({computed}), as far as it was reported",
            }
        )
    if run.events:
        rows_of_events = [(event.text, event.time_s / unit_s) for event in run.events[:MOST_ROWS]]
        yield ReportTable(["Event", ("At", timing)], rows_of_events, rest_of(run.events, "journal.jsonl"))
    if run.missing:
        lost: defaultdict[tuple[int, str], list[int]] = defaultdict(list)
        for image in run.missing:
            lost[image.frame, image.reason].append(image.image)
        rows_of_frames = [(frame, ranges(images), reason) for (frame, reason), images in lost.items()][:MOST_ROWS]
        yield ReportTable(["Frame", "Missing images", "Why"], rows_of_frames, "missing.csv lists every one.")


def _work_table(run: Run) -> ReportTable:
    workers = [row for row in run.satellites if row.busy_s or row.predicted_raw_bytes]
    labels, boards = run.outcome.labels, run.outcome.mission.boards
    core_s = run.log.mission_s(run.log.work_span_s) * boards
    columns: list[str | tuple[str, str]] = [
        "Satellite",
        ("Raw MB", labels.compression),
        ("Sent MB", labels.compression),
        ("Gigacycles", labels.cycles or ""),
        ("Gigacycles", "predicted"),
        ("Load %", labels.busy_s or ""),
        ("MHz", "planned"),
        ("MHz", "applied"),
    ]
    rows = [
        (
            f"{row.satellite} {row.name}",
            *(amount / 1e6 for amount in (row.raw_bytes, row.sent_bytes)),
            scaled(row.cycles, 1e9),
            None if run.log.window else row.predicted_cycles / 1e9,
            100 * row.busy_s / run.plan.satellites[row.satellite].cores / core_s if core_s else None,
            *(scaled(hz, 1e6) for hz in (row.requested_hz, row.applied_hz)),
        )
        for row in workers[:MOST_ROWS]
    ]
    methods = "; ".join(sorted({row.cycles_method for row in workers}))
    caption = (
        f"The satellites that compress. Load is the share of the run for which all the cores of a satellite "
        f"are busy, with cpu.boards = {boards:g}. Cycles: {methods}."
    )
    return ReportTable(columns, rows, caption + rest_of(workers, "satellites.csv"))


def _stage_table(run: Run) -> Iterator[ReportTable]:
    stages, summary = ("scatter", "queue", "compress", "gather"), run.outcome
    kinds = {"": summary.labels.latency_s} | ({} if summary.simulated else {"predicted_": "predicted"})
    columns = [(f"{stage.capitalize()} ms", label) for stage in stages for label in kinds.values()]
    names = [f"{kind}mean_{stage}_s" for stage in stages for kind in kinds]
    rows = [
        (row.satellite, *(scaled(getattr(row, name), summary.time_scale / 1e3) for name in names))
        for row in run.satellites
        if row.segments or row.predicted_raw_bytes
    ]
    if rows and not run.plan.timeline:  # A mission's stages are mostly its planned waits.
        caption = "A strip's mean time in each stage, in the mission's milliseconds."
        if not summary.simulated:
            source = "the profile" if run.plan.profile else "the paper's models"
            caption += f" Queueing and compression test {source}; scatter and gather follow from the links' rates."
        yield ReportTable(["Satellite", *columns], rows[:MOST_ROWS], caption + rest_of(rows, "satellites.csv"))


def _meter_table(run: Run) -> Iterator[ReportTable]:
    if run.meters:
        label = " or ".join(sorted({host.meter.label for host in run.meters}))
        rows = [
            (
                ranges(list(host.satellites)),
                host.account.idle_w,
                host.account.total_j,
                host.account.uncertainty_j,
                meter.predicted_total_j,
                host.account.above_idle_j,
                host.account.above_idle_uncertainty_j,
                f"{host.meter.name}: {host.meter.covers} ({host.meter.label})",
            )
            for host, meter in zip(run.meters[:MOST_ROWS], run.outcome.meters, strict=False)
        ]
        numbers = [("Idle W", label), ("Total J", label), ("±", "1 sigma"), ("Total J", "predicted")]
        numbers += [("Above idle J", label), ("±", "1 sigma")]
        caption = "What each meter read on the bench, from the first capture to the last arrival."
        yield ReportTable(["Satellite", *numbers, "Meter"], rows, caption + rest_of(run.meters, "summary.json"))


def _provenance(run: Run) -> Iterator[Block]:
    header, plan = run.header, run.plan
    chosen = {"user": "given", "probe": "found by a rehearsal", "plan": "the plan's own"}[header.time_scale_chosen_by]
    yield Text("To repeat this run, from inside its folder:")
    yield Text(header.command, is_code=True)
    yield Facts(
        {
            "Made": header.created,
            "Images": header.images,
            "Time scale": f"{header.time_scale:g} ({chosen})",
            "Boards in a satellite": f"{run.outcome.mission.boards:g} ({BOARDS_CHOSEN[header.boards_chosen_by]})",
            "Ground": listed(header.software),
            **{f"[{name}]": listed(keys) for name, keys in plan.scenario.items() if isinstance(keys, dict) and keys},
            **{
                f"[[{name}]]": "; ".join(map(listed, entries))
                for name, entries in plan.scenario.items()
                if isinstance(entries, list) and entries and all(isinstance(entry, dict) for entry in entries)
            },
        }
    )
    kinds: defaultdict[tuple[str, ...], list[int]] = defaultdict(list)
    for n, boarded in sorted(run.log.boards.items()):
        board, software = boarded.description.board, listed(boarded.description.software)
        model = ", ".join(filter(None, (board.model, board.machine, f"{board.cores} cores", board.power_mode)))
        kinds[model, board.frequency_control, board.cycles_method, software].append(n)
    rows = [(ranges(satellites), *kind) for kind, satellites in kinds.items()]
    yield ReportTable(["Satellites", "Host", "Clock control", "Cycles", "Software"], rows)
