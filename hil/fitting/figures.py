"""Plots of a fit: the data and each model above, and below how well each predicts points that it has not seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from hil.fitting import phrases
from hil.fitting.results import Fit, PowerFit
from hil.fitting.thermal import TemperatureCurve
from hil.fitting.verdict import MEAN_ERROR_PCT
from hil.output import plotting
from protocol.base.record import Label

_Y_LABELS = {"power": "Power (W)", "power above idle": "Power above idle (W)", "compression": "Cycles for each raw bit"}
_STYLES = {
    "paper": 0,
    "scaled": 1,
    "static_cubic": 1,
    "constant": 2,
    "static_exponent": 2,
    "table": 3,
    "static_square": 4,
}


def power_figure(fit: PowerFit, title: str = "") -> Figure:
    """The whole board, and beside it the power above idle where that was given."""
    return _figure([fit, fit.above_idle] if fit.above_idle.x else [fit], title)


def compression_figure(fit: Fit, title: str = "") -> Figure:
    return _figure([fit], title)


def thermal_figure(curves: Mapping[str, tuple[TemperatureCurve, Label]]) -> Figure:
    """A panel for each trace, by its title. The label is that of its readings."""
    drawn: tuple[Figure, Any] = plotting.new_figure(len(curves), 1, (6.4, 0.6 + 2.2 * len(curves)), squeeze=False)
    figure, grid = drawn
    for axes, (title, (curve, label)) in zip(grid[:, 0], curves.items(), strict=True):
        axes.plot(curve.time_s / 60, curve.observed_c, color="#999999", linewidth=0.7, label=label)
        style = {**plotting.series_style(0), "marker": ""}
        axes.plot(curve.time_s / 60, curve.predicted_c, **style, label=f"modelled: {curve.rms_k:.2f} K rms")
        axes.set_title(title, fontsize="medium", parse_math=False)
        axes.set(xlabel="Time (min)", ylabel="Temperature (°C)")
        axes.legend(fontsize="small")
    return figure


def _figure(fits: list[Fit], title: str) -> Figure:
    drawn: tuple[Figure, Any] = plotting.new_figure(
        2, len(fits), (1.2 + 4.4 * len(fits), 5.2), sharex="col", squeeze=False, height_ratios=(2, 1)
    )
    figure, axes = drawn
    for column, fit in enumerate(fits):
        _draw(fit, axes[0, column], axes[1, column])
    if title:
        figure.suptitle(title, fontsize="medium", wrap=True)
    return figure


def _draw(fit: Fit, curves: Axes, residuals: Axes) -> None:
    unit, x_label = (1.0, "Compression ratio") if fit.quantity == "compression" else (1e6, "Clock frequency (MHz)")
    x = np.array(fit.x) / unit
    curves.plot(x, fit.y, "o", color="black", label=fit.label, zorder=3)
    residuals.axhspan(1 - MEAN_ERROR_PCT / 100, 1 + MEAN_ERROR_PCT / 100, color="#EEEEEE", zorder=0)
    for name, model in fit.models.items():
        style = plotting.series_style(_STYLES[name])
        label = f"{name}: {phrases.model_error(model)} held out{', best' if name == fit.best else ''}"
        curves.plot(np.array(fit.curve_x) / unit, model.curve, **{**style, "marker": ""}, label=label)
        # On the fitted points, interpolation is exact whatever the data, and a freer model always looks better.
        residuals.plot(np.array(fit.levels) / unit, model.held_out_quotients, **{**style, "linestyle": ""})
    curves.set_title(
        f"The paper's model{', in a simulation' if fit.label == 'simulated' else ''}:\n{fit.verdict.headline}"
    )
    curves.set_ylabel(_Y_LABELS[fit.quantity])
    curves.set_ylim(0, 1.6 * max(fit.y, default=1))  # Room for the legend; a model far off leaves the frame.
    curves.legend(loc="upper left", fontsize=plotting.note_size())
    residuals.set_xlabel(x_label)
    # On a linear axis, a model that is ten times too low would look nearly right beside one ten times too high.
    residuals.set_yscale("log")
    residuals.yaxis.set_major_locator(LogLocator(subs=_tick_digits(*residuals.get_ylim())))
    residuals.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    residuals.yaxis.set_minor_locator(NullLocator())
    residuals.set_ylabel("Held out / data")


def _tick_digits(low: float, high: float) -> tuple[float, ...]:
    if high < 3 * low:
        return (1, 1.1, 1.25, 1.5, 2, 4, 5, 6, 7, 8, 9)
    return (1, 2, 5) if high < 100 * low else (1,)
