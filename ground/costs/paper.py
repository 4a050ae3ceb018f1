"""The paper's cost models."""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from ground.costs.model import Costs, JobCost
from protocol.base.errors import InputError
from protocol.plan import CostModel, Plan, Satellite, Share
from protocol.plan.segmentation import Job

Array = NDArray[np.float64]
Value = TypeVar("Value", float, Array)
# Past exp(50) cycles a bit no CPU finishes one bit, and the exponential soon overflows.
_HIGHEST_EXPONENT = 50.0


def top_ratio(cost: CostModel) -> float:
    return cost.max_ratio if cost.shape == "constant" else min(cost.max_ratio, _HIGHEST_EXPONENT / cost.epsilon)


def has_one_ratio(cost: CostModel) -> bool:
    """Whether `top_ratio` is the only one worth having, or the only one allowed."""
    return cost.shape == "constant" or cost.is_ratio_pinned or top_ratio(cost) == 1


def compression_cycles_per_bit(ratio: Value, cost: CostModel) -> Value:
    """C(rho, eps): exp(eps rho) - exp(eps), or eps for the constant cost of JPEG."""
    if cost.shape == "constant":
        return 0 * ratio + cost.epsilon
    cycles: Value = math.exp(cost.epsilon) * np.expm1(cost.epsilon * (ratio - 1))
    return cycles


def cycles_per_bit(ratio: Value, cost: CostModel) -> Value:
    """For each bit that a worker is given: any screening step, and then C(rho, eps) for the part that it keeps."""
    return cost.screening_cycles_per_bit + cost.kept * compression_cycles_per_bit(ratio, cost)


def core_power_w(satellite: Satellite, frequency_hz: float) -> float:
    """nu f^3, for one busy core."""
    return satellite.core_power_w * (frequency_hz / satellite.max_frequency_hz) ** 3


def link_j_per_bit(power_w: float, rate_bps: float, eta: float = 1.0) -> float:
    """eta P / R. Only the part of a link's power that goes with transmitting counts."""
    return eta * power_w / rate_bps


class PaperCosts(Costs):
    """The paper's satellite is its own computer, so `cpu.boards` plays no part."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.hold_factor = plan, (plan.time_scale or 1.0) / plan.modelled_boards
        self.kept = plan.cost.kept if plan.cost else 1.0

    def compress(
        self, job: Job | Share, bits: float, busy_cores: int = 1, strips: int = 1, is_kept: bool | None = None
    ) -> JobCost:
        cost, kept = self._plan.cost, self.kept_part(is_kept)
        screening_cycles = bits * cost.screening_cycles_per_bit if cost else 0.0
        if isinstance(job, Share) and kept == self.kept:
            cycles = job.cycles * bits / job.bits
        elif cost:
            cycles = screening_cycles + kept * bits * float(compression_cycles_per_bit(job.ratio, cost))
        else:
            raise InputError("the plan has neither a cost model nor a profile, so the cost of a job is unknown")
        busy_s = cycles / job.frequency_hz
        energy_j = busy_s * core_power_w(self._plan.satellites[job.satellite], job.frequency_hz)
        return JobCost(
            busy_s, cycles, energy_j, kept * bits / job.ratio, job.frequency_hz, screening_cycles=screening_cycles
        )
