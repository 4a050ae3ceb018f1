"""Estimates the error of taking the idle power before and after a run for the idle power during it. Pure.

Idle power wanders: daemons wake, a fan steps, the board warms. The readings are taken as a level, plus white noise,
plus noise that forgets itself exponentially, which at long memories is a drift. A few seconds of idling cannot say
which mixture is the true one, so each is weighted by how well it explains the readings.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hil.tables.shapes import Floats

Span = tuple[float, float]

MOST_BLOCKS = 24  # A window's readings are averaged down to this many, which bounds the cost.
FEWEST_BLOCKS = 4
WITHIN_TWO_SIGMA = 0.9545
_MEMORIES = 10  # Correlation times tried, from one block to the whole of the run and its idle windows.
_WANDER_OVER_WHITE = np.concatenate(([0.0], np.logspace(-2, 3, 11)))  # As variances of a block's mean.
_PRIOR = np.concatenate(([11.0], np.ones(11)))  # White noise alone is as likely as all the mixtures together.


@dataclass(frozen=True)
class IdleWindow:
    """The readings of a time when the board idled, in order. `weight` is this window's share in the baseline."""

    span: Span
    weight: float
    times_s: Floats
    powers_w: Floats

    def blocks(self) -> tuple[Floats, Floats]:
        """The edges of the blocks, and the mean power in each."""
        firsts = np.unique(np.linspace(0, len(self.times_s), MOST_BLOCKS + 1).astype(int))
        step_s = (self.span[1] - self.span[0]) / len(self.times_s)
        return self.span[0] + firsts * step_s, np.add.reduceat(self.powers_w, firsts[:-1]) / np.diff(firsts)


def weights(windows: Sequence[Span], run: Span) -> list[float]:
    """Each idle window's share in the baseline. Two give the line through their means, so a steady drift cancels."""
    if len(windows) == 1:
        return [1.0]
    first, second, middle = (sum(span) / 2 for span in (*windows, run))
    part = float(np.clip((middle - first) / (second - first), 0, 1)) if second != first else 0.5
    return [1 - part, part]


def uncertainty_w(windows: Sequence[IdleWindow], run: Span) -> float:
    """Half the error that the baseline stays within 95 % of the time. Zero if the readings are too few or all alike."""
    from scipy.optimize import brentq
    from scipy.special import stdtr

    blocks = [window.blocks() for window in windows if len(window.times_s)]
    means_w = np.concatenate([np.empty(0), *(means for _, means in blocks)])
    if len(means_w) < FEWEST_BLOCKS or np.ptp(means_w) <= 1e-9 * np.abs(means_w).max() or run[1] <= run[0]:
        return 0.0
    spans = np.concatenate([np.column_stack((edges[:-1], edges[1:])) for edges, _ in blocks])
    count, block_s = len(spans), float(np.median(np.diff(spans)))
    spans = np.concatenate((spans, [window.span for window in windows], [run]))
    error = np.array([*(-window.weight for window in windows), 1.0])

    memories_s = np.geomspace(block_s, np.ptp(spans), _MEMORIES)
    wander = np.array([_covariance(spans, memory_s) for memory_s in memories_s])
    white = _covariance(spans, 0.0) * block_s
    models = white + _WANDER_OVER_WHITE[:, None, None, None] * wander
    log_likelihood, variance_w2 = _fit(models[..., :count, :count], means_w - means_w.mean())
    belief = _PRIOR[:, None] * np.exp(log_likelihood - log_likelihood.max())
    scale_w = np.sqrt(variance_w2 * (error @ models[..., count:, count:] @ error))

    def excess(limit_w: float) -> float:
        return float(np.average(2 * stdtr(count - 1, limit_w / scale_w) - 1, weights=belief)) - WITHIN_TWO_SIGMA

    return float(brentq(excess, scale_w.min(), 10 * scale_w.max(), rtol=1e-4)) / 2


def _covariance(spans: Floats, memory_s: float) -> Floats:
    """The covariance of the means over these spans, for noise of unit variance with this correlation time.

    With a correlation time of zero the noise is white, with unit density.
    """

    def integrated_twice(lag_s: Floats) -> Floats:
        lag_s = np.abs(lag_s)
        return memory_s * (lag_s + memory_s * np.expm1(-lag_s / memory_s)) if memory_s else lag_s / 2

    start, end = spans[:, :1], spans[:, 1:]
    across = integrated_twice(end - start.T) + integrated_twice(start - end.T)
    along = integrated_twice(start - start.T) + integrated_twice(end - end.T)
    return np.asarray((across - along) / ((end - start) * (end - start).T))


def _fit(covariances: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each model's restricted log-likelihood, which leaves the level and the scale free, and that scale."""
    freedom = len(values) - 1
    sides = np.column_stack((np.ones_like(values), values))
    forms = sides.T @ np.linalg.solve(covariances, np.broadcast_to(sides, (*covariances.shape[:-1], 2)))
    residual = forms[..., 1, 1] - forms[..., 0, 1] ** 2 / forms[..., 0, 0]
    volume = np.linalg.slogdet(covariances)[1] + np.log(forms[..., 0, 0])
    return -(volume + freedom * np.log(residual)) / 2, residual / freedom
