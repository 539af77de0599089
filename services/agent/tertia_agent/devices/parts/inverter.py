"""An inverter whose efficiency depends on its power: Olivella-Rosell 2020, appendix, part 4."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from tertia_agent.fields.limits import Efficiency, Size
from tertia_agent.milp.program import Program
from tertia_agent.milp.vector import Vector
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.schema import Schema


class InverterPoint(Schema):
    """The inverter's efficiency at one power."""

    kw: Size
    """The power on the site's side, charging or discharging."""
    efficiency: Efficiency


def _rising(points: list[InverterPoint]) -> list[InverterPoint]:
    if any(one.kw >= other.kw for one, other in pairwise(points)):
        raise ValueError("should list its points by rising kw")
    return points


InverterCurve = Annotated[list[InverterPoint], Field(max_length=12), AfterValidator(_rising)]


class Conversion:
    """The power at the cells for the power at the site, in one direction: linear between the points."""

    def __init__(self, points: Sequence[InverterPoint], charging: bool, most_kw: float) -> None:
        self._site_kw, self._cell_kw = [0.0], [0.0]
        for point in points:
            self._add(point.kw, point.efficiency, charging)
        if points and most_kw > points[-1].kw:
            self._add(most_kw, points[-1].efficiency, charging)
        # The last segment goes on beyond the limit, where a rounded plan may sit.
        count = max(sum(kw < most_kw for kw in self._site_kw), 1)
        self._starts = np.array(self._site_kw[:count])
        self._widths = np.append(np.diff(self._starts), np.inf)
        self._slopes = (np.diff(self._cell_kw) / np.diff(self._site_kw))[:count] if points else np.ones(1)

    def _add(self, kw: float, efficiency: float, charging: bool) -> None:
        self._site_kw.append(kw)
        self._cell_kw.append(kw * efficiency if charging else kw / efficiency)

    def __call__(self, power: Floats) -> Floats:
        """Zero for a negative power, which flows the other way."""
        converted: Floats = np.clip(power[:, None] - self._starts, 0, self._widths) @ self._slopes
        return converted

    def formulate(
        self, program: Program, power: Vector, most: Floats, planned: Floats, exact: Bools
    ) -> Vector:
        """Split the power into segments, of which each is used only once the one before has no room left.

        power = Σ_k used[k],  at the cells = Σ_k slope[k] · used[k],  (width[k] − used[k]) · used[k + 1] = 0

        Relaxed, this is the curve's convex hull, so it takes binaries only where that understates the losses.
        """
        slots, count = len(power), len(self._starts)
        if count == 1:
            return float(self._slopes[0]) * power
        widths = np.clip(most - self._starts[:, None], 0, self._widths[:, None]).ravel()
        used = program.vector(count * slots, upper=widths)
        room = program.vector((count - 1) * slots, upper=widths[:-slots])
        program.add_constraints(used[:-slots] + room == widths[:-slots])
        program.add_constraints(power == used.folded(slots))
        program.add_complementarity(
            room, used[slots:], (planned <= self._starts[1:, None]).ravel(), np.tile(exact, count - 1)
        )
        return (np.repeat(self._slopes, slots) * used).folded(slots)
