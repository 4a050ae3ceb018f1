"""What became of each task of a mission of hours. Times are the mission's seconds from its start."""

from collections import defaultdict
from dataclasses import dataclass

from hil.results.log import RunLog
from protocol.plan.segmentation import Strip


@dataclass(frozen=True)
class TaskRow:
    """`delivered_s` is when its last image was on the ground, and None unless all of them are. `due_s` is its deadline.

    `deadline_met` is None without a deadline, and where the run stopped too soon to tell. `images_outside` are those
    that were not due on the ground within the run's window.
    """

    name: str
    source: int
    start_s: float
    images: int
    images_delivered: int
    images_outside: int
    delivered_s: float | None
    planned_delivered_s: float | None
    due_s: float | None
    deadline_met: bool | None


def task_rows(log: RunLog) -> list[TaskRow]:
    """A row for each task of a mission of hours. Any other plan has none."""
    plan = log.plan
    frames_of: defaultdict[int, list[int]] = defaultdict(list)
    for index, frame in enumerate(plan.frames):
        frames_of[frame.task].append(index)
    rows = []
    for number, task in enumerate(plan.tasks if plan.timeline else ()):
        strips = [strip for index in frames_of[number] for strip in log.frames[index]]
        absent = [strip for strip in strips if strip.id not in log.delivered]
        arrivals_s = [log.mission_s(log.delivered[strip.id].arrived_s) for strip in strips if strip.id in log.delivered]
        due_s = None if task.deadline_s is None else task.start_s + task.deadline_s
        rows.append(
            TaskRow(
                name=task.name,
                source=task.source,
                start_s=task.start_s,
                images=task.images,
                images_delivered=task.images - len({(strip.frame, strip.image) for strip in absent}),
                images_outside=task.images - sum(log.images_due[index] for index in frames_of[number]),
                delivered_s=None if absent else max(arrivals_s, default=None),
                planned_delivered_s=task.delivered_s,
                due_s=due_s,
                deadline_met=None if due_s is None else _is_in_time(log, due_s, arrivals_s, absent),
            )
        )
    return rows


def _is_in_time(log: RunLog, due_s: float, arrivals_s: list[float], absent: list[Strip]) -> bool | None:
    """A strip that has not arrived is late once it is given up, or once its time has passed with it on its way."""
    is_past = log.mission_s(log.end_s) > due_s
    if any(time_s > due_s for time_s in arrivals_s) or any(strip.id in log.abandoned for strip in absent):
        return False
    if is_past and any(strip.frame in log.flown_frames for strip in absent):
        return False
    return None if absent else True
