"""The sentences that answer for a mission of hours: did each task arrive in time, and were the limits kept?"""

from hil.output.format_numbers import counted, data_size, duration, percent
from hil.results.summary import Summary
from hil.results.timeline import FlownTimeline, SatelliteHistory

NAMED_TASKS = 3


def window(summary: Summary) -> str:
    """Begins the headline."""
    if not (part := summary.timeline and summary.timeline.window):
        return ""
    return f"WINDOW from {duration(part.from_s)} to {duration(part.until_s)} of the mission. "


def limits_in_brief(summary: Summary, timeline: FlownTimeline) -> str:
    """Ends the headline."""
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
    return f" {text[0].upper()}{text[1:]}." if parts else ""


def deliveries(summary: Summary) -> str:
    done = [(task.delivered_s - task.start_s, task) for task in summary.tasks if task.delivered_s is not None]
    if not done:
        return ""
    waits = [f"{task.name} {duration(wait_s)}" for wait_s, task in done]
    text = f"From its first frame to its last image on the ground, a task took: {', '.join(waits)}"
    if len(done) > NAMED_TASKS:
        shortest_s, longest_s = min(wait_s for wait_s, _ in done), max(wait_s for wait_s, _ in done)
        text = f"From first frame to last image, {len(done)} tasks took {duration(shortest_s)} to {duration(longest_s)}"
    return (
        f"{text} ({summary.labels.latency_s}). The agents follow the plan's timetable, so these times test only "
        "whether the work kept up with it."
    )


def charge_share(satellite: SatelliteHistory, charge_wh: float | None) -> str:
    return percent(100 * (charge_wh or 0.0) / (satellite.capacity_wh or 1.0))


def resources(summary: Summary) -> str:
    if (timeline := summary.timeline) is None:
        return ""
    parts, labels = [], timeline.labels
    if low := timeline.emptiest:
        parts.append(
            f"The charge of satellite {low.satellite} fell to {charge_share(low, low.lowest_charge_wh)}, against a "
            f"floor of {charge_share(low, low.floor_wh)} ({labels.charge_wh})."
        )
    if hot := timeline.hottest:
        parts.append(
            f"Satellite {hot.satellite} reached {hot.highest_temperature_c:.1f} \N{DEGREE SIGN}C, against a limit of "
            f"{hot.max_c:g} \N{DEGREE SIGN}C ({labels.temperature_c})."
        )
    if timeline.most_stored_bits:
        parts.append(f"The fullest store held {data_size(timeline.most_stored_bits)} ({labels.stored_bits}).")
    return " ".join(parts)


def bench_time(summary: Summary, timeline: FlownTimeline) -> str:
    span_s = timeline.end_s - timeline.begin_s
    return (
        f"Times are the mission's. The bench flew {duration(span_s - timeline.skipped_s)} of {duration(span_s)} at a "
        f"time scale of {summary.time_scale:g}, which took {duration(timeline.bench_s or 0.0)}, and skipped the quiet "
        "rest."
    )
