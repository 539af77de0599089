"""A request's baseline: the plan of its sites as it stood when the request came."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from tertia_shared.core.arrays import Floats


def in_minutes(times: Iterable[datetime]) -> Floats:
    """Since 1970, as all of delivery counts time."""
    return np.array([time.timestamp() / 60 for time in times])


def from_minutes(minute: float) -> datetime:
    """The inverse of `in_minutes`, to the millisecond."""
    return datetime.fromtimestamp(round(60 * minute, 3), UTC)


@dataclass(frozen=True, eq=False)
class Baseline:
    """What the meters are held against, in the slots of a request's window and ramps."""

    edges: Floats
    """Of those slots, in minutes since 1970."""
    sites: tuple[str, ...]
    plan_kw: Floats
    """Sites × slots."""
    committed_kw: Floats
    """The part of that plan which was promised to earlier requests."""

    def split(self, times: Iterable[datetime]) -> "Baseline":
        """The same, with a slot that starts at each of these times."""
        splits = in_minutes(times)
        edges = np.union1d(self.edges, splits[(splits > self.edges[0]) & (splits < self.edges[-1])])
        if len(edges) == len(self.edges):
            return self
        parents = np.searchsorted(self.edges, edges[:-1], side="right") - 1
        return Baseline(edges, self.sites, self.plan_kw[:, parents], self.committed_kw[:, parents])

    def joined_by(self, others: "Baseline") -> "Baseline":
        return replace(
            self,
            sites=self.sites + others.sites,
            plan_kw=np.vstack([self.plan_kw, others.plan_kw]),
            committed_kw=np.vstack([self.committed_kw, others.committed_kw]),
        )
