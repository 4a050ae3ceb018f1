"""What a screening step costs, and which strips a model expects it to keep.

A worker that is given x bits at the ratio rho spends x (s + k C(rho, eps)) cycles and sends k x / rho bits, where s is
the step's cycles for each bit and k the fraction that it keeps, at least 0.001. The problem stays convex. Predictions
spread the kept strips evenly, and a simulation draws each verdict by chance.
"""

import math

from pydantic import Field

from protocol.base.record import PluginName, Record

LEAST_KEPT = 1e-3  # A plan for a step that keeps nothing is made for this fraction.
NOTICE_BITS = 8  # What goes down in place of a discarded strip.
_GOLDEN = (math.sqrt(5) - 1) / 2


class ScreeningCost(Record):
    """On one core at the top clock, for each raw bit. It kept the fraction `kept` of the rows in so many `strips`."""

    step: PluginName
    digest: str
    kept: float = Field(ge=0, le=1)
    strips: int = Field(ge=1)
    seconds_per_bit: float = Field(gt=0)
    cycles_per_bit: float | None = Field(default=None, ge=0)


def is_expected_kept(strip: int, kept: float) -> bool:
    """Spreads the kept strips evenly over a task, and over every satellite's turn in it."""
    return (strip * _GOLDEN + 0.5) % 1 < kept
