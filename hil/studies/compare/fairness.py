"""Whether the strategies of a comparison delivered the same thing, in words.

They did not if their PSNRs are over 0.5 dB apart or, in a simulation without a profile, their overall ratios differ; if
a plan missed the deadline or, where there is none, its worst latency was a quarter over the baseline's; or if a plan
had more work than its boards could do.
"""

import math
from collections.abc import Iterator, Sequence

from hil.output.format_numbers import figure
from hil.results.mission import SHARE_SLACK
from hil.studies.compare.results import Comparison, Entry

EQUAL_DB = 0.5
EQUAL_RATIOS = 1.02
ALIKE_LATENCIES = 1.25


def mean(entry: Entry, metric: str) -> float | None:
    """A strategy's mean of a metric. None if it has none, or if a late host distorted it."""
    result = entry.results.get(metric)
    return result.mean if result and not result.distorted else None


def qualities_db(comparison: Comparison, entries: Sequence[Entry]) -> dict[str, float] | None:
    """Each plan's PSNR, which is infinite for exact pixels. None for a simulation without a profile."""
    if not comparison.simulated:
        return {entry.title: mean(entry, "psnr_db") or math.inf for entry in entries}
    return {entry.title: entry.planned_psnr_db or math.inf for entry in entries} if comparison.has_profile else None


def differences(comparison: Comparison, entries: Sequence[Entry]) -> list[str]:
    """Each way in which the comparison is not like for like."""
    return (
        [*_quality(comparison, entries), *_deadline(comparison, entries), *_limits(entries)] if len(entries) > 1 else []
    )


def equal_terms(comparison: Comparison, entries: Sequence[Entry]) -> str:
    """The words for the terms of a comparison that is like for like."""
    if (qualities := qualities_db(comparison, entries)) is None:
        return "at the same overall ratio and the same deadline"
    lowest, highest = _decibels(min(qualities.values())), _decibels(max(qualities.values()))
    span = lowest if lowest == highest else f"{lowest.removesuffix(' dB')} to {highest}"
    return f"at equal quality ({span}{', by the profile' if comparison.simulated else ''}) and the same deadline"


def _decibels(psnr_db: float) -> str:
    return "exact" if math.isinf(psnr_db) else f"{psnr_db:.1f} dB"


def _quality(comparison: Comparison, entries: Sequence[Entry]) -> Iterator[str]:
    if (qualities := qualities_db(comparison, entries)) is None:
        ratios = {entry.title: mean(entry, "overall_ratio") or 1.0 for entry in entries}
        if max(ratios.values()) > EQUAL_RATIOS * min(ratios.values()):
            listed = ", ".join(f"{name} {figure(ratio)}" for name, ratio in ratios.items())
            yield f"quality differs, by an amount that only a profile can tell (overall ratios: {listed})"
    elif max(qualities.values()) > min(qualities.values()) + EQUAL_DB:
        yield f"quality differs ({', '.join(f'{name} {_decibels(db)}' for name, db in qualities.items())})"


def _deadline(comparison: Comparison, entries: Sequence[Entry]) -> Iterator[str]:
    bounds_s = {entry.title: entry.mission_max_latency_s for entry in entries}
    if len({bound_s and round(bound_s, 9) for bound_s in bounds_s.values()}) > 1:
        listed = ", ".join(f"{name} {f'{s:g} s' if s else 'none'}" for name, s in bounds_s.items())
        yield f"the deadlines differ ({listed})"
    elif late := [entry.title for entry in entries if mean(entry, "late_frames") or mean(entry, "missed_deadlines")]:
        yield f"{' and '.join(late)} missed the deadline"
    elif not any(bounds_s.values()) and not any("missed_deadlines" in entry.results for entry in entries):
        worst_s = {entry.title: s for entry in entries if (s := mean(entry, "mission_worst_latency_s"))}
        usual_s = worst_s.get(comparison.baseline_title, math.inf)
        if later := [f"{name} {figure(s)} s" for name, s in worst_s.items() if s > ALIKE_LATENCIES * usual_s]:
            yield f"the worst latency differs ({comparison.baseline_title} {figure(usual_s)} s, {', '.join(later)})"
    boards = comparison.boards
    for entry in entries:
        if (filled := mean(entry, "boards_filled")) and filled > (1 + SHARE_SLACK) * boards:
            yield f"{entry.title} fell behind the camera, with work for {figure(filled)} boards on {boards:g}"


def _limits(entries: Sequence[Entry]) -> Iterator[str]:
    if broke := [entry.title for entry in entries if mean(entry, "broken_limits")]:
        yield f"{' and '.join(broke)} broke a battery's floor or a temperature limit"
