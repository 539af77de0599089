"""Agents summed in groups, so that the coordinator's programs stay small however large the pool."""

import numpy as np

from tertia_shared.core.arrays import Floats, Ints

MOST_GROUPS = 64
LONERS = 24
"""In a large pool this many agents stay alone, and the other groups grow evenly: the small ones fine-tune."""


class Groups:
    def __init__(self, rows: Ints, sizes: Ints | None = None) -> None:
        self.rows = rows
        """The agents' rows in the pool, group after group."""
        self.sizes = _sizes(len(rows)) if sizes is None else sizes
        self._firsts = np.cumsum(self.sizes) - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    def members(self, group: int) -> Ints:
        return self.rows[self._firsts[group] :][: self.sizes[group]]

    def only(self, groups: Ints) -> "Groups":
        return Groups(np.concatenate([self.members(group) for group in groups.tolist()]), self.sizes[groups])

    def sum(self, per_agent: Floats) -> Floats:
        return np.add.reduceat(per_agent[self.rows], self._firsts, axis=0)


def _sizes(agents: int) -> Ints:
    if agents <= MOST_GROUPS:
        return np.ones(agents, dtype=np.int64)
    growth = np.cumsum(np.maximum(np.arange(MOST_GROUPS + 1) - LONERS, 0) ** 2)
    sizes: Ints = 1 + np.diff((agents - MOST_GROUPS) * growth // growth[-1])
    return sizes
