"""Makes a sample from what the cores and the sensors reported, and decides whether it counts. Pure.

A sample is set aside if the board throttled, its supply was low, it ran at another clock, or the meter missed the
window. Power is the mean over the time in which all the busy cores were at work, less 0.25 s or four updates for the
sensor to settle. Idle windows are four times as long, since idle power is taken from every other.
"""

from collections.abc import Iterable, Sequence
from statistics import fmean

import numpy as np

from ground.costs.samples import Sample
from hil.calibration.recipe import Step
from hil.metering.energy import account
from protocol.messages.hardware import MeterInfo, Reading
from protocol.messages.trials import Cost, TrialDone

SHORT_WINDOW = "the window spanned too few sensor updates"
CLOCK_TOLERANCE = 0.02

Span = tuple[float, float]


def to_sample(
    step: Step, parts: Sequence[TrialDone], readings: Sequence[Reading], span: Span, meter: MeterInfo | None
) -> Sample:
    """Power is read over `span`. Readings from outside it belong to another load, and are not used."""
    costs = [cost for part in parts for cost in part.costs]
    inside = [reading for reading in readings if span[0] <= reading.time_s <= span[1]]
    window_s = max(span[1] - span[0], 0.0)
    reason = power_w = uncertainty_w = None
    if meter:
        energy = account(inside, meter, None, (span[0], span[0] + window_s))
        if energy.too_short:
            reason = SHORT_WINDOW
        elif energy.total_j is None or energy.uncertainty_j is None:
            reason = "the meter gave too few readings"
        else:
            power_w, uncertainty_w = energy.total_j / window_s, energy.uncertainty_j / window_s
    if any(part.applied_hz and abs(part.applied_hz / step.frequency_hz - 1) > CLOCK_TOLERANCE for part in parts):
        reason = "the board ran at another clock than the one asked for"
    return Sample(
        sweep=step.sweep,
        repeat=step.repeat,
        setting=step.setting,
        frequency_hz=step.frequency_hz,
        busy_cores=step.busy_cores,
        costs=_summed_by_place(costs) if step.sweep == "level" else tuple(costs),
        window_s=window_s,
        occupancy=fmean(_busy_s(part, span) for part in parts) / window_s if meter and parts and window_s else None,
        power_w=power_w,
        uncertainty_w=uncertainty_w,
        readings=sum(reading.power_w is not None for reading in inside),
        set_aside=reason,
    )


def _summed_by_place(costs: Iterable[Cost]) -> tuple[Cost, ...]:
    """Only for a level's many repeats: a sum hides the strips' spread, and all but one reading of the host's speed."""
    sums: dict[tuple[int, int, int], Cost] = {}
    for cost in costs:
        sums[cost.place] = sums[cost.place].plus(cost) if cost.place in sums else cost
    return tuple(sums.values())


def _busy_s(part: TrialDone, span: Span) -> float:
    before_s, after_s = np.interp(span, *np.transpose(part.progress))
    return float(after_s - before_s)


def with_health(sample: Sample, health: Iterable[Reading], span: Span) -> Sample:
    """A check tells of the time since the one before it, so the first check after `span` counts too."""
    checks = []
    for reading in health:
        if reading.time_s > span[0]:
            checks.append(reading)
        if reading.time_s >= span[1]:
            break
    reason = sample.set_aside
    if any(check.under_voltage for check in checks):
        reason = "the supply voltage was low"
    elif any(check.throttled for check in checks):
        reason = "the board throttled"
    clocks_hz = [check.measured_hz for check in checks if check.measured_hz and check.time_s <= span[1]]
    hottest_c = max((check.temperature_c for check in checks if check.temperature_c is not None), default=None)
    return sample.model_copy(
        update={"set_aside": reason, "measured_hz": fmean(clocks_hz) if clocks_hz else None, "temperature_c": hottest_c}
    )
