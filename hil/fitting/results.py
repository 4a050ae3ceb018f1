"""What a fit found. Every record survives a round trip through JSON."""

from typing import Any, Literal

from protocol.base.record import Label, Record

CONFIDENCE = 0.95

Outcome = Literal["holds", "holds between", "does not hold", "not assessed"]
PredictionOutcome = Literal["within limits", "within limits in part", "outside limits", "not assessed"]
ShapeOutcome = Literal["confirmed", "rejected", "undecided"]
Obstacle = Literal["modelled data", "no idle power", "too few points", "narrow range", "scatter", "shape undecided"]
Quantity = Literal["power", "power above idle", "compression"]


class Estimate(Record):
    """A parameter and its confidence interval. An end is None where the data do not bound it."""

    value: float
    low: float | None
    high: float | None


class ModelFit(Record):
    """Errors are relative to the data. `residuals_pct` has one for each point, positive where the model is too high.

    `curve` is the model at the fit's `curve_x`. `held_out_quotients` are its predictions over the data at the fit's
    `levels`, each made without that level. `held_out_factor` is the geometric mean of the factors by which those
    miss, high or low. Unlike a percentage, it stays readable when a model is far off.
    """

    formula: str
    parameters: dict[str, Estimate]
    mape_pct: float
    held_out_mape_pct: float
    held_out_factor: float = 1.0
    held_out_quotients: tuple[float, ...] = ()
    residuals_pct: tuple[float, ...]
    curve: tuple[float, ...]

    def as_json(self) -> dict[str, Any]:
        return {
            **{name: estimate.value for name, estimate in self.parameters.items()},
            "intervals": {name: [estimate.low, estimate.high] for name, estimate in self.parameters.items()},
            **self.model_dump(mode="json", exclude={"parameters", "curve"}),
        }


class Shape(Record):
    """Whether the data have the law's shape. A freer model's `parameter` was `found`, where the law has `expected`."""

    outcome: ShapeOutcome = "undecided"
    parameter: Literal["exponent", "steepness", "epsilon"] | None = None
    found: Estimate | None = None
    expected: float | None = None


class Verdict(Record):
    """A verdict on the paper's model, which holds if its `prediction` is within limits and its `shape` is confirmed.

    `between` is the range in which it holds, and `predicts_between` the range in which it is within the limits.
    `could_hold` says whether data that obeyed the law exactly, at the same clocks or ratios, would get "holds".
    `obstacle` is why it was not assessed. `headline` is the outcome with its range, and `text` adds the reason.
    """

    outcome: Outcome
    between: tuple[float, float] | None = None
    prediction: PredictionOutcome = "not assessed"
    predicts_between: tuple[float, float] | None = None
    shape: Shape = Shape()
    could_hold: bool = False
    obstacle: Obstacle | None = None
    headline: str
    text: str

    @property
    def could_only_fail(self) -> bool:
        return self.outcome == "does not hold" and not self.could_hold


class Fit(Record):
    """`x` and `y` are the fitted points: hertz and watts, or ratios and cycles for each raw bit.

    `levels` are the distinct values of `x`, with near repeats merged.
    `models` lacks those with too few points for their parameters. `best` has the least held-out error.
    """

    quantity: Quantity
    label: Label
    x: tuple[float, ...]
    y: tuple[float, ...]
    curve_x: tuple[float, ...]
    models: dict[str, ModelFit]
    best: str | None
    verdict: Verdict
    notices: tuple[str, ...] = ()
    levels: tuple[float, ...] = ()

    def as_json(self) -> dict[str, Any]:
        """The shape that `smec fit` prints, with each parameter a key of its model."""
        x_name, y_name = ("ratio", "cycles_per_bit") if self.quantity == "compression" else ("frequency_hz", "power_w")
        return {
            "label": self.label,
            "models": {name: model.as_json() for name, model in self.models.items()},
            "best": self.best,
            "verdict": self.verdict.model_dump(mode="json"),
            "points": {x_name: list(self.x), y_name: list(self.y)},
            "levels": list(self.levels),
            "notices": list(self.notices),
        }


class PowerFit(Fit):
    """The fit to all the power that the meter covers, and in `above_idle` to what is left after idle power."""

    above_idle: Fit

    def as_json(self) -> dict[str, Any]:
        return {**super().as_json(), "above_idle": self.above_idle.as_json()}
