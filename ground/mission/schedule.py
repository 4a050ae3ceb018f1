"""Gives each task of a mission its satellite, its start and its images."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ground.mission.geometry import EvenRing
from ground.scenario import Scenario
from protocol.base import limits
from protocol.base.errors import InfeasibleError, InputError
from protocol.base.notices import Notice, warning
from protocol.plan.timeline import Task

if TYPE_CHECKING:
    from ground.mission.mission import Ring
    from ground.mission.pointing import View


@dataclass(frozen=True)
class ScheduledTask:
    """A task, the images in each of its slots, and the end of its last slot."""

    task: Task
    widths: tuple[int, ...]
    end_s: float

    def needs_camera(self, satellite: int, start_s: float, end_s: float) -> bool:
        return satellite == self.task.source and start_s < self.end_s and self.task.start_s < end_s


def schedule(scenario: Scenario, ring: Ring, slot_s: float, notices: list[Notice]) -> list[ScheduledTask]:
    """The tasks, in the file's order. Fixed starts are placed first, and "next-pass" takes the passes left over."""
    placed: dict[int, ScheduledTask] = {}
    for index in sorted(range(len(scenario.tasks)), key=lambda index: scenario.tasks[index].start is not None):
        placed[index] = _capture(scenario, index, ring, slot_s, list(placed.values()), notices)
        _check_size(list(placed.values()))
        _check_deadline(scenario.task_key(index), placed[index], slot_s)
    captures = [placed[index] for index in sorted(placed)]
    if not any(capture.task.images for capture in captures):
        raise InputError("the mission captures nothing: every frame of every task has a width of 0")
    shared = [
        (one.task.name, other.task.name)
        for one, other in itertools.combinations(captures, 2)
        if one.needs_camera(other.task.source, other.task.start_s, other.end_s)
    ]
    if shared:
        notices.append(warning("one-camera", pairs=shared))
    return captures


def _capture(
    scenario: Scenario, index: int, ring: Ring, slot_s: float, others: Sequence[ScheduledTask], notices: list[Notice]
) -> ScheduledTask:
    settings, scan = scenario.tasks[index], None
    source, start_s = scenario.ring.source if settings.source is None else settings.source, settings.start_s or 0.0

    def is_free(view: View) -> bool:
        end_s = view.start_s + len(view.scan.lefts) * slot_s
        return not any(other.needs_camera(view.satellite, view.start_s, end_s) for other in others)

    if settings.area is not None:
        from ground.mission.areas import read_area  # The map libraries are slow to load.

        area = read_area(settings.area, notices, f"{scenario.task_key(index)}.area")
        if isinstance(ring, EvenRing):
            scan = area.scan(settings.heading_deg, scenario.camera)
        else:
            from ground.mission.aiming import aim
            from ground.mission.pointing import Target

            view = aim(scenario, index, Target(area, ring, scenario.camera, slot_s), is_free, notices)
            source, start_s, scan = view.satellite, view.start_s, view.scan
    widths = tuple(map(len, scan.lefts)) if scan else settings.frame_widths or ()
    task = Task(
        name=scenario.task_names[index],
        source=source,
        start_s=start_s,
        images=sum(widths),
        deadline_s=settings.deadline_s,
        scan=scan,
    )
    return ScheduledTask(task, widths, start_s + len(widths) * slot_s)


def _check_size(captures: Sequence[ScheduledTask]) -> None:
    if sum(capture.task.images for capture in captures) > limits.MAX_TASK_IMAGES:
        raise InputError(f"the tasks add up to more than the limit of {limits.MAX_TASK_IMAGES:,} images")
    if sum(len(capture.widths) for capture in captures) > limits.MAX_FRAMES:
        raise InputError(f"the tasks add up to more than the limit of {limits.MAX_FRAMES:,} frames")
    ends_s = (max(each.end_s, each.task.start_s + (each.task.deadline_s or 0)) for each in captures)
    if max(ends_s) > limits.MAX_MISSION_S:
        days = limits.MAX_MISSION_S / 86_400
        raise InputError(f"a task or its deadline ends after the limit of {days:.0f} days from the start")


def _check_deadline(key: str, capture: ScheduledTask, slot_s: float) -> None:
    last_s = max((slot for slot, width in enumerate(capture.widths) if width), default=0) * slot_s
    if (deadline_s := capture.task.deadline_s) and deadline_s <= last_s:
        raise InfeasibleError(
            f"{key}.deadline_s is {deadline_s:g}, but its last image is captured {last_s:.4g} s after its first frame; "
            "the deadline must be later than that"
        )
