"""A linear program that grows column by column, and is solved again from its last basis each time."""

import math
from collections.abc import Iterable

import highspy
import numpy as np

from ground.costs.paper import Array
from protocol.base.errors import SmecError

Entries = Iterable[tuple[int, float]]  # A row and its coefficient.
_PRIMAL, _DUAL = 4, 1  # HiGHS's numbers for its two simplex methods.


class LinearProgram:
    """Minimises over columns that are at least 0.

    `solve` fills `objective`, the columns' `values`, and the rows' `sums` and `duals`.
    """

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("small_matrix_value", 1e-12)
        self._new_rows: list[tuple[float, float]] = []
        self._new_columns: list[tuple[float, float, int]] = []
        self._indices: list[int] = []
        self._coefficients: list[float] = []
        self._rows, self._has_new_limits = 0, False
        self.costs: list[float] = []
        self.objective = math.inf
        self.values = self.sums = self.duals = np.zeros(0)

    def row(self, low: float, high: float) -> int:
        self._new_rows.append((low, high))
        self._rows += 1
        return self._rows - 1

    def column(self, cost: float, entries: Entries, high: float = math.inf) -> int:
        self._new_columns.append((cost, high, len(self._indices)))
        summed: dict[int, float] = {}
        for row, coefficient in entries:
            summed[row] = summed.get(row, 0.0) + coefficient
        self._indices += summed
        self._coefficients += summed.values()
        self.costs.append(cost)
        return len(self.costs) - 1

    def limit_rows(self, rows: list[int], highs: Array) -> None:
        self._flush()
        for row, high in zip(rows, highs.tolist(), strict=True):
            self._highs.changeRowBounds(row, -math.inf, high)
        self._has_new_limits = True

    def solve(self) -> None:
        """Raises SmecError unless HiGHS finds an optimum, so callers must keep the program feasible and bounded."""
        self._flush()
        for method in (_DUAL if self._has_new_limits else _PRIMAL, _DUAL, _PRIMAL):
            self._highs.setOptionValue("simplex_strategy", method)
            self._highs.run()
            if (status := self._highs.getModelStatus()) == highspy.HighsModelStatus.kOptimal:
                break
            self._highs.clearSolver()
        else:
            raise SmecError(f"the solver gave up on this mission ({status.name}); its numbers may be too far apart")
        solution, self._has_new_limits = self._highs.getSolution(), False
        self.objective = self._highs.getInfo().objective_function_value
        self.values, self.sums = np.array(solution.col_value), np.array(solution.row_value)
        self.duals = np.array(solution.row_dual)

    def _flush(self) -> None:
        if self._new_rows:
            lows, highs = np.array(self._new_rows).T
            self._highs.addRows(len(lows), lows, highs, 0, np.zeros(len(lows), np.int32), [], [])
        if self._new_columns:
            costs, highs, starts = np.array(self._new_columns).T
            matrix = (starts.astype(np.int32), np.array(self._indices, np.int32), np.array(self._coefficients))
            self._highs.addCols(len(costs), costs, np.zeros(len(costs)), highs, len(self._indices), *matrix)
        self._new_rows, self._new_columns, self._indices, self._coefficients = [], [], [], []


class Rows:
    """One row for each cell of a table, which is made when a column first needs it."""

    def __init__(self, program: LinearProgram, shape: tuple[int, ...], high: float, low: float = -math.inf) -> None:
        self._program, self._bounds = program, (low, high)
        self.indices = np.full(shape, -1, np.int32)

    def at(self, *cell: int) -> int:
        if (row := self.indices.item(cell)) < 0:
            row = self.indices[cell] = self._program.row(*self._bounds)
        return row

    def prices(self) -> Array:
        """What one more unit in each row would cost. It is 0 for a row that has not been made."""
        return np.maximum(-self._of(self._program.duals), 0.0)

    def sums(self) -> Array:
        return self._of(self._program.sums)

    def _of(self, values: Array) -> Array:
        return np.where((self.indices >= 0) & (self.indices < len(values)), values.take(self.indices, mode="clip"), 0.0)
