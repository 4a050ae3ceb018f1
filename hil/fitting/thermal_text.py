"""A thermal fit in plain words, with the scenario table that holds it."""

import textwrap
from collections.abc import Iterator

from hil.fitting.text import WIDTH
from hil.fitting.thermal import TemperatureCurve, ThermalFit

MARKED_JUMP = 1.3


def describe_thermal(fit: ThermalFit) -> Iterator[str]:
    if not (fit.model and fit.errors and fit.fitted):
        yield textwrap.fill(f"The trace of {fit.duration_s:.0f} s gives no thermal model: {fit.reason}.", WIDTH)
        return
    model, errors, readings = fit.model, fit.errors, f"{fit.duration_s:.0f} s of {fit.label} readings"
    yield f"A first-order model follows {readings} within {describe_miss(fit.fitted)}."
    yield "For a scenario, with one standard error beside each value:"
    yield ""
    yield "[thermal]"
    yield f"resistance_k_per_w = {model.resistance_k_per_w:.3g}  # +/- {errors.resistance_k_per_w:.2g}"
    yield f"time_constant_s = {float(f'{model.time_constant_s:.3g}'):g}  # +/- {errors.time_constant_s:.2g}"
    yield f"sink_c = {model.sink_c:.1f}  # +/- {errors.sink_c:.2g}"
    yield ""
    yield "These hold for the cooling that the board had during the trace, and for all the power that its meter reads."
    if (slow_s := fit.slow_time_constant_s) and slow_s > MARKED_JUMP * model.time_constant_s:
        yield f"The chip also jumps with its load. The rest of its heating has a time constant of {slow_s:.0f} s."


def describe_miss(prediction: TemperatureCurve) -> str:
    return f"{prediction.rms_k:.2f} K rms ({prediction.worst_k:.1f} K at worst)"
