"""Says whether data have the shape of the paper's law, which a small error of prediction does not show.

From 1200 to 1500 MHz, a cube predicts a square within 10 %. So a freer model is fitted, which has the law as a special
case, and the interval of its extra parameter is set against the law's value.

For power the exponent is left free, beside a static term. The cube is rejected if the 95 % interval lies wholly outside
2.9 to 3.1. It is confirmed if the interval lies inside that, or holds 3 and lies inside 2.5 to 3.5.

For compression, the epsilon that the curve's bend implies is set against the epsilon that its height implies, with
margins of 10 % and 50 % in place of those above. That law is also rejected if the cost, on a log scale, rises over 10 %
more or less steeply than the fitted law, by the whole interval.
"""

import math

import numpy as np
from scipy import special

from hil.fitting.models import Floats, models_for
from hil.fitting.regression import estimates, solve
from hil.fitting.results import CONFIDENCE, Estimate, Quantity, Shape, ShapeOutcome

CUBE = 3.0
# Each pair is a tolerance and a margin, as shares of the law's value. A difference within the tolerance rejects
# nothing, however precise the data are. To confirm the law, the whole interval must lie within the margin.
EXPONENT_LIMITS = (0.1 / CUBE, 0.5 / CUBE)  # Nearer to a cube than to a square or a fourth power.
COST_LIMITS = (0.1, 0.5)  # Nearer to the law than to a straight line or a constant.


def judge_shape(quantity: Quantity, x: Floats, y: Floats) -> Shape:
    """`x` and `y` are at least four distinct levels."""
    return _cost_shape(x, y) if quantity == "compression" else _power_shape(x, y)


def _power_shape(x: Floats, y: Floats) -> Shape:
    """A static term is allowed, so this asks about the part of the power that depends on the clock."""
    found = estimates(solve(models_for("power", x)["static_exponent"], x, y), x, y)["exponent"]
    return Shape(outcome=_compare(found, CUBE, *EXPONENT_LIMITS), parameter="exponent", found=found, expected=CUBE)


def _cost_shape(x: Floats, y: Floats) -> Shape:
    """The law's one parameter sets the curve's height, and with it how steeply the curve rises and how it bends."""
    models = models_for("compression", x)
    law = solve(models["paper"], x, y)
    steepness = _slope(np.log(law(x)), np.log(y))
    if _compare(steepness, 1.0, *COST_LIMITS) == "rejected":
        return Shape(outcome="rejected", parameter="steepness", found=steepness, expected=1.0)
    found = estimates(solve(models["scaled"], x, y), x, y)["epsilon"]
    return Shape(outcome=_compare(found, law.shape, *COST_LIMITS), parameter="epsilon", found=found, expected=law.shape)


def _slope(x: Floats, y: Floats) -> Estimate:
    x, y, freedom = x - x.mean(), y - y.mean(), len(x) - 2
    slope = float(x @ y / (x @ x))
    reach = math.sqrt(special.fdtri(1, freedom, CONFIDENCE) * np.sum((y - slope * x) ** 2) / freedom / (x @ x))
    return Estimate(value=slope, low=slope - reach, high=slope + reach)


def _compare(found: Estimate, expected: float, tolerance: float, margin: float) -> ShapeOutcome:
    low = -math.inf if found.low is None else found.low / expected - 1
    high = math.inf if found.high is None else found.high / expected - 1
    if high < -tolerance or low > tolerance:
        return "rejected"
    farthest = max(-low, high)
    return "confirmed" if farthest <= tolerance or (low <= 0 <= high and farthest <= margin) else "undecided"
