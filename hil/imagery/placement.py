"""Where on the Earth each of a plan's images is taken."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from ground.mission.footprints import Footprints
from hil.imagery.georeference import Floats
from protocol.plan import Camera, Plan
from protocol.plan.segmentation import first_images
from protocol.plan.timeline import Task


@dataclass(frozen=True)
class PlacedTask:
    """The images of a task with an area, slot by slot from left to right. `numbers` counts through the whole plan."""

    name: str
    footprints: Footprints
    numbers: NDArray[np.int64]
    slots: NDArray[np.int64]
    lefts: Floats

    def degrees(self, image: int, pixels: Floats) -> Floats:
        """The places of columns and rows in one of these images."""
        camera = self.footprints.camera
        along, across = 1 - pixels[:, 1] / camera.height_px, pixels[:, 0] / camera.width_px
        return self.footprints.degrees(self.slots[image] + along, self.lefts[image] + across)

    def corners(self) -> Floats:
        """Four places for each image, in one list."""
        return self.footprints.degrees(self.slots[:, None] + [1, 1, 0, 0], self.lefts[:, None] + [0, 1, 1, 0])

    def find(self, along: Floats, across: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
        """For points in image lengths and widths: the image that shows each, or -1, and its row and column there."""
        camera, slots = self.footprints.camera, np.floor(along)
        stride = self.lefts.max() + 2  # Lays the slots end to end, so that one search serves them all.
        image = np.searchsorted(self.slots * stride + self.lefts, slots * stride + across, side="right") - 1
        into = across - self.lefts[image]
        is_shown = (image >= 0) & (self.slots[image] == slots) & (into >= 0) & (into < 1)
        rows = np.minimum(((slots + 1 - along) * camera.height_px).astype(np.intp), camera.height_px - 1)
        return np.where(is_shown, image, -1), rows, (into * camera.width_px).astype(np.intp)


def placed_tasks(plan: Plan) -> list[PlacedTask]:
    """The plan's tasks that have an area. A frame whose width was edited in the plan file is left without a place."""
    slot_s, firsts = plan.slot_s / (plan.time_scale or 1.0), first_images(plan)
    found: list[list[tuple[int, int, float]]] = [[] for _ in plan.tasks]
    for index, frame in enumerate(plan.frames if plan.tasks else ()):
        task = plan.tasks[frame.task]
        slot = index if frame.capture_s is None else round((frame.capture_s - task.start_s) / slot_s)
        if task.scan and 0 <= slot < len(task.scan.lefts) and len(lefts := task.scan.lefts[slot]) == frame.width:
            found[frame.task] += [(firsts[index] + image, slot, left) for image, left in enumerate(lefts)]
    return _placed(plan.tasks, found, plan.camera)


def scanned_tasks(tasks: Sequence[Task], camera: Camera) -> list[PlacedTask]:
    """The same for tasks that have no plan yet. Their images are numbered task by task."""
    numbers, found = count(), []
    for task in tasks:
        slots = enumerate(task.scan.lefts if task.scan else ())
        found.append([(next(numbers), slot, left) for slot, lefts in slots for left in lefts])
    return _placed(tasks, found, camera)


def _placed(tasks: Sequence[Task], found: list[list[tuple[int, int, float]]], camera: Camera) -> list[PlacedTask]:
    """`found` has the number, the slot and the left edge of each image of each task."""
    return [
        PlacedTask(task.name, Footprints(task.scan, camera), *map(np.array, zip(*images, strict=True)))
        for task, images in zip(tasks, found, strict=True)
        if task.scan and images
    ]
