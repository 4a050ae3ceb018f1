"""`smec import-meter`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from hil.output import console
from hil.output.console import DecimalOption, JsonOption
from hil.tables.parse_numbers import chosen_mark
from protocol.base.errors import InputError

if TYPE_CHECKING:
    from hil.tables.timestamps import DateOrder

LONGEST_OFFSET_S = 1e10


def register(app: typer.Typer) -> None:
    app.command(epilog="Example: smec import-meter runs/first usb-meter.csv --satellite 0")(import_meter)


def _column(what: str) -> Any:
    return typer.Option(metavar="COLUMN", help=f"The column of {what}.")


def import_meter(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A finished run.")],
    log_file: Annotated[Path, typer.Argument(metavar="LOG", help="A table, JSON lines, or tegrastats output.")],
    satellite: Annotated[int, typer.Option(metavar="N", help="The satellite whose board the meter measured.")],
    offset: Annotated[
        float, typer.Option(metavar="SECONDS", help="How far the logger's clock is ahead of this machine's.")
    ] = 0.0,
    covers: Annotated[str | None, typer.Option(help="What the meter covers, in words, for the report.")] = None,
    error_pct: Annotated[float, typer.Option(metavar="PERCENT", help="The meter's gain error, one sigma.")] = 2.0,
    means: Annotated[bool, typer.Option("--means", help="Each row is the mean since the row before.")] = False,
    replace: Annotated[bool, typer.Option("--replace", help="Replace a log imported before.")] = False,
    time: Annotated[str | None, _column("time")] = None,
    power: Annotated[str | None, _column("power")] = None,
    current: Annotated[str | None, _column("current")] = None,
    voltage: Annotated[str | None, _column("voltage, or a number of volts")] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="TEST", help="Keep the rows that pass, such as channel=1. Repeatable.")
    ] = None,
    recording: Annotated[
        str | None, typer.Option(metavar="N", help="Which of the file's recordings to read: a number, or all.")
    ] = None,
    hold: Annotated[
        bool | None, typer.Option("--hold/--no-hold", help="Say whether the log has a row only when the power changes.")
    ] = None,
    negate: Annotated[bool, typer.Option("--negate", help="The log writes drawn power as negative.")] = False,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="When the log began, if its times count from zero.")
    ] = None,
    interval: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="The time between rows, if the log has no times.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The logger's time zone, such as UTC or Europe/Madrid.")
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(metavar="dmy|mdy|ymd", help="The order of the dates, if the log leaves doubt.")
    ] = None,
    decimal: DecimalOption = None,
    as_json: JsonOption = False,
) -> None:
    """Add a power meter's log to a finished run.

    The log is lined up by the wall clock, and its energy replaces that satellite's in the results.
    """
    from hil.commands.run import announce
    from hil.metering.meter_log import read_meter_log
    from hil.report.publish import publish
    from hil.results import meter_import
    from hil.results.run import Run

    if not abs(offset) <= LONGEST_OFFSET_S:
        raise InputError(f"--offset must be a number of seconds within {LONGEST_OFFSET_S:g} of zero, not {offset:g}")
    if not 0 <= error_pct <= 100:
        raise InputError(f"--error-pct must be between 0 and 100, not {error_pct:g}")
    if date_order not in (None, "dmy", "mdy", "ymd"):
        raise InputError(f"--date-order {date_order}: the order is dmy, mdy or ymd")
    run = Run(folder)
    log = read_meter_log(
        log_file,
        time=time,
        power=power,
        current=current,
        voltage=voltage,
        start=start,
        interval_s=interval,
        timezone=timezone,
        date_order=cast("DateOrder | None", date_order),
        decimal=chosen_mark(decimal),
        where=where or (),
        recording=recording,
        means=means,
        hold=hold,
        negate=negate,
        window=meter_import.wanted_window(run, offset),
    )
    meter = meter_import.describe_meter(log, log_file.name, covers or "what its user wired it to", error_pct)
    meter_import.attach(run, log, satellite, meter, offset, replace)
    for notice in log.notices:
        console.notice(notice)
    run = Run(folder)
    publish(run)
    announce(run, as_json)
    for advice in meter_import.alignment_advice(run, log, satellite, offset):
        console.warn(advice)
