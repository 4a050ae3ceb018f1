"""A satellite's computer as the planner of a mission sees it, by the paper's models or by a profile.

A ratio fixes the *work* that a bit takes and what is left of it. A clock fixes how fast work is done, and its joules.
So the two are chosen apart, and only the price of work joins them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import lambertw

from ground.costs import paper
from ground.costs.measured import MeasuredCosts
from ground.costs.paper import Array
from ground.costs.profile import OperatingPoint
from protocol.plan import CostModel, Satellite

LOWEST_CLOCK = 1e-6  # Of the top clock, where nothing else bounds it.
_TINY = 1e-300


class Worker(ABC):
    """The methods that take `Any` work on numbers and on arrays.

    `relay_s_per_bit` and `relay_j_per_bit` are what one end of a link takes of the whole computer. Where a satellite
    `is_continuous`, any ratio and clock within its limits may be planned, and their mean costs no more than a mixture.
    """

    is_able: bool
    is_continuous: bool
    top_ratio: float
    lowest_hz: float
    top_hz: float
    relay_s_per_bit = 0.0
    relay_j_per_bit = 0.0

    @abstractmethod
    def work_per_bit(self, ratio: Any) -> Any: ...

    @abstractmethod
    def output_per_bit(self, ratio: Any) -> Any: ...

    @abstractmethod
    def work_per_s(self, frequency_hz: Any) -> Any:
        """Of all its cores and boards."""

    @abstractmethod
    def j_per_work(self, frequency_hz: Any) -> Any: ...

    @abstractmethod
    def cheapest_ratio(self, work_price: Array, output_price: Array) -> Array: ...

    @abstractmethod
    def cheapest_clock_hz(self, joule_price: Array, second_price: Array) -> Array: ...


class PaperWorker(Worker):
    """Work is in cycles. `ratio` pins the ratio, for a strategy that has only one."""

    is_continuous = True

    def __init__(self, satellite: Satellite, cost: CostModel, ratio: float | None = None) -> None:
        self._cost, self._cores = cost, satellite.cores * cost.boards
        self._has_one_ratio = ratio is not None or paper.has_one_ratio(cost)
        self._nu = satellite.core_power_w / satellite.max_frequency_hz**3
        self.is_able = not satellite.relay_only and satellite.energy_budget_j != 0
        self.top_ratio = ratio or paper.top_ratio(cost)
        self.top_hz = satellite.pinned_frequency_hz or satellite.max_frequency_hz
        self.lowest_hz = satellite.pinned_frequency_hz or max(satellite.min_frequency_hz, LOWEST_CLOCK * self.top_hz)

    def work_per_bit(self, ratio: Any) -> Any:
        return paper.cycles_per_bit(ratio, self._cost)

    def output_per_bit(self, ratio: Any) -> Any:
        return self._cost.kept / ratio

    def work_per_s(self, frequency_hz: Any) -> Any:
        return self._cores * frequency_hz

    def j_per_work(self, frequency_hz: Any) -> Any:
        return self._nu * frequency_hz**2

    def cheapest_ratio(self, work_price: Array, output_price: Array) -> Array:
        """Where work_price x eps exp(eps rho) = output_price / rho^2."""
        if self._has_one_ratio:
            return np.full(work_price.shape, self.top_ratio)
        epsilon = self._cost.epsilon
        root = np.sqrt(epsilon * output_price) / np.sqrt(np.maximum(work_price, _TINY))
        ratio: Array = np.clip(2 / epsilon * lambertw(root / 2).real, 1.0, self.top_ratio)
        return ratio

    def cheapest_clock_hz(self, joule_price: Array, second_price: Array) -> Array:
        """Where joule_price x nu f^2 + second_price / (cores f) is least. The top clock if joules cost nothing."""
        curvature = 2 * self._nu * self._cores * joule_price
        best_hz = np.cbrt(second_price) / np.cbrt(np.maximum(curvature, _TINY))
        return np.clip(np.where(curvature > 0, best_hz, math.inf), self.lowest_hz, self.top_hz)


class MeasuredWorker(Worker):
    """Work is in seconds of one core at the top clock. `points` and `clocks_hz` are those that a plan may choose.

    Given the size of a strip, it counts what each strip costs, with all cores busy, and the cost of relaying. Without
    one it is the best case, for a lower bound.
    """

    is_continuous = False

    def __init__(
        self,
        costs: MeasuredCosts,
        satellite: int,
        boards: float,
        points: Sequence[OperatingPoint],
        clocks_hz: Sequence[float],
        strip_bits: float | None,
    ) -> None:
        cpu = costs.cpus[satellite]
        cores = cpu.satellite.cores
        self.is_able = bool(points and clocks_hz) and not cpu.satellite.relay_only
        points, clocks_hz = points or cpu.points, clocks_hz or [cpu.top_hz]
        self._ratios, self._clocks_hz = np.array([point.ratio or 1.0 for point in points]), np.array(clocks_hz)
        self.top_ratio, self.lowest_hz, self.top_hz = float(self._ratios[-1]), clocks_hz[0], clocks_hz[-1]
        self._outputs = np.array([cpu.kept / point.achieved_ratio for point in points])
        busy = [cores] if strip_bits else range(1, cores + 1)
        self._speeds = np.array([boards * cores * max(cpu.speed(hz, count) for count in busy) for hz in clocks_hz])
        self._joules = np.array([min(cpu.work_j_per_s(hz, count) for count in busy) for hz in clocks_hz])
        if strip_bits:
            self._works = np.array([point.seconds(strip_bits) / strip_bits for point in points])
            relay_s = max(costs.relay_s_per_bit(satellite, to_ground) for to_ground in (False, True))
            self.relay_s_per_bit = relay_s / (boards * cores * cpu.speed(cpu.top_hz, 1))
            self.relay_j_per_bit = relay_s * costs.relay_j_per_s(satellite, math.inf)
        else:
            factors = [min([1.0, *(factor for _, factor in point.size_factors)]) for point in points]
            self._works = np.array([point.seconds_per_bit for point in points]) * factors

    def work_per_bit(self, ratio: Any) -> Any:
        return np.interp(ratio, self._ratios, self._works)

    def output_per_bit(self, ratio: Any) -> Any:
        return np.interp(ratio, self._ratios, self._outputs)

    def work_per_s(self, frequency_hz: Any) -> Any:
        return np.interp(frequency_hz, self._clocks_hz, self._speeds)

    def j_per_work(self, frequency_hz: Any) -> Any:
        return np.interp(frequency_hz, self._clocks_hz, self._joules)

    def cheapest_ratio(self, work_price: Array, output_price: Array) -> Array:
        prices = work_price[..., None] * self._works + output_price[..., None] * self._outputs
        ratio: Array = self._ratios[prices.argmin(axis=-1)]
        return ratio

    def cheapest_clock_hz(self, joule_price: Array, second_price: Array) -> Array:
        """The highest of equals."""
        prices = joule_price[..., None] * self._joules + second_price[..., None] / self._speeds
        clock_hz: Array = self._clocks_hz[::-1][prices[..., ::-1].argmin(axis=-1)]
        return clock_hz
