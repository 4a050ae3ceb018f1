"""The sentences that answer for a mission of hours: did each task arrive in time, and were the limits kept?"""

from hil.output.format_numbers import counted, data_size, duration, figure, percent
from hil.results.summary import Summary
from hil.results.timeline import FlownTimeline, SatelliteHistory


def window(summary: Summary) -> str:
    """The start of the headline, for a run that flew only a window of its mission."""
    if not (part := summary.timeline and summary.timeline.window):
        return ""
    return f"WINDOW from {duration(part.from_s)} to {duration(part.until_s)} of the mission. "


def limits_in_brief(summary: Summary, timeline: FlownTimeline) -> str:
    """The end of the headline: whether the deadlines, battery floors and temperature limits were kept."""
    verdicts = [task.deadline_met for task in summary.tasks if task.deadline_met is not None]
    parts = []
    if False in verdicts:
        parts.append(f"{verdicts.count(False)} of {counted(len(verdicts), 'deadline')} missed")
    elif verdicts:
        parts.append(f"{len(verdicts)} of {counted(len(verdicts), 'deadline')} met")
    if timeline.floor_kept is not None:
        parts.append(f"battery floor {'kept' if timeline.floor_kept else 'BROKEN'} ({timeline.labels.charge_wh})")
    if timeline.temperature_kept is not None:
        word = "kept" if timeline.temperature_kept else "BROKEN"
        parts.append(f"temperature limit {word} ({timeline.labels.temperature_c})")
    text = "; ".join(parts)
    if not summary.complete and True in (timeline.floor_kept, timeline.temperature_kept):
        text += f", as far as {duration(timeline.judged_until_s)}"
    return f" {text[0].upper()}{text[1:]}." if parts else ""


def deliveries(summary: Summary) -> str:
    done = [task for task in summary.tasks if task.delivered_s is not None]
    if not done:
        return ""
    who = f"Task {done[0].name}" if len(done) == 1 else f"The {len(done)} tasks"
    who += " that arrived whole" if 1 < len(done) < len(summary.tasks) else ""
    took = _waits([(task.delivered_s or 0.0) - task.start_s for task in done])
    text = f"{who} took {took} from first frame to last image on the ground ({summary.labels.latency_s})."
    if "latency" in summary.host.distorts:
        return f"{text} The host did not keep up, so that says nothing about the plan."
    if summary.timeline and summary.timeline.replans:
        planned = _waits([(task.planned_delivered_s or 0.0) - task.start_s for task in done])
        return f"{text} The ground planned again in flight; the first plan had {planned}."
    return f"{text} The agents follow the plan's timetable, so this tests only whether the work kept up with it."


def _waits(waits_s: list[float]) -> str:
    return " to ".join(dict.fromkeys((duration(min(waits_s)), duration(max(waits_s)))))


def charge_share(satellite: SatelliteHistory, charge_wh: float | None) -> str:
    """A charge as a percentage of the battery. The model goes on below zero, which is shown as "nothing"."""
    share = (charge_wh or 0.0) / (satellite.capacity_wh or 1.0)
    return "nothing" if share < 0 else percent(100 * share)


def resources(summary: Summary) -> str:
    if (timeline := summary.timeline) is None:
        return ""
    parts, labels = [], timeline.labels
    if low := timeline.emptiest:
        parts.append(
            f"The charge of satellite {low.satellite} fell to {charge_share(low, low.lowest_charge_wh)}, against a "
            f"floor of {charge_share(low, low.floor_wh)} ({labels.charge_wh})."
        )
        if (lowest_wh := low.lowest_charge_wh or 0.0) < 0:
            parts.append(f"It would have shut down: the flight went on as if it had {figure(-lowest_wh)} Wh more.")
    if hot := timeline.hottest:
        parts.append(
            f"Satellite {hot.satellite} reached {hot.highest_temperature_c:.1f} \N{DEGREE SIGN}C, against a limit of "
            f"{hot.max_c:g} \N{DEGREE SIGN}C ({labels.temperature_c})."
        )
    if timeline.most_stored_bits:
        parts.append(f"The fullest store held {data_size(timeline.most_stored_bits)} ({labels.stored_bits}).")
    return " ".join(parts)


def bench_time(summary: Summary, timeline: FlownTimeline) -> str:
    return (
        f"Times are the mission's. The bench flew {flown_part(timeline)} at a time scale of {summary.time_scale:g}, "
        f"which took {duration(timeline.bench_s or 0.0)}{', and skipped the quiet rest' if timeline.skipped_s else ''}."
    )


def flown_part(timeline: FlownTimeline) -> str:
    """How much of the mission's time the bench flew, as in "40 s of 2 h"."""
    span_s = timeline.end_s - timeline.begin_s
    return f"{duration(span_s - timeline.skipped_s) if timeline.skipped_s else 'all'} of {duration(span_s)}"
