"""A run's answer in a few sentences, in the mission's units, for the terminal and for the top of the report.

A figure is set against its prediction only where the two could have differed, and by no more digits than its
uncertainty supports.
"""

from ground.station.journal import INTERRUPTED
from hil.output.format_numbers import counted, duration, figure, plural, plus_minus
from hil.results import mission_verdict, screening
from hil.results.summary import Summary

NAMED_FRAMES = 6
OTHER_CLOCK = 0.1


def sentences(summary: Summary) -> list[str]:
    timing = (mission_verdict.deliveries, mission_verdict.resources) if summary.timeline else ()
    parts = (_headline, *timing, _screening, _finding, _energy, _latency, _scale, _quality, _recovery)
    return [text for part in parts if (text := part(summary))]


def is_unresolved(summary: Summary) -> bool:
    """Whether the meters cannot tell the processing energy from none."""
    error_j, processing_j = summary.processing_uncertainty_j, summary.energy_j.processing
    return error_j is not None and processing_j is not None and abs(processing_j) < 2 * error_j


def labelled(summary: Summary, total: str, label: str | None) -> str:
    """A total's label, with its shares if it is mixed and they are known."""
    shares = sorted(summary.labels.shares.get(total, {}).items(), key=lambda item: -item[1])
    if not shares:
        return str(label)
    if total in ("total", "processing") and is_unresolved(summary):
        return f"{label}: {' and '.join(kind for kind, _ in shares)}"
    return f"{label}: {', '.join(f'{_whole_percent(share)} {kind}' for kind, share in shares)}"


def _whole_percent(share: float) -> str:
    return "under 1 %" if share < 0.005 else "over 99 %" if share > 0.995 else f"{100 * share:.0f} %"


def joules(value_j: float, summary: Summary) -> str:
    """An energy that includes processing, with the meters' uncertainty if there is one."""
    error_j = summary.processing_uncertainty_j
    return plus_minus(value_j, error_j) if error_j else figure(value_j)


def times(factor: float) -> str:
    """A factor to two significant digits, or as a whole number from 100 on."""
    return f"{factor:.2g}" if factor < 99.5 else f"{factor:,.0f}"


def against(observed: float, predicted: float, unit: str, doubt: float = 0.0) -> str:
    """Sets a figure against its prediction. A difference within `doubt` is not stated, and a larger one is rounded."""
    prediction = f"the predicted {figure(predicted)} {unit}"
    if not predicted:
        return f"against {prediction}"
    if doubt and abs(observed - predicted) <= doubt:
        return f"which this run cannot tell from {prediction}"
    factor, doubt_pct = observed / predicted, 100 * doubt / predicted
    if factor >= 2:
        is_rough = doubt > 0.1 * observed
        return (
            f"about {float(f'{factor:.1g}'):,.0f} times {prediction}"
            if is_rough
            else f"{times(factor)} times {prediction}"
        )
    step_pct = 10 if doubt_pct > 5 else 1
    off_pct = step_pct * round(100 * abs(factor - 1) / step_pct)
    if not off_pct:
        return f"within 1 % of {prediction}"
    return f"{'about ' if step_pct > 1 else ''}{off_pct} % {'over' if factor > 1 else 'under'} {prediction}"


def _headline(summary: Summary) -> str:
    mission, planned = summary.mission, summary.images_planned
    start = "SIMULATED. " if summary.simulated else ""
    start += mission_verdict.window(summary)
    limits = mission_verdict.limits_in_brief(summary, summary.timeline) if summary.timeline else ""
    if summary.missing:
        return start + _shortfall(summary) + limits
    if not planned and summary.is_window:
        return f"{start}No image was due on the ground in it.{limits}"
    if not planned:
        return "The task has no images, so nothing was sent."
    arrived = f"All {planned} images arrived" if planned != 1 else "The one image arrived"
    if summary.segments_discarded:
        arrived = f"Of {counted(planned, 'image')}, all that the screening step kept arrived"
    if summary.is_window:
        arrived += ", of those due in it"
    if summary.partial:
        return f"{start}PARTIAL: the record stops before the run's end, so its totals may be too low. {arrived}."
    if summary.timeline:
        return f"{start}{arrived}.{limits}"
    figures, labels = [], summary.labels
    timing, spent = ("", "") if summary.simulated else (f" ({labels.latency_s})", f" ({labels.energy_j.total})")
    if mission.latency_s.p50 is not None and "latency" not in summary.host.distorts:
        figures.append(f"the median frame takes {figure(mission.latency_s.p50)} s to reach the ground{timing}")
    if mission.energy_j.total is not None and "energy" not in summary.host.distorts:
        figures.append(f"the task takes {joules(mission.energy_j.total, summary)} J{spent}")
    return f"{start}{arrived}." + (f" In the mission, {' and '.join(figures)}." if figures else "")


def _screening(summary: Summary) -> str:
    return screening.describe(summary.screening, summary.segments_discarded) if summary.screening else ""


def _shortfall(summary: Summary) -> str:
    frames = sorted({image.frame for image in summary.missing})
    where = ", ".join(map(str, frames)) if len(frames) <= NAMED_FRAMES else f"between {frames[0]} and {frames[-1]}"
    cause = summary.failure or summary.missing[0].cause
    untaken = sum(not image.captured for image in summary.missing)
    return (
        f"INCOMPLETE: {summary.images_delivered} of {summary.images_planned} images arrived, because "
        f"{'the run was interrupted' if cause == INTERRUPTED else cause}. {len(summary.missing)} are missing"
        f"{f' ({untaken} never captured)' if untaken else ''}, in {plural(len(frames), 'frame')} {where}; "
        "missing.csv lists them."
    )


def is_the_papers_model(summary: Summary) -> bool:
    """Whether the run's costs were the paper's own, so that it can find nothing about them."""
    return summary.simulated and summary.predicted_from == "paper"


def _finding(summary: Summary) -> str:
    mission, workers = summary.mission, summary.compression.satellites
    if not workers:
        return "Nothing was compressed." if summary.compression.segments else ""
    who = f"{counted(len(workers), 'satellite')} {'screened and compressed' if summary.screening else 'compressed'}"
    if is_the_papers_model(summary):
        return f"{who}, at the costs of the paper's models, which a simulation does not test."
    kinds = list(mission.board_models)
    if not kinds or "estimated" in summary.labels.shares.get("busy_s", {}):  # Only a paced core's time is estimated.
        kinds.append("cores paced to the scenario's clocks")
    on = " and ".join(kinds)
    text = f"{who}, at the costs in the profile." if summary.simulated else f"{who}, on {on}."
    if mission.cycles_over_model is not None:
        label = labelled(summary, "cycles", summary.labels.cycles)
        text += f" Compression took {times(mission.cycles_over_model)} times the cycles of the paper's model ({label})."
    if needed := mission.boards_needed:
        text += f" This plan needs {needed} such {plural(needed, 'board')} in each satellite"
        if (clock := mission.clock_over_plan) and abs(clock - 1) > OTHER_CLOCK:
            text += f", at clocks {times(clock)} times those planned"
        text += "." if needed == mission.boards else f", and flew with {mission.boards:g}."
    return text


def _energy(summary: Summary) -> str:
    energy, labels, error_j = summary.mission.energy_j, summary.labels.energy_j, summary.processing_uncertainty_j
    if not summary.images_planned and not summary.is_window:
        return ""
    predicted = summary.predicted_energy_j
    links = f"Links took {figure(energy.scatter + energy.gather)} J ({labels.scatter}, from the bits sent)."
    if energy.processing is None:
        has_totals = all(meter.account.total_j is not None for meter in summary.meters)
        cause = "read no idle baseline" if has_totals else "gave too few readings"
        return f"Processing energy is missing, because a meter {cause}. {links}"
    how = labelled(summary, "processing", labels.processing)
    if summary.meters:
        how += "; above idle, with one sigma"
    elif not summary.simulated:
        how += ": the paper's power law on the cycles taken"
    text = f"Processing took {joules(energy.processing, summary)} J ({how})"
    if "energy" in summary.host.distorts:
        text += ", but the host was late and distorted that"
    elif predicted is None:
        text += " in the window and its lead-in"
    elif not summary.complete:
        text += " for the part that was done, which the prediction for the whole task does not describe"
    elif not summary.simulated and (energy.processing or predicted.processing):
        text += f", {against(energy.processing, predicted.processing or 0.0, 'J', 2 * (error_j or 0))}"
    text += f". {links}"
    if energy.idle is not None:
        where = f"{counted(summary.mission.idle_satellites, 'satellite')}, with cpu.boards = {summary.mission.boards:g}"
        where += f", over {duration(summary.mission.duration_s)}" if summary.timeline else ""
        text += f" Idle power adds {figure(energy.idle)} J for {where} ({labelled(summary, 'idle', labels.idle)})."
    return text


def _latency(summary: Summary) -> str:
    mission = summary.mission
    median_s, worst_s, predicted = mission.latency_s.p50, mission.latency_s.max, mission.predicted_latency_s
    if median_s is None or worst_s is None or summary.timeline:
        return ""
    how, median, worst = summary.labels.latency_s, f"{figure(median_s)} s", f"{figure(worst_s)} s"
    plain = f"the median frame took {median} from capture to ground and the worst {worst} ({how})"
    if not summary.complete:
        return f"Of the frames that arrived whole, {plain}."
    if "latency" in summary.host.distorts:
        return f"On a host that did not keep up, {plain}; that says nothing about the plan."
    if summary.simulated or summary.recovery:
        if not summary.recovery:
            return f"The worst frame took {worst} ({how}). The prediction has the same costs, so this is no test of it."
        expected = f"{figure(predicted.p50 or 0)} s and {figure(predicted.max or 0)} s"
        return f"With the faults, {plain}. Without them, {expected} were predicted."
    doubt_s = mission.latency_uncertainty_s
    text = (
        f"From capture to ground ({how}), the median frame took {median}, "
        f"{against(median_s, predicted.p50 or 0.0, 's', doubt_s)}, and the worst {worst}, "
        f"{against(worst_s, predicted.max or 0.0, 's', doubt_s)}."
    )
    if not summary.compression.satellites:
        return f"{text} The links are emulated at the plan's rates, so they agree by construction."
    if summary.predicted_from == "paper" and mission.boards_chosen_by in ("rehearsal", "profile"):
        text += " The count of boards was chosen to fit the work, so any agreement is partly by that choice."
    return text


def _scale(summary: Summary) -> str:
    if summary.simulated or not summary.images_planned:
        return ""
    text = f"Times are the mission's; on the bench they were {summary.time_scale:g} times as long."
    if summary.timeline:
        text = mission_verdict.bench_time(summary, summary.timeline)
    if (duty := summary.mission.duty_cycle) is not None:
        text += f" The boards' duty cycle was {times(100 * duty)} %"
        text += (
            ": each result was held back for the rest of its time, so they ran cooler than in the mission."
            if duty < 1
            else "."
        )
    return text


def _quality(summary: Summary) -> str:
    sizes, psnr_db = summary.compression, summary.psnr_db
    if not sizes.segments:
        return ""
    ratio = f"an overall ratio of {sizes.overall_ratio:.2f}"
    if summary.simulated:
        quality = (
            "A simulation has no pixels" if psnr_db.overall is None else f"The profile gives {psnr_db.overall:.1f} dB"
        )
        return f"{quality}; the data went down at {ratio} (simulated)."
    pixels = "synthetic pixels" if summary.synthetic else "pixels"
    if psnr_db.overall is None:
        return f"The {pixels} that arrived are exact, at {ratio}."
    text = (
        f"The {pixels} have a PSNR of {psnr_db.overall:.1f} dB overall and {psnr_db.min:.1f} dB in the worst strip, "
        f"at {ratio} (measured)."
    )
    if sizes.lossy_error_pct is not None and abs(sizes.lossy_error_pct) >= 1:
        text += f" Lossy strips came to {100 + sizes.lossy_error_pct:.0f} % of their planned size."
    return text


def _recovery(summary: Summary) -> str:
    if not (recovery := summary.recovery) or recovery.extra_link_j is None:
        return ""
    waits_s = [item.made_good_after_s for item in recovery.incidents if item.made_good_after_s is not None]
    text = (
        f"Recovery redid {counted(recovery.segments_redone, 'strip')} and sent "
        f"{counted(recovery.chunks_resent, 'chunk')} again, at a cost of "
        f"{figure(recovery.extra_link_j + recovery.wasted_processing_j)} J ({summary.labels.energy_j.scatter})."
    )
    if waits_s and not summary.timeline:
        text += (
            f" The slowest fault was made good after {figure(max(waits_s))} bench seconds; the timeouts that detect "
            "a fault do not follow the time scale."
        )
    return text
