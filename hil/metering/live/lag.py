"""Finds how late a meter shows a step in load, and how long it then takes to settle. Pure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hil.metering.baseline import Span
from hil.tables.shapes import Floats

LONGEST_LAG_S = 5.0
LEAST_FIT = 0.75  # Of the correlation between the readings and the load. One pulse matched to the other gives less.
_FEWEST_READINGS = 8
_TRIED = 1_000


class Response(NamedTuple):
    """Half of a step shows after `lag_s`, and most of the rest within `settle_s` more. `fit` is a correlation."""

    lag_s: float
    settle_s: float
    fit: float


def step_response(times_s: Floats, powers_w: Floats, loads: Sequence[Span]) -> Response | None:
    """Fits the meter's response to `loads`, the spans in which the board was busy; it idled at all other times.

    Returns None if the readings are too few, or never change.
    """
    if len(times_s) < _FEWEST_READINGS or np.ptp(powers_w) <= 1e-9 * powers_w.max():
        return None
    edges_s, centred_w = np.ravel(loads), powers_w - powers_w.mean()
    lags_s = np.linspace(0, LONGEST_LAG_S, _TRIED + 1)
    busy = np.searchsorted(edges_s, times_s - lags_s[:, None]) % 2
    sizes = busy.std(axis=1) * centred_w.std() * len(times_s)
    fits = busy @ centred_w / np.where(sizes > 0, sizes, np.inf)
    # Between two readings nothing tells one lag from the next, so the middle of the best is taken.
    best = int(np.median(np.flatnonzero(fits >= fits.max() - 1e-9)))
    if fits[best] <= 0:
        return Response(0.0, 0.0, 0.0)
    idle_w, busy_w = (float(np.median(powers_w[busy[best] == state])) for state in (0, 1))
    # Between two loads that follow each other at once, there is no fall to see.
    pauses_s = np.append(np.diff(edges_s)[1::2], np.inf)
    ends_s = edges_s[1::2][pauses_s >= pauses_s[0] / 2]
    return Response(
        lag_s=float(lags_s[best]),
        settle_s=_settle_s(times_s - lags_s[best], powers_w, ends_s, idle_w, busy_w),
        fit=float(fits[best]),
    )


def _settle_s(times_s: Floats, powers_w: Floats, ends_s: Floats, idle_w: float, busy_w: float) -> float:
    """The time after a load ends until a tenth of the step is left. Falls are used, since idle power is steadier."""
    settled_s = times_s[powers_w <= idle_w + (busy_w - idle_w) / 10]
    firsts = np.searchsorted(settled_s, ends_s)
    is_seen = firsts < len(settled_s)
    return float(np.max(settled_s[firsts[is_seen]] - ends_s[is_seen], initial=0))
