"""A calibration's report."""

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ground.costs.profile import BoardProfile, Profile
from hil.calibration.judgement import BoardJudgement, CompressionJudgement
from hil.calibration.wording import main_rows
from hil.fitting import Fit, phrases
from hil.fitting.figures import compression_figure, power_figure, thermal_figure
from hil.fitting.summary import HEADINGS, LEGEND
from hil.fitting.thermal_text import describe_thermal
from hil.output import plotting
from hil.report.methods import calibration_methods
from hil.report.page import Block, Facts, Page, Plot, ReportTable, Text, listed, scaled, write_page

_FINDINGS = {
    "holds": "holds",
    "holds between": "holds over part of the range",
    "does not hold": "does not hold",
    "not assessed": "is not assessed",
}
_PANELS = "Above, each model's fit. Below, its prediction of each point from the others; 1 is exact."


def write_calibration_report(profile: Profile, judgements: Sequence[BoardJudgement], path: Path) -> Path:
    """Beside the profile at `path`, as NAME.report.html and NAME.figures/. Returns the page's path."""
    report = path.with_name(f"{path.stem}.report.html")
    write_page(calibration_page(profile, judgements, path.stem), report, path.with_name(f"{path.stem}.figures"))
    return report


def calibration_page(profile: Profile, judgements: Sequence[BoardJudgement], title: str) -> Page:
    sections: dict[str, Sequence[Block]] = {"Verdicts": [_verdicts(judged) for judged in judgements]}
    for number, judged in enumerate(judgements):
        name = judged.board.name
        sections[f"{name}: power and clocks"] = list(_power(judged, f"board{number}"))
        sections[f"{name}: compression"] = [b for c in judged.compression for b in _compression(c, f"board{number}")]
        sections[f"{name}: heat"] = list(_heat(judged, f"board{number}"))
    sections["Provenance"] = list(_provenance(profile))
    return Page(
        title=f"Calibration {title}",
        subtitle=", ".join(f"{judged.board.name} ({judged.board.info.model})" for judged in judgements),
        answer=["Do the paper's models hold?", *map(_answer, judgements)],
        alarms=[f"board {judged.board.name}: {note}" for judged in judgements for note in judged.board.notes],
        caveats=list(_caveats(profile)),
        sections=sections,
        methods=calibration_methods(profile),
    )


def _answer(judged: BoardJudgement) -> str:
    """How many of the main verdicts came out each way. The table that follows names them."""
    fits = {"C(rho, eps)": [item.fit for item in judged.main_compression]}
    if power := judged.main_power:
        fits["the cubic law"] = [power.fit, power.fit.above_idle] if judged.board.info.meter else [power.fit]
    findings = []
    for law, series in fits.items():
        for outcome, count in Counter(fit.verdict.outcome for fit in series).items():
            findings.append(f"{law} {_FINDINGS[outcome]} on {count} of {len(series)} series")
    about = " (in a simulation)" if judged.board.info.is_simulated else ""
    return f"{judged.board.name}{about}: {'; '.join(findings) or 'nothing could be judged'}."


def _verdicts(judged: BoardJudgement) -> ReportTable:
    board = judged.board
    rows = [
        (
            row.series.replace("\n", " "),
            row.verdict.replace("\n", " "),
            *(it.replace("\n", ", ") or None for it in row[2:]),
        )
        for row in main_rows(judged)
    ]
    caption = (
        f"{board.name}: cycles are {board.info.cycles_label}, and power is {board.power_label}. {LEGEND} "
        "A codec alone works on raw pixels, as in the paper. The exponent is fitted beside a static term."
    )
    return ReportTable(HEADINGS, rows, caption)


def _caveats(profile: Profile) -> Iterator[str]:
    labels = {board.power_label for board in profile.boards}
    if "simulated" in labels:
        yield "virtual boards took part: their verdicts are about a simulation, not about hardware"
    if "modelled" in labels:
        yield "a host without a meter has modelled power, which cannot judge the model that it came from"
    if profile.imagery.synthetic:
        yield "the images are synthetic terrain; give --images for costs and quality that hold for real scenes"
    yield "costs belong to this codec on these hosts; another compressor may follow another law"


def _compression(item: CompressionJudgement, prefix: str) -> Iterator[Block]:
    fit = item.fit
    yield _finding(item.title, fit)
    if fit.models:
        caption = f"The cost of {item.title}. {_PANELS}"
        yield Plot(f"{prefix}-{item.codec}-{item.series}", compression_figure(fit), caption, _points(fit))
        yield _models(fit)
    columns = [
        ("Effort", "asked"),
        ("Ratio", "asked"),
        ("Ratio", "measured"),
        ("PSNR dB", "measured"),
        ("Cycles a bit", fit.label),
        ("Fixed ms a strip", fit.label),
    ]
    rows = [
        (p.effort, p.ratio, p.achieved_ratio, p.psnr_db, p.cycles_per_bit, None if p.thin else 1e3 * p.fixed_s)
        for p in item.points
    ]
    thin = " On thin strips the fixed cost is part of the cycles." if item.points[0].thin else ""
    yield ReportTable(columns, rows, f"The operating points of {item.title}. Exact pixels have no PSNR.{thin}")


def _power(judged: BoardJudgement, prefix: str) -> Iterator[Block]:
    board, power = judged.board, judged.main_power
    if power:
        yield _finding(f"With {power.title}", power.fit)
    if power and board.info.meter:
        yield _finding("Above idle", power.fit.above_idle)
    if power and power.fit.models and board.info.meter:
        caption = f"Power with {power.title}. {_PANELS}"
        yield Plot(f"{prefix}-power", power_figure(power.fit), caption, _points(power.fit, power.fit.above_idle))
        yield from (_models(fit) for fit in (power.fit, power.fit.above_idle) if fit.models)
    yield from _levels(board, prefix)


def _heat(judged: BoardJudgement, prefix: str) -> Iterator[Block]:
    if (fit := judged.heat) is None:
        return
    for paragraph in "\n".join(describe_thermal(fit)).split("\n\n"):
        yield Text(paragraph, is_code=paragraph.startswith("[thermal]"))
    if curve := fit.fitted:
        figure = thermal_figure({judged.board.name: (curve, fit.label)})
        data = [dict(zip(curve._fields, point, strict=True)) for point in np.column_stack(curve).tolist()]
        yield Plot(f"{prefix}-heat", figure, "The model is fitted to this same trace, so this is no test of it.", data)


def _finding(title: str, fit: Fit) -> Text:
    return Text(" ".join([f"{title}: {fit.verdict.text}", *(f"Note: {notice}." for notice in fit.notices)]))


def _levels(board: BoardProfile, prefix: str) -> Iterator[Block]:
    """Modelled power is a cube and paced throughput a straight line whatever the host does, so neither is drawn."""
    if not board.levels:
        return
    throughput = f"Throughput (raw Mb/s, {'simulated' if board.info.is_simulated else 'measured'})"
    data = [level.model_dump() | {"power_label": board.power_label} for level in board.levels]
    levels = sorted(board.levels, key=lambda level: (level.frequency_hz, level.busy_cores))
    if board.info.is_paced:
        top = [level for level in levels if level.busy_cores and level.frequency_hz == levels[-1].frequency_hz]
        figure, axes = plotting.new_figure(1, 1, size_in=(4.6, 3.2))
        cores = [level.busy_cores for level in top]
        axes.plot(cores, [scaled(level.throughput_bps, 1e6) for level in top], **plotting.series_style(0))
        axes.set(xlabel="Busy workers", ylabel=throughput, xticks=cores, ylim=(0, None))
        caption = "Throughput at the top clock. This host only emulates lower clocks, so they are not drawn."
        yield Plot(f"{prefix}-levels", figure, caption, data)
        return
    panels = {throughput: [scaled(level.throughput_bps, 1e6) for level in levels]}
    if board.power_label != "modelled":
        panels = {f"Power (W, {board.power_label})": [level.power_w for level in levels], **panels}
    figure, grid = plotting.new_figure(1, len(panels), size_in=(4.2 * len(panels), 3.2), squeeze=False)
    for axes, (name, values) in zip(grid[0], panels.items(), strict=True):
        for index, busy in enumerate(sorted({level.busy_cores for level in levels})):
            line = [(lv.frequency_hz / 1e6, y) for lv, y in zip(levels, values, strict=True) if lv.busy_cores == busy]
            axes.plot(*zip(*line, strict=True), label=f"{busy} busy", **plotting.series_style(index))
        axes.set(xlabel=f"Clock (MHz, {board.info.frequency_control})", ylabel=name, ylim=(0, None))
    plotting.legend_below(figure)
    shown = "Power and throughput" if len(panels) > 1 else "Throughput"
    yield Plot(f"{prefix}-levels", figure, f"{shown} at each clock and count of busy cores.", data)


def _points(*fits: Fit) -> list[dict[str, object]]:
    return [
        {"quantity": fit.quantity, "label": fit.label}
        | dict(zip(("ratio", "cycles_per_bit") if fit.quantity == "compression" else ("hz", "w"), point, strict=True))
        | {f"{name}_residual_pct": model.residuals_pct[index] for name, model in fit.models.items()}
        for fit in fits
        for index, point in enumerate(zip(fit.x, fit.y, strict=True))
    ]


def _models(fit: Fit) -> ReportTable:
    """By held-out error alone, since straight lines between the points fit any data perfectly."""
    rows = [
        (
            f"{name} (best)" if name == fit.best else name,
            model.formula,
            "; ".join(phrases.parameters(model)),
            phrases.model_error(model),
        )
        for name, model in fit.models.items()
    ]
    columns = ["Model", "Formula", "Parameters (95 % intervals)", "Held-out error"]
    return ReportTable(columns, rows, f"Models of {fit.quantity}, fitted to {fit.label} data.")


def _provenance(profile: Profile) -> Iterator[Block]:
    settings = profile.model_dump(mode="json", exclude={"boards": True, "imagery": {"tiles"}})
    yield Facts({key.replace("_", " "): listed(value) for key, value in settings.items() if value})
    rows = [
        (
            board.name,
            f"{board.info.model}, {board.info.machine}",
            f"{meter.name}: {meter.covers}" if (meter := board.info.meter) else None,
            board.info.cycles_method,
            f"{len(board.samples)}, {sum(bool(sample.set_aside) for sample in board.samples)} set aside",
            listed(board.software),
        )
        for board in profile.boards
    ]
    yield ReportTable(["Board", "Host", "Meter", "Cycles", "Samples", "Software"], rows)
