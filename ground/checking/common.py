"""The checker's rules that hold alike for a task of seconds and for a mission of hours."""

import math
from collections.abc import Iterator, Mapping

from ground.checking.profile_rules import TOLERANCE, Charge, Rules
from protocol.plan import CostModel, Plan, Share


def compressing(plan: Plan, rules: Rules | None, frame: int) -> Iterator[Charge]:
    """What each of a frame's shares costs: by the profile if the plan was made from one, else by the paper's law."""
    return rules.compressing(frame) if rules else (_modelled(plan, share) for share in plan.frames[frame].segments)


def _modelled(plan: Plan, share: Share) -> Charge:
    satellite = plan.satellites[share.satellite]
    core_s = share.cycles / share.frequency_hz
    power_w = satellite.core_power_w * min(share.frequency_hz / satellite.max_frequency_hz, 1e9) ** 3
    return Charge(
        core_s=core_s * (plan.time_scale or 1.0) / plan.modelled_boards,
        energy_j=power_w * core_s,
        output_bits=(plan.cost.kept if plan.cost else 1.0) * share.bits / share.ratio,
    )


def share_faults(plan: Plan, segment: Share) -> Iterator[str]:
    satellite = plan.satellites[segment.satellite]
    if satellite.relay_only:
        yield "only relays, and is given a share"
    if exceeds(segment.frequency_hz, top_hz := satellite.max_frequency_hz):
        yield f"runs at {segment.frequency_hz / 1e9:.7g} GHz, above its top clock of {top_hz / 1e9:g}"
    if plan.cost and (pinned_hz := satellite.pinned_frequency_hz) and differ(segment.frequency_hz, pinned_hz):
        yield f"runs at {segment.frequency_hz / 1e9:.7g} GHz, and the clock is pinned at {pinned_hz / 1e9:g}"
    if plan.cost and plan.cost.is_ratio_pinned and differ(segment.ratio, plan.cost.max_ratio):
        yield f"has a ratio of {segment.ratio:.7g}, and the ratio is pinned at {plan.cost.max_ratio:g}"
    if exceeds(satellite.min_frequency_hz, segment.frequency_hz):
        yield f"runs at {segment.frequency_hz / 1e9:.4g} GHz, below its lowest of {satellite.min_frequency_hz / 1e9:g}"
    if plan.cost and (segment.ratio < 1 or exceeds(segment.ratio, plan.cost.max_ratio)):
        yield f"has a ratio of {segment.ratio:.7g}, outside 1 to {plan.cost.max_ratio:g}"
    elif plan.cost:
        kept_bits = segment.bits * plan.cost.kept
        cycles = kept_bits * _cycles_per_bit(plan.cost, segment.ratio)
        cycles += segment.bits * plan.cost.screening_cycles_per_bit
        # Near a ratio of 1 the two exponentials cancel, and only an absolute tolerance makes sense.
        slack = 1e-12 * segment.bits * math.exp(min(plan.cost.epsilon, 20))
        if not math.isclose(segment.cycles, cycles, rel_tol=TOLERANCE, abs_tol=slack):
            yield f"is given {segment.cycles:.7g} cycles for work that takes {cycles:.7g}"


def _cycles_per_bit(cost: CostModel, ratio: float) -> float:
    if cost.shape == "constant":
        return cost.epsilon
    return math.exp(cost.epsilon * ratio) - math.exp(cost.epsilon) if cost.epsilon * ratio < 700 else math.inf


def energy_faults(plan: Plan, phase_j: Mapping[str, float]) -> Iterator[str]:
    total_j = sum(phase_j.values())
    for phase, joules in (*phase_j.items(), ("total", total_j)):
        if not abs((stated_j := getattr(plan.energy_j, phase)) - joules) <= TOLERANCE * total_j < math.inf:
            yield f"the {phase} energy is given as {stated_j:.7g} J, and the shares add up to {joules:.7g} J"
    if plan.lower_bound_j is not None and exceeds(plan.lower_bound_j, total_j):
        yield f"the lower bound of {plan.lower_bound_j:.7g} J is above the energy of {total_j:.7g} J"


def exceeds(value: float, limit: float) -> bool:
    return not value <= limit * (1 + TOLERANCE)


def differ(a: float, b: float) -> bool:
    return not math.isclose(a, b, rel_tol=TOLERANCE)


def link_index(satellites: int, a: int, b: int) -> int:
    """Link i joins satellite i to i + 1, and a ring of two has only link 0."""
    if satellites == 2:
        return 0
    return a if (a + 1) % satellites == b else b
