"""A sweep's plot: one result against the first key that was varied."""

import math
from collections import defaultdict
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hil.output import plotting
from hil.studies.metrics import CONFIDENCE, METRICS, interval
from hil.studies.sweep.grid import describe
from hil.studies.sweep.rows import COLUMNS, FEASIBLE, Row

MAX_LINES = 28  # Colours and dashes repeat after this many.

X = str | float


def draw(rows: Sequence[Row], keys: Sequence[str], result: str, label: str | None = None) -> Figure:
    """Each strategy and combination of the other keys is a line. Repeated runs give a mean and its error bar.

    `label` says where the result came from, if not from the plans.
    """
    x_key, *others = keys
    lines: dict[str, dict[X, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        values = lines[", ".join([row["strategy"], *(describe({key: row[key]}) for key in others)])][row[x_key]]
        if row[result] is not None and not _is_distorted(row, result):
            values.append(row[result])
    xs = list(dict.fromkeys(row[x_key] for row in rows))
    is_numeric = not any(isinstance(x, str) for x in xs)
    place = {x: x if is_numeric else index for index, x in enumerate(xs)}
    shown = list(lines.items())[:MAX_LINES]
    legend_in = 0.7 + 0.065 * max(len(name[:80]) for name, _ in shown)
    figure, axes = plotting.new_figure(size_in=(5.6 + legend_in, max(3.8, 0.6 + 0.2 * len(shown))))
    for index, (name, line) in enumerate(shown):
        style = plotting.series_style(index) | ({} if is_numeric else {"linestyle": "none", "markersize": 6})
        at, means, errors = zip(*sorted((place[x], *_summed_up(values)) for x, values in line.items()), strict=True)
        axes.plot(at, means, label=plotting.plain(name[:80]), **style)
        if not all(map(math.isnan, errors)):
            axes.errorbar(at, means, errors, fmt="none", color=style["color"], capsize=3)
    _scale_x(axes, xs, is_numeric)
    if _spans_decades([row[result] for row in rows if row[result] is not None]):
        axes.set_yscale("log")
    axes.update_datalim([(x, 1) for x in place.values()], updatey=False)  # Show where no plan was found, too.
    axes.autoscale_view()
    column = COLUMNS[result]
    notes = ", ".join(filter(None, (column.unit, label or column.label)))
    axes.set(xlabel=x_key, ylabel=f"{column.title} ({notes})" if notes else column.title)
    axes.set_title(_caveats(rows, keys, result, len(lines)), wrap=True)
    figure.legend(loc="outside right upper")
    return figure


def _is_distorted(row: Row, result: str) -> bool:
    metric = COLUMNS[result].metric
    return metric is not None and METRICS[metric].quantity in (row.get("distorted") or "").split()


def _summed_up(values: Sequence[float]) -> tuple[float, float]:
    """The mean, and half its confidence interval."""
    if not values:
        return math.nan, math.nan
    found = interval(values)
    return found.mean, math.nan if found.high is None else found.high - found.mean


def _scale_x(axes: Axes, xs: Sequence[X], is_numeric: bool) -> None:
    if not is_numeric:
        step = math.ceil(len(xs) / 20)
        names = [plotting.plain(str(x)[-30:]) for x in xs[::step]]
        axes.set_xticks(range(len(xs))[::step], names, rotation=30, ha="right")
        return
    numbers = sorted(map(float, xs))
    if _spans_decades(numbers) and numbers[len(numbers) // 2] < numbers[-1] / 4:
        axes.set_xscale("log")
    elif all(isinstance(x, int) for x in xs):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _spans_decades(values: Sequence[float]) -> bool:
    return bool(values) and 0 < min(values) <= max(values) / 100


def _caveats(rows: Sequence[Row], keys: Sequence[str], result: str, lines: int) -> str:
    points = [row for row in rows if (row.get("repeat") or 1) == 1]
    caveats = ["planned frame by frame"] if rows[0]["per_frame"] else []
    if missing := sum(row["status"] != FEASIBLE for row in points):
        caveats.append(f"{missing} of {len(points)} points have no plan")
    if len(points) < len(rows):
        caveats.append(f"means with {100 * CONFIDENCE:g} % confidence intervals")
    if spoilt := sum(row.get("complete") is False or _is_distorted(row, result) for row in rows):
        caveats.append(f"incomplete or distorted runs left out: {spoilt}")
    boards = sorted({row["boards"] for row in rows if row.get("boards")})
    if len(boards) > 1 and result != "boards" and "cpu.boards" not in keys:
        caveats.append(f"cpu.boards ranges from {boards[0]:g} to {boards[-1]:g}")
    if lines > MAX_LINES:
        caveats.append(f"the first {MAX_LINES} of {lines} lines")
    return "; ".join(caveats)
