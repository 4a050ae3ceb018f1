"""One look for every plot. Importing this module sets it; no display is needed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart. Its yellow is too pale for lines.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
LINE_STYLES = ("-", "--", "-.", ":")
NARROW_IN, TALLEST_IN = 5.0, 7.5
PRINTED_HEIGHT = 0.8  # Of a figure's height on a screen.

matplotlib.rcParams.update(
    {
        "axes.axisbelow": True,
        "axes.grid": True,
        "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlesize": "medium",
        "font.size": 9,
        "grid.color": "#E3E3E3",
        "image.cmap": "cividis",
        "legend.frameon": False,
        "lines.markersize": 3.5,
        "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
        "savefig.dpi": 160,
        "svg.hashsalt": "smec",
    }
)


_column_in: ContextVar[float | None] = ContextVar("column_in", default=None)


@contextmanager
def for_column(width_in: float) -> Iterator[None]:
    """Figures that are made and saved inside are that wide, with the type sizes of print."""
    sizes: dict[Any, float] = {"font.size": 8, "xtick.labelsize": 7, "ytick.labelsize": 7, "legend.fontsize": 7}
    sizes |= {"lines.linewidth": 1, "lines.markersize": 2.5, "savefig.dpi": 600}
    token = _column_in.set(width_in)
    try:
        with matplotlib.rc_context(sizes):
            yield
    finally:
        _column_in.reset(token)


def is_narrow() -> bool:
    """Whether figures are being made for a column that holds only one panel across."""
    return (_column_in.get() or NARROW_IN) < NARROW_IN


def note_size() -> float:
    """The type size for words inside a plot, in points."""
    return float(matplotlib.rcParams["font.size"]) - 1


def new_figure(
    rows: int = 1, columns: int = 1, size_in: tuple[float, float] | None = None, **shared: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as `pyplot.subplots` returns them, without pyplot's global state.

    In a narrow column, the columns of panels stand one under another. The array of axes keeps its shape.
    """
    width_in, height_in = size_in or (1.6 + 3.6 * columns, 0.7 + 2.7 * rows)
    if column_in := _column_in.get():
        width_in, height_in = column_in, PRINTED_HEIGHT * height_in
    if columns == 1 or not is_narrow():
        figure = Figure(figsize=(width_in, height_in), layout="constrained")
        return figure, figure.subplots(rows, columns, **shared)
    figure = Figure(figsize=(width_in, min(PRINTED_HEIGHT * height_in * columns, TALLEST_IN)), layout="constrained")
    heights = list(shared.get("height_ratios", [1] * rows)) * columns
    stack = figure.subplots(rows * columns, height_ratios=heights, sharey=shared.get("sharey", False))
    grid = np.reshape(stack, (columns, rows)).T
    for row in grid[:-1] if shared.get("sharex") else ():
        for axes, lowest in zip(row, grid[-1], strict=True):
            axes.sharex(lowest)
            axes.tick_params(labelbottom=False)
    return figure, grid.squeeze() if shared.get("squeeze", True) else grid


def legend_below(figure: Figure, handles: Sequence[Any] | None = None) -> None:
    """In as many columns as fit. Without `handles`, it has all that is labelled in the figure, each label once."""
    if handles is None:
        found = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
        entries = {label: handle for pairs in found for handle, label in pairs}
    else:
        entries = {handle.get_label(): handle for handle in handles}
    for columns in range(len(entries), 0, -1):
        legend = figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=columns)
        if columns == 1 or legend.get_window_extent().width < 0.96 * figure.bbox.width:
            return
        legend.remove()


def series_style(index: int) -> dict[str, Any]:
    """Colour, marker and dashes for a line, so that lines still differ in a grey print."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": LINE_STYLES[index % len(LINE_STYLES)],
    }


def plain(text: str) -> str:
    """A user's text as a label, in which dollar signs would otherwise start a formula."""
    return text.replace("$", r"\$")


def save(figure: Figure, path_stem: Path, formats: Sequence[str] = ("png", "pdf")) -> list[Path]:
    """Writes `path_stem` with each format's extension added, and returns the paths."""
    paths = [path_stem.with_name(f"{path_stem.name}.{extension}") for extension in formats]
    for path in paths:
        figure.savefig(path)
    return paths
