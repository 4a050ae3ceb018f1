"""The checker's rules for a plan from a profile. They read the profile's tables, and share no sums with the planner."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ground.costs.measured import MeasuredCosts
from protocol.plan import Plan, Share
from protocol.plan.segmentation import cut

TOLERANCE = 1e-6


class Charge(NamedTuple):
    """What a piece of work costs a satellite. `core_s` is in the plan's seconds."""

    core_s: float = 0.0
    energy_j: float = 0.0
    cycles: float = 0.0
    output_bits: float = 0.0


class Rules:
    """Raises InputError where the plan asks for what its profile did not measure."""

    def __init__(self, plan: Plan) -> None:
        tables = MeasuredCosts(plan)
        self._plan, self._cpus, self._chunk_bytes = plan, tables.cpus, tables.chunk_bytes
        self._stretch = plan.hold_factor
        self._strips = [[strip.share for strip in strips if strip.share] for strips in cut(plan)]
        # A task of seconds holds one clock on each satellite. A mission of hours may change it, and relays at the top.
        shares = () if plan.timeline else (share for frame in plan.frames for share in frame.segments)
        self._clocks_hz = {share.satellite: share.frequency_hz for share in shares}

    def faults(self, segment: Share) -> Iterator[str]:
        cpu = self._cpus[segment.satellite]
        if segment.frequency_hz != self._clocks_hz.get(segment.satellite, segment.frequency_hz):
            yield "is given two clocks, and a plan from a profile holds one"
        if cpu.cores_at(segment.frequency_hz) < cpu.satellite.cores:
            yield f"was not measured with {cpu.satellite.cores} cores at {segment.frequency_hz / 1e9:g} GHz"
        if segment.effort is not None:
            yield "is given an effort of its own, which the plan's profile does not cover"
        if segment.ratio > (top := self._setting("compression", "max_ratio", math.inf)) * (1 + TOLERANCE):
            yield f"has a ratio of {segment.ratio:.7g}, outside 1 to {top:g}"
        if not math.isclose(segment.ratio, pinned := self._setting("compression", "ratio", segment.ratio)):
            yield f"has a ratio of {segment.ratio:.7g}, and the ratio is pinned at {pinned:g}"
        if (hz := cpu.satellite.pinned_frequency_hz) and not math.isclose(segment.frequency_hz, hz):
            yield f"runs at {segment.frequency_hz / 1e9:.7g} GHz, and the clock is pinned at {hz / 1e9:g}"
        psnr_db = cpu.point(segment.ratio).psnr_db
        if psnr_db is not None and psnr_db < (floor_db := self._setting("task", "min_psnr_db", 0)):
            yield f"is expected to give {psnr_db:.1f} dB, under the floor of {floor_db:g} dB"

    def _setting(self, table: str, key: str, otherwise: float) -> float:
        values: Any = self._plan.scenario.get(table)
        value = values.get(key) if isinstance(values, Mapping) else None
        return value if isinstance(value, int | float) else otherwise

    def compressing(self, frame: int) -> Iterator[Charge]:
        """What each of the frame's shares costs. A satellite keeps a core busy for each strip that it has."""
        own, shared = Counter(map(id, self._strips[frame])), Counter(s.satellite for s in self._strips[frame])
        for segment in self._plan.frames[frame].segments:
            cpu, hz = self._cpus[segment.satellite], segment.frequency_hz
            point, cores = cpu.point(segment.ratio), min(shared[segment.satellite] or 1, cpu.satellite.cores)
            kept_bits, kept_strips = cpu.kept * segment.bits, cpu.kept * own[id(segment)]
            top_s = kept_strips * point.fixed_s + kept_bits * point.seconds_per_bit
            top_s *= point.size_factor(kept_bits, kept_strips)
            counted = point.cycles(kept_bits, kept_strips)
            if step := cpu.screening:
                step_cycles = segment.bits * (step.cycles_per_bit or step.seconds_per_bit * cpu.top_hz)
                counted = (counted or top_s * cpu.top_hz) + step_cycles
                top_s += segment.bits * step.seconds_per_bit
            executing_s = top_s / cpu.speed(hz, cores)
            yield Charge(
                core_s=executing_s * self._stretch,
                energy_j=executing_s * cpu.core_w(hz, cores),
                cycles=executing_s * hz * (counted / (top_s * cpu.top_hz) if counted else 1),
                output_bits=kept_bits / point.achieved_ratio,
            )

    def relaying(self, satellite: int, bits: float, to_ground: bool) -> Charge:
        """What passing bits on costs the CPU at one end of a link: half of what the profile measured for a relay."""
        cpu = self._cpus[satellite]
        if not cpu.board.info.is_physical or cpu.board.relay is None:
            return Charge()
        hz = self._clocks_hz.get(satellite, cpu.top_hz)
        executing_s = cpu.board.relay.seconds(bits, self._chunk_bytes[to_ground]) / 2 / cpu.speed(hz, 1)
        energy_j = executing_s * cpu.core_w(hz, 1) if cpu.is_metered else 0.0
        return Charge(core_s=executing_s * self._stretch, energy_j=energy_j)
