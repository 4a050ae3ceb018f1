"""Picks the next hop from what the neighbours say that they can reach. No I/O.

Each satellite knows how many hops are open in each direction: none if that link is down, else one more than
its neighbour reports. A cut spreads round the ring, and heals, with no help from the ground.
"""

from collections.abc import Callable
from itertools import takewhile

from protocol.plan import Plan


class Router:
    def __init__(self, plan: Plan, index: int, is_up: Callable[[int], bool]) -> None:
        self._topology, self._index, self._is_up = plan.topology, index, is_up
        self._ways = {hop.receiver: tuple(self._topology.onward(hop)) for hop in self._topology.hops_from(index)}
        down = plan.down_links
        # Until a neighbour reports, only the plan's own links are taken to be down.
        self._reported = {
            neighbour: len(list(takewhile(lambda hop: hop.link not in down, way[1:])))
            for neighbour, way in self._ways.items()
        }
        self.reach: tuple[int, ...] = ()  # How many hops are open through each neighbour, in the topology's order.
        self.reach_beyond: dict[int, int] = {}  # How much further traffic from a neighbour can go without turning.
        self._known: object = None
        self._open = self._topology
        self._next_hops: dict[int, int | None] = {}
        self.update()

    def learn(self, neighbour: int, reach: int) -> None:
        self._reported[neighbour] = reach

    def update(self) -> bool:
        """Takes in what has been learnt, and which links are up. Returns whether the routes have changed."""
        known = [reach if self._is_up(neighbour) else -1 for neighbour, reach in self._reported.items()]
        if known == self._known:
            return False
        self._known, before, ways = known, self.reach, self._ways
        self.reach = tuple(min(1 + reach, len(way)) for reach, way in zip(known, ways.values(), strict=True))
        through = dict(zip(ways, self.reach, strict=True))
        self.reach_beyond = {n: max((hops for m, hops in through.items() if m != n), default=0) for n in ways}
        closed = [ways[n][hops] for n, hops in through.items() if hops < len(ways[n])]
        self._open, self._next_hops = self._topology.without_hops(closed), {}
        return self.reach != before

    def next_hop(self, target: int, forwards: bool | None = None) -> int | None:
        """The way that `forwards` asks for while that is open, and else the shortest that is."""
        count = self._topology.satellites
        if target >= count:
            return None
        if forwards is not None and count > 2:
            hops = (target - self._index if forwards else self._index - target) % count
            if hops <= self.reach[0 if forwards else 1]:
                return (self._index + (1 if forwards else -1)) % count
        if target not in self._next_hops:
            route = self._open.route(self._index, target)
            self._next_hops[target] = route[0].receiver if route else None
        return self._next_hops[target]
