"""Recomputes every limit and the energy from a plan's own segments.

It walks the routes hop by hop and writes out the paper's formulas afresh, so that a slip in the planners' model shows
here. For a plan from a profile, it reads the measured tables through the same code as that planner.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise

from ground.checking.common import compressing, differ, energy_faults, exceeds, link_index, share_faults
from ground.checking.mission import mission_problems
from ground.checking.profile_rules import Charge, Rules
from ground.prediction.timing import predict_timing
from protocol.base.errors import InputError, SmecError
from protocol.plan import Frame, Plan, Share
from protocol.plan.structure import structural_faults


class PlanError(SmecError):
    """A plan breaks a limit, or states an energy that its segments do not add up to."""


def check(plan: Plan) -> None:
    if problem := next(problems(plan), None):
        raise PlanError(f"the plan fails its check: {problem}")


def problems(plan: Plan) -> Iterator[str]:
    """All that is wrong with a plan. One from a profile is held to that, in place of the paper's CPU model."""
    if fault := next(structural_faults(plan), None):
        yield fault
        return
    try:
        rules = Rules(plan) if plan.is_calibrated else None
        yield from _share_problems(plan, rules)
        if plan.timeline and plan.environment:
            yield from mission_problems(plan, plan.timeline, plan.environment, rules)
        else:
            yield from _slot_problems(plan, rules)
    except InputError as error:
        yield str(error)


def _share_problems(plan: Plan, rules: Rules | None) -> Iterator[str]:
    seen: set[Share] = set()
    for index, frame in enumerate(plan.frames):
        shared = frame.direct_bits + sum(segment.bits for segment in frame.segments)
        if differ(shared, captured := frame.width * plan.camera.image_bits):
            yield f"frame {index} shares out {shared:.0f} bits of {captured}"
        for segment in frame.segments:
            if segment not in seen:
                seen.add(segment)
                faults = (*share_faults(plan, segment), *(rules.faults(segment) if rules else ()))
                yield from (f"frame {index}: satellite {segment.satellite} {text}" for text in faults)
        for segment, cost in zip(frame.segments, rules.compressing(index) if rules else (), strict=False):
            if differ(segment.cycles, cost.cycles):
                yield f"frame {index} gives {segment.cycles:.7g} cycles for work that takes {cost.cycles:.7g}"


def _slot_problems(plan: Plan, rules: Rules | None) -> Iterator[str]:
    whole = _Tally(plan, range(len(plan.frames)), rules)
    if whole.unroutable:
        yield "there is no route from satellite {} to {}".format(*whole.unroutable[0])
        return
    for limit, text in whole.overloads().items():
        yield f"{text}, a limit that it passes in frame {_first_frame_over(plan, rules, limit)}"
    if plan.per_frame:
        for index in {frame: index for index, frame in enumerate(plan.frames)}.values():
            yield from (f"frame {index}: {text}" for text in _Tally(plan, [index], rules).overloads().values())
    yield from energy_faults(plan, whole.phase_j)
    if plan.max_latency_s is not None:
        by_the_paper = plan.model_copy(update={"profile": None})  # A profile that only predicts it made no promise.
        for index, latency_s in enumerate(predict_timing(plan if rules else by_the_paper).latency_s):
            if latency_s is not None and exceeds(latency_s, plan.max_latency_s):
                yield f"frame {index} takes {latency_s:.4g} s to arrive; the bound is {plan.max_latency_s:g} s"


def _first_frame_over(plan: Plan, rules: Rules | None, limit: Hashable) -> int:
    """The frame with which the task so far has used up what the whole task may."""
    everything = range(len(plan.frames))

    def is_over(last: int) -> bool:
        return limit in _Tally(plan, range(last + 1), rules, everything).overloads()

    return bisect_left(everything, True, key=is_over)


class _Tally:
    """What some frames ask of each CPU and directed link, and what that costs. They have the time of `slots`."""

    def __init__(self, plan: Plan, indices: Sequence[int], rules: Rules | None, slots: Sequence[int] = ()) -> None:
        frames, slots = [plan.frames[index] for index in indices], slots or indices
        self._rules = rules
        self._plan, self._duration_s = plan, len(slots) * plan.slot_s
        self._downlink_limit_bits = sum(plan.frames[index].downlink_bps for index in slots) * plan.slot_s
        self._downlink_bits = 0.0
        self._busy_s: defaultdict[int, float] = defaultdict(float)
        self._link_bits: defaultdict[tuple[int, int], float] = defaultdict(float)
        self.phase_j = {"scatter": 0.0, "processing": 0.0, "gather": 0.0}
        self.spent_j: defaultdict[int, float] = defaultdict(float)
        self.unroutable: list[tuple[int, int]] = []
        streams: defaultdict[tuple[str, int, int, bool], float] = defaultdict(float)  # True if for the ground.
        for index, frame in zip(indices, frames, strict=True):
            if frame.direct_bits:
                streams["scatter", plan.source, frame.destination, True] += frame.direct_bits
                self._send_down("scatter", frame, frame.direct_bits)
            for segment, cost in zip(frame.segments, compressing(plan, rules, index), strict=True):
                streams["scatter", plan.source, segment.satellite, False] += segment.bits
                self._compute(segment.satellite, cost)
                streams["gather", segment.satellite, frame.destination, True] += cost.output_bits
                self._send_down("gather", frame, cost.output_bits)
        down = plan.down_links
        for (phase, start, end, to_ground), bits in streams.items():
            if (path := _walk(len(plan.satellites), start, end, down)) is None:
                self.unroutable.append((start, end))
            for a, b in pairwise(path or ()):
                self._link_bits[a, b] += bits
                for satellite in (a, b):
                    self._relay(satellite, bits, to_ground)
                self._spend(phase, a, bits * plan.links[link_index(len(plan.satellites), a, b)].energy_j_per_bit)

    def overloads(self) -> dict[Hashable, str]:
        """Each limit that is broken, and by how much."""
        plan, found = self._plan, {}

        def hold(limit: Hashable, used: float, most: float, text: str) -> None:
            if exceeds(used, most):
                excess = f": {100 * (used / most - 1):.4g} % over" if most else ""
                found[limit] = text.format(used=f"{used:.7g}", most=f"{most:.7g}") + excess

        for n, busy_s in self._busy_s.items():
            hold(("CPU", n), busy_s, self._duration_s, f"satellite {n} compresses for {{used}} s of {{most}} s")
        for (a, b), bits in self._link_bits.items():
            most = plan.links[link_index(len(plan.satellites), a, b)].rate_bps * self._duration_s
            hold((a, b), bits, most, f"the link from {a} to {b} gets {{used}} bits, and can carry {{most}}")
        text = "the downlink gets {used} bits, and can carry {most}"
        hold("downlink", self._downlink_bits, self._downlink_limit_bits, text)
        for n, spent_j in self.spent_j.items():
            if (budget_j := plan.satellites[n].energy_budget_j) is not None:
                hold(("budget", n), spent_j, budget_j, f"satellite {n} spends {{used}} J; its budget is {{most}} J")
        return found

    def _compute(self, satellite: int, cost: Charge) -> None:
        self._busy_s[satellite] += cost.core_s / self._plan.satellites[satellite].cores
        self._spend("processing", satellite, cost.energy_j)

    def _relay(self, satellite: int, bits: float, to_ground: bool) -> None:
        if self._rules:
            self._compute(satellite, self._rules.relaying(satellite, bits, to_ground))

    def _send_down(self, phase: str, frame: Frame, bits: float) -> None:
        self._downlink_bits += bits
        self._relay(frame.destination, bits, to_ground=True)
        self._spend(phase, frame.destination, bits * frame.downlink_j_per_bit)

    def _spend(self, phase: str, satellite: int, joules: float) -> None:
        self.phase_j[phase] += joules
        self.spent_j[satellite] += joules


def _walk(satellites: int, start: int, end: int, down: frozenset[int]) -> list[int] | None:
    """The satellites on the shorter open way round the ring; a tie goes towards higher indices."""
    upwards = [(start + hop) % satellites for hop in range((end - start) % satellites + 1)]
    downwards = [(start - hop) % satellites for hop in range((start - end) % satellites + 1)]
    ways = (
        way for way in (upwards, downwards) if not any(link_index(satellites, *hop) in down for hop in pairwise(way))
    )
    return min(ways, key=len, default=None)
