"""Draws a run along time: each satellite's phases, and power and clocks."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from hil.output import plotting
from hil.report.page import Plot
from hil.results.delivery import SegmentRow
from hil.results.run import Run
from hil.results.usage import job_energy_j

STAGE_COLOURS = {"scatter": 5, "queueing": 3, "compression": 2, "gather": 0}  # Places in the palette.
RAW, RAW_COLOUR = -1, "#999999"
MOST_BANDS = 40
MOST_TRACES = 6
MOST_SHAPES = 2000  # Beyond this many, a drawing holds them as a bitmap.
BINS = 200


def timeline_plot(run: Run) -> Plot:
    last: dict[tuple[int, int], SegmentRow] = {}
    for row in sorted(run.segments, key=lambda row: row.delivered_s):
        if row.is_raw or row.started_s is not None:
            last[RAW if row.is_raw else row.satellite, row.frame] = row
    shares = {row.satellite: row.share for row in run.satellites} | {RAW: 1.0}
    everyone = {who for who, _ in last}
    bands = {who: n for n, who in enumerate(sorted(sorted(everyone, key=lambda n: -shares.get(n, 0))[:MOST_BANDS]))}
    height, scale = 0.9 / len(run.frames), run.header.time_scale
    boxes: defaultdict[str, list[list[tuple[float, float]]]] = defaultdict(list)
    data = []
    for (who, frame), row in sorted(last.items()):
        edges = (row.captured_s, row.queued_s, row.started_s, row.finished_s, row.delivered_s)
        spans = pairwise(edge / scale for edge in edges if edge is not None)
        for phase, (start, end) in zip(["raw"] if who == RAW else STAGE_COLOURS, spans, strict=True):
            times_s = {"start_s": start * scale, "end_s": end * scale, "mission_start_s": start, "mission_end_s": end}
            data.append({"satellite": row.satellite, "frame": frame, "phase": phase, **times_s})
            if who in bands:
                top = bands[who] + 0.05 + frame * height
                boxes[phase].append([(start, top), (end, top), (end, top + height), (start, top + height)])
    figure, axes = plotting.new_figure(size_in=(8.4, 1.2 + min(1.3 * max(len(bands), 1.5), 4 + 0.15 * len(bands))))
    colours = {phase: plotting.COLOURS[index] for phase, index in STAGE_COLOURS.items()} | {"raw": RAW_COLOUR}
    for phase, shapes in boxes.items():
        many = len(data) > MOST_SHAPES
        axes.add_collection(PolyCollection(shapes, facecolor=colours[phase], linewidth=0, rasterized=many))
    axes.set_yticks([n + 0.5 for n in bands.values()], ["sent raw" if n == RAW else f"satellite {n}" for n in bands])
    axes.set_yticks(range(len(bands) + 1), minor=True)
    axes.grid(False, axis="y")
    axes.grid(True, axis="y", which="minor")
    axes.tick_params(axis="y", which="both", length=0)
    axes.set(
        xlim=(0, max(run.log.end_s, 1e-3) / scale), ylim=(max(len(bands), 1), 0), xlabel=_time_label(run, "mission")
    )
    legend = [Patch(color=colour, label=phase) for phase, colour in colours.items() if phase in boxes]
    plotting.legend_below(figure, legend)
    _mark_faults(axes, run, scale, named=True)
    caption = (
        "In each band the frames run from top to bottom, and a bar follows the frame's last strip on that "
        "satellite from capture to ground. Waiting for a link counts as scatter or gather."
    )
    if len(everyone) > len(bands):
        caption += f" The {len(bands)} busiest of {len(everyone)} are drawn."
    return Plot("timeline", figure, caption, data)


def _time_label(run: Run, whose: str) -> str:
    return f"Time ({whose} seconds, {run.outcome.labels.latency_s})"


def _mark_faults(axes: Axes, run: Run, scale: float = 1.0, named: bool = False) -> None:
    incidents = run.recovery.incidents[:10] if run.recovery else ()
    for number, incident in enumerate(incidents):
        time_s = run.log.skips.bench_s(incident.time_s) / scale
        axes.axvline(time_s, color=plotting.COLOURS[1], linewidth=1.2, linestyle="--")
        if named:
            axes.annotate(
                plotting.plain(incident.what[:40]),
                (time_s, 1),
                (0, 3 + 10 * (number % 3)),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                color=plotting.COLOURS[1],
                fontsize=plotting.note_size(),
            )


def power_plot(run: Run) -> Plot:
    energies_j = {row.satellite: row.energy_j or 0.0 for row in run.energy if row.is_processing}
    metered = {host.satellites[0]: host for host in run.meters}
    active = {*metered, *(row.satellite for row in run.satellites if row.busy_s)}
    shown = sorted(sorted(active, key=lambda n: -energies_j[n])[:MOST_TRACES])
    figure, (power, clock) = plotting.new_figure(2, size_in=(8.4, 4.4), sharex=True)
    data: list[dict[str, object]] = []
    computed = run.outcome.labels.energy_j.scatter

    def draw(axes: Axes, n: int, quantity: str, origin: str, points: list[tuple[float, float]], **style: Any) -> None:
        data.extend({"satellite": n, "label": origin, "time_s": t, quantity: value} for t, value in points)
        unit = 1e6 if axes is clock else 1.0
        options: dict[str, Any] = plotting.series_style(shown.index(n)) | {"marker": "", "linewidth": 1.1} | style
        axes.plot([t for t, _ in points], [v / unit for _, v in points], rasterized=len(points) > 10_000, **options)

    for n in shown:
        if host := metered.get(n):
            watts = [(r.time_s, np.nan if r.power_w is None else r.power_w) for r in host.readings]
            draw(power, n, "power_w", host.meter.label, watts, label=f"satellite {n}, {host.meter.label}")
        elif not run.plan.timeline and not any(n in host.satellites for host in run.meters):
            label = f"satellite {n}, {computed}"
            draw(power, n, "power_w", computed, _modelled_w(run, n), label=label, drawstyle="steps-post")
        control = run.log.boards[n].description.board.frequency_control
        applied = sorted(
            (job.started_s, job.work.applied_hz) for k, job in run.log.bench_compressions if k == n and job.work
        )
        draw(clock, n, "applied_hz", control, applied, drawstyle="steps-post")
        if reported := [(r.time_s, r.reported_hz) for r in run.log.readings[n] if r.reported_hz]:
            draw(clock, n, "reported_hz", control, reported, marker=".", linestyle="")
    controls = "simulated" if run.header.simulated else ", ".join(run.outcome.labels.frequency_control)
    power.set(ylabel="Power (W)", ylim=(0, None))
    clock.set(ylabel=f"Clock (MHz, {controls})", xlabel=_time_label(run, "bench"), ylim=(0, 1.1 * clock.get_ylim()[1]))
    plotting.legend_below(figure)
    _mark_faults(power, run, named=True)
    _mark_faults(clock, run)
    caption = "Watts and seconds are the bench's, for one board."
    if metered.keys() & set(shown):
        caption += " Metered power is all that the meter covers, from the idle baseline on."
    if run.log.skipped_s:
        caption += " The mission's skipped hours are not in them."
    if not run.plan.timeline and set(shown) - {n for host in run.meters for n in host.satellites}:
        caption += " Without a meter, power is the cost model's for the work done, over whole slots, and tests nothing."
    caption += " The lower lines are the clocks that were applied to jobs."
    if any("reported_hz" in point for point in data):
        caption += " Dots are the clocks that a board reported."
    if len(active) > len(shown):
        caption += f" The {len(shown)} of {len(active)} that spent most are drawn."
    return Plot("power", figure, caption, data)


def _modelled_w(run: Run, satellite: int) -> list[tuple[float, float]]:
    """Means over whole slots, so that the trace does not beat against the frames."""
    slot_s = run.log.plan.slot_s
    step_s = slot_s * max(round(run.log.end_s / slot_s / BINS), 1)
    edges_s = step_s * np.arange(run.log.end_s // step_s + 2)
    spent_j = np.zeros_like(edges_s)
    for n, job in run.log.compressions:
        if n == satellite and job.work:
            done = np.interp(edges_s, (job.started_s, job.finished_s), (0, 1))
            spent_j += job_energy_j(run.log.plan, n, job.work) * done
    watts = (np.diff(spent_j) / step_s).tolist()
    return list(zip(edges_s.tolist(), [*watts, watts[-1]], strict=True))
