"""Draws what a run observed beside what its plan predicted. What agrees by construction is not drawn as a pair."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter, MaxNLocator

from ground.costs.paper import cycles_per_bit
from ground.prediction.latency import predict_latency
from hil.output import plotting
from hil.output.format_numbers import figure as digits
from hil.output.format_numbers import time_unit
from hil.report.page import Plot
from hil.results.mission import PHASES, papers_cost
from hil.results.run import Run

MOST_BARS = 20
IDLE_DWARFS = 10
GREY = "#555555"


def cycles_plot(run: Run) -> Plot | None:
    """None where no cycles were observed. A simulated job's come from a cost model."""
    rows, row_bits = [row for row in run.segments if row.cycles], run.plan.camera.row_bits
    if not rows or run.header.simulated:
        return None
    cost, label = papers_cost(run.plan), run.outcome.labels.cycles
    ratios = np.array([row.planned_ratio for row in rows])
    observed = np.array([(row.cycles or 0.0) / (row.rows * row_bits) for row in rows])
    figure, axes = plotting.new_figure(size_in=(8.4, 2.8))
    many = len(rows) > 1000
    axes.plot(ratios, observed, ".", alpha=0.4, rasterized=many, label=f"each strip of this run ({label})")
    curve = np.linspace(1.2, max(1.2 * ratios.max(), 4), 100)
    model = f"the paper's model, with epsilon {cost.epsilon:.3g}"
    with np.errstate(over="ignore"):
        axes.plot(curve, cycles_per_bit(curve, cost), "--", color=GREY, label=model)
        modelled = cycles_per_bit(ratios, cost)
    axes.set(xlabel="Planned ratio", ylabel="Cycles for each raw bit", yscale="log", xlim=(0.8, curve[-1]))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.4)))
    plotting.legend_below(figure)
    data = (
        {"satellite": row.satellite, "frame": row.frame, "ratio": ratio, "cycles_per_bit": seen, "modelled": paper}
        for row, ratio, seen, paper in zip(rows, ratios.tolist(), observed.tolist(), modelled.tolist(), strict=True)
    )
    return Plot("cycles", figure, "If the paper's model of compression held, the dots would lie on its line.", data)


def energy_plot(run: Run) -> Plot:
    summary = run.outcome
    energy_j, labels = vars(summary.mission.energy_j), vars(summary.labels.energy_j)
    figure, (phases, satellites) = plotting.new_figure(1, 2, size_in=(8.4, 3.0), width_ratios=(4, 5))
    known = [phase for phase in (*PHASES, "idle") if energy_j[phase] is not None]
    is_mostly_idle = (energy_j["idle"] or 0.0) > IDLE_DWARFS * abs(energy_j["total"] or np.inf)
    known = known[:-1] if is_mostly_idle else known
    names = [f"{phase}\n({labels[phase]})" for phase in known]
    bars = phases.bar(names, [energy_j[phase] for phase in known], 0.55, color=plotting.COLOURS[0])
    phases.bar_label(bars, [digits(energy_j[phase]) for phase in known], padding=2)
    phases.set_ylabel("Mission energy (J)")
    phases.margins(y=0.12)
    phases.tick_params(axis="x", labelsize=plotting.note_size())
    phases.grid(False, axis="x")
    rows = [row for row in run.energy if row.is_processing and (row.energy_j or row.predicted_j)]
    shown = sorted(
        sorted(rows, key=lambda row: -(row.predicted_j or row.energy_j or 0))[:MOST_BARS], key=lambda row: row.satellite
    )
    is_a_test = summary.complete and not summary.simulated and not summary.is_window
    _pairs(satellites, [(str(row.satellite), row.predicted_j, row.energy_j) for row in shown], is_a_test)
    for position, row in enumerate(shown):
        if row.energy_j is not None and row.uncertainty_j:
            x = position + (0.2 if is_a_test else 0)
            satellites.errorbar(x, row.energy_j, row.uncertainty_j, color="black", capsize=2)
    satellites.set(xlabel="Satellite", ylabel=f"Processing (J, {labels['processing']})")
    caption = "Energy by phase, and processing energy by satellite."
    if is_mostly_idle:
        caption += f" Idle power takes another {digits(energy_j['idle'])} J ({labels['idle']}), which is off the scale."
    if is_a_test:
        plotting.legend_below(figure)
        caption += " Link energy is the bits sent times the plan's own joules for a bit, so no prediction is drawn."
        if not run.meters:
            caption += " With no meter, both bars use the paper's power law: they test its cycles, and not the law."
    if len(rows) > len(shown):
        caption += f" The {len(shown)} of {len(rows)} that were predicted to spend most are drawn."
    if any(row.uncertainty_j for row in shown):
        caption += " Error bars are a meter's standard uncertainty."
    if "energy" in summary.host.distorts:
        caption += " The host was late, and distorted the metered energy: do not use it."
    return Plot("energy", figure, caption, map(vars, run.energy))


def _pairs(axes: Axes, items: list[tuple[str, float | None, float | None]], with_prediction: bool) -> None:
    positions = np.arange(len(items))
    predicted, observed = (np.array([item[column] for item in items], dtype=float) for column in (1, 2))
    if with_prediction:
        axes.bar(positions - 0.2, predicted, 0.38, color="white", edgecolor=GREY, hatch="///", label="predicted")
    axes.bar(positions + (0.2 if with_prediction else 0), observed, 0.38, color=plotting.COLOURS[0], label="this run")
    axes.set_xticks(positions, [item[0] for item in items])
    axes.set_xlim(min(-0.6, len(items) / 2 - 2), max(len(items) - 0.4, len(items) / 2 + 1))
    axes.grid(False, axis="x")


def latency_plot(run: Run) -> Plot:
    figure, axes = plotting.new_figure(size_in=(8.4, 3.2))
    summary, frames = run.outcome, [row.frame for row in run.frames]
    mission = summary.mission
    unit_s, unit = time_unit(max(mission.latency_s.max or 0.0, mission.predicted_latency_s.max or 0.0))

    def draw(name: str, bench_s: list[float | None], **style: Any) -> None:
        values_s = np.array(bench_s, dtype=float) / summary.time_scale / unit_s
        joined = {"linestyle": ""} if summary.timeline else {}  # One frame and the next may arrive hours apart.
        axes.plot(frames, values_s, label=name, rasterized=len(frames) > 1000, **{"markersize": 2.5} | style | joined)

    hollow = {"markersize": 5.5, "markerfacecolor": "none", "markeredgewidth": 0.5} if summary.timeline else {}
    draw(
        "predicted (modelled)",
        [row.predicted_latency_s for row in run.frames],
        color=GREY,
        linestyle="--",
        marker="s",
        **hollow,
    )
    draw(f"this run ({summary.labels.latency_s})", [row.latency_s for row in run.frames], **plotting.series_style(0))
    caption = "From a frame's capture until its last byte is on the ground; decoding is not counted."
    if summary.compression.satellites and not summary.timeline:
        links_s = predict_latency(run.log.plan, lambda _: 0.0)
        draw("if compression took no time", links_s, color="#999999", linestyle=":", marker="v")
    if summary.timeline:
        caption += " The agents follow the plan's timetable, so agreement shows only that the work kept up with it."
    elif summary.simulated:
        caption += " The simulation has the prediction's costs, so their agreement is no result."
    else:
        draw("the host's lateness", [row.host_delay_s for row in run.frames], **plotting.series_style(3))
        caption += " The links run at the plan's own rates, so only the time that compression adds tests a model."
    if "latency" in summary.host.distorts:
        caption += " The host did not keep up: do not use these latencies."
    if mission.max_latency_s:
        axes.axhline(mission.max_latency_s / unit_s, color="black", linewidth=1, label="bound")
    if broken := sorted({image.frame for image in run.missing}):
        axes.plot(broken, [0] * len(broken), "x", color=plotting.COLOURS[1], clip_on=False, ms=6, label="incomplete")
    axes.set(xlabel="Frame", ylabel=f"Latency (mission {unit})", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    plotting.legend_below(figure)
    return Plot("latency", figure, caption, map(vars, run.frames))
