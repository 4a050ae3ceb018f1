"""The first screen of a run's report: a few figures in the mission's units."""

from collections.abc import Iterator

from hil.output.format_numbers import figure
from hil.report.mission import delivery_figure, limit_figures
from hil.report.page import MISSING, KeyFigure
from hil.results.summary import Summary
from hil.results.verdict import is_the_papers_model, joules, labelled, times


def key_figures(summary: Summary) -> Iterator[KeyFigure]:
    if summary.timeline:
        yield from (delivery_figure(summary), _energy(summary), *limit_figures(summary.timeline))
        return
    if not summary.images_planned:
        return
    yield _latency(summary)
    yield _energy(summary)
    mission, labels = summary.mission, summary.labels
    if not is_the_papers_model(summary):
        if mission.cycles_over_model is not None:
            factor = f"{times(mission.cycles_over_model)}\N{MULTIPLICATION SIGN}"
            yield KeyFigure("Cycles", factor, labelled(summary, "cycles", labels.cycles), "of the paper's model")
        if mission.boards_needed:
            label = labelled(summary, "busy_s", labels.busy_s)
            yield KeyFigure(
                "Boards needed", str(mission.boards_needed), label, f"in each satellite; flown with {mission.boards:g}"
            )
    if (ratio := summary.compression.overall_ratio) is not None:
        yield _quality(summary, ratio)


def _latency(summary: Summary) -> KeyFigure:
    latency, predicted_s = summary.mission.latency_s, summary.mission.predicted_latency_s.p50
    if latency.p50 is None or latency.max is None:
        return KeyFigure("Median latency", MISSING, "no frame arrived whole")
    beside = f"worst {figure(latency.max)} s"
    if not summary.complete:
        beside += "; whole frames only"
    elif predicted_s and not summary.simulated:
        beside += f"; median predicted {figure(predicted_s)} s"
    is_void = "latency" in summary.host.distorts
    return KeyFigure("Median latency", f"{figure(latency.p50)} s", summary.labels.latency_s, beside, is_void)


def _energy(summary: Summary) -> KeyFigure:
    energy = summary.mission.energy_j
    if energy.total is None:
        return KeyFigure("Energy", MISSING, "a meter failed")
    value = f"{joules(energy.total, summary)} J"
    beside = "idle power is not counted" if energy.idle is None else f"idle power adds {figure(energy.idle)} J"
    name = "Energy" if summary.complete and not summary.is_window else "Energy, for the part done"
    label = labelled(summary, "total", summary.labels.energy_j.total)
    return KeyFigure(name, value, label, beside, "energy" in summary.host.distorts)


def _quality(summary: Summary, ratio: float) -> KeyFigure:
    psnr_db, label = summary.psnr_db.overall, summary.labels.psnr_db
    if psnr_db is None and summary.simulated:
        return KeyFigure("Compression ratio", f"{ratio:.2f}", label, "a simulation has no pixels")
    return KeyFigure(
        "Quality", "exact" if psnr_db is None else f"{psnr_db:.1f} dB", label, f"at a ratio of {ratio:.2f}"
    )
