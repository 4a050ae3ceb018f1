"""What the planner of a mission of hours is given, and the room that it leaves. Times are the mission's seconds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

from ground.planning.hours.workers import Worker
from ground.planning.strategies import Strategy
from protocol.plan import Plan
from protocol.plan.timeline import Environment


class Lot(NamedTuple):
    """Bits of a task that are on a satellite from `ready_s` on: a frame, or a strip that needs a new way down."""

    task: int
    satellite: int
    ready_s: float
    bits: float
    is_compressed: bool = False


@dataclass(frozen=True, eq=False)
class MissionProblem:
    """`ring` gives the satellites, the links, the tasks and the cost model. `workers` has one for each satellite.

    `lots` are in the order of their times. `due_s` has a time for each task. A satellite that `charge_wh` or
    `temperature_c` leaves out starts as its record says. One in `halted_until_s` compresses nothing before then, and
    may transmit whatever its charge.
    """

    ring: Plan
    environment: Environment
    workers: Sequence[Worker]
    strategy: Strategy
    lots: Sequence[Lot]
    due_s: Sequence[float]
    aim: Literal["energy", "discharge"] = "energy"
    keeps_floor: bool = True
    start_s: float = 0.0
    charge_wh: Mapping[int, float] = field(default_factory=dict)
    temperature_c: Mapping[int, float] = field(default_factory=dict)
    halted_until_s: Mapping[int, float] = field(default_factory=dict)

    @cached_property
    def ready_s(self) -> dict[int, float]:
        """When the first lot of each task that has any is there."""
        return {lot.task: lot.ready_s for lot in reversed(self.lots)}

    @cached_property
    def last_ready_s(self) -> dict[int, float]:
        return {lot.task: lot.ready_s for lot in self.lots}

    @cached_property
    def tasks(self) -> list[int]:
        return sorted(self.ready_s)

    def may_compress(self, task: int, satellite: int) -> bool:
        rule = self.strategy.workers
        is_allowed = rule == "all" or (rule == "source" and satellite == self.ring.tasks[task].source)
        return is_allowed and self.workers[satellite].is_able


@dataclass
class Guards:
    """Room for what flows ignore: whole strips, light's time, and work that does not spread evenly over an epoch.

    Flows end `task_s` before a task is due, and `window_s` before a window closes. They keep `storage_bits`,
    `charge_wh` and `temperature_k` away from a satellite's limits, and count each joule `energy_factor` times against
    those. They use `cpu_part` of a CPU's time, and between two times less again, by the part in `cpu_parts`. No piece
    of a frame is larger than `piece_bits`.
    """

    task_s: dict[int, float] = field(default_factory=dict)
    window_s: dict[int, float] = field(default_factory=dict)
    storage_bits: dict[int, float] = field(default_factory=dict)
    charge_wh: dict[int, float] = field(default_factory=dict)
    temperature_k: dict[int, float] = field(default_factory=dict)
    piece_bits: float = math.inf
    energy_factor: float = 1.0
    cpu_part: float = 1.0
    cpu_parts: dict[tuple[int, float, float], float] = field(default_factory=dict)
