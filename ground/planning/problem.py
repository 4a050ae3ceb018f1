"""What a planner is given, in SI units, and what it gives back."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ground.costs import paper
from ground.costs.paper import Array
from ground.costs.screening import LEAST_KEPT
from ground.mission import Mission
from ground.scenario import SatelliteSettings, Scenario
from protocol.base.errors import InputError
from protocol.plan import Camera, CostModel, Link, Satellite
from protocol.plan.topology import Topology

Indices = NDArray[np.intp]
GAP = 1e-6  # A plan counts as optimal if its lower bound is this close, as a fraction of its energy.


@dataclass(frozen=True, eq=False)
class Problem:
    """The ring, and the frames that are planned together. The arrays have one entry a frame."""

    slot_s: float
    camera: Camera
    source: int
    satellites: tuple[Satellite, ...]
    links: tuple[Link, ...]
    cost: CostModel
    widths: Indices
    destinations: Indices
    downlink_bps: Array
    downlink_delay_s: Array
    downlink_power_w: float

    @classmethod
    def of(cls, scenario: Scenario, mission: Mission) -> "Problem":
        scenario.check_indices(mission.satellites)
        per_frame = (mission.widths, mission.destinations, mission.downlink_bps, mission.downlink_delay_s)
        if len({len(values) for values in per_frame}) != 1 or not mission.widths:
            raise InputError("a mission needs a width, a destination, a rate and a delay for each of its frames")
        return cls(
            slot_s=mission.slot_s,
            camera=scenario.camera.image,
            source=scenario.ring.source,
            satellites=satellites_of(scenario, mission.satellites),
            links=links_of(scenario, mission.isl_delay_s, mission.satellites),
            cost=cost_model_of(scenario),
            widths=np.array(mission.widths, dtype=np.intp),
            destinations=np.array(mission.destinations, dtype=np.intp),
            downlink_bps=np.array(mission.downlink_bps, dtype=float),
            downlink_delay_s=np.array(mission.downlink_delay_s, dtype=float),
            downlink_power_w=scenario.downlink.power_w,
        )

    @property
    def duration_s(self) -> float:
        """K T."""
        return len(self.widths) * self.slot_s

    @cached_property
    def bits(self) -> float:
        return float(self.widths.sum()) * self.camera.image_bits

    @property
    def downlink_bits(self) -> float:
        """All that the downlink can carry in the task's slots."""
        return float(self.downlink_bps.sum()) * self.slot_s

    @property
    def needed_ratio(self) -> float:
        """The ratio with which the downlink just carries the task, if workers screen and compress all of it."""
        return self.cost.kept * self.bits / self.downlink_bits

    @property
    def top_ratio(self) -> float:
        return paper.top_ratio(self.cost)

    @property
    def has_one_ratio(self) -> bool:
        return paper.has_one_ratio(self.cost)

    @cached_property
    def down_links(self) -> frozenset[int]:
        return frozenset(index for index, link in enumerate(self.links) if link.rate_bps == 0)

    @cached_property
    def open_topology(self) -> Topology:
        return Topology.ring(len(self.satellites)).without_links(self.down_links)

    def classes(self, labels: Sequence[Hashable] | None = None) -> Indices:
        """Numbers the frames that share a destination, a downlink rate and any `labels`. An empty frame gets -1."""
        keys = zip(
            self.destinations.tolist(), self.downlink_bps.tolist(), labels or [0] * len(self.widths), strict=True
        )
        numbers: dict[Hashable, int] = {}
        widths = self.widths.tolist()
        return np.array(
            [numbers.setdefault(key, len(numbers)) if w else -1 for key, w in zip(keys, widths, strict=True)]
        )

    def read_only(self) -> "Problem":
        """For a user's code, which must not change the task."""
        arrays = {name: value.view() for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        for array in arrays.values():
            array.flags.writeable = False
        return replace(self, **arrays)

    def piece(self, frames: Sequence[int] | Indices) -> "Problem":
        """Some frames as a task of their own, with the part of each energy budget that their images are of the task."""
        part = self.widths[frames].sum() / max(self.widths.sum(), 1)
        satellites = tuple(
            s.model_copy(update={"energy_budget_j": s.energy_budget_j * part}) if s.energy_budget_j else s
            for s in self.satellites
        )
        return replace(
            self,
            satellites=satellites,
            widths=self.widths[frames],
            destinations=self.destinations[frames],
            downlink_bps=self.downlink_bps[frames],
            downlink_delay_s=self.downlink_delay_s[frames],
        )


class Part(NamedTuple):
    """The fraction of a frame that one satellite compresses at one ratio and clock.

    A strategy of the user's may leave the clock out, and then gets the cheapest that finishes the work.
    """

    satellite: int
    fraction: float
    ratio: float
    frequency_hz: float | None = None


@dataclass(frozen=True, eq=False)
class Allocation:
    """Frames in one group are shared out alike. `parts` and `direct`, what goes down raw, have an entry a group.

    `energy_j` is the value of the objective that its planner minimised.
    """

    groups: Indices  # Each frame's; -1 for an empty frame.
    parts: Sequence[Sequence[Part]]
    direct: Sequence[float]
    energy_j: float = 0.0
    lower_bound_j: float | None = None
    notices: tuple[str, ...] = ()

    @property
    def workers(self) -> set[int]:
        return {part.satellite for parts in self.parts for part in parts}


def cost_model_of(scenario: Scenario) -> CostModel:
    compression, screening = scenario.compression, scenario.screening
    kept = screening.expected_kept if screening.step else None
    return CostModel(
        shape=compression.cost,
        epsilon=compression.epsilon,
        max_ratio=compression.ratio or compression.max_ratio,
        is_ratio_pinned=compression.ratio is not None,
        boards=scenario.cpu.modelled_boards or 1.0,
        kept=1.0 if kept is None else max(kept, LEAST_KEPT),
        screening_cycles_per_bit=(screening.step and screening.cycles_per_bit) or 0.0,
    )


def satellites_of(scenario: Scenario, count: int) -> tuple[Satellite, ...]:
    def build(own: SatelliteSettings) -> Satellite:
        cpu = scenario.cpu
        return Satellite(
            cores=own.cores or cpu.cores,
            max_frequency_hz=(own.max_frequency_ghz or cpu.max_frequency_ghz) * 1e9,
            core_power_w=cpu.core_power_w if own.core_power_w is None else own.core_power_w,
            energy_budget_j=own.energy_budget_j,
            relay_only=own.relay_only,
            pinned_frequency_hz=cpu.frequency_ghz and cpu.frequency_ghz * 1e9,
            min_frequency_hz=(cpu.min_frequency_ghz or 0.0) * 1e9,
            battery=scenario.battery_of(own.index),
            thermal=scenario.thermal_of(own.index),
            storage_bits=scenario.storage_bits_of(own.index),
        )

    listed = {own.index for own in scenario.satellite}
    usual = next((n for n in range(count) if n not in listed), 0)
    satellites = [build(SatelliteSettings(index=usual))] * count
    for own in scenario.satellite:
        satellites[own.index] = build(own)
    return tuple(satellites)


def links_of(scenario: Scenario, delays_s: Sequence[float], count: int) -> tuple[Link, ...]:
    isl = scenario.isl
    settings = {Topology.ring(count).link_between(*own.between): own for own in scenario.link}
    links = []
    for index in range(len(Topology.ring(count).links)):
        own = settings.get(index)
        rate_bps = (own.rate_gbps if own and own.rate_gbps else isl.rate_gbps) * 1e9
        power_w = own.power_w if own and own.power_w is not None else isl.power_w
        links.append(
            Link(
                rate_bps=0.0 if own and own.down else rate_bps,
                delay_s=delays_s[index],
                energy_j_per_bit=paper.link_j_per_bit(power_w, rate_bps, isl.eta),
            )
        )
    return tuple(links)
