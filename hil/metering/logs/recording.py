"""One recording's readings, kept whole while they are few, and else reduced to means that keep the integral. Pure."""

from typing import Literal

import numpy as np

from hil.metering.baseline import Span
from hil.metering.energy import GAP_INTERVALS, LATE_S, MOST_BRIDGED
from hil.tables.shapes import Floats

Meaning = Literal["samples", "means", "held"]  # A row tells of its moment, of the time before it, or of the time after.

MOST_READINGS = 40_000
FINEST_STEP_S = 1e-3
_NEIGHBOURS = 4  # Readings that are kept on each side of the window.


class Integral:
    """The energy spent, and the time without readings, up to each of a bounded number of moments."""

    def __init__(self, meaning: Meaning) -> None:
        self._meaning, self.step_s = meaning, 0.0
        self._sums = np.empty((3, 0))  # Rows of seconds, joules and unread seconds.
        self._last = np.empty((2, 0))  # The readings from the last good one on.

    def add(self, times_s: Floats, powers_w: Floats) -> None:
        times_s, powers_w = np.concatenate((self._last, (times_s, powers_w)), axis=1)
        good = np.arange(len(times_s)) if self._meaning == "held" else np.flatnonzero(~np.isnan(powers_w))
        if not len(good):
            return
        self._last = np.stack((times_s, powers_w))[:, sorted({good[-1], len(times_s) - 1})]
        interval_s = np.median(np.diff(times_s[:1001])) if len(times_s) > 1 else 0.0
        if len(good) < len(times_s):
            times_s, powers_w = times_s[good], powers_w[good]
        lengths_s, has_failure = np.diff(times_s), np.diff(good) > 1
        is_long = lengths_s > GAP_INTERVALS * interval_s
        if self._meaning == "held":
            means_w, is_unread = powers_w[:-1], np.isnan(powers_w[:-1])
        elif self._meaning == "means":
            means_w, is_unread = powers_w[1:], has_failure | (is_long & (lengths_s > LATE_S))
        else:
            means_w, is_unread = (powers_w[:-1] + powers_w[1:]) / 2, is_long & (has_failure | (lengths_s > LATE_S))
        if not self._sums.size:
            self._sums = np.array([[times_s[0]], [0.0], [0.0]])
        spent_j = self._sums[1, -1] + np.cumsum(np.where(is_unread, 0, means_w * lengths_s))
        unread_s = self._sums[2, -1] + np.cumsum(lengths_s * is_unread)
        added = np.stack((times_s[1:], spent_j, unread_s))
        self._sums = self._thinned(np.concatenate((self._sums, self._thinned(added)), axis=1))
        while self._sums.shape[1] > MOST_READINGS:
            self.step_s = max(2 * self.step_s, FINEST_STEP_S)
            self._sums = self._thinned(self._sums)

    def _thinned(self, sums: Floats) -> Floats:
        """The first moment of each step, the last before a gap, and the very last, from which the sums go on."""
        if not self.step_s or sums.shape[1] < 2:
            return sums
        steps = np.diff(np.floor(sums[0] / self.step_s))
        kept = np.concatenate(([True], steps > 0)) | np.concatenate((steps > 2, [True]))
        return sums[:, kept]

    def means(self, window: Span | None) -> tuple[Floats, Floats]:
        """Times, and the mean power since the time before each. A held value is repeated, as if read again."""
        times_s, spent_j, unread_s = sums = self._sums
        if self._meaning == "held" and len(times_s) > 1:
            times_s = _filled(times_s, window)
            spent_j, unread_s = (np.interp(times_s, sums[0], each) for each in sums[1:])
        if len(times_s) < 2:
            return self._last[0, :1], self._last[1, :1]
        lengths_s, unread_s = np.diff(times_s), np.diff(unread_s)
        means_w = np.diff(spent_j) / np.where(unread_s > MOST_BRIDGED * lengths_s, np.nan, lengths_s - unread_s)
        return times_s, np.concatenate((means_w[:1], means_w)).round(9)


def _filled(times_s: Floats, window: Span | None) -> Floats:
    """Adds times between these, about as close together as the closest two."""
    step_s = float(np.quantile(np.diff(times_s), 0.05, method="lower"))
    if window and window[0] < times_s[-1] and times_s[0] < window[1]:
        times_s = np.unique(np.clip(times_s, *window))
    step_s = max(step_s, np.ptp(times_s) / MOST_READINGS)
    places = np.concatenate(([0], np.cumsum(np.maximum(np.round(np.diff(times_s) / step_s), 1))))
    return np.asarray(np.interp(np.arange(places[-1] + 1), places, times_s))


class Recording:
    """Collects one recording's readings, whose times must never fall. Only the part in `window` is kept."""

    def __init__(self, first_line: int, back_s: float, meaning: Meaning, window: Span | None) -> None:
        self.first_line, self.back_s, self._meaning, self._window = first_line, back_s, meaning, window
        self.span: Span = (np.inf, -np.inf)
        self.is_reduced = False
        self._times_s, self._powers_w = np.empty(0), np.empty(0)
        self._integral = Integral(meaning)
        self._longest_s = 0.0

    def add(self, times_s: Floats, powers_w: Floats, resolution_s: float) -> None:
        is_past = self._window and (self._times_s[-_NEIGHBOURS:] > self._window[1]).sum() == _NEIGHBOURS
        if self._meaning == "held":
            self._longest_s = max(self._longest_s, np.diff(times_s, prepend=self._times_s[-1:]).max(initial=0))
        self.span = (min(self.span[0], float(times_s[0])), float(times_s[-1]))
        if is_past:
            return
        times_s, powers_w = np.concatenate((self._times_s, times_s)), np.concatenate((self._powers_w, powers_w))
        if self._window:
            first, last = np.searchsorted(times_s, self._window) + np.array([-_NEIGHBOURS, _NEIGHBOURS])
            earliest_s, latest_s = times_s[np.clip([first, last], 0, len(times_s) - 1)]
            part = slice(np.searchsorted(times_s, earliest_s), np.searchsorted(times_s, latest_s, side="right"))
            times_s, powers_w = times_s[part], powers_w[part]
        if len(times_s) > MOST_READINGS:
            # The next block may go on with the last stamp, so its readings wait.
            ready = int(np.searchsorted(times_s, times_s[-_NEIGHBOURS]))
            spread_s = spread(times_s, resolution_s, opens=not self.is_reduced)
            self._integral.add(spread_s[:ready], powers_w[:ready])
            times_s, powers_w, self.is_reduced = times_s[ready:], powers_w[ready:], True
        self._times_s, self._powers_w = times_s, powers_w

    def readings(self, resolution_s: float) -> tuple[Floats, Floats, bool]:
        """Times, powers, and whether each is the mean since the one before."""
        times_s, powers_w = spread(self._times_s, resolution_s, opens=not self.is_reduced), self._powers_w
        if self._meaning == "held" and self._longest_s:
            # Nothing shows when the logger stopped. The last value is trusted for as long as any other held.
            times_s, powers_w = np.append(times_s, times_s[-1] + self._longest_s), np.append(powers_w, np.nan)
        elif not self.is_reduced:
            return times_s, powers_w, self._meaning == "means"
        self._integral.add(times_s, powers_w)
        return *self._integral.means(self._window), True


def spread(times_s: Floats, resolution_s: float, opens: bool) -> Floats:
    """Gives distinct times to readings that share a stamp.

    They are spaced evenly through the stamp's last digit, or at the log's pace if that is slower.
    """
    firsts = np.flatnonzero(np.diff(times_s, prepend=-np.inf))
    if len(firsts) == len(times_s):
        return times_s
    ticks_s, counts = times_s[firsts], np.diff(firsts, append=len(times_s))
    steps_s = np.diff(ticks_s)
    usual_s = max(resolution_s, float(np.median(steps_s))) if len(steps_s) else resolution_s
    lengths_s = np.minimum(usual_s, np.append(steps_s, np.inf))
    slots, skipped = counts.copy(), np.zeros(len(counts))
    if len(counts) > 2:
        # The log began and ended partway through a tick, so there the readings keep their neighbours' pace.
        slots[-1] = counts[-2:].max()
        if opens:
            slots[0] = counts[:2].max()
            skipped[0] = slots[0] - counts[0]
    places = np.arange(len(times_s)) + np.repeat(skipped - firsts, counts)
    return np.asarray(times_s + places * np.repeat(lengths_s / slots, counts))
