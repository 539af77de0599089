"""A sum over all units, which each of them learns by talking to its neighbours alone."""

import math
from collections.abc import Awaitable, Callable

from pydantic import Field

from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import Schema

SHRINK = 1e-8
"""What is left of the first disagreement at the end."""


class Consensus(Schema):
    """Average consensus with Chebyshev's acceleration, which needs three numbers about the graph."""

    units: int = Field(ge=2)
    least_eigenvalue: float = Field(gt=0)
    """Of the graph's Laplacian, after its zero."""
    largest_eigenvalue: float = Field(gt=0)

    @property
    def rounds(self) -> int:
        ratio = math.sqrt(self.least_eigenvalue / self.largest_eigenvalue)
        return math.ceil(math.log(2 / SHRINK) / (2 * ratio))

    async def total(self, term: Floats, swap: Callable[[int, Floats], Awaitable[list[Floats]]]) -> Floats:
        """`swap` takes a round and our estimate, and gives those of the neighbours."""
        middle = (self.largest_eigenvalue + self.least_eigenvalue) / 2
        radius = (self.largest_eigenvalue - middle) / middle
        estimate = before = self.units * term
        boost = 2.0
        for round in range(self.rounds):
            others = await swap(round, estimate)
            averaged = estimate - (len(others) * estimate - sum(others)) / middle
            if round:
                boost = 1 / (1 - radius**2 * boost / 4)
                averaged = before + boost * (averaged - before)
            estimate, before = averaged, estimate
        return estimate
