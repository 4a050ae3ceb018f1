"""Draws where a run took place: ground tracks and stations on a graticule, and each area's footprints close up."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator
from numpy.typing import NDArray

from ground.mission.footprints import Footprints
from hil.output import plotting
from hil.report.page import Plot
from hil.results.run import Run
from protocol.plan.timeline import Environment, Place

Floats = NDArray[np.float64]

MOST_AREAS = 3
NAMED_TASKS = 2
CAPTURE_MARGIN_S = 240.0  # Of the source's track, on each side of a task's start.
IMAGED, MISSING, DOWNLINK = plotting.COLOURS[2], plotting.COLOURS[1], plotting.COLOURS[0]


def track_plot(run: Run) -> Plot | None:
    """None for the paper's even ring, which has no place on the Earth."""
    plan, environment = run.plan, run.plan.environment
    if not (environment and plan.timeline and any(environment.tracks)):
        return None
    figure, axes = plotting.new_figure(size_in=(8.4, 3.0 if plotting.is_narrow() else 4.7))
    end_s = max(run.log.mission_s(run.log.end_s), *(task.delivered_s or 0.0 for task in plan.tasks))
    data: list[dict[str, object]] = []

    def draw(what: str, satellite: int, from_s: float, until_s: float, colour: str, width: float) -> None:
        places = _track(environment, satellite, from_s, until_s)
        data.extend({"what": what, "satellite": satellite, "longitude_deg": x, "latitude_deg": y} for x, y in places)
        axes.plot(*_cut_at_the_date_line(places).T, color=colour, linewidth=width, label=what, solid_capstyle="round")

    draw(f"track of satellite {plan.source}", plan.source, 0.0, end_s, "#BBBBBB", 0.6)
    for task in plan.tasks:
        span_s = task.start_s - CAPTURE_MARGIN_S, task.start_s + CAPTURE_MARGIN_S
        draw("a source, round its task", task.source, *span_s, IMAGED, 1.2)
    for downlink in plan.timeline.downlinks:
        if downlink.bits:
            draw("planned downlink", downlink.satellite, downlink.start_s, downlink.end_s, DOWNLINK, 2.4)
    marks = [("station", "^", "black", station.name, station.place) for station in environment.stations]
    marks += [("imaged area", "s", IMAGED, _names(run, tasks), centre) for centre, tasks in _areas(run).items()]
    for what, marker, colour, name, place in marks:
        if place:
            axes.plot(*place, marker, color=colour, markersize=6, markeredgecolor="white", zorder=4, label=what)
            _name(axes, name, place, is_above=what == "station")
            data.append({"what": what, "name": name, "longitude_deg": place[0], "latitude_deg": place[1]})
    axes.set(xlim=(-180, 180), ylim=(-90, 90), aspect="equal")
    axes.xaxis.set_major_locator(MultipleLocator(90 if plotting.is_narrow() else 30))
    axes.yaxis.set_major_locator(MultipleLocator(30))
    _as_map(axes)
    plotting.legend_below(figure)
    caption = (
        "Ground tracks until the last delivery, computed from the orbits, on a plain grid of longitude and latitude."
    )
    return Plot("map", figure, caption, data)


def _track(environment: Environment, satellite: int, from_s: float, until_s: float) -> Floats:
    """The places under a satellite, shaped (point, 2). Between two samples it follows their great circle."""
    if not (samples := environment.tracks[satellite]):
        return np.empty((0, 2))
    sampled_s = environment.track_step_s * np.arange(len(samples))
    from_s, until_s = max(from_s, 0.0), min(until_s, sampled_s[-1])
    times_s = np.linspace(from_s, until_s, 2 + int(max(until_s - from_s, 0.0) / 20))
    longitude, latitude = np.radians(samples).T
    upwards = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    x, y, z = (np.interp(times_s, sampled_s, part) for part in upwards)
    return np.column_stack([np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))])


def _cut_at_the_date_line(places: Floats) -> Floats:
    return np.insert(places, 1 + np.flatnonzero(np.abs(np.diff(places[:, 0])) > 180), np.nan, axis=0)


def _name(axes: Axes, name: str, place: Place, is_above: bool) -> None:
    is_east = place[0] > 120
    axes.annotate(
        plotting.plain(name[:30]),
        place,
        (-6 if is_east else 6, 2 if is_above and place[1] < 75 else -9),
        textcoords="offset points",
        ha="right" if is_east else "left",
        fontsize=plotting.note_size(),
        bbox={"boxstyle": "square,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.8},
        zorder=5,
    )


def _as_map(axes: Axes) -> None:
    def degrees(value: float, signs: str) -> str:
        side = "" if abs(value) in (0, 180) else signs[int(value < 0)]
        return f"{abs(value):.6g}\N{DEGREE SIGN}{side}"

    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: degrees(round((x + 180) % 360 - 180, 6), "EW")))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: degrees(round(y, 6), "NS")))
    axes.spines[:].set_visible(True)


def _areas(run: Run) -> dict[Place, list[int]]:
    """The tasks that have a place, by its centre to a tenth of a degree."""
    areas: defaultdict[Place, list[int]] = defaultdict(list)
    for number, task in enumerate(run.plan.tasks):
        if task.scan and task.images:
            areas[round(task.scan.centre[0], 1), round(task.scan.centre[1], 1)].append(number)
    return areas


def _names(run: Run, tasks: list[int]) -> str:
    names = [run.plan.tasks[number].name for number in tasks]
    return ", ".join(names) if len(names) <= NAMED_TASKS else f"{names[0]} and {len(names) - 1} more"


def footprint_plot(run: Run) -> Plot | None:
    """None unless a task was given as an area."""
    if not (areas := _areas(run)):
        return None
    shown = list(areas.items())[:MOST_AREAS]
    figure, panels = plotting.new_figure(1, len(shown), (1.8 + 2.4 * len(shown), 3.8), squeeze=False)
    data: list[dict[str, object]] = []
    for axes, ((_, latitude_deg), tasks) in zip(panels[0], shown, strict=True):
        for number in tasks:
            for what, colour, shapes in _shapes(run, number):
                opacity, layer = (1.0, 3) if colour == MISSING else (0.1 + 0.5 / len(tasks), 2)
                axes.add_collection(PolyCollection(list(shapes), facecolor=colour, alpha=opacity, lw=0, zorder=layer))
                data += [
                    {
                        "task": run.plan.tasks[number].name,
                        "what": what,
                        "shape": n,
                        "longitude_deg": x,
                        "latitude_deg": y,
                    }
                    for n, corners in enumerate(shapes.tolist())
                    for x, y in corners
                ]
        axes.autoscale_view()
        axes.set_aspect(1 / max(np.cos(np.radians(latitude_deg)), 0.01), adjustable="datalim")
        axes.set_title(plotting.plain(_names(run, tasks)[:40]))
        axes.xaxis.set_major_locator(MaxNLocator(3))
        _as_map(axes)
    kinds = {"planned images": (IMAGED, 0.6)} | ({"missing": (MISSING, 1.0)} if run.missing else {})
    plotting.legend_below(figure, [Patch(color=c, alpha=alpha, label=name) for name, (c, alpha) in kinds.items()])
    caption = "The images' footprints, as a camera that looks straight down would take them."
    if len(areas) > len(shown):
        caption += f" These are the first {len(shown)} of {len(areas)} areas."
    return Plot("footprints", figure, caption, data)


def _shapes(run: Run, number: int) -> Iterator[tuple[str, str, Floats]]:
    plan, task = run.plan.stretched(1.0), run.plan.tasks[number]
    if task.scan is None:
        return
    footprints = Footprints(task.scan, plan.camera)
    yield "planned", IMAGED, footprints.outlines()
    own = [image for image in run.missing if plan.frames[image.frame].task == number]
    slots = [round((plan.capture_s(image.frame) - task.start_s) / plan.slot_s) for image in own]
    if own:
        corners = np.array([footprints.image_corners(slot, i.image) for slot, i in zip(slots, own, strict=True)])
        corners[..., 0] = (corners[..., 0] - task.scan.centre[0] + 180) % 360 - 180 + task.scan.centre[0]
        yield "missing", MISSING, corners
