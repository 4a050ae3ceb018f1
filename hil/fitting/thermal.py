"""Fits a first-order model of a board's temperature to a trace of its power.

    time constant x dT/dt = sink + resistance x power - T

The model is driven by the power alone, from one fitted starting temperature, and its least squares are taken over the
whole trace. Fitting each step from the reading before would fit the thermometer's noise. For a given time constant the
model is linear in all the rest, so only the time constant is searched for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from hil.fitting.models import Floats
from protocol.base.record import Label

FEWEST_READINGS = 20
MOST_STEPS = 20_000  # A longer trace's power is averaged over longer steps.
TIME_CONSTANTS_SPANNED = 5.0  # After the first change of load. With 2, BUPT-1's first minutes give half the true value.
LARGEST_ERROR = 0.25  # One standard error, as a share of the time constant or of the resistance.
LONGEST_GAP = 0.5  # Without a reading of power, in time constants.
_GRID = 24


class Trace(NamedTuple):
    """Times rise. A reading that is missing is NaN."""

    time_s: Floats
    power_w: Floats
    temperature_c: Floats

    @staticmethod
    def of(time_s: Sequence[float], power_w: Sequence[float | None], temperature_c: Sequence[float | None]) -> "Trace":
        return Trace(*(np.array(values, dtype=float) for values in (time_s, power_w, temperature_c)))


class ThermalModel(NamedTuple):
    resistance_k_per_w: float
    time_constant_s: float
    sink_c: float


class TemperatureCurve(NamedTuple):
    """A model's temperature beside a trace's, at each time with a reading. Times count from the first reading."""

    time_s: Floats
    observed_c: Floats
    predicted_c: Floats

    @property
    def rms_k(self) -> float:
        return float(np.sqrt(np.mean((self.predicted_c - self.observed_c) ** 2)))

    @property
    def worst_k(self) -> float:
        return float(np.max(np.abs(self.predicted_c - self.observed_c)))


@dataclass(frozen=True)
class ThermalFit:
    """A fitted `model`, or else the `reason` why the trace does not fix one. `label` is that of the trace.

    The `errors` are standard errors, widened for residuals that follow each other. They leave out the meter's own.
    A real chip jumps by a few kelvin with its load, which shortens the fitted time constant. `slow_time_constant_s` is
    that of the rest, from a second fit that allows for a jump.
    """

    label: Label
    duration_s: float
    model: ThermalModel | None = None
    errors: ThermalModel | None = None
    fitted: TemperatureCurve | None = None
    slow_time_constant_s: float | None = None
    reason: str | None = None

    def as_json(self) -> dict[str, Any]:
        return {
            "label": self.label,
            "duration_s": self.duration_s,
            "thermal": self.model and self.model._asdict(),
            "standard_errors": self.errors and self.errors._asdict(),
            "rms_k": self.fitted and self.fitted.rms_k,
            "slow_time_constant_s": self.slow_time_constant_s,
            "reason": self.reason,
        }


class _Drive:
    """A trace's power on even steps, and its temperatures within those. Times count from the first temperature."""

    def __init__(self, trace: Trace) -> None:
        has_power = ~np.isnan(trace.power_w)
        power_s, power_w = trace.time_s[has_power], trace.power_w[has_power]
        is_driven = ~np.isnan(trace.temperature_c) & (trace.time_s >= power_s[0]) & (trace.time_s <= power_s[-1])
        self.start_s = float(trace.time_s[is_driven][0])
        self.time_s, self.temperature_c = trace.time_s[is_driven] - self.start_s, trace.temperature_c[is_driven]
        self.duration_s, self.longest_gap_s = float(self.time_s[-1]), float(np.diff(power_s).max())
        self._edges_s, self.step_s = np.linspace(0, self.duration_s, min(len(power_s), MOST_STEPS), retstep=True)
        spent_j = np.concatenate(([0.0], np.cumsum(np.diff(power_s) * (power_w[1:] + power_w[:-1]) / 2)))
        self._power_w = np.diff(np.interp(self._edges_s, power_s - self.start_s, spent_j)) / self.step_s

    def lagged_w(self, time_constant_s: float) -> Floats:
        """The power through a first-order lag that starts from nothing, at each temperature's time."""
        from scipy.signal import lfilter  # Slow to load, and most calibrations fit no heat.

        kept = math.exp(-self.step_s / time_constant_s)
        lagged = np.concatenate(([0.0], lfilter([1 - kept], [1, -kept], self._power_w)))
        return np.asarray(np.interp(self.time_s, self._edges_s, lagged))

    def terms(self, time_constant_s: float, with_jump: bool = False) -> Floats:
        """What the resistance, the sink and the starting temperature each multiply; and a chip's jump with its load."""
        start = np.exp(-self.time_s / time_constant_s)
        jump = [np.interp(self.time_s, self._edges_s[1:], self._power_w)] if with_jump else []
        return np.column_stack((self.lagged_w(time_constant_s), 1 - start, start, *jump))

    def solve(self, time_constant_s: float, with_jump: bool = False) -> tuple[Floats, Floats]:
        """The factors of `terms`, and the residuals."""
        terms = self.terms(time_constant_s, with_jump)
        factors = np.linalg.lstsq(terms, self.temperature_c, rcond=None)[0]
        return factors, self.temperature_c - terms @ factors

    def best_time_constant_s(self, with_jump: bool = False) -> float:
        def squares(log_s: float) -> float:
            return float(np.sum(self.solve(math.exp(log_s), with_jump)[1] ** 2))

        grid = np.linspace(math.log(self.step_s / 4), math.log(self.duration_s * 100), _GRID)
        best = int(np.argmin([squares(log_s) for log_s in grid]))
        around = grid[max(best - 1, 0)], grid[min(best + 1, _GRID - 1)]
        return math.exp(minimize_scalar(squares, bounds=around, method="bounded").x)

    def first_change_s(self) -> float | None:
        """When the load first leaves its starting level by a third of its range. None if only noise moves it."""
        means_w = np.array([part.mean() for part in np.array_split(self._power_w, min(len(self._power_w), 200))])
        span_w, noise_w = np.ptp(means_w), np.median(np.abs(np.diff(means_w)))
        if span_w <= max(8 * noise_w, 0.02 * abs(means_w.max())):
            return None
        return float(np.argmax(np.abs(means_w - means_w[0]) > span_w / 3) / len(means_w) * self.duration_s)


def has_enough_readings(trace: Trace) -> bool:
    power_s = trace.time_s[~np.isnan(trace.power_w)]
    if len(power_s) < FEWEST_READINGS:
        return False
    temperature_s = trace.time_s[~np.isnan(trace.temperature_c)]
    return (
        len(np.unique(temperature_s[(temperature_s >= power_s[0]) & (temperature_s <= power_s[-1])])) >= FEWEST_READINGS
    )


def fit_thermal(trace: Trace, label: Label = "measured") -> ThermalFit:
    if not has_enough_readings(trace):
        reason = f"it needs {FEWEST_READINGS} readings each of power and of temperature, over the same time"
        return ThermalFit(label, float(np.ptp(trace.time_s)) if len(trace.time_s) else 0.0, reason=reason)
    drive = _Drive(trace)
    time_constant_s = drive.best_time_constant_s()
    factors, residuals_k = drive.solve(time_constant_s)
    model = ThermalModel(float(factors[0]), time_constant_s, float(factors[1]))
    errors = _standard_errors(drive, time_constant_s, factors, residuals_k)
    slow_s = drive.best_time_constant_s(with_jump=True)
    if doubt := _doubt(drive, model, errors, slow_s):
        return ThermalFit(label, drive.duration_s, reason=doubt)
    fitted = TemperatureCurve(drive.time_s, drive.temperature_c, drive.temperature_c - residuals_k)
    return ThermalFit(label, drive.duration_s, model, errors, fitted, slow_s)


def predict_temperature(model: ThermalModel, trace: Trace) -> TemperatureCurve:
    """From the trace's power and its first temperature alone. The trace must have enough readings."""
    drive = _Drive(trace)
    factors = [model.resistance_k_per_w, model.sink_c, drive.temperature_c[0]]
    return TemperatureCurve(drive.time_s, drive.temperature_c, drive.terms(model.time_constant_s) @ factors)


def _standard_errors(drive: _Drive, time_constant_s: float, factors: Floats, residuals_k: Floats) -> ThermalModel:
    from scipy.signal import correlate

    terms, nudge = drive.terms(time_constant_s), 1e-4
    slope = (drive.terms(time_constant_s * (1 + nudge)) - terms) @ factors / nudge
    _, singular, directions = np.linalg.svd(np.column_stack((terms, slope)), full_matrices=False)
    covariances = correlate(residuals_k, residuals_k)[len(residuals_k) - 1 :] / len(residuals_k)
    # Readings whose errors go together count as fewer, so the covariances are summed until they first change sign.
    together = covariances[: max(int(np.argmax(covariances <= 0)), 1)]
    variance = max(2 * together.sum() - together[0], 1e-12)
    errors = np.sqrt(variance * np.sum((directions / np.maximum(singular, 1e-12)[:, None]) ** 2, axis=0))
    return ThermalModel(float(errors[0]), float(errors[3]) * time_constant_s, float(errors[1]))


def _doubt(drive: _Drive, model: ThermalModel, errors: ThermalModel, slow_s: float) -> str | None:
    """Why the trace does not fix the model, if it does not."""
    if (change_s := drive.first_change_s()) is None:
        return "the power hardly changes; record a step from idle to full load, or back"
    if model.resistance_k_per_w <= 0 or np.ptp(drive.temperature_c) == 0:
        return "the temperature does not rise with the power; record for longer, and check that both are of one board"
    slowest_s = max(model.time_constant_s, slow_s)  # In a short trace, a jump could pass for all of the heating.
    if (spanned_s := drive.duration_s - change_s) < TIME_CONSTANTS_SPANNED * slowest_s:
        return (
            f"it is too short to fix the time constant: the temperature is still settling {spanned_s:.0f} s after the "
            "first change of load; record for longer"
        )
    if drive.longest_gap_s > LONGEST_GAP * model.time_constant_s:
        return f"there is no reading of power for {drive.longest_gap_s:.4g} s, which is too long to follow the heating"
    worst = max(errors.time_constant_s / model.time_constant_s, errors.resistance_k_per_w / model.resistance_k_per_w)
    if not worst <= LARGEST_ERROR:
        return "it is too short or too noisy to fix the time constant and the resistance; record for longer"
    return None
