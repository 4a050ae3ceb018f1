"""Draws the ring: who compressed what, and how busy each link was."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from numpy.typing import NDArray

from hil.output import plotting
from hil.output.format_numbers import data_unit, ranges
from hil.report.page import Plot
from hil.results.run import Run
from hil.results.usage import LinkRow, SatelliteRow

MOST_LABELLED = 14
MOST_NAMED = 24
IDLE_ROOM = 9  # All the other satellites together take as much of the circle as this many labelled ones.
LONGEST_NAME = 14
LANE = 0.045
COLOUR_MAP = ListedColormap(colormaps["cividis_r"](np.linspace(0.1, 1, 90)))

Point = NDArray[np.float64]


def ring_plot(run: Run) -> Plot:
    plan, count = run.log.plan, len(run.log.plan.satellites)
    workers = sorted((row for row in run.satellites if row.segments), key=lambda row: -row.share)
    destinations = {link.sender for link in run.links if link.receiver is None}
    boards = (
        set() if run.header.simulated else {r.satellite for r in run.satellites if r.frequency_control != "emulated"}
    )
    labelled = {*plan.sources, *sorted(destinations)[:4], *(row.satellite for row in workers[:MOST_LABELLED])}
    senders = {link.sender for link in run.links if link.scatter_bytes or link.gather_bytes}
    named = boards if len(boards) <= MOST_NAMED else boards & labelled
    spaced = labelled | named | (senders if len(senders) <= MOST_LABELLED else set())
    room = np.where(np.isin(range(count), list(spaced)), 1.0, min(IDLE_ROOM / max(count - len(spaced), 1), 1.0))
    turns = (np.cumsum(room) - room / 2) / room.sum()
    angles = np.pi / 2 - 2 * np.pi * (turns - turns[plan.source])
    figure, axes = plotting.new_figure(size_in=(7.4, 4.6 if count > 1 else 2.8))
    if count > 1:
        axes.plot(*_at(np.linspace(0, 2 * np.pi, 200)), color="#CCCCCC", linewidth=0.8)
    values, title = _link_values(run)
    colours = ScalarMappable(Normalize(0, max(values.values(), default=1) if plan.timeline else 100), COLOUR_MAP)
    for link, value in values.items():
        text = "" if plan.timeline else f"{value:.0f} %"
        _draw_link(axes, link, angles, colours.to_rgba(np.array(value)), text)
    axes.scatter(*_at(angles), s=14 if count <= 60 else 2, color="#999999", zorder=3)
    for row in workers:
        size = 30 + 420 * row.share
        axes.scatter(*_at(angles[row.satellite]), s=size, color=plotting.COLOURS[2], edgecolor="white", zorder=4)
    for row in run.satellites:
        if (n := row.satellite) in labelled | named or count <= MOST_NAMED:
            _label(axes, row, angles[n], n in plan.sources, n in labelled, n in named)
    axes.text(0, 0, "ground", ha="center", va="center", bbox={"boxstyle": "round", "fc": "white", "ec": "#555555"})
    axes.set(
        aspect="equal",
        xlim=(-1.5, 1.5) if plotting.is_narrow() else (-1.75, 1.75),
        ylim=(-1.3 if count > 1 else -0.2, 1.35),
    )
    axes.axis("off")
    place = "bottom" if plotting.is_narrow() else "right"
    figure.colorbar(colours, ax=axes, shrink=0.7, location=place, label=title)
    lanes = ", clockwise outside and anticlockwise inside" if count > 1 else ""
    caption = f"Arrows are the links that carried traffic{lanes}."
    if workers:
        which = "each" if len(workers) <= MOST_LABELLED else f"each of the {MOST_LABELLED} busiest"
        label = run.outcome.labels.compression
        caption += f" Green satellites compressed: {which} shows its share of the raw bytes"
        caption += (
            f" ({label})." if plotting.is_narrow() else f" and its ratio (both {label}), and its mean applied clock."
        )
    caption += _boards_caption(run, boards)
    if room.min() < 1:
        caption += " The other satellites are drawn closer together."
    data = [{"what": "satellite", **vars(row)} for row in workers] + [{"what": "link", **vars(r)} for r in run.links]
    return Plot("ring", figure, caption, data)


def _link_values(run: Run) -> tuple[dict[LinkRow, float], str]:
    """The value that colours each link that carried traffic, and the colour bar's title.

    Over hours all links are nearly idle, so a mission shows the bytes carried in place of the time busy.
    """
    if not run.plan.timeline:
        title = f"Link busy (% of the run, {run.outcome.labels.latency_s})"
        return {link: 100 * link.load for link in run.links if link.load}, title
    carried = {link: bits for link in run.links if (bits := 8 * (link.scatter_bytes + link.gather_bytes))}
    unit_bits, unit = data_unit(max(carried.values(), default=0.0))
    title = f"Data carried ({unit}, {run.outcome.labels.compression})"
    return {link: bits / unit_bits for link, bits in carried.items()}, title


def _boards_caption(run: Run, boards: set[int]) -> str:
    if run.header.simulated:
        return ""
    kinds: defaultdict[str, list[int]] = defaultdict(list)
    for n, agent in sorted(run.log.boards.items()):
        model = agent.description.board.model
        kinds[model if n in boards else f"paced cores of {model}"].append(n)
    return f" Boards: {'; '.join(f'{ranges(numbers)} on {kind}' for kind, numbers in kinds.items())}."


def _at(angle: float | Point, radius: float = 1.0) -> Point:
    return np.array([radius * np.cos(angle), radius * np.sin(angle)])


def _draw_link(axes: Axes, link: LinkRow, angles: Point, colour: Any, downlink_text: str) -> None:
    start = angles[link.sender]
    if link.receiver is None:
        path = np.outer(_at(start), np.linspace(0.88, 0.2, 20))
        x, y = path[:, 10]
        if downlink_text:
            axes.text(x, y, downlink_text, ha="center", va="center", backgroundcolor="white")
    else:
        clockwise = (link.sender + 1) % len(angles) == link.receiver
        sweep = (angles[link.receiver] - start) % (-2 * np.pi if clockwise else 2 * np.pi)
        path = _at(start + sweep * np.linspace(0.1, 0.9, 20), 1 + LANE if clockwise else 1 - LANE)
    axes.plot(*path, color=colour, linewidth=2.6, solid_capstyle="butt", zorder=2)
    if np.linalg.norm(path[:, -1] - path[:, 0]) > 0.08:
        head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 13}
        axes.annotate("", tuple(2 * path[:, -1] - path[:, -2]), tuple(path[:, -1]), arrowprops=head)


def _clock(frequency_hz: float) -> str:
    """The unit follows the rounded value: a mean of clocks at 1 GHz may fall a hair short of it."""
    return f"{frequency_hz / 1e6:.3g} MHz" if frequency_hz < 999.5e6 else f"{frequency_hz / 1e9:.3g} GHz"


def _label(axes: Axes, row: SatelliteRow, angle: float, is_source: bool, in_full: bool, is_named: bool) -> None:
    text = str(row.satellite)
    if is_named:
        text += f" {plotting.plain(row.name[:LONGEST_NAME])}"
    if is_source:
        text += " (source)"
    if row.segments and in_full and plotting.is_narrow():
        text += f"\n{100 * row.share:.1f} %"
    elif row.segments and in_full:
        clock = f", {_clock(row.applied_hz)}" if row.applied_hz else ""
        text += f": {100 * row.share:.1f} %\nratio {row.raw_bytes / row.sent_bytes:.1f}{clock}"
    x, y = _at(angle, 1.17 if in_full else 1.12)
    across = "center" if abs(x) < 0.05 else "left" if x > 0 else "right"
    upwards = "bottom" if y > 1.1 else "top" if y < -1.1 else "center"
    axes.text(
        x,
        y,
        text,
        ha=across,
        va=upwards,
        fontsize=plotting.note_size(),
        color="black" if in_full or is_named else "#777777",
    )
