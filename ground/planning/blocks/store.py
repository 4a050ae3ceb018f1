"""One block for whatever builds up over a mission's epochs: spent charge, heat, stored data and spent budget.

    level[t + 1] >= decay[t] x level[t] + gain[t] x use[t] - relief[t],    0 <= level[t + 1] <= room[t]

A level counts only what the plan adds to a satellite at rest, so it starts at 0. A satellite's limit joins the program
once a solution breaks it, which keeps the program small where few limits bind.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ground.costs.paper import Array
from ground.planning.linear import LinearProgram, Rows

_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class StoreLaw:
    """Each array is by epoch and satellite. A satellite with no gain has no such store. A level may have a `cost`."""

    room: Array
    gain: Array
    decay: Array
    relief: Array
    cost: float = 0.0


class StoreBlock:
    """The rows and columns of one law in a linear program. `unit` is the level, or use, that counts as 1 there."""

    def __init__(self, program: LinearProgram, law: StoreLaw, unit: float) -> None:
        self._program, self._law, self._unit = program, law, unit
        self._rows = Rows(program, law.room.shape, math.inf)
        self._watched = law.gain.any(axis=0)
        self.enforced: set[int] = set()
        for satellite in np.flatnonzero(self._watched).tolist() if law.cost else ():
            self.enforce(satellite)

    def entries(self, epoch: int, satellite: int, use: float) -> Iterator[tuple[int, float]]:
        if use and (gain := self._law.gain.item(epoch, satellite)):
            yield self._rows.at(epoch, satellite), gain * use / self._unit

    def prices(self) -> Array:
        """What one more unit of use would cost, by epoch and satellite."""
        return self._rows.prices() * self._law.gain / self._unit

    def limit_prices(self) -> tuple[Array, float]:
        """What more room at the end of each epoch would be worth, and what all the room and relief are worth."""
        law, of_rows = self._law, self._rows.prices()
        prices = of_rows.copy()
        prices[:-1] -= law.decay[1:] * of_rows[1:]
        prices[prices < _TOLERANCE] = 0.0
        return prices, float((prices * law.room + of_rows * law.relief).sum()) / self._unit

    def enforce_broken(self) -> bool:
        """Adds each satellite's limit that the last solution breaks. Returns whether there was any."""
        law, gained = self._law, self._rows.sums() * self._unit
        level, is_broken = np.zeros(gained.shape[1]), np.zeros(gained.shape[1], bool)
        for decay, added, room in zip(law.decay, gained - law.relief, law.room, strict=True):
            level = np.maximum(decay * level + added, 0.0)
            is_broken |= level > room + _TOLERANCE * self._unit
        broken = set(np.flatnonzero(is_broken & self._watched).tolist()) - self.enforced
        for satellite in sorted(broken):
            self.enforce(satellite)
        return bool(broken)

    def enforce(self, satellite: int) -> None:
        if satellite in self.enforced:
            return
        law = self._law
        rows = [self._rows.at(epoch, satellite) for epoch in range(len(law.room))]
        for epoch, row in enumerate(rows):
            carried = [(rows[epoch + 1], law.decay.item(epoch + 1, satellite))] if epoch + 1 < len(rows) else []
            entries = [(row, -1.0), *(entry for entry in carried if entry[1])]
            self._program.column(law.cost * self._unit, entries, law.room.item(epoch, satellite) / self._unit)
        self._program.limit_rows(rows, law.relief[:, satellite] / self._unit)
        self.enforced.add(satellite)
