"""Reports whether a board's external meter started, and whether it followed a step in the board's load."""

from collections.abc import Iterator

from hil.bench.external_meters import LiveMeter
from hil.doctor.finding import Finding, subject_of
from hil.output.wording import word


def check_external_meter(meter: LiveMeter) -> Iterator[Finding]:
    subject, check = subject_of(meter.board), "external meter"
    for notice in meter.warnings:
        if notice.code == "meter-stopped":
            fix = "run its command by hand" if meter.settings.command else "check its resource, cable and queries"
            yield Finding(subject, check, "failed", word(notice), fix)
        else:
            text, fix = "it did not follow a step in this board's load", "check that it feeds this board alone"
            yield Finding(subject, check, "warning", text, f"{fix}, or give its lag_s")
    if not meter.warnings:
        how = "as a step in load showed" if meter.settings.lag_s is None else "as the testbed file says"
        text = f"it gives a reading every {meter.interval_s:.2g} s, and lags by {meter.lag_s:.2f} s, {how}"
        yield Finding(subject, check, "ok", text)
