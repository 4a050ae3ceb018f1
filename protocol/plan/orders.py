"""What the ground knows when it plans the rest of a mission of hours, and the orders that come of it.

Times are the mission's seconds, at any time scale.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from protocol.plan.itinerary import Itinerary
from protocol.plan.segmentation import Job
from protocol.plan.timeline import Downlink


class PendingStrip(NamedTuple):
    """A strip that waits on `satellite`, or will be captured there at `ready_s`. `bits` is its size as it is stored."""

    id: int
    task: int
    satellite: int
    ready_s: float
    bits: float
    is_compressed: bool = False


class Situation(NamedTuple):
    """At `now_s`, when new orders take effect. What each satellite stores follows from `strips`, which lists them all.

    The mappings are keyed by satellite. One that is left out has the state that the plan expected.
    `spent_j` is what counts against an energy budget.
    """

    now_s: float
    strips: Sequence[PendingStrip]
    down_links: frozenset[int] = frozenset()
    lost: frozenset[int] = frozenset()  # Satellites.
    halted: frozenset[int] = frozenset()  # Those that have stopped compressing, to recharge or to cool.
    charge_wh: Mapping[int, float] = {}
    temperature_c: Mapping[int, float] = {}
    spent_j: Mapping[int, float] = {}


class Way(NamedTuple):
    """The legs start from where the strip is. With no `job` the strip goes down as it is."""

    job: Job | None
    itinerary: Itinerary


class Orders(NamedTuple):
    """`ways` is keyed by strip, and lacks those that cannot get down. `downlinks` replace the plan's from now on."""

    ways: dict[int, Way]
    downlinks: tuple[Downlink, ...]
    notices: tuple[str, ...] = ()
