"""What each satellite and link did, beside what the plan expected of it.

`busy_s` is one board's time for a satellite's jobs, without the host's delays, so neither it nor its prediction depends
on the time scale or the boards. The `mean_` columns are a strip's time in each stage. `agent_cpu_s` and
`peak_memory_bytes` include a real board's worker processes.

Link energy counts the bits that were really sent, repeats included. Metered processing energy is above idle, and
includes relaying. A satellite that only relays and has no meter adds nothing, and so does not make the label `mixed`.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import fmean
from typing import Literal, TypeVar

import numpy as np

from ground.costs.paper import core_power_w
from ground.prediction.prediction import LinkLoad
from ground.station.journal import JobWork, LinkCounters
from hil.results.delivery import SegmentRow
from hil.results.folder import Header
from hil.results.log import RunLog
from hil.results.meters import Metered
from hil.results.prediction import PredictedLoad, StoredPrediction
from protocol.base.record import FrequencyControl, Label
from protocol.messages.traffic import GROUND
from protocol.plan import Plan
from protocol.plan.timeline import Contact

Key = TypeVar("Key")

POWER_METHOD = "busy time x the paper's cubic power at the applied clock; no meter"
SIMULATED_METHOD = "each job's cost by the plan's cost model"
# A paced core's busy time is its cycles over a clock that it does not have.
BUSY_LABELS: dict[FrequencyControl, Label] = {"hardware": "measured", "emulated": "estimated", "simulated": "simulated"}


@dataclass(frozen=True)
class SatelliteRow:
    """Bytes and `share` count the strips that it delivered or discarded. Cycles and times count all its work.

    Clocks are means: those requested and applied over its busy time, the others over its readings.
    """

    satellite: int
    name: str
    segments: int
    share: float
    raw_bytes: float
    predicted_raw_bytes: float
    sent_bytes: float
    predicted_sent_bytes: float
    cycles: float | None
    predicted_cycles: float
    cycles_label: Label
    cycles_method: str
    busy_s: float
    predicted_busy_s: float
    mean_scatter_s: float | None
    mean_queue_s: float | None
    mean_compress_s: float | None
    mean_gather_s: float | None
    predicted_mean_scatter_s: float | None
    predicted_mean_queue_s: float | None
    predicted_mean_compress_s: float | None
    predicted_mean_gather_s: float | None
    frequency_control: FrequencyControl
    requested_hz: float | None
    applied_hz: float | None
    reported_hz: float | None
    measured_hz: float | None
    agent_cpu_s: float | None
    peak_memory_bytes: int | None
    peak_temperature_c: float | None
    throttled: bool | None
    under_voltage: bool | None
    busy_label: Label


@dataclass(frozen=True)
class LinkRow:
    """One direction of a link. `receiver` is None for a downlink. `load` is the share of the run that it was busy."""

    sender: int
    receiver: int | None
    scatter_bytes: float
    predicted_scatter_bytes: float
    gather_bytes: float
    predicted_gather_bytes: float
    load: float
    resent_chunks: int


@dataclass(frozen=True)
class EnergyRow:
    """A meter that several satellites share is in the row of the first, and the others' `energy_j` is None."""

    satellite: int
    phase: Literal["scatter", "processing", "gather"]
    energy_j: float | None
    uncertainty_j: float | None
    label: Label
    predicted_j: float | None
    method: str

    @property
    def is_processing(self) -> bool:
        return self.phase == "processing"


def works_by_satellite(log: RunLog) -> defaultdict[int, list[JobWork]]:
    works = defaultdict(list)
    for satellite, job in log.compressions:
        if job.work:
            works[satellite].append(job.work)
    return works


def job_energy_j(plan: Plan, satellite: int, work: JobWork) -> float:
    """Without a meter: what a simulated job states, or else the paper's power law over the job's busy time."""
    if work.energy_j is not None:
        return work.energy_j
    return core_power_w(plan.satellites[satellite], work.applied_hz) * work.busy_s


def _summed(loads: Iterable[tuple[Key, LinkCounters | PredictedLoad]]) -> defaultdict[Key, LinkLoad]:
    totals: defaultdict[Key, LinkLoad] = defaultdict(LinkLoad)
    for key, load in loads:
        total = totals[key]
        total.scatter_bits += load.scatter_bits
        total.gather_bits += load.gather_bits
        total.scatter_j += load.scatter_j
        total.gather_j += load.gather_j
    return totals


def _capacity_bits(log: RunLog, sender: int, receiver: int) -> float:
    """What a link could have carried in the run. A downlink counts only the time for which the sender has a station."""
    plan, end_s = log.plan, log.end_s
    if receiver != GROUND:
        return plan.links[plan.topology.link_between(sender, receiver)].rate_bps * (end_s - log.begin_s)
    if plan.timeline and plan.environment:
        contacts = [contact for contact in plan.environment.contacts if contact.satellite == sender]
        return _contact_bits(contacts, log.mission_s(log.begin_s), log.mission_s(end_s))
    edges_s = [*(min(plan.capture_s(k), end_s) for k in range(len(plan.frames))), end_s]
    slots = zip(plan.frames, pairwise(edges_s), strict=True)
    return sum(frame.downlink_bps * (end - start) for frame, (start, end) in slots if frame.destination == sender)


def _contact_bits(contacts: Sequence[Contact], from_s: float, until_s: float) -> float:
    """A satellite that sees several stations uses one: the fastest."""
    edges_s = np.unique(np.clip([time_s for c in contacts for time_s in (c.start_s, c.end_s)], from_s, until_s))
    middles_s, rates_bps = (edges_s[:-1] + edges_s[1:]) / 2, np.zeros_like(edges_s[1:])
    for contact in contacts:
        inside = slice(*np.searchsorted(middles_s, (contact.start_s, contact.end_s)))
        rates_bps[inside] = np.maximum(rates_bps[inside], contact.rate_bps)
    return float(rates_bps @ np.diff(edges_s))


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _any(flags: Iterable[bool | None]) -> bool | None:
    return max((flag for flag in flags if flag is not None), default=None)


def _mean_span(rows: Sequence[SegmentRow], start: str, end: str) -> float | None:
    return _mean(getattr(row, end) - getattr(row, start) for row in rows if row.started_s is not None)


def satellite_rows(
    log: RunLog, prediction: StoredPrediction, segments: Sequence[SegmentRow], simulated: bool
) -> list[SatelliteRow]:
    own: defaultdict[int, list[SegmentRow]] = defaultdict(list)
    for row in segments:
        if not row.is_raw:
            own[row.satellite].append(row)
    total_bytes, all_works, rows = sum(row.raw_bytes for row in segments), works_by_satellite(log), []
    bench_end_s = log.bench_end_s
    for n, boarded in sorted(log.boards.items()):
        board, works, share = boarded.description.board, all_works[n], prediction.satellites[n]
        readings = [reading for reading in log.readings[n] if 0 <= reading.time_s <= bench_end_s]
        counters = log.counters[n].values()
        raw_bytes, busy_s = sum(row.raw_bytes for row in own[n]), sum(work.busy_s for work in works)
        cycles = [work.cycles for work in works if work.cycles is not None]
        temperatures_c = [r.temperature_c for r in readings if r.temperature_c is not None]
        stages = share.stages
        rows.append(
            SatelliteRow(
                satellite=n,
                name=boarded.name,
                segments=len(own[n]),
                share=raw_bytes / total_bytes if total_bytes else 0.0,
                raw_bytes=raw_bytes,
                predicted_raw_bytes=share.bits / 8,
                sent_bytes=sum(row.sent_bytes for row in own[n]),
                predicted_sent_bytes=share.output_bits / 8,
                cycles=sum(cycles) if len(cycles) == len(works) else None,
                predicted_cycles=share.cycles,
                cycles_label="simulated" if simulated else board.cycles_label,
                cycles_method=board.cycles_method,
                busy_s=busy_s,
                predicted_busy_s=share.busy_s,
                mean_scatter_s=_mean_span(own[n], "captured_s", "queued_s"),
                mean_queue_s=_mean_span(own[n], "queued_s", "started_s"),
                mean_compress_s=_mean_span(own[n], "started_s", "finished_s"),
                mean_gather_s=_mean_span(own[n], "finished_s", "delivered_s"),
                predicted_mean_scatter_s=stages.scatter_s if stages else None,
                predicted_mean_queue_s=stages.queue_s if stages else None,
                predicted_mean_compress_s=stages.compress_s if stages else None,
                predicted_mean_gather_s=stages.gather_s if stages else None,
                frequency_control=board.frequency_control,
                requested_hz=sum(w.requested_hz * w.busy_s for w in works) / busy_s if busy_s else None,
                applied_hz=sum(w.applied_hz * w.busy_s for w in works) / busy_s if busy_s else None,
                reported_hz=_mean(reading.reported_hz for reading in readings),
                measured_hz=_mean(reading.measured_hz for reading in readings),
                agent_cpu_s=sum(entry.cpu_s for entry in counters) if counters else None,
                peak_memory_bytes=log.peak_memory_bytes.get(n),
                peak_temperature_c=max(temperatures_c, default=None),
                throttled=_any(reading.throttled for reading in readings),
                under_voltage=_any(reading.under_voltage for reading in readings),
                busy_label="simulated" if simulated else BUSY_LABELS[board.frequency_control],
            )
        )
    return rows


def link_rows(log: RunLog, prediction: StoredPrediction) -> list[LinkRow]:
    loads = _summed(((sender, link.peer), link) for sender, link in log.link_counters())
    predicted = _summed(((load.sender, load.receiver), load) for load in prediction.links)
    rows = []
    resent: defaultdict[tuple[int, int], int] = defaultdict(int)
    for satellite, link in log.link_counters():
        resent[satellite, link.peer] += link.resent_chunks
    for ends in sorted({*loads, *predicted}):
        load, planned = loads[ends], predicted[ends]
        capacity_bits = _capacity_bits(log, *ends)
        rows.append(
            LinkRow(
                sender=ends[0],
                receiver=None if ends[1] == GROUND else ends[1],
                scatter_bytes=load.scatter_bits / 8,
                predicted_scatter_bytes=planned.scatter_bits / 8,
                gather_bytes=load.gather_bits / 8,
                predicted_gather_bytes=planned.gather_bits / 8,
                load=(load.scatter_bits + load.gather_bits) / capacity_bits if capacity_bits else 0.0,
                resent_chunks=resent[ends],
            )
        )
    return rows


def energy_rows(
    log: RunLog, prediction: StoredPrediction, metered: Sequence[Metered], header: Header
) -> list[EnergyRow]:
    """Three rows a satellite. A link's energy is its sender's. A window has no prediction: that is the whole plan's."""
    observed, planned = _summed(log.link_counters()), _summed((load.sender, load) for load in prediction.links)
    works, meter_of = works_by_satellite(log), {n: host for host in metered for n in host.satellites}
    by_bits, rows = "bits sent x the link's joules for each bit", []
    computed, unmetered = header.computed_label, SIMULATED_METHOD if header.simulated else POWER_METHOD
    for n in range(len(log.plan.satellites)):
        if (host := meter_of.get(n)) is None:
            joules = sum(job_energy_j(log.plan, n, work) for work in works[n])
            processing = EnergyRow(
                n, "processing", joules, None, computed, prediction.satellites[n].processing_j, unmetered
            )
        elif n == host.satellites[0]:
            processing = EnergyRow(
                satellite=n,
                phase="processing",
                energy_j=host.account.above_idle_j,
                uncertainty_j=host.account.above_idle_uncertainty_j,
                label=host.meter.label,
                predicted_j=prediction.processing_j(host.satellites),
                method=f"{host.meter.name} above its idle baseline, relaying included; it covers {host.meter.covers}",
            )
        else:
            method = f"counted in the meter of satellite {host.satellites[0]}, on the same host"
            processing = EnergyRow(n, "processing", None, None, host.meter.label, None, method)
        rows += [
            EnergyRow(n, "scatter", observed[n].scatter_j, None, computed, planned[n].scatter_j, by_bits),
            processing,
            EnergyRow(n, "gather", observed[n].gather_j, None, computed, planned[n].gather_j, by_bits),
        ]
    return [replace(row, predicted_j=None) for row in rows] if log.window else rows
