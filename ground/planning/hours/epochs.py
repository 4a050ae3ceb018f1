"""Cuts a mission into epochs, and its contacts into the openings in which data can go down."""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ground.costs.paper import Array
from ground.planning.hours.problem import MissionProblem
from protocol.plan.timeline import Contact, joined

SHORTEST_EPOCH_S = 1e-4
MOST_HALVINGS = 3  # Of a capture, where its frames differ in width.
CLOSE_SLOTS = 8
EARLY = 1e-6  # Of a slot, so that rounding leaves a frame after its cut.
GROWTH = 4  # Of one epoch over the last, after a capture.


class Opening(NamedTuple):
    """A part of a contact within one epoch. Openings with the same `interval` cover the same time."""

    contact: Contact
    epoch: int
    interval: int
    start_s: float
    end_s: float


@dataclass(frozen=True, eq=False)
class Epochs:
    """A mission's time, cut at `edges_s`. A task's data must be down by the edge with the index `ends[task]`."""

    edges_s: list[float]
    openings: list[Opening]
    ends: dict[int, int]

    @classmethod
    def cut(
        cls, problem: MissionProblem, cuts_s: Iterable[float], contacts: Sequence[Contact], due_s: Sequence[float]
    ) -> "Epochs":
        """Cuts the mission at `cuts_s`, at each capture, and where each task is due."""
        all_s = (
            *cuts_s,
            *problem.halted_until_s.values(),
            *_capture_cuts_s(problem),
            *(due_s[task] for task in problem.tasks),
        )
        edges_s = distinct(problem.start_s, problem.environment.end_s, all_s)
        ends = {task: bisect_right(edges_s, due_s[task] + SHORTEST_EPOCH_S) - 1 for task in problem.tasks}
        bounds_s = sorted({*edges_s, *(s for c in contacts for s in (c.start_s, c.end_s) if s < edges_s[-1])})
        openings = [
            Opening(contact, bisect_right(edges_s, bounds_s[n]) - 1, n, bounds_s[n], bounds_s[n + 1])
            for contact in contacts
            for n in range(bisect_left(bounds_s, contact.start_s), bisect_left(bounds_s, contact.end_s))
            if bounds_s[n] >= edges_s[0] and n + 1 < len(bounds_s) and bounds_s[n + 1] - bounds_s[n] >= SHORTEST_EPOCH_S
        ]
        return cls(edges_s, openings, ends)

    @cached_property
    def lengths_s(self) -> Array:
        return np.diff(self.edges_s)

    @cached_property
    def openings_of(self) -> dict[tuple[int, int], list[int]]:
        """The indices of the openings, by epoch and satellite."""
        found: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
        for index, opening in enumerate(self.openings):
            found[opening.epoch, opening.contact.satellite].append(index)
        return found

    def at(self, time_s: float) -> int:
        return min(max(bisect_right(self.edges_s, time_s), 1), len(self.edges_s) - 1) - 1


def distinct(start_s: float, end_s: float, cuts_s: Iterable[float]) -> list[float]:
    """Edges from the start to the end, without cuts that are too close to another."""
    edges_s = [start_s]
    for cut_s in sorted(cuts_s):
        if edges_s[-1] + SHORTEST_EPOCH_S <= cut_s <= end_s - SHORTEST_EPOCH_S:
            edges_s.append(cut_s)
    return [*edges_s, end_s]


def _captures(problem: MissionProblem) -> Iterator[tuple[list[float], list[float]]]:
    """For each task, the times at which bits appear and the time at which its last slot ends, and those bits."""
    bits: defaultdict[int, defaultdict[float, float]] = defaultdict(lambda: defaultdict(float))
    for lot in problem.lots:
        bits[lot.task][lot.ready_s] += lot.bits
    for by_time in bits.values():
        yield [*by_time, max(by_time) + problem.ring.slot_s], list(by_time.values())


def _capture_cuts_s(problem: MissionProblem) -> Iterator[float]:
    """Flows take the bits of an epoch to come at one rate, so a capture is cut where that is far from true."""

    def halved(times_s: Array, before: Array, tolerance: float, halvings: int) -> Iterator[float]:
        errors = np.abs(before - np.interp(times_s, times_s[[0, -1]], before[[0, -1]]))
        if halvings and errors[worst := int(errors.argmax())] > tolerance:
            yield float(times_s[worst])
            yield from halved(times_s[: worst + 1], before[: worst + 1], tolerance, halvings - 1)
            yield from halved(times_s[worst:], before[worst:], tolerance, halvings - 1)

    room_bits = min((s.storage_bits for s in problem.ring.satellites if s.storage_bits is not None), default=math.inf)
    for times_s, bits in _captures(problem):
        yield from (times_s[0], times_s[-1])
        is_tight = max(bits) / 2 > room_bits / 50  # A store feels an error of half a frame.
        fineness = (room_bits / 50, 2 * MOST_HALVINGS) if is_tight else (max(bits) / 2, MOST_HALVINGS)
        yield from halved(np.array(times_s), np.array([0.0, *accumulate(bits)]), *fineness)


def growing_cuts_s(problem: MissionProblem) -> Iterator[float]:
    """Cuts after each task's capture, ever further apart.

    Work spreads over a whole epoch, so these cuts let the work end early where waiting saves nothing.
    """
    for task, last_s in problem.last_ready_s.items():
        end_s = last_s + problem.ring.slot_s
        wait_s = max(end_s - problem.ready_s[task], 1.0)
        while end_s + 2 * wait_s < problem.due_s[task]:
            yield end_s + wait_s
            wait_s *= GROWTH


def closing_cuts_s(problem: MissionProblem) -> Iterator[float]:
    """Cuts before the last frames of a task that is due soon after them, so that only those frames need to hurry."""
    slot_s = problem.ring.slot_s
    for task, last_s in problem.last_ready_s.items():
        if problem.due_s[task] - last_s < CLOSE_SLOTS * slot_s:
            before_s = (last_s - (slots + EARLY) * slot_s for slots in (0, 1, 3))
            yield from (time_s for time_s in before_s if time_s > problem.ready_s[task])


def eclipse_cuts_s(problem: MissionProblem) -> list[float]:
    return [time_s for eclipses in problem.environment.eclipses for both in eclipses for time_s in both]


def pass_cuts_s(contacts: Sequence[Contact]) -> list[float]:
    return [time_s for run in joined(contacts) for time_s in (run[0].start_s, run[-1].end_s)]


def finer_cuts_s(spans_s: Iterable[tuple[float, float]], cuts_s: Sequence[float], longest_s: float) -> Iterator[float]:
    """Cuts to add to the sorted `cuts_s`, so that no epoch within `spans_s` is longer than `longest_s`."""
    for start_s, end_s in spans_s:
        inside_s = cuts_s[bisect_right(cuts_s, start_s) : bisect_left(cuts_s, end_s)]
        for from_s, to_s in pairwise([start_s, *inside_s, end_s]):
            yield from np.linspace(from_s, to_s, math.ceil((to_s - from_s) / longest_s) + 1).tolist()
