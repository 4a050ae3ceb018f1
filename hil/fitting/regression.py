"""Least squares on the logarithm of the data, since meters and timers err by a share of the reading.

Points within 1 % of the data's range, on a log scale, merge into one *level*, their geometric mean. In a calibration's
sweeps of effort each point is another setting, so only equal ratios merge. A model needs one more level than it has
parameters.

The held-out error predicts each level from all the others, the two ends included. The error on the fitted points
flatters a free model, and for a table it is zero, so only the JSON gives it.

Intervals are 95 % profile-likelihood intervals, from an F test. They assume that the model is right and that levels err
independently. They leave out the meter's gain error and any error in idle power. The parameter of a law that does not
hold is only its best compromise over that range.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from hil.fitting.models import Floats, Model
from hil.fitting.results import CONFIDENCE, Estimate

Predictor = Callable[[Floats], Floats]

SAME_LEVEL = 0.01  # Of the data's range, on a log scale.
_PROFILE_STEPS = 17
_TINY = 1e-300
_LOG_BALANCE = 40.0  # One weight may be this many e-folds above the other, which is as good as the other being zero.


def levels(x: Floats, y: Floats, same_within: float = SAME_LEVEL) -> tuple[Floats, Floats]:
    """Repeats at nearly the same x, merged into their geometric means, in rising order.

    Repeats share their systematic error. Apart, they would narrow intervals and give away held-out points.
    """
    order = np.argsort(x)
    x, y, log_x = x[order], y[order], np.log(x[order])
    starts = [0]
    reach = same_within * (log_x[-1] - log_x[0])
    while (start := int(np.searchsorted(log_x, log_x[starts[-1]] + reach, side="right"))) < len(x):
        starts.append(start)
    counts = np.diff([*starts, len(x)])

    def means(values: Floats) -> Floats:
        first = values[starts]
        return np.asarray(first * np.exp(np.add.reduceat(np.log(values / np.repeat(first, counts)), starts) / counts))

    return means(x), means(y)


@dataclass(frozen=True)
class Solution:
    model: Model
    shape: float
    weights: Floats
    squares: float

    def __call__(self, x: Floats) -> Floats:
        return self.model.columns(x, self.shape) @ self.weights


def solve(model: Model, x: Floats, y: Floats) -> Solution:
    tried = [_at_shape(model, x, y, shape) for shape in model.shapes]
    nearest = min(range(len(tried)), key=lambda index: tried[index].squares)
    if model.shape is None:
        return tried[nearest]
    low, high = model.shapes[max(nearest - 1, 0)], model.shapes[min(nearest + 1, len(tried) - 1)]
    found = optimize.minimize_scalar(
        lambda shape: _at_shape(model, x, y, shape).squares, bounds=(low, high), options={"xatol": 1e-8 * (high - low)}
    )
    return min(tried[nearest], _at_shape(model, x, y, float(found.x)), key=lambda solution: solution.squares)


def _at_shape(model: Model, x: Floats, y: Floats, shape: float) -> Solution:
    columns = model.columns(x, shape)
    weights = _balance(columns / y[:, None]) if len(model.weights) == 2 else np.ones(1)
    errors = np.log(np.maximum(columns @ weights / y, _TINY))
    if model.weights:
        weights, errors = weights * np.exp(-errors.mean()), errors - errors.mean()
    return Solution(model, shape, weights, float(errors @ errors))


def _balance(columns: Floats) -> Floats:
    """The best proportion of two columns, each already divided by the data."""
    logs = np.log(np.maximum(columns, _TINY))
    offset = logs[:, 0].max() - logs[:, 1].max()
    first, second = logs[:, 0], logs[:, 1] + offset

    def slope(balance: float) -> float:
        errors = np.logaddexp(first, second + balance)
        return float((errors - errors.sum() / len(errors)) @ np.exp(second + balance - errors))

    grid = np.linspace(-_LOG_BALANCE, _LOG_BALANCE, 41)
    nearest = int(np.logaddexp(first, second + grid[:, None]).var(axis=1).argmin())
    low, high = grid[max(nearest - 1, 0)], grid[min(nearest + 1, len(grid) - 1)]
    if slope(low) < 0 < slope(high):
        return np.array([1.0, np.exp(optimize.brentq(slope, low, high, xtol=1e-10) + offset)])
    weights = np.array([1.0, np.exp(grid[nearest] + offset)])
    shares = columns * weights / np.maximum(columns @ weights, _TINY)[:, None]
    return np.where(shares.max(axis=0) < 1e-9, 0.0, weights)


def estimates(best: Solution, x: Floats, y: Floats) -> dict[str, Estimate]:
    """Profile-likelihood intervals: all values whose squared error an F test cannot tell from the least.

    Unlike value +- t sigma, they stay honest where exponent, scale and offset trade against each other.
    """
    model = best.model
    freedom = len(x) - model.size
    allowed = best.squares * (1 + special.fdtri(1, freedom, CONFIDENCE) / freedom)
    found: dict[str, Estimate] = {}
    plausible, open_ended = [best], False
    if model.shape is not None:
        low, high = (_shape_limit(best, x, y, allowed, side) for side in (-1, 1))
        found[model.shape] = Estimate(value=best.shape, low=low, high=high)
        ends = (model.shapes[0] if low is None else low, model.shapes[-1] if high is None else high)
        if model.weights:
            # Closer together at the ends, where the weights reach their extremes.
            steps = (1 - np.cos(np.linspace(0, np.pi, _PROFILE_STEPS))) / 2
            plausible += [_at_shape(model, x, y, shape) for shape in ends[0] + steps * (ends[1] - ends[0])]
        open_ended = low is None or high is None or ends[0] < 0 < ends[1]
    if not model.weights:
        return found
    values = model.published(best.shape) @ best.weights if model.published else best.weights
    ranges = np.array([_weight_ranges(solution, x, allowed) for solution in plausible])
    for index, name in enumerate(model.weights):
        low, high = float(ranges[:, 0, index].min()), float(ranges[:, 1, index].max())
        if model.published is None:
            low = max(low, 0.0)
        elif open_ended and name == "scale":
            low = high = None  # It passes through infinity as epsilon passes through zero.
        found[name] = Estimate(value=float(values[index]), low=low, high=high)
    return found


def _shape_limit(best: Solution, x: Floats, y: Floats, allowed: float, side: int) -> float | None:
    def excess(shape: float) -> float:
        return _at_shape(best.model, x, y, shape).squares - allowed

    # From the outside in, so that a second valley is inside the interval too.
    beyond = [shape for shape in best.model.shapes[::-side] if (shape - best.shape) * side > 0]
    outside = None
    for shape in [*beyond, best.shape]:
        if excess(shape) <= 0:
            return None if outside is None else float(optimize.brentq(excess, outside, shape))
        outside = shape
    return best.shape


def _weight_ranges(solution: Solution, x: Floats, allowed: float) -> Floats:
    """The lowest and the highest of each parameter at this shape, where the model is nearly linear in them."""
    model, spare = solution.model, max(allowed - solution.squares, 0.0)
    if len(model.weights) == 1:
        return np.outer(np.exp(np.array([-1.0, 1.0]) * np.sqrt(spare / len(x))), solution.weights)
    slopes = model.columns(x, solution.shape) / solution(x)[:, None]
    norms = np.linalg.norm(slopes, axis=0)
    published = model.published(solution.shape) if model.published else np.eye(2)
    reach = np.sqrt(spare) * np.hypot.reduce((published / norms) @ np.linalg.pinv(slopes / norms), axis=1)
    return np.array([published @ solution.weights - reach, published @ solution.weights + reach])


def table(x: Floats, y: Floats) -> Predictor:
    """Straight lines between the levels. Past an end, the trend over a stretch at least as long as the step."""

    def beyond(target: float, x: Floats, y: Floats) -> float:
        if len(x) == 1:
            return float(y[0])
        other = min(int(np.searchsorted(np.abs(x - x[0]), 0.999 * abs(target - x[0]))), len(x) - 1)
        steps = min((target - x[0]) / (x[0] - x[other]), 2.0) if other else 0.0
        return float(y[0] * (y[0] / y[other]) ** steps)

    def predict(targets: Floats) -> Floats:
        values = np.interp(targets, x, y)
        for index in np.flatnonzero((targets < x[0]) | (targets > x[-1])):
            inwards = 1 if targets[index] < x[0] else -1
            values[index] = beyond(targets[index], x[::inwards], y[::inwards])
        return values

    return predict


def errors_pct(predicted: Floats, observed: Floats) -> Floats:
    return 100 * (predicted / observed - 1)


@dataclass(frozen=True)
class Misses:
    """A model's predictions over the data, level by level."""

    quotients: Floats

    @property
    def mean_pct(self) -> float:
        return float(100 * np.abs(self.quotients - 1).mean())

    @property
    def worst_pct(self) -> float:
        return float(100 * np.abs(self.quotients - 1).max())

    @property
    def mean_factor(self) -> float:
        return float(np.exp(self._sizes.mean()))

    @property
    def worst_factor(self) -> float:
        return float(np.exp(self._sizes.max()))

    @property
    def _sizes(self) -> Floats:
        return np.abs(np.log(np.maximum(self.quotients, _TINY)))


def held_out(fit: Callable[[Floats, Floats], Predictor], x: Floats, y: Floats) -> Misses:
    """Predicts each level from all the others."""
    predicted = [fit(np.delete(x, level), np.delete(y, level))(x[level : level + 1])[0] for level in range(len(x))]
    return Misses(np.array(predicted) / y)
