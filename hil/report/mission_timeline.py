"""Draws a mission of hours along time: sunlight, contacts, charge, temperature and stored data, planned and flown."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from hil.output import plotting
from hil.output.format_numbers import data_unit, time_unit
from hil.report.page import Plot
from hil.results.run import Run
from hil.results.timeline import STEP_S, FlownTimeline, SatelliteHistory, StateRow
from protocol.plan import Satellite
from protocol.plan.timeline import Contact, Environment, Timeline

MOST_LANES = 24
MOST_TRACES = 4
SUNLIGHT, ECLIPSE, CONTACT, OTHERS = "#FDF3C8", "#B9BDC7", "#56B4E9", "#C8C8C8"
TRACE_COLOURS = tuple(plotting.COLOURS[index] for index in (1, 2, 4, 0))


class Panel(NamedTuple):
    """One quantity's axes. A satellite's values, and its `limit`, are divided by its `unit`."""

    quantity: str
    title: str
    unit: Callable[[SatelliteHistory], float]
    limit: Callable[[SatelliteHistory], float | None]


def mission_timeline_plot(run: Run) -> Plot | None:
    planned, environment, flown = run.plan.timeline, run.plan.environment, run.outcome.timeline
    if not (planned and environment and flown):
        return None
    last_s = max(flown.end_s, *(task.planned_delivered_s or 0.0 for task in run.tasks), 1.0)
    if low := flown.emptiest:  # It may be lowest after the last arrival.
        own = (row for row in run.states if row.satellite == low.satellite)
        last_s = max([last_s, *islice((row.mission_s for row in own if row.charge_wh == low.lowest_charge_wh), 1)])
    span_s = (flown.window.from_s, flown.window.until_s) if flown.window else (0.0, 1.02 * last_s)
    unit_s, unit = time_unit(span_s[1] - span_s[0])
    panels, traced = list(_panels(flown)), _most_strained(flown)
    lanes = _lanes(run, planned, traced)
    heights = [0.5 + 0.14 * len(lanes), *[1.35] * len(panels)]
    figure, grid = plotting.new_figure(
        len(heights), 1, (8.4, sum(heights) + 1.3), sharex=True, squeeze=False, height_ratios=heights
    )
    top, *lower = grid[:, 0]
    _draw_lanes(top, run, environment, planned, lanes, unit_s)
    rows: defaultdict[int, list[StateRow]] = defaultdict(list)
    for row in run.states:
        rows[row.satellite].append(row)
    for axes, panel in zip(lower, panels, strict=True):
        _draw_panel(axes, panel, flown, planned, run.plan.satellites, rows, traced, unit_s)
    start = f"{environment.start:%Y-%m-%d %H:%M} UTC" if environment.start else "the start"
    grid[-1, 0].set(xlabel=f"Mission {unit} from {start}", xlim=(span_s[0] / unit_s, span_s[1] / unit_s))
    figure.align_ylabels()
    plotting.legend_below(figure, _legend(traced))
    return Plot("mission", figure, _caption(run, flown, len(lanes), len(traced)), _data(run, planned))


def _panels(flown: FlownTimeline) -> Iterator[Panel]:
    labels = flown.labels
    if any(each.capacity_wh for each in flown.satellites):
        title = f"Charge\n(%, {labels.charge_wh})"
        yield Panel("charge_wh", title, lambda each: (each.capacity_wh or 100) / 100, lambda each: each.floor_wh)
    if any(each.max_c is not None for each in flown.satellites):
        title = f"Temperature\n(\N{DEGREE SIGN}C, {labels.temperature_c})"
        yield Panel("temperature_c", title, lambda _: 1.0, lambda each: each.max_c)
    most_bits = flown.most_stored_bits or 0.0
    unit_bits, unit = data_unit(most_bits)

    def near_limit(each: SatelliteHistory) -> float | None:
        """A storage limit far above all that was stored is not drawn, since it would flatten the lines."""
        return each.storage_bits if each.storage_bits and each.storage_bits < 2 * most_bits else None

    yield Panel("stored_bits", f"Stored\n({unit}, {labels.stored_bits})", lambda _: unit_bits, near_limit)


def _most_strained(flown: FlownTimeline) -> list[int]:
    """The satellites to draw in colour: the emptiest, the hottest, and then those that stored most."""
    fullest = sorted(
        (each for each in flown.satellites if each.most_stored_bits), key=lambda s: -(s.most_stored_bits or 0)
    )
    ranked = dict.fromkeys(each.satellite for each in (flown.emptiest, flown.hottest, *fullest) if each)
    return sorted(list(ranked)[:MOST_TRACES])


def _lanes(run: Run, planned: Timeline, traced: Sequence[int]) -> list[int]:
    senders = (downlink.satellite for downlink in planned.downlinks if downlink.bits)
    ranked = dict.fromkeys((*traced, *run.plan.sources, *senders, *range(len(run.plan.satellites))))
    return sorted(list(ranked)[:MOST_LANES])


def _passes(contacts: Sequence[Contact], satellite: int, unit_s: float) -> list[tuple[float, float]]:
    """The start and length of each of a satellite's contacts, in the axis's unit."""
    return [(c.start_s / unit_s, (c.end_s - c.start_s) / unit_s) for c in contacts if c.satellite == satellite]


def _draw_lanes(
    axes: Axes, run: Run, environment: Environment, planned: Timeline, lanes: Sequence[int], unit_s: float
) -> None:
    used = [downlink for downlink in planned.downlinks if downlink.bits]
    for lane, n in enumerate(lanes):
        eclipses = [(entry_s / unit_s, (exit_s - entry_s) / unit_s) for entry_s, exit_s in environment.eclipses[n]]
        axes.broken_barh([(0, environment.end_s / unit_s)], (lane - 0.42, 0.84), color=SUNLIGHT, linewidth=0)
        axes.broken_barh(eclipses, (lane - 0.42, 0.84), color=ECLIPSE, linewidth=0)
        axes.broken_barh(_passes(environment.contacts, n, unit_s), (lane - 0.2, 0.4), color=CONTACT, linewidth=0)
        axes.broken_barh(_passes(used, n, unit_s), (lane - 0.42, 0.84), color=plotting.COLOURS[0], linewidth=0.8)
    place = {n: lane for lane, n in enumerate(lanes)}
    step_s = 0.002 * run.log.work_span_s or 1.0  # Marks any closer would merge.
    arrivals = {(entry.through, entry.arrived_s // step_s): entry.arrived_s for entry in run.log.delivered.values()}
    marks = {
        "o": [(run.log.mission_s(time_s), n) for (n, _), time_s in arrivals.items() if n is not None],
        "v": [(task.start_s, task.source) for task in run.tasks],
    }
    for marker, points in marks.items():
        if shown := [(time_s / unit_s, place[n]) for time_s, n in points if n in place]:
            axes.plot(*zip(*shown, strict=True), linestyle="", **_mark(marker))
    every = 2 if plotting.is_narrow() and len(lanes) > 12 else 1
    axes.set_yticks(range(0, len(lanes), every), map(str, lanes[::every]), fontsize=plotting.note_size())
    axes.set(ylim=(len(lanes) - 0.5, -0.5), ylabel="Satellite")
    axes.grid(False)


def _mark(marker: str) -> dict[str, Any]:
    return {
        "marker": marker,
        "color": "black",
        "markerfacecolor": "white" if marker == "o" else "black",
        "markeredgewidth": 0.6,
    }


def _draw_panel(
    axes: Axes,
    panel: Panel,
    flown: FlownTimeline,
    planned: Timeline,
    satellites: Sequence[Satellite],
    rows: dict[int, list[StateRow]],
    traced: Sequence[int],
    unit_s: float,
) -> None:
    many = sum(map(len, rows.values())) > 20_000
    for each in flown.satellites:
        n, unit = each.satellite, panel.unit(each)
        times = np.array([row.mission_s for row in rows[n]]) / unit_s
        values = np.array([getattr(row, panel.quantity) for row in rows[n]], dtype=float) / unit
        if n not in traced:
            axes.plot(times, values, color=OTHERS, linewidth=0.6, zorder=1, rasterized=many)
            continue
        colour = TRACE_COLOURS[traced.index(n)]
        axes.plot(times, values, color=colour, linewidth=1.0, zorder=3)
        if getattr(planned.satellites[n], panel.quantity):
            times, values = (planned_course(satellites[n], planned, n, panel.quantity) / (unit_s, unit)).T
            axes.plot(times, values, color=colour, linewidth=3.5, alpha=0.3, zorder=2, solid_capstyle="butt")
    limits = {limit / panel.unit(each) for each in flown.satellites if (limit := panel.limit(each)) is not None}
    for limit in limits:
        axes.axhline(limit, color="black", linewidth=0.8, linestyle="--")
    axes.set_ylabel(panel.title)


def planned_course(own: Satellite, planned: Timeline, satellite: int, quantity: str) -> NDArray[np.float64]:
    """The planned times and values of one quantity, shaped (point, 2).

    Inside a long epoch a battery fills up and a temperature settles, so neither is a straight line between its edges.
    """
    course, points = planned.satellites[satellite], []
    values = getattr(course, quantity)
    for epoch, (start_s, end_s) in enumerate(pairwise(planned.edges_s)):
        for after_s in np.arange(0, end_s - start_s, STEP_S).tolist():
            value = values[epoch] + (values[epoch + 1] - values[epoch]) * after_s / (end_s - start_s)
            if quantity == "charge_wh" and own.battery:
                value = own.battery.charge_after(values[epoch], course.load_w[epoch], course.sunlit[epoch], after_s)
            elif quantity == "temperature_c" and own.thermal:
                value = own.thermal.temperature_after(values[epoch], course.heat_w[epoch], after_s)
            points.append((start_s + after_s, value))
    return np.array([*points, (planned.edges_s[-1], values[-1])])


def _legend(traced: Sequence[int]) -> list[Any]:
    bands = {"sunlight": SUNLIGHT, "eclipse": ECLIPSE, "contact": CONTACT, "planned downlink": plotting.COLOURS[0]}
    return [
        *(Patch(color=colour, label=name) for name, colour in bands.items()),
        Line2D([], [], linestyle="", label="data arrived", **_mark("o")),
        Line2D([], [], linestyle="", label="task begins", **_mark("v")),
        Line2D([], [], color="black", linewidth=3.5, alpha=0.3, label="planned"),
        Line2D([], [], color="black", linewidth=1.0, label="flown"),
        Line2D([], [], color="black", linewidth=0.8, linestyle="--", label="limit"),
        *(Line2D([], [], color=TRACE_COLOURS[index], label=f"satellite {n}") for index, n in enumerate(traced)),
    ]


def _caption(run: Run, flown: FlownTimeline, lanes: int, traces: int) -> str:
    count = len(flown.satellites)
    caption = "Sunlight and contacts follow from the orbits. The lines can miss a brief peak, which the table has."
    if lanes < count:
        caption += f" They are drawn for {lanes} of {count} satellites."
    if traces < count:
        caption += " The satellites nearest to their limits are in colour, and the others' flights in grey."
    if flown.replans:
        caption += " The plan that is drawn is the first; the ground made another in flight."
    if any(each.capacity_wh or each.max_c is not None for each in flown.satellites):
        caption += " The flight uses the plan's own battery and thermal model, so their agreement does not test those."
    return caption


def _data(run: Run, planned: Timeline) -> Iterator[dict[str, object]]:
    for n, course in enumerate(planned.satellites):
        series = {name: getattr(course, name) for name in ("charge_wh", "temperature_c", "stored_bits")}
        for index, time_s in enumerate(planned.edges_s):
            values = {name: found[index] if found else None for name, found in series.items()}
            yield {"what": "planned", "satellite": n, "mission_s": time_s, **values}
    for row in run.states:
        yield {"what": "flown", **vars(row)}
