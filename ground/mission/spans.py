"""Finds the times in which a smooth function of time is positive: passes, eclipses and views of a target."""

from collections.abc import Callable

import numpy as np

from ground.mission.geometry import Floats

Span = tuple[float, float]

STEP_S = 20.0  # Well under the time between two peaks of anything that follows an orbit.
_HALVINGS = 15  # To under a millisecond.


def sample_times_s(start_s: float, end_s: float) -> Floats:
    """Even steps that reach past both ends, so that a peak near an end has a sample on each side."""
    return np.arange(start_s - STEP_S, end_s + 2 * STEP_S, STEP_S, dtype=np.float64)


def peak_times_s(times_s: Floats, values: Floats) -> Floats:
    """The top of a parabola through each sample that stands above its neighbours."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    is_peak = (here > before) & (here >= after)
    rise, fall = (here - before)[is_peak], (here - after)[is_peak]
    peaks_s: Floats = times_s[1:-1][is_peak] + STEP_S / 2 * (rise - fall) / (rise + fall)
    return peaks_s


def positive_spans(function: Callable[[Floats], Floats], start_s: float, end_s: float) -> list[Span]:
    """When `function` is above 0, in order. Peaks and dips are sampled too, so spans under a step are found."""
    times_s = sample_times_s(start_s, end_s)
    values = function(times_s)
    turns_s = np.concatenate([peak_times_s(times_s, values), peak_times_s(times_s, -values)])
    times_s, first = np.unique(np.concatenate([times_s, turns_s]), return_index=True)
    is_inside = np.concatenate([values, function(turns_s)])[first] > 0
    changes = np.flatnonzero(is_inside[:-1] != is_inside[1:])
    inside_s, outside_s = times_s[changes + ~is_inside[changes]], times_s[changes + is_inside[changes]]
    for _ in range(_HALVINGS):
        middle_s = (inside_s + outside_s) / 2
        holds = function(middle_s) > 0
        inside_s, outside_s = np.where(holds, middle_s, inside_s), np.where(holds, outside_s, middle_s)
    edges_s = np.concatenate([times_s[:1][is_inside[:1]], inside_s, times_s[-1:][is_inside[-1:]]])
    spans = np.clip(edges_s, start_s, end_s).reshape(-1, 2).tolist()
    return [(begin_s, finish_s) for begin_s, finish_s in spans if finish_s > begin_s]
