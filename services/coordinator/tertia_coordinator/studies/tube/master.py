"""The narrowest tube that a mix of each site's proposals keeps at the watched points."""

from collections.abc import Sequence

import numpy as np

from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.core.highs import add_columns, add_rows
from tertia_shared.studies.tube_width import Tube, WidthProgram


class Master:
    """The master program, which mixes the sites' proposals into the narrowest tube.

    Its rows: one for each site, whose weights add up to one, and then the points.

    Its columns: the tube's two, and then the proposals by round and site. Each site begins with one.
    """

    def __init__(self, sites: int, mean_kwh: Floats) -> None:
        self.points = np.empty(0, np.int64)
        self.proposals = 0
        self._sites, self._program = sites, WidthProgram(mean_kwh)
        add_rows(self._program.highs, np.empty((sites, 0), np.int64), np.empty((sites, 0)), 1, 1)
        self.add_proposals(np.empty((sites, 0)))

    def add_proposals(self, strain_kwh: Floats) -> None:
        """Sites × watched points."""
        watched = np.tile(self._sites + np.arange(len(self.points)), (self._sites, 1))
        rows = np.column_stack([np.arange(self._sites), watched])
        weights = np.column_stack([np.ones(self._sites), strain_kwh / self._program.scale_kwh])
        add_columns(self._program.highs, rows, weights, 0, 0, np.inf)
        self.proposals += 1

    def watch(self, points: Ints, strain_kwh: Floats) -> None:
        """Sites × proposals × the new points."""
        weights = strain_kwh.transpose(2, 1, 0).reshape(len(points), -1)
        slots = points % len(self._program.mean_kwh)
        self._program.cover(slots, 2 + np.arange(weights.shape[1]), weights, np.zeros(len(points)))
        self.points = np.append(self.points, points)

    def solve(self) -> tuple[Tube, Sequence[Floats], Floats]:
        """The tube, each site's weights, and each point's multiplier."""
        tube, values = self._program.solve()
        duals = np.array(self._program.highs.getSolution().row_dual)[self._sites :]
        return tube, list(values[2:].clip(0).reshape(-1, self._sites).T), (-duals).clip(0)
