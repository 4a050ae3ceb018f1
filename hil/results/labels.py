"""Where each of a run's numbers came from. A sum of several kinds is `mixed`, and comes with the share of each.

No clock or meter ran through the hours that a bench skipped, so times and idle energy that span them are estimated.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from protocol.base.record import FrequencyControl, Label

if TYPE_CHECKING:
    from hil.results.run import Run

TotalLabel = Label | Literal["mixed"]
Shares = dict[Label, float]


@dataclass(frozen=True)
class EnergyLabels:
    total: TotalLabel
    scatter: Label
    processing: TotalLabel
    gather: Label
    idle: TotalLabel | None


@dataclass(frozen=True)
class Labels:
    """Each figure's label, in bench and mission units alike. `shares` has an entry for each total that is mixed."""

    latency_s: Label
    predicted_latency_s: Label
    energy_j: EnergyLabels
    predicted_energy_j: Label
    cycles: TotalLabel | None
    busy_s: TotalLabel | None
    compression: Label
    psnr_db: Label
    frequency_control: list[FrequencyControl]
    shares: dict[str, Shares]


def shares_of(parts: Iterable[tuple[Label, float | None]]) -> Shares:
    """Each label's share of a sum, by absolute size, since energy above idle can come out negative.

    If every part is zero, the labels count equally.
    """
    sizes: defaultdict[Label, float] = defaultdict(float)
    for label, amount in parts:
        sizes[label] += abs(amount or 0.0)
    whole = sum(sizes.values())
    return {label: size / whole if whole else 1 / len(sizes) for label, size in sorted(sizes.items())}


def _label(shares: Shares) -> TotalLabel | None:
    return "mixed" if len(shares) > 1 else next(iter(shares), None)


def labels_of(run: "Run") -> Labels:
    """A satellite without a meter that compressed nothing adds no joules, and so has no say in a label."""
    simulated, workers = run.header.simulated, [row for row in run.satellites if row.busy_s or row.segments]
    observed, computed = run.header.observed_label, run.header.computed_label
    spent = [row for row in run.energy if row.label != "modelled" or row.energy_j]
    totals = {
        "total": shares_of((row.label, row.energy_j) for row in spent),
        "processing": shares_of((row.label, row.energy_j) for row in spent if row.is_processing),
        "idle": shares_of((part.label, part.energy_j) for part in run.idle),
        "cycles": shares_of((row.cycles_label, row.cycles) for row in workers),
        "busy_s": shares_of((row.busy_label, row.busy_s) for row in workers),
    }
    controls = {row.frequency_control for row in workers}
    timing: Label = observed
    if "simulated" in controls:
        timing = "simulated"
    elif not simulated and (run.log.skipped_s or ("emulated" in controls and run.header.drift_corrected)):
        timing = "estimated"
    return Labels(
        latency_s=timing,
        predicted_latency_s="modelled",
        energy_j=EnergyLabels(
            total=_label(totals["total"]) or computed,
            scatter=computed,
            processing=_label(totals["processing"]) or computed,
            gather=computed,
            idle=_label(totals["idle"]),
        ),
        predicted_energy_j="modelled",
        cycles=_label(totals["cycles"]),
        busy_s=_label(totals["busy_s"]),
        compression=observed,
        psnr_db=observed,
        frequency_control=sorted({row.frequency_control for row in run.satellites}),
        shares={name: shares for name, shares in totals.items() if len(shares) > 1},
    )
