"""The candidate models.

Each is a sum of up to two non-negative columns with non-negative weights, and the columns depend on at most one shape
parameter. That keeps every prediction within the data's range positive, and lets the shape be searched globally.

For power, with f_top the highest clock in the data, `paper` is dynamic_w (f / f_top)^3. `static_cubic`, `static_square`
and `static_exponent` add static_w, with an exponent of 3, of 2, or from 0.1 to 12. A static term lets nearly any
exponent fit, so a small error for `static_cubic` is no evidence for a cube.

For compression, `paper` is exp(epsilon rho) - exp(epsilon). `scaled` gives that a scale and an offset, and may follow a
cost that falls. `constant` has one cost at every ratio. For both, `table` draws straight lines between the points.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil.fitting.results import Quantity

Floats = NDArray[np.float64]

_LARGEST_EXPONENT = 300.0  # exp() of this, squared, is still a float.


@dataclass(frozen=True)
class Model:
    """`columns(x, shape)` has a column for each name in `weights`; with no names, its one column is the prediction.

    `published(shape)` maps the weights to the parameters of `formula`, where those differ.
    """

    formula: str
    columns: Callable[[Floats, float], Floats]
    weights: tuple[str, ...] = ()
    shape: str | None = None
    shapes: tuple[float, ...] = (0.0,)
    published: Callable[[float], Floats] | None = None

    @property
    def size(self) -> int:
        return len(self.weights) + (self.shape is not None)


def models_for(quantity: Quantity, x: Floats) -> dict[str, Model]:
    return compression_models(x.min(), x.max()) if quantity == "compression" else power_models(x.max())


def power_models(top_hz: float) -> dict[str, Model]:
    """`dynamic_w` is the part that depends on the clock, at the highest frequency in the data."""
    share = f"(f / {top_hz / 1e6:g} MHz)"

    def with_static(frequency_hz: Floats, exponent: float) -> Floats:
        return np.column_stack([np.ones_like(frequency_hz), (frequency_hz / top_hz) ** exponent])

    both = ("static_w", "dynamic_w")
    return {
        "paper": Model(f"dynamic_w {share}^3", lambda x, _: with_static(x, 3)[:, 1:], ("dynamic_w",)),
        "static_cubic": Model(f"static_w + dynamic_w {share}^3", lambda x, _: with_static(x, 3), both),
        "static_square": Model(f"static_w + dynamic_w {share}^2", lambda x, _: with_static(x, 2), both),
        "static_exponent": Model(
            f"static_w + dynamic_w {share}^exponent", with_static, both, "exponent", tuple(np.geomspace(0.1, 12, 24))
        ),
    }


def compression_models(lowest_ratio: float, highest_ratio: float) -> dict[str, Model]:
    span = highest_ratio - lowest_ratio
    largest = _LARGEST_EXPONENT / highest_ratio

    def paper(ratio: Floats, epsilon: float) -> Floats:
        return (math.exp(epsilon) * np.expm1(epsilon * (ratio - 1)))[:, None]

    # The scaled model is fitted by its costs at the two ends, as scale and offset diverge when epsilon nears zero.
    def between_ends(ratio: Floats, epsilon: float) -> Floats:
        rise = np.expm1(_off_zero(epsilon) * (ratio - lowest_ratio)) / math.expm1(_off_zero(epsilon) * span)
        return np.column_stack([1 - rise, rise])

    def scale_and_offset(epsilon: float) -> Floats:
        epsilon = _off_zero(epsilon)
        scale = np.array([-1.0, 1.0]) / (math.exp(epsilon * lowest_ratio) * math.expm1(epsilon * span))
        return np.array([scale, [1.0, 0.0] - scale * paper(np.array([lowest_ratio]), epsilon)[0]])

    # A negative epsilon describes a cost that levels off, or falls, as the ratio rises.
    falling = -np.geomspace(20 / (highest_ratio - 1), 0.05 / (highest_ratio - 1), 10)
    rising = np.geomspace(0.05 / highest_ratio, min(40 / span, largest), 16)
    formula = "exp(epsilon ratio) - exp(epsilon)"
    return {
        "paper": Model(formula, paper, shape="epsilon", shapes=tuple(np.geomspace(1e-9, largest, 40))),
        "scaled": Model(
            f"scale ({formula}) + offset",
            between_ends,
            ("scale", "offset"),
            "epsilon",
            (*falling, *rising),
            scale_and_offset,
        ),
        "constant": Model("cycles_per_bit", lambda x, _: np.ones((len(x), 1)), ("cycles_per_bit",)),
    }


def _off_zero(epsilon: float) -> float:
    return math.copysign(max(abs(epsilon), 1e-9), epsilon)
