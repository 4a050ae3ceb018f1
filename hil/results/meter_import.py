"""Lines an external meter's log up with a finished run."""

from collections.abc import Iterator
from datetime import datetime, timezone

import numpy as np
from numpy.typing import NDArray

from hil.metering.baseline import Span
from hil.metering.meter_log import MeterLog
from hil.results.meters import METERS, ExternalMeter, hosts
from hil.results.run import Run
from protocol.base.errors import InputError
from protocol.base.textfile import write_text
from protocol.messages.hardware import MeterInfo, Reading

MARGIN_INTERVALS = 3
SEARCH_S = 30.0
MOST_BINS = 2_000
LEAST_CORRELATION = 0.6
LEAST_SHIFT_S = 0.1


def wanted_window(run: Run, offset_s: float) -> Span | None:
    """The run and its idle time on the logger's clock, with as much on each side as `alignment_advice` searches."""
    if (started := run.log.started) is None:
        return None
    start_s, margin_s = started.unix_s + offset_s, SEARCH_S - started.idle_from_s
    return start_s - margin_s, start_s + run.log.bench_end_s + margin_s


def attach(run: Run, log: MeterLog, satellite: int, meter: MeterInfo, offset_s: float, replace: bool) -> None:
    """`offset_s` is how far the logger's clock is ahead of the ground's. Only the run's part of the log is kept."""
    if run.log.started is None or satellite not in run.log.boards:
        last = len(run.plan.satellites) - 1
        raise InputError(f"{run.folder} has no record of satellite {satellite} in flight; its ring is 0 to {last}")
    sharing = next(host for host in hosts(run.log) if satellite in host)
    path = run.folder / METERS / f"satellite-{sharing[0]}.json"
    if path.exists() and not replace:
        raise InputError(f"{path} holds a log of that host already; --replace replaces it")
    times_s, margin_s = _run_times_s(run, log, offset_s), MARGIN_INTERVALS * log.interval_s
    readings = tuple(
        Reading(time_s=time_s, power_w=power_w)
        for time_s, power_w in zip(times_s.tolist(), log.powers_w, strict=True)
        if run.log.started.idle_from_s - margin_s
        <= time_s
        <= run.log.bench_end_s - run.log.started.idle_from_s + margin_s
    )
    if not any(reading.power_w is not None and 0 <= reading.time_s <= run.log.bench_end_s for reading in readings):
        began_s = run.log.started.unix_s
        raise InputError(
            f"the log runs from {_utc(log.span[0] - offset_s)} to {_utc(log.span[1] - offset_s)} and has no "
            f"reading in the run, {_utc(began_s)} to {_utc(began_s + run.log.bench_end_s)}; "
            "check --timezone and --offset"
        )
    path.parent.mkdir(exist_ok=True)
    external = ExternalMeter(satellite=satellite, meter=meter, offset_s=offset_s, readings=readings)
    write_text(path, external.model_dump_json(exclude_none=True))


def describe_meter(log: MeterLog, name: str, covers: str, error_pct: float) -> MeterInfo:
    return MeterInfo(
        name=f"{name} ({log.source})",
        label="measured",
        covers=covers,
        interval_s=log.interval_s,
        resolution_w=log.resolution_w,
        relative_error=error_pct / 100,
        accumulates=log.means,
    )


def alignment_advice(run: Run, log: MeterLog, satellite: int, offset_s: float) -> Iterator[str]:
    """Looks for the shift at which power best follows the host's busy cores. It advises, and never shifts."""
    sharing = next(host for host in hosts(run.log) if satellite in host)
    jobs = [job for n, job in run.log.bench_compressions if n in sharing and job.work]
    if not jobs:
        return
    bin_s = max(log.interval_s, LEAST_SHIFT_S, run.log.bench_end_s / MOST_BINS)
    edges_s = np.arange(-2 * bin_s - 1, run.log.bench_end_s + 3 * bin_s + 1, bin_s)
    busy_s = np.zeros(len(edges_s) - 1)
    for job in jobs:
        busy_s += np.diff(np.clip(edges_s, job.started_s, job.finished_s))
    powers_w = np.array(log.powers_w, dtype=float)
    times_s, powers_w = _run_times_s(run, log, offset_s)[~np.isnan(powers_w)], powers_w[~np.isnan(powers_w)]
    powers_w -= np.median(powers_w)
    means_w = powers_w[1:] if log.means else (powers_w[:-1] + powers_w[1:]) / 2
    spent_j = np.concatenate(([0.0], np.cumsum(means_w * np.diff(times_s))))

    def correlation(shift_s: float) -> float:
        binned_j = np.diff(np.interp(edges_s + shift_s, times_s, spent_j))
        return float(np.corrcoef(busy_s, binned_j)[0, 1]) if np.ptp(binned_j) > 1e-9 else 0.0

    best_s = max(np.arange(-SEARCH_S, SEARCH_S, bin_s / 4).tolist(), key=correlation)
    if correlation(best_s) < LEAST_CORRELATION:
        yield "the log's power does not follow this satellite's work; check --satellite and the logger's clock"
    elif abs(best_s) > max(log.interval_s, LEAST_SHIFT_S) and correlation(best_s) > correlation(0) + 0.1:
        yield (
            f"power follows the work best (correlation {correlation(best_s):.2f}, against {correlation(0):.2f} now) "
            f"with --offset {offset_s + best_s:.2f} --replace; the logger's clock may be off"
        )


def _run_times_s(run: Run, log: MeterLog, offset_s: float) -> NDArray[np.float64]:
    start_s = offset_s + (run.log.started.unix_s if run.log.started else 0.0)
    return np.subtract(log.times_s, start_s, dtype=float)


def _utc(unix_s: float) -> str:
    return f"{datetime.fromtimestamp(unix_s, timezone.utc):%Y-%m-%d %H:%M:%S} UTC"
