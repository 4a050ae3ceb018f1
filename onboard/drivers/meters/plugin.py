"""A meter of the user's own: a class that is made with no arguments, and has `read_w()`."""

import math
from numbers import Real

from pydantic import Field, ValidationError

from onboard.drivers.meters.meter import Gauge
from protocol.base import plugins
from protocol.base.record import Record, first_problem
from protocol.messages.hardware import MeterInfo

READ_LIMIT_S = 2.0  # The agent waits for a first reading, and must not seem dead meanwhile.


class _Traits(Record):
    """The attributes in which a plug-in's class describes its meter."""

    covers: str
    interval_s: float = Field(gt=0)
    error_pct: float = Field(ge=0)
    resolution_w: float = Field(default=0.0, ge=0)


class PluginMeter(Gauge):
    def __init__(self, name: str) -> None:
        self._name, self._meter = name, plugins.call(name, plugins.find("meter", name), plugins.TIME_LIMIT_S)
        stated = {key: getattr(self._meter, key) for key in _Traits.model_fields if hasattr(self._meter, key)}
        try:
            traits = _Traits.model_validate(stated)
        except ValidationError as error:
            raise plugins.PluginError(
                f"the plug-in {name} does not describe its meter: {first_problem(error)}"
            ) from None
        self.info = MeterInfo(
            name=name,
            label="measured",
            relative_error=traits.error_pct / 100,
            **traits.model_dump(exclude={"error_pct"}),
        )

    def _read_w(self) -> float | None:
        power_w = plugins.call(self._name, lambda: self._meter.read_w(), READ_LIMIT_S)
        if power_w is None:
            return None
        if isinstance(power_w, bool) or not isinstance(power_w, Real) or not math.isfinite(power_w):
            raise plugins.PluginError(
                f"the plug-in {self._name} must return watts or None, and returned {power_w!r:.80}"
            )
        return float(power_w)
