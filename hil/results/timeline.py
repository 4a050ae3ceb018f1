"""Each satellite's charge, temperature and stored data through a mission of hours, as its agent reported them.

Charge and temperature are never measured: each agent integrates the plan's own battery and thermal model. Agents are
silent through a skip, so its course is filled in by the rule that they follow: a satellite draws its platform's and
its idle power in the sunlight of its orbit, and its store stays as it is. Extremes are the agents' own, which they
keep between reports too.

A run stops at its last arrival, but a battery that the work has drained may go on falling in eclipse. So the same rule
carries each satellite on to the end of the plan, and the limits are judged until then. Times are the mission's seconds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from ground.station.journal import State
from hil.results.log import RunLog
from hil.results.meters import Metered
from onboard.power.vitals import Vitals
from protocol.base.record import Label
from protocol.plan import Plan
from protocol.plan.states import SatelliteState

if TYPE_CHECKING:
    from hil.results.run import Run

QUANTITIES = ("charge_wh", "temperature_c", "stored_bits")
STEP_S = 120.0  # Between the points that fill a skip.
SOLVER_ERROR = 1e-6  # Of a battery's capacity. A plan may rest on its floor.


@dataclass(frozen=True)
class StateRow:
    """`halted` says why the satellite did not compress. A row that is not `reported` follows from idling."""

    satellite: int
    mission_s: float
    charge_wh: float | None
    temperature_c: float | None
    stored_bits: float
    halted: str | None
    reported: bool


@dataclass(frozen=True)
class SatelliteHistory:
    """None stands for a table that the scenario lacks, or for a satellite that never reported.

    The last three have a value at each of the plan's edges, which is None outside the time that was flown.
    """

    satellite: int
    capacity_wh: float | None
    floor_wh: float | None
    lowest_charge_wh: float | None
    floor_kept: bool | None
    max_c: float | None
    highest_temperature_c: float | None
    temperature_kept: bool | None
    storage_bits: float | None
    most_stored_bits: float | None
    halts: int
    charge_wh: list[float | None] | None
    temperature_c: list[float | None] | None
    stored_bits: list[float | None] | None


@dataclass(frozen=True)
class FlownWindow:
    from_s: float
    until_s: float


@dataclass(frozen=True)
class TimelineLabels:
    charge_wh: Label
    temperature_c: Label
    stored_bits: Label

    def of(self, row: StateRow) -> "TimelineLabels":
        """The labels of one row. No agent counted the store in a row that follows from idling."""
        return self if row.reported else replace(self, stored_bits=self.charge_wh)


@dataclass(frozen=True)
class FlownTimeline:
    """The run flew from `begin_s` to `end_s`, of which it skipped `skipped_s`, in `bench_s` real seconds.

    `lowest_charge` is a fraction of that battery's capacity. The extremes and verdicts are over all satellites,
    and hold until `judged_until_s`.
    A `window` begins early, with the capture of what is on board when it opens, and that lead-in's energy counts.
    """

    window: FlownWindow | None
    begin_s: float
    end_s: float
    judged_until_s: float
    skipped_s: float
    bench_s: float | None
    replans: int
    lowest_charge: float | None
    floor_kept: bool | None
    highest_temperature_c: float | None
    temperature_kept: bool | None
    most_stored_bits: float | None
    labels: TimelineLabels
    edges_s: tuple[float, ...]
    satellites: list[SatelliteHistory]

    @property
    def emptiest(self) -> SatelliteHistory | None:
        """The satellite whose charge came nearest to its floor, or went furthest under it."""
        known = [each for each in self.satellites if each.lowest_charge_wh is not None]
        return min(
            known, key=lambda s: ((s.lowest_charge_wh or 0) - (s.floor_wh or 0)) / (s.capacity_wh or 1), default=None
        )

    @property
    def hottest(self) -> SatelliteHistory | None:
        """The satellite that came nearest to its limit, or went furthest over it."""
        known = [each for each in self.satellites if each.highest_temperature_c is not None]
        return max(known, key=lambda each: (each.highest_temperature_c or 0) - (each.max_c or 0), default=None)


def state_rows(log: RunLog, meters: Sequence[Metered]) -> list[StateRow]:
    """The rows of timeline.csv, by satellite and then by time. A meter that is not shared gives the idle power."""
    metered_w = {host.satellites[0]: host.account.idle_w for host in meters if len(host.satellites) == 1}
    rows: list[StateRow] = []
    for n in sorted(log.states):
        states, idle_w = _flown_states(log, n), metered_w.get(n) or log.plan.satellites[n].idle_w
        for before, after in pairwise(states):
            rows += [_reported(before), *_through_skip(log, before, after, idle_w)]
        rows += map(_reported, states[-1:])
        if states and (until_s := _judged_until_s(log)) > log.mission_s(log.end_s) and not _is_dead(log, n):
            rows += _idling(log.plan, states[-1], until_s, idle_w)
    return rows


def _judged_until_s(log: RunLog) -> float:
    """The time until which the limits are judged: the plan's end if the run did all its work, else the run's."""
    end_s, planned = log.mission_s(log.end_s), log.plan.timeline
    return max(end_s, planned.edges_s[-1]) if planned and log.is_complete and not log.window else end_s


def _is_dead(log: RunLog, satellite: int) -> bool:
    news = [e.what for e in log.events if e.satellite == satellite and e.what in ("dead", "alive", "rejoined")]
    return news[-1:] == ["dead"]


def _flown_states(log: RunLog, satellite: int) -> list[State]:
    """Before a window opens, charge and temperature are only held at the plan's values."""
    from_s = log.window.from_s if log.window else 0.0
    return sorted(
        (state for state in log.states.get(satellite, ()) if state.mission_s >= from_s), key=lambda s: s.mission_s
    )


def _reported(state: State) -> StateRow:
    values = state.charge_wh, state.temperature_c, state.stored_bits
    return StateRow(state.satellite, state.mission_s, *values, state.halted, reported=True)


def _through_skip(log: RunLog, before: State, after: State, idle_w: float) -> Iterator[StateRow]:
    """Fills a skip between two reports. Any other silence stays empty, since the satellite's course is unknown."""
    silent_s = after.mission_s - before.mission_s
    skipped_s = log.mission_s(log.skips.skipped_s(after.time_s) - log.skips.skipped_s(before.time_s))
    if silent_s >= STEP_S / 10 and skipped_s >= silent_s / 2:
        yield from _idling(log.plan, before, after.mission_s - 1, idle_w)


def _idling(plan: Plan, last: State, until_s: float, idle_w: float) -> Iterator[StateRow]:
    """The course of a satellite that idles from its `last` report, with a row at each edge of an eclipse."""
    n, start_s, row = last.satellite, last.mission_s, replace(_reported(last), reported=False)
    eclipses = plan.environment.eclipses[n] if plan.environment else ()
    state = SatelliteState(mission_s=start_s, charge_wh=row.charge_wh, temperature_c=row.temperature_c)
    vitals = Vitals(plan.satellites[n].model_copy(update={"idle_w": idle_w}), plan.boards or 1.0, eclipses, state)
    modelled = [name for name in ("charge_wh", "temperature_c") if getattr(row, name) is not None]
    times_s = {*np.arange(start_s, until_s, STEP_S).tolist(), *(s for eclipse in eclipses for s in eclipse), until_s}
    for time_s in sorted(time_s for time_s in times_s if start_s < time_s <= until_s):
        vitals.advance(time_s)
        yield replace(row, mission_s=time_s, **{name: getattr(vitals, name) for name in modelled})


def flown_timeline(run: "Run") -> FlownTimeline | None:
    """The extremes and verdicts of a mission of hours. None for any other plan."""
    log, simulated = run.log, run.header.simulated
    if log.plan.timeline is None:
        return None
    edges_s = log.plan.timeline.edges_s
    satellites = [_history(run, n, edges_s) for n in range(len(log.plan.satellites))]
    charges = [
        s.lowest_charge_wh / s.capacity_wh for s in satellites if s.lowest_charge_wh is not None and s.capacity_wh
    ]
    computed = run.header.computed_label
    return FlownTimeline(
        window=FlownWindow(log.window.from_s, log.window.until_s) if log.window else None,
        begin_s=log.mission_s(log.begin_s),
        end_s=log.mission_s(log.end_s),
        judged_until_s=_judged_until_s(log),
        skipped_s=log.mission_s(max(log.end_s - log.begin_s - log.bench_end_s, 0.0)),
        bench_s=None if simulated else log.bench_end_s,
        replans=sum(event.what == "replanned" for event in log.events),
        lowest_charge=min(charges, default=None),
        floor_kept=_all_kept([each.floor_kept for each in satellites if each.floor_wh is not None]),
        highest_temperature_c=max(_known([each.highest_temperature_c for each in satellites]), default=None),
        temperature_kept=_all_kept([each.temperature_kept for each in satellites if each.max_c is not None]),
        most_stored_bits=max(_known([each.most_stored_bits for each in satellites]), default=None),
        labels=TimelineLabels(computed, computed, run.header.observed_label),
        edges_s=edges_s,
        satellites=satellites,
    )


def _known(values: Sequence[float | None]) -> list[float]:
    return [value for value in values if value is not None]


def _all_kept(verdicts: list[bool | None]) -> bool | None:
    """One satellite can break a limit, but all must have reported for it to count as kept."""
    return False if False in verdicts else None if None in verdicts or not verdicts else True


def _history(run: "Run", satellite: int, edges_s: Sequence[float]) -> SatelliteHistory:
    own, states = run.plan.satellites[satellite], _flown_states(run.log, satellite)
    battery, thermal, rows = own.battery, own.thermal, [row for row in run.states if row.satellite == satellite]
    afterwards = [row for row in rows if row.mission_s > states[-1].mission_s]
    charges_wh = [wh for state in states for wh in (state.charge_wh, state.lowest_charge_wh)]
    lowest_wh = min(_known([*charges_wh, *(row.charge_wh for row in afterwards)]), default=None)
    highest_c = max(_known([c for s in states for c in (s.temperature_c, s.highest_temperature_c)]), default=None)
    floor_kept = temperature_kept = None
    if battery and lowest_wh is not None:
        floor_kept = lowest_wh >= battery.floor_wh - SOLVER_ERROR * battery.capacity_wh
    if thermal and highest_c is not None:
        temperature_kept = highest_c <= thermal.max_c
    return SatelliteHistory(
        satellite=satellite,
        capacity_wh=battery.capacity_wh if battery else None,
        floor_wh=battery.floor_wh if battery else None,
        lowest_charge_wh=lowest_wh,
        floor_kept=floor_kept,
        max_c=thermal.max_c if thermal else None,
        highest_temperature_c=highest_c,
        temperature_kept=temperature_kept,
        storage_bits=own.storage_bits,
        most_stored_bits=_most_stored_bits(states, run.log.window is not None),
        halts=sum(event.what == "halted" and event.satellite == satellite for event in run.events),
        **{quantity: _at_edges(rows, quantity, edges_s) for quantity in QUANTITIES},
    )


def _most_stored_bits(states: Sequence[State], is_window: bool) -> float | None:
    """In a window, the first state's peak may still include the last moments of the lead-in, so only a rise counts."""
    earlier_bits = states[0].most_stored_bits if is_window and states else 0.0
    peaks_bits = (state.most_stored_bits for state in states if state.most_stored_bits > earlier_bits)
    return max((*(state.stored_bits for state in states), *peaks_bits), default=None)


def _at_edges(rows: Sequence[StateRow], quantity: str, edges_s: Sequence[float]) -> list[float | None] | None:
    points = [(row.mission_s, value) for row in rows if (value := getattr(row, quantity)) is not None]
    if not points:
        return None
    times_s, values = np.array(points).T
    found = np.interp(edges_s, times_s, values, left=np.nan, right=np.nan)
    return [None if np.isnan(value) else float(f"{value:.6g}") for value in found]
