"""A convex cost for leaving a range, added to a solver only when a question needs it."""

import numpy as np

from tertia_agent.milp.solver import Solver
from tertia_shared.core.arrays import Floats, Ints


class Penalty:
    """Each column is free between two limits, and pays by segments for its distance beyond them."""

    def __init__(self, solver: Solver, columns: Ints, widths: Floats) -> None:
        self._solver = solver
        self._inside = solver.add_columns(len(columns))
        self._beyond = solver.add_columns(2 * len(columns) * len(widths))
        solver.set_bounds(self._beyond, 0.0, np.tile(widths, 2 * len(columns)))
        parts = np.column_stack([columns, self._inside, self._beyond.reshape(len(columns), -1)])
        solver.add_equations(parts, np.concatenate([[-1.0, 1.0], np.repeat([1.0, -1.0], len(widths))]))

    def apply(self, lower: Floats, upper: Floats, slopes: Floats) -> None:
        """Set the limits, and the rising cost per unit in each segment beyond them (columns × segments)."""
        self._solver.set_bounds(self._inside, lower, upper)
        self._solver.set_costs(self._beyond, np.tile(slopes, 2).ravel())

    def remove(self) -> None:
        self._solver.set_bounds(self._inside, -np.inf, np.inf)
