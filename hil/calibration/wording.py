"""A profile's verdicts in plain words."""

import textwrap
from collections.abc import Iterator

from hil.calibration.judgement import BoardJudgement
from hil.calibration.relay import CHUNKS_BYTES
from hil.fitting import Fit
from hil.fitting.summary import VerdictRow, verdict_row
from hil.fitting.text import WIDTH, verdict_table
from hil.fitting.thermal_text import describe_thermal


def main_rows(judged: BoardJudgement) -> list[VerdictRow]:
    """The table that a calibration leads with, in the terminal and in its report."""
    rows = [
        verdict_row(f"C(rho, eps):\n{item.codec} {'alone' if item.series == 'raw' else 'by ratio'}", item.fit)
        for item in judged.main_compression
    ]
    if power := judged.main_power:
        rows.append(verdict_row(f"Cubic power:\n{power.title}", power.fit))
        if judged.board.info.meter:
            rows.append(verdict_row("Cubic power:\nabove idle", power.fit.above_idle))
    return rows


def describe(judged: BoardJudgement) -> Iterator[str]:
    board, info = judged.board, judged.board.info
    clocks = f"{len(board.frequencies_hz)} {info.frequency_control} clocks"
    yield f"{board.name}: {info.model}, {board.cores} cores at {clocks}"
    if step := board.screening:
        cost = f"{step.cycles_per_bit:.3g} cycles a bit ({info.cycles_label})" if step.cycles_per_bit else "few cycles"
        yield f"Screening by {step.step} takes {cost}, and keeps {100 * step.kept:.0f} % of {step.strips} strips."
    yield ""
    yield verdict_table(main_rows(judged))
    yield ""
    yield "Does compression cost exp(eps rho) - exp(eps) cycles a bit?"
    yield f"  Cycles are {info.cycles_label}: {info.cycles_method}."
    for item in judged.main_compression:
        yield _reason(item.title, item.fit)
    if others := len(judged.compression) - len(judged.main_compression):
        yield f"  The report judges {others} more series."
    yield ""
    yield "Does power grow with the cube of the clock?"
    if info.meter:
        yield f"  Power is {board.power_label}: {info.meter.name}, which covers {info.meter.covers}."
    else:
        yield "  Power is modelled from the scenario's [cpu], since this host has no meter."
    if power := judged.main_power:
        yield _reason(f"all that is metered, {power.title}" if info.meter else power.title, power.fit)
        if info.meter:
            yield _reason(f"above idle, {power.title}", power.fit.above_idle)
    if board.relay:
        yield ""
        costs = [
            f"{board.relay.seconds(8e6, size) * 1e3:.1f} ms in chunks of {size // 1024} KiB" for size in CHUNKS_BYTES
        ]
        yield f"Relaying a megabyte takes this much CPU time (measured): {', or '.join(costs)}."
    if judged.heat:
        yield ""
        yield from describe_thermal(judged.heat)


def _reason(title: str, fit: Fit) -> str:
    text = f"{title}: {fit.verdict.text}"
    if fit.quantity == "compression" and len(fit.y) > 1:
        text += f" A bit takes {min(fit.y):.3g} to {max(fit.y):.3g} cycles."
    return textwrap.fill(text, WIDTH, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False)
