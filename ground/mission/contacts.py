"""When each satellite can reach each station, and at what rate.

The link budget's rate changes some forty times in a pass, and each change would cost the planner an epoch. So a pass
has at most three steps: rising, high and setting. Each takes the lowest rate that holds anywhere in it, and the steps
are placed to carry the most bits.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ground.mission import link_budget
from ground.mission.geometry import LIGHT_SPEED_M_PER_S, Floats, Orbits, Site
from ground.mission.spans import Span, positive_spans
from ground.scenario import DownlinkSettings
from protocol.plan.timeline import Contact

_SHORTEST_S = 0.01  # Less than this is rounding error, and no contact.
_LONGEST_PASS_S = 1_800.0  # In a low orbit.


@dataclass(frozen=True)
class Antenna:
    """A station, as its contacts need it. `rate_bps` replaces the link budget."""

    site: Site
    mask_deg: float
    rate_bps: float | None = None


def passes(orbits: Orbits, satellite: int, antenna: Antenna, end_s: float) -> list[Span]:
    """The times in which the satellite stands above the station's elevation mask."""

    def above_mask_deg(times_s: Floats) -> Floats:
        return antenna.site.look(orbits.position_m(satellite, times_s))[1] - antenna.mask_deg

    return positive_spans(above_mask_deg, 0.0, end_s)


def contacts(orbits: Orbits, antennas: Sequence[Antenna], downlink: DownlinkSettings, end_s: float) -> list[Contact]:
    """Every contact up to `end_s`, the earliest first. A pass is cut into steps whole, even if it ends later."""
    found = [
        Contact(
            station=station,
            satellite=satellite,
            start_s=start_s,
            end_s=stop_s,
            rate_bps=rate_bps,
            delay_s=range_m / LIGHT_SPEED_M_PER_S,
            energy_j_per_bit=downlink.power_w / rate_bps,
        )
        for station, antenna in enumerate(antennas)
        for satellite in range(orbits.satellites)
        for span in passes(orbits, satellite, antenna, end_s + _LONGEST_PASS_S)
        for (start_s, stop_s), rate_bps, range_m in _steps(orbits, satellite, antenna, downlink, span)
    ]
    return _until(sorted(found, key=lambda contact: contact.start_s), end_s)


def _until(found: Sequence[Contact], end_s: float) -> list[Contact]:
    cut = (contact if contact.end_s <= end_s else contact.model_copy(update={"end_s": end_s}) for contact in found)
    return [contact for contact in cut if contact.end_s - contact.start_s >= min(_SHORTEST_S, end_s)]


def _steps(
    orbits: Orbits, satellite: int, antenna: Antenna, downlink: DownlinkSettings, span: Span
) -> Iterator[tuple[Span, float, float]]:
    """Each step's times, rate and longest range. Steps meet on whole seconds."""
    rise_s, set_s = span
    edges_s = np.concatenate([[rise_s], np.arange(math.ceil(rise_s) + 1, math.floor(set_s)), [set_s]])
    range_m = antenna.site.look(orbits.position_m(satellite, edges_s))[0]
    longest_m = np.maximum(range_m[:-1], range_m[1:])
    if antenna.rate_bps:
        yield span, antenna.rate_bps, float(longest_m.max())
        return
    rates_bps = link_budget.rate_bps(downlink, longest_m)
    for first, last in np.flatnonzero(np.diff(rates_bps > 0, prepend=False, append=False)).reshape(-1, 2):
        cuts = first + _best_cuts(rates_bps[first:last])
        for begin, stop in pairwise(cuts):
            step = (float(edges_s[begin]), float(edges_s[stop]))
            yield step, float(rates_bps[begin:stop].min()), float(longest_m[begin:stop].max())


def _best_cuts(rates_bps: Floats) -> NDArray[np.intp]:
    """The borders of at most three steps, the outer two included. Only a change of rate is worth a cut."""
    places = np.concatenate([[0], np.flatnonzero(np.diff(rates_bps)) + 1, [len(rates_bps)]])
    levels_bps = rates_bps[places[:-1]]
    bits = np.where(np.eye(len(places), dtype=bool), 0.0, -np.inf)  # Of one step, from one place to another.
    for n, place in enumerate(places[:-1]):
        bits[n, n + 1 :] = np.minimum.accumulate(levels_bps[n:]) * (places[n + 1 :] - place)
    first, second = np.unravel_index(np.argmax(bits[0, :, None] + bits + bits[None, :, -1]), bits.shape)
    return np.unique(places[[0, int(first), int(second), -1]])
