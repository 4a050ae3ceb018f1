"""A comparison's report."""

import math
from collections.abc import Iterator
from pathlib import Path

from matplotlib.axes import Axes

from hil.output import plotting
from hil.report.methods import comparison_methods
from hil.report.page import Block, Facts, Page, Plot, ReportTable, write_page
from hil.results.run import Run
from hil.studies.compare import wording
from hil.studies.compare.results import Comparison, Entry, rows
from hil.studies.metrics import METRICS
from protocol.base.errors import InputError

PLOTS = {
    "energy": ("energy_j", "mission_energy_with_idle_j", "processing_energy_j"),
    "latency": ("mission_median_latency_s", "mission_worst_latency_s"),
    "quality": ("psnr_db", "worst_psnr_db"),
    "limits": ("lowest_charge_pct", "highest_temperature_c"),
}
# Link energy equals its prediction by construction, so no total that holds it is set beside one.
PREDICTED = ("processing_energy_j", *PLOTS["latency"])
ORIGINS = {
    "paper": ("the paper's models", 5),
    "fitted": ("the paper's models, fitted", 2),
    "profile": ("the profile", 3),
    "file": ("a plan file", 4),
}
CAPTIONS = {
    "energy": "Energy is the links' and the processing above idle. Idle power counts until a run's last arrival.",
    "latency": "From a frame's capture until its last byte is on the ground, in mission seconds.",
    "quality": "Against the captured pixels. A strategy whose pixels all arrive exact has no PSNR.",
    "limits": "The extremes over all satellites, by the scenario's battery and thermal model.",
}


def write_comparison_report(comparison: Comparison, folder: Path) -> None:
    write_page(comparison_page(comparison, folder), folder / "report.html", folder / "figures")


def comparison_page(comparison: Comparison, folder: Path) -> Page:
    entries = wording.flown(comparison)
    sections: dict[str, list[Block]] = {name.capitalize(): list(_plot(comparison, name)) for name in PLOTS}
    facts = {
        "Images": comparison.imagery,
        "Boards in each satellite": f"{comparison.boards:g}",
        "Time scale": f"{comparison.time_scale:g}",
        "Names in the files": ", ".join(f"{e.name} is {e.title}" for e in entries if e.name != e.title) or "as here",
        "Runs, in order": ", ".join(comparison.order),
    }
    sections["Provenance"] = [Facts(facts)]
    return Page(
        title=f"Comparison {folder.resolve().name}",
        subtitle=f"Of {', '.join(entry.title for entry in comparison.strategies)}. {comparison.created}",
        answer=list(wording.sentences(comparison)),
        alarms=wording.warnings(comparison),
        caveats=list(_caveats(comparison)),
        notices=comparison.notices,
        sections=sections,
        overview=[_table(comparison)] if entries else [],
        methods=comparison_methods(comparison, _first_run(comparison, folder)),
    )


def _first_run(comparison: Comparison, folder: Path) -> Run | None:
    try:
        return Run(folder / comparison.order[0]) if comparison.order else None
    except InputError:
        return None


def _caveats(comparison: Comparison) -> Iterator[str]:
    metrics = "processing_energy_j", "board_energy_j"
    labels = {entry.results[name].label for entry in comparison.strategies for name in metrics if name in entry.results}
    if "modelled" in labels:
        yield "processing energy is modelled by the paper's cubic law, which always favours the slowest clock"
    if comparison.simulated:
        yield "no bench was used: each job's time, size and energy came from the profile or the paper's models"
    elif "simulated" in labels:
        yield "processing energy comes from virtual boards: it is about a simulation, not about hardware"
    if "mixed" in labels:
        yield "processing energy mixes sources; each run's energy.csv labels each satellite's"
    if wording.shown(comparison, ("lowest_charge_pct", "highest_temperature_c")):
        yield "charge and temperature come from models in every run, and the battery's has not been validated"
    if wording.shown(comparison, (wording.WITH_IDLE,)) and not comparison.is_mission:
        yield wording.RELAY_CLOCKS
    if not comparison.has_intervals:
        yield "no plan has more than one complete run, so the figures have no uncertainty; give more --repeats"
    elif comparison.simulated:
        yield "the intervals show only how jobs vary by the profile; they leave out its own error"
    else:
        yield "the intervals show how runs on this bench vary; they leave out a meter's gain error and other scenes"
    if comparison.synthetic:
        yield "the images are synthetic terrain; give --images for quality and costs that hold for real scenes"


def _table(comparison: Comparison) -> ReportTable:
    labels = wording.shown(comparison)
    cells = [
        [
            entry.title,
            *(wording.cell(entry, name) if name in entry.results else None for name in labels),
        ]
        for entry in wording.flown(comparison)
    ]
    columns = [(wording.heading(name), label) for name, label in labels.items()]
    return ReportTable(["Plan", *columns], cells, f"{wording.legend(comparison)} comparison.csv has more.")


def _plot(comparison: Comparison, name: str) -> Iterator[Plot]:
    if not (labels := wording.shown(comparison, PLOTS[name])):
        return
    entries = wording.flown(comparison)
    figure, panels = plotting.new_figure(1, len(labels), (8.4, 1.5 + 0.36 * len(entries)), sharey=True, squeeze=False)
    for axes, (metric, label) in zip(panels[0], labels.items(), strict=True):
        _bars(axes, entries, metric, marks_prediction=metric in PREDICTED and not comparison.simulated)
        axes.set_xlabel(f"{METRICS[metric].title} ({METRICS[metric].unit}, {label})")
        if name == "latency" and comparison.max_latency_s:
            bound_s = comparison.max_latency_s / comparison.time_scale
            axes.axvline(bound_s, color="black", linestyle="--", linewidth=1, label="bound")
    panels[0][0].set_yticks(range(len(entries)), [plotting.plain(entry.title) for entry in entries])
    panels[0][0].set_ylim(len(entries) - 0.4, -0.6)
    plotting.legend_below(figure)
    caption = CAPTIONS[name]
    if comparison.has_intervals:
        caption += f" Error bars are {100 * comparison.confidence:g} % confidence intervals of the mean."
    yield Plot(name, figure, caption, [row for row in rows(comparison) if row["metric"] in labels])


def _bars(axes: Axes, entries: list[Entry], metric: str, marks_prediction: bool) -> None:
    for place, entry in enumerate(entries):
        if (result := entry.results.get(metric)) and not result.distorted:
            origin, colour = ORIGINS[entry.origin]
            error = math.nan if result.high is None else abs(result.high - result.mean)
            axes.barh(place, result.mean, 0.6, color=plotting.COLOURS[colour], label=f"from {origin}")
            axes.errorbar(result.mean, place, xerr=error, color="black", capsize=3)
            if marks_prediction and result.predicted is not None:
                axes.plot(result.predicted, place, "Dk", mfc="white", ms=5, label="its own prediction (modelled)")
    axes.grid(False, axis="y")
    axes.locator_params(axis="x", nbins=3)
