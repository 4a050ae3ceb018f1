"""Turns one meter's readings into joules. Pure; all times are on the readings' clock.

Readings are integrated over their own timestamps, in straight lines between samples. Frames are the same integral cut
at their boundaries, so they sum to the total.

- Energy above idle is the total, less idle power x the duration. Idle power is read before the run, at the clock of the
  first job, and after it, at the clock of the last. It is taken from the line through the two means, so a steady drift
  cancels. A difference of over 20 % is flagged.
- A gap is over 4 intervals without a good reading, and over 0.25 s if none failed. Power is interpolated across it.
  With over 20 % of the time in gaps there is no total.
- A window of under 10 intervals is flagged as too short.
- Readings that keep step with the frames are flagged, and the uncertainty covers the part of the frame that they miss.

The uncertainty is one sigma. It adds in quadrature the meter's gain error, its resolution and lag, changes between
samples, gaps, aliasing and, for energy above idle, the error of the idle power, which is usually the largest. A single
idle window may have fallen in a lull, so that error is then at least `UNSEEN_WANDER`, which was set on the Monsoon
trace of an idle Raspberry Pi 4 from "Deciphering the Enigma of Satellite Computing with COTS Devices" (MobiCom 2024).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from hil.metering import aliasing, baseline
from hil.metering.baseline import IdleWindow, Span
from hil.tables.shapes import Floats
from protocol.base.errors import InputError
from protocol.base.record import Label
from protocol.messages.hardware import MeterInfo, Reading

FEWEST_INTERVALS = 10  # A window of fewer sensor intervals is flagged as too short.
GAP_INTERVALS = 4  # Readings further apart than this many intervals have a gap between them.
LATE_S = 0.25  # Up to this, with no failure between them, they are only late, which the uncertainty covers.
MOST_BRIDGED = 0.2  # With a larger share of its time in gaps, a window has no energy.
IDLE_MOVED = 0.2  # If idle power changes by more than this share across the run, the board was doing something else.
UNSEEN_WANDER = 0.055  # The least uncertainty of the idle power from a single window, as a share of that power.

FlagCode = Literal[
    "no_total", "bridged", "window_too_short", "frames_blurred", "aliased", "no_idle", "idle_too_short", "idle_moved"
]


@dataclass(frozen=True)
class WindowEnergy:
    """The energy of one frame, or of the whole run. `bridged_s` is the time in gaps, where power was interpolated."""

    start_s: float
    end_s: float
    energy_j: float | None
    above_idle_j: float | None
    uncertainty_j: float | None
    bridged_s: float
    too_short: bool


@dataclass(frozen=True)
class Account:
    """Energy from the first boundary to the last. Where there is a total, `frames` sum to it.

    Uncertainties are standard (one sigma). `flags` are sentences for the user, and `flag_codes` names each of them.
    `idle_w` is the baseline in the middle of the run.
    """

    label: Label
    covers: str
    duration_s: float
    total_j: float | None
    uncertainty_j: float | None
    idle_w: float | None
    above_idle_j: float | None
    above_idle_uncertainty_j: float | None
    frames: tuple[WindowEnergy, ...]
    gaps: tuple[Span, ...]
    too_short: bool
    flags: tuple[str, ...]
    flag_codes: tuple[FlagCode, ...] = ()

    @property
    def doubts(self) -> tuple[str, ...]:
        """The flags that affect the totals, and not only single frames."""
        return tuple(flag for flag, code in zip(self.flags, self.flag_codes, strict=True) if code != "frames_blurred")


class _Trace:
    """Power as straight pieces between good readings, level before the first and after the last."""

    def __init__(self, readings: Sequence[Reading], meter: MeterInfo) -> None:
        by_time = {each.time_s: each.power_w for each in sorted(readings, key=lambda each: each.power_w is not None)}
        stamps = np.array(sorted(by_time), dtype=float)
        powers = np.array([by_time[stamp] for stamp in stamps], dtype=float)
        good = ~np.isnan(powers)
        self.meter = meter
        self.times: Floats = stamps[good]
        self.powers: Floats = powers[good]
        self.interval_s = max(meter.interval_s, float(np.median(np.diff(stamps))) if len(stamps) > 1 else 0.0)
        self.lengths = np.diff(self.times)
        self.closing = self.powers[1:]
        self.opening = self.closing if meter.accumulates else self.powers[:-1]
        has_failure = np.diff(np.flatnonzero(good)) > 1
        is_long = self.lengths > GAP_INTERVALS * self.interval_s
        self.holes = (is_long & (self.lengths > LATE_S)) | (has_failure & (is_long | meter.accumulates))
        self.spent = np.concatenate(([0.0], np.cumsum(self.lengths * (self.opening + self.closing) / 2)))

    def _spent_by(self, time_s: float) -> float:
        if time_s <= self.times[0]:
            return float((time_s - self.times[0]) * self.powers[0])
        if time_s >= self.times[-1]:
            return float(self.spent[-1] + (time_s - self.times[-1]) * self.powers[-1])
        piece = int(np.searchsorted(self.times, time_s, side="right")) - 1
        into_s = time_s - self.times[piece]
        rise_w = (self.closing[piece] - self.opening[piece]) * into_s / self.lengths[piece]
        return float(self.spent[piece] + into_s * (self.opening[piece] + rise_w / 2))

    def energy_j(self, span: Span) -> float:
        # A running mean y follows the power p as p = y + its time constant x dy/dt.
        rise_w = float(np.diff(np.interp(span, self.times, self.powers))[0]) if self.meter.refresh_s else 0.0
        return self._spent_by(span[1]) - self._spent_by(span[0]) + rise_w * self.meter.interval_s

    def _pieces(self, span: Span) -> slice:
        first = max(int(np.searchsorted(self.times, span[0], side="right")) - 1, 0)
        return slice(first, min(int(np.searchsorted(self.times, span[1])), len(self.lengths)))

    def gaps(self, span: Span) -> list[Span]:
        if not len(self.times):
            return [span]
        pieces = self._pieces(span)
        holes = [(self.times[i], self.times[i + 1]) for i in pieces.start + np.flatnonzero(self.holes[pieces])]
        reach_s = GAP_INTERVALS * self.interval_s / 2
        if span[0] < self.times[0] - reach_s:
            holes.insert(0, (span[0], self.times[0]))
        if span[1] > self.times[-1] + reach_s:
            holes.append((self.times[-1], span[1]))
        clipped = [(float(max(start, span[0])), float(min(end, span[1]))) for start, end in holes]
        return [(start, end) for start, end in clipped if end > start]

    def bridged_s(self, span: Span) -> float:
        return sum(end - start for start, end in self.gaps(span))

    def covers(self, span: Span) -> bool:
        return len(self.times) > 0 and self.bridged_s(span) <= MOST_BRIDGED * (span[1] - span[0])

    def too_short(self, span: Span) -> bool:
        return span[1] - span[0] < FEWEST_INTERVALS * self.interval_s

    def scatter_j(self, span: Span) -> float:
        """All uncertainty but the meter's gain: its steps and lag, what happens between samples, and gaps."""
        pieces = self._pieces(span)
        ends = np.clip(self.times[pieces.start : pieces.stop + 1], *span)
        # Changes between samples stand for what the samples miss. Half their squares is the variance that white noise
        # gives the sum, and more than a lone step does, which may have come at any moment between two samples.
        changes_j = np.diff(self.powers[pieces.start : pieces.stop + 1]) * np.diff(ends)
        if self.meter.accumulates and len(changes_j) > 2:
            changes_j = changes_j[[0, -1]]
        steps_j = self.meter.resolution_w * (span[1] - span[0])
        # A sensor shows the interval before the reading, so power that differs at the two ends is counted askew.
        first_w, last_w = np.interp(span, self.times, self.powers)
        lag_j = 0.0 if self.meter.accumulates else (last_w - first_w) * min(self.interval_s, span[1] - span[0])
        gaps_j = self.bridged_s(span) * float(np.ptp(self.powers))
        return float(np.sqrt(np.sum(changes_j**2) / 2 + steps_j**2 / 12 + (lag_j**2 + gaps_j**2) / 3))

    def aliasing_j(self, span: Span, misjudged_share: float) -> float:
        """The uncertainty from samples in step with the frames. Each frame errs alike, so it grows with the time."""
        return misjudged_share * (span[1] - span[0]) * float(np.ptp(self.powers)) / 3**0.5

    def mean_w(self, span: Span) -> float:
        return self.energy_j(span) / (span[1] - span[0])

    def idle_window(self, span: Span, weight: float) -> IdleWindow:
        # A counter's reading tells of the time before it, so one at the very start is not of this window.
        inside = slice(*np.searchsorted(self.times, span, side="right" if self.meter.accumulates else "left"))
        return IdleWindow(span, weight, self.times[inside], self.powers[inside])

    def uncertainty_j(self, energy_j: float, *scatters_j: float) -> float:
        return float(np.linalg.norm([self.meter.relative_error * energy_j, *scatters_j]))

    def window(self, span: Span, idle_w: float | None, known: bool, misjudged_share: float) -> WindowEnergy:
        energy_j = self.energy_j(span) if known else None
        return WindowEnergy(
            start_s=span[0],
            end_s=span[1],
            energy_j=energy_j,
            above_idle_j=None if energy_j is None or idle_w is None else energy_j - idle_w * (span[1] - span[0]),
            uncertainty_j=None
            if energy_j is None
            else self.uncertainty_j(energy_j, self.scatter_j(span), self.aliasing_j(span, misjudged_share)),
            bridged_s=self.bridged_s(span),
            too_short=self.too_short(span),
        )


def account(
    readings: Sequence[Reading],
    meter: MeterInfo,
    idle_window: Span | None,
    boundaries: Sequence[float],
    idle_after: Span | None = None,
) -> Account:
    """The energy of a run and of each frame. Frame k lasts from `boundaries[k]` to `boundaries[k + 1]`.

    Readings may come in any order. The board idled in `idle_window`, before the run, and in `idle_after`. With both, a
    steady drift cancels.
    """
    spans = list(pairwise(map(float, boundaries)))
    if not spans or not np.isfinite(boundaries).all() or any(end < start for start, end in spans):
        raise InputError("energy needs two or more boundary times, in rising order")
    trace, span = _Trace(readings, meter), (spans[0][0], spans[-1][1])
    duration_s = span[1] - span[0]
    idle = [part for part in (idle_window, idle_after) if part and part[1] > part[0] and trace.covers(part)]
    weighted = list(zip(idle, baseline.weights(idle, span), strict=True)) if idle else []
    # One baseline serves every frame, so that the frames sum to the whole.
    idle_w = sum(weight * trace.mean_w(part) for part, weight in weighted) if idle else None
    misjudged = 0.0 if meter.accumulates else aliasing.misjudged_share(trace.times, boundaries)
    whole = trace.window(span, idle_w, trace.covers(span), misjudged)
    frames = tuple(
        trace.window(part, idle_w, whole.energy_j is not None or trace.covers(part), misjudged) for part in spans
    )
    above_uncertainty_j = None
    if whole.above_idle_j is not None:
        above_uncertainty_j = trace.uncertainty_j(
            whole.above_idle_j,
            trace.scatter_j(span),
            trace.aliasing_j(span, misjudged),
            _baseline_uncertainty_w(trace, weighted, span) * duration_s,
        )
    flags = _flags(trace, whole, frames, idle, misjudged)
    return Account(
        label=meter.label,
        covers=meter.covers,
        duration_s=duration_s,
        total_j=whole.energy_j,
        uncertainty_j=whole.uncertainty_j,
        idle_w=idle_w,
        above_idle_j=whole.above_idle_j,
        above_idle_uncertainty_j=above_uncertainty_j,
        frames=frames,
        gaps=tuple(trace.gaps(span)),
        too_short=whole.too_short,
        flags=tuple(flags.values()),
        flag_codes=tuple(flags),
    )


def _baseline_uncertainty_w(trace: _Trace, weighted: Sequence[tuple[Span, float]], run: Span) -> float:
    """The uncertainty of the idle power: the largest of several estimates, since each includes the readings' noise."""
    reading_w = np.linalg.norm([weight * trace.scatter_j(part) / (part[1] - part[0]) for part, weight in weighted])
    wander_w = baseline.uncertainty_w([trace.idle_window(part, weight) for part, weight in weighted], run)
    # What looks like a drift may have been one step, at any moment of the run.
    step_w = np.ptp([trace.mean_w(part) for part, _ in weighted]) / 12**0.5
    # A single window may fall in a lull without showing it. This does not apply to readings with no noise at all.
    unseen_w = UNSEEN_WANDER * trace.mean_w(weighted[0][0]) if len(weighted) == 1 and wander_w else 0.0
    return max(float(reading_w), wander_w, float(step_w), unseen_w)


def _flags(
    trace: _Trace, whole: WindowEnergy, frames: Sequence[WindowEnergy], idle: Sequence[Span], misjudged_share: float
) -> dict[FlagCode, str]:
    flags: dict[FlagCode, str] = {}
    duration_s = whole.end_s - whole.start_s
    needed = f"the {FEWEST_INTERVALS * trace.interval_s:.3g} s that the meter needs"
    unread = f"{whole.bridged_s:.3g} s of {duration_s:.3g} s"
    if whole.energy_j is None:
        flags["no_total"] = f"no total: the meter gave no reading for {unread}"
    elif whole.bridged_s:
        flags["bridged"] = f"power was interpolated across {unread} without readings"
    if whole.too_short:
        flags["window_too_short"] = f"the window of {duration_s:.3g} s is shorter than {needed}"
    elif short := sum(frame.too_short for frame in frames):
        flags["frames_blurred"] = (
            f"{short} of {len(frames)} frames are shorter than {needed}; their energies blur together"
        )
    if whole.energy_j is not None and misjudged_share > 1.01 / FEWEST_INTERVALS:
        flags["aliased"] = (
            "the readings keep step with the frames and see the same moments of each (aliasing), so the busy time may "
            f"be misjudged by {100 * misjudged_share:.0f} % of the run; log faster, or at another interval"
        )
    if not idle:
        flags["no_idle"] = "no idle baseline was read, so energy above idle is missing"
    elif trace.too_short((0.0, sum(end - start for start, end in idle))):
        flags["idle_too_short"] = f"the idle window is shorter than {needed}"
    if len(idle) == 2:
        before_w, after_w = map(trace.mean_w, idle)
        if abs(after_w - before_w) > IDLE_MOVED * min(before_w, after_w):
            flags["idle_moved"] = (
                f"idle power was {before_w:.3g} W before the run and {after_w:.3g} W after it, so energy above idle "
                "is in doubt; check that the board did nothing else"
            )
    return flags
