"""Calibrates heat: a board idles, works on every core at its top clock, and cools, while both sensors are read.

The board's own throttling does no harm here, since the model is fitted to the power that was really drawn.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

from ground.costs.profile import BoardProfile, FittedThermal
from ground.costs.samples import HeatSample
from ground.station.staging import stage
from hil.bench.ring import Ring
from hil.calibration.targets import Target
from hil.calibration.trials import Session, run_lanes
from hil.fitting.thermal import ThermalFit, Trace, fit_thermal
from hil.output.observer import Observer
from protocol.base.notices import info, warning
from protocol.messages.hardware import Reading

SHARES = {"idle": 0.05, "loaded": 0.45, "cooling": 0.5}  # Of the time.
LONGEST_TRIAL_S = 20.0


def schedule(duration_s: float) -> list[tuple[bool, float]]:
    """Whether the cores work in each trial, and its seconds."""
    trials = []
    for phase, share in SHARES.items():
        count = math.ceil(share * duration_s / LONGEST_TRIAL_S)
        trials += [(phase == "loaded", share * duration_s / count)] * count
    return trials


def record_heat(
    ring: Ring, targets: Sequence[Target], tiles: Sequence[str], duration_s: float, observer: Observer
) -> Mapping[int, tuple[HeatSample, ...]]:
    """Each metered target's trace, by its index. All boards are heated at once, since each has its own meter."""
    uplink, sessions, readings = ring.uplink, {}, {}
    for place, target in enumerate(targets):
        agent = target.agents[0]
        board = ring.descriptions[agent].board
        if board.is_paced or board.meter is None:
            observer.notice(warning("heat-unmetered", board=target.name))
            continue
        stage(uplink, agent, ring.store, tiles)
        sessions[agent], readings[place] = Session(uplink, agent, board, target.request, tiles), list[Reading]()
    if sessions:
        observer.notice(info("heating", boards=[targets[place].name for place in readings], minutes=duration_s / 60))
    pairs = zip(sessions.values(), readings.values(), strict=True)
    lanes = [session.heat(schedule(duration_s), kept.extend) for session, kept in pairs]
    run_lanes(uplink, sessions, lanes)
    return {place: by_second(kept) for place, kept in readings.items()}


def by_second(readings: Iterable[Reading]) -> tuple[HeatSample, ...]:
    seconds: defaultdict[int, list[Reading]] = defaultdict(list)
    for reading in readings:
        seconds[math.floor(reading.time_s)].append(reading)
    first = min(seconds, default=0)
    return tuple(
        HeatSample(
            time_s=second - first,
            power_w=_mean(reading.power_w for reading in within),
            temperature_c=_mean(reading.temperature_c for reading in within),
        )
        for second, within in sorted(seconds.items())
    )


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return round(fmean(known), 4) if known else None


def fit_heat(board: BoardProfile) -> ThermalFit | None:
    """None for a board whose heating was not recorded."""
    if not (samples := board.heat_samples):
        return None
    trace = Trace.of([s.time_s for s in samples], [s.power_w for s in samples], [s.temperature_c for s in samples])
    return fit_thermal(trace, board.power_label)


def with_heat(board: BoardProfile, samples: tuple[HeatSample, ...]) -> BoardProfile:
    board = board.model_copy(update={"heat_samples": samples})
    if (fit := fit_heat(board)) and fit.model:
        return board.model_copy(update={"thermal": FittedThermal(**fit.model._asdict())})
    return board
