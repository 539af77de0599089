"""The cost of a deviation, linear and quadratic. HiGHS solves no MIQP, so chords stand for the parabola."""

from dataclasses import dataclass

import numpy as np

from tertia_agent.milp.program import Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Floats


@dataclass(frozen=True)
class DeviationCost:
    """linear · |x| + square · x², too high by at most square · (reach / segments)² for |x| ≤ reach.

    The knots are at reach · (k / segments)², so that small deviations, the usual ones, are the most exact.
    """

    linear: float
    square: float
    reach: float
    segments: int

    def _chords(self) -> tuple[Floats, Floats, Floats]:
        """Where each chord starts, its width and its slope. The last has no end."""
        knots = self.reach * np.linspace(0, 1, self.segments + 1 if self.square else 2) ** 2
        widths = np.append(np.diff(knots)[:-1], np.inf)
        return knots[:-1], widths, self.linear + self.square * (knots[:-1] + knots[1:])

    def __call__(self, deviations: Floats) -> float:
        starts, widths, slopes = self._chords()
        return float((np.clip(np.abs(deviations)[:, None] - starts, 0, widths) @ slopes).sum())

    def formulate(self, program: Program, deviations: Vector) -> None:
        """deviation = rise − fall, each a sum of chords, which fill up in order since their slopes rise."""
        if not (count := len(deviations)) or not (self.linear or self.square):
            return
        widths, slopes = (np.repeat(each, count) for each in self._chords()[1:])
        rises, falls = program.vector(len(widths), upper=widths), program.vector(len(widths), upper=widths)
        program.add_constraints(deviations == (rises - falls).folded(count))
        program.add_cost(slopes, rises + falls)
