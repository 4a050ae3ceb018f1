"""`smec fit`: judges the paper's models against anybody's measurements."""

from dataclasses import asdict
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.output import console
from hil.output.console import DecimalOption, JsonOption
from hil.tables.parse_numbers import chosen_mark
from protocol.base.errors import InputError

if TYPE_CHECKING:
    from hil.fitting.series import Selection, Series

commands = typer.Typer(
    no_args_is_help=True, rich_markup_mode=None, help="Test the paper's cost laws on a table of measurements."
)


class DataOrigin(str, Enum):
    measured = "measured"
    estimated = "estimated"
    simulated = "simulated"
    modelled = "modelled"


TableArgument = Annotated[Path, typer.Argument(metavar="TABLE.csv", help="A table with a header line.")]
WhereOption = Annotated[
    list[str] | None,
    typer.Option("--where", metavar="TEST", help="Keep rows that pass, as in codec=xz or 'freq_mhz>=600'. Repeatable."),
]
GroupOption = Annotated[
    list[str] | None,
    typer.Option("--group-by", metavar="COLUMN", help="Fit each value of this column separately. Repeatable."),
]
PoolOption = Annotated[bool, typer.Option("--pool", help="Fit rows of different boards or workloads as one series.")]
LabelOption = Annotated[
    DataOrigin | None,
    typer.Option(
        metavar="measured|estimated|simulated|modelled",
        help="Where the numbers came from. Default: the table's label column, or else measured.",
    ),
]
PlotOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Plot the fit as .png, .pdf or .svg, in one file for each group.")
]
_COLUMN = "COLUMN[:UNIT]"


@commands.command()
def power(
    table: TableArgument,
    frequency: Annotated[
        str | None, typer.Option(metavar=_COLUMN, help="The column of clock frequencies. Default: freq_mhz.")
    ] = None,
    power: Annotated[str | None, typer.Option(metavar=_COLUMN, help="The column of power. Default: power_w.")] = None,
    idle: Annotated[
        str | None, typer.Option(metavar="WATTS|COLUMN", help="Measured idle power. Default: idle_w, if it is there.")
    ] = None,
    where: WhereOption = None,
    group_by: GroupOption = None,
    pool: PoolOption = False,
    label: LabelOption = None,
    decimal: DecimalOption = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test whether power rises as the cube of the clock frequency.

    Example: smec fit power sweep.csv --where busy_cores=4 --group-by board --idle 2.7
    """
    from hil.fitting.series import power_series

    selection = _selection(where, group_by, pool, label, decimal, plot)
    _show(*power_series(table, selection, frequency, power, idle), bool(group_by), plot, as_json)


@commands.command()
def compression(
    table: TableArgument,
    ratio: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of ratios. Default: ratio.")] = None,
    cycles: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column of cycles for each raw bit. Default: cycles_per_bit."),
    ] = None,
    where: WhereOption = None,
    group_by: GroupOption = None,
    pool: PoolOption = False,
    label: LabelOption = None,
    decimal: DecimalOption = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Test whether compressing a bit takes exp(eps ratio) - exp(eps) cycles.

    Example: smec fit compression levels.csv --where codec=xz --group-by board --plot xz.png
    """
    from hil.fitting.series import compression_series

    selection = _selection(where, group_by, pool, label, decimal, plot)
    _show(*compression_series(table, selection, ratio, cycles), bool(group_by), plot, as_json)


@commands.command()
def thermal(
    table: TableArgument,
    time: Annotated[str | None, typer.Option(metavar=_COLUMN, help="The column of times. Default: time_s.")] = None,
    power: Annotated[str | None, typer.Option(metavar=_COLUMN, help="The column of power. Default: power_w.")] = None,
    temperature: Annotated[
        str | None, typer.Option(metavar=_COLUMN, help="The column of the chip's temperature. Default: temperature_c.")
    ] = None,
    current: Annotated[
        str | None, typer.Option(metavar=_COLUMN, help="A column of current, to use with --volts in place of power.")
    ] = None,
    volts: Annotated[float | None, typer.Option(metavar="V", help="The supply's voltage, for --current.")] = None,
    predict: Annotated[
        list[Path] | None,
        typer.Option(metavar="OTHER.csv", help="Test the model on another trace with the same columns. Repeatable."),
    ] = None,
    where: WhereOption = None,
    label: LabelOption = None,
    decimal: DecimalOption = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Plot the fit as .png, .pdf or .svg.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a scenario's [thermal] table to a trace of one board's power and temperature.

    The trace needs a change of load, and five time constants after it: about 20 minutes on a Raspberry Pi 4.

    Example: smec fit thermal stress.csv --predict other-day.csv --plot heat.png
    """
    from hil.fitting.thermal import fit_thermal, has_enough_readings, predict_temperature
    from hil.fitting.thermal_table import TraceColumns, read_trace
    from hil.fitting.thermal_text import describe_miss, describe_thermal

    selection = _selection(where, None, False, label, decimal, plot)
    columns = TraceColumns(time, power, temperature, current, volts)
    tables = {path: read_trace(path, columns, selection) for path in (table, *(predict or ()))}
    for notice in (notice for *_, notices in tables.values() for notice in notices):
        console.warn(notice)
    fit = fit_thermal(*tables[table][:2])
    if not (fit.model and fit.fitted):
        raise InputError(f"{table}: this trace of {fit.duration_s:.0f} s gives no thermal model: {fit.reason}")
    predictions = {}
    for path in predict or ():
        if not has_enough_readings(tables[path][0]):
            raise InputError(f"{path}: too few readings of power and temperature over the same time")
        predictions[str(path)] = predict_temperature(fit.model, tables[path][0])
    if plot:
        from hil.fitting.figures import thermal_figure

        curves = {f"Fitted to {table.name}": (fit.fitted, fit.label)}
        curves |= {f"Predicted for {name}": (each, tables[Path(name)][1]) for name, each in predictions.items()}
        thermal_figure(curves).savefig(plot)
        console.notice(f"wrote {plot}")
    if as_json:
        misses = [{"table": name, "rms_k": it.rms_k, "worst_k": it.worst_k} for name, it in predictions.items()]
        console.print_json(fit.as_json() | {"predictions": misses})
        return
    print("\n".join(describe_thermal(fit)))
    for name, prediction in predictions.items():
        print(f"From its power and first temperature, {name} is predicted within {describe_miss(prediction)}.")


def _selection(
    where: list[str] | None,
    group_by: list[str] | None,
    pool: bool,
    label: DataOrigin | None,
    decimal: str | None,
    plot: Path | None,
) -> "Selection":
    from hil.fitting.series import Selection

    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {plot}: the name must end in .png, .pdf or .svg")
    if plot and not plot.parent.is_dir():
        raise InputError(f"--plot {plot}: there is no folder {plot.parent}")
    return Selection(where or [], group_by or [], pool, label.value if label else None, chosen_mark(decimal))


def _show(found: "list[Series]", notices: list[str], grouped: bool, plot: Path | None, as_json: bool) -> None:
    from hil.fitting.summary import tally
    from hil.fitting.text import describe, overview
    from hil.fitting.verdict import THRESHOLDS

    for notice in notices:
        console.warn(notice)
    if plot:
        _plot(found, plot, grouped)
    if not as_json:
        details = [describe(series.fit, series.title) for series in found]
        print("\n\n".join([overview({series.title: series.fit for series in found}), *details]))
        return
    groups = [{"group": series.group, **series.fit.as_json()} for series in found]
    result = (
        {"groups": groups, "tally": asdict(tally([series.fit for series in found]))}
        if grouped
        else found[0].fit.as_json()
    )
    console.print_json({**result, "thresholds": THRESHOLDS})


def _plot(found: "list[Series]", plot: Path, grouped: bool) -> None:
    from hil.fitting import PowerFit
    from hil.fitting.figures import compression_figure, power_figure

    for number, series in enumerate(found, 1):
        fit, path = series.fit, plot.with_stem(f"{plot.stem}-{number}") if grouped else plot
        figure = power_figure(fit, series.title) if isinstance(fit, PowerFit) else compression_figure(fit, series.title)
        figure.savefig(path)
        console.notice(f"wrote {path}")


def register(app: typer.Typer) -> None:
    app.add_typer(commands, name="fit")
