"""What each site's meter should read, minute by minute, under all the requests that are being delivered."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tertia_coordinator.requests.ramps import ramp_weights
from tertia_coordinator.state.baseline import in_minutes
from tertia_coordinator.state.commitment import Commitment
from tertia_shared.core.arrays import Bools, Floats, Ints


class Obligation:
    """A commitment that has a baseline, laid out for a list of sites."""

    def __init__(self, commitment: Commitment, rows: dict[str, int]) -> None:
        assert commitment.baseline
        self.commitment, self.baseline, self._rows = commitment, commitment.baseline, rows
        self.ramp_minutes = commitment.request.ramp_minutes
        self.window = window_edges(commitment)

    @cached_property
    def places(self) -> tuple[Ints, Ints]:
        """Its sites that are in the list: their rows in the baseline, and in the list."""
        pairs = [
            (own, self._rows[site]) for own, site in enumerate(self.baseline.sites) if site in self._rows
        ]
        own, listed = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return own, listed

    @cached_property
    def shares_kw(self) -> Floats:
        """Listed sites × the window's slots."""
        shares = np.zeros((len(self._rows), len(self.window) - 1))
        for site, share in self.commitment.shares_kw.items():
            if site in self._rows:
                shares[self._rows[site]] = share
        return shares

    def ramped(self, block_kw: Floats, edges: Floats) -> Floats:
        """Series over the window's slots, as ramps in these intervals."""
        return block_kw @ ramp_weights(self.window, self.ramp_minutes, edges)

    def is_running(self, edges: Floats) -> Bools:
        """For each interval, whether it touches the window or a ramp."""
        start, end = running_between(self.commitment)
        return (edges[1:] > start) & (edges[:-1] < end)


def window_edges(commitment: Commitment) -> Floats:
    assert commitment.baseline
    assert commitment.result.start
    edges = commitment.baseline.edges
    first = int(np.searchsorted(edges, in_minutes([commitment.result.start])[0]))
    return edges[first : first + len(commitment.first_kw) + 1]


def running_between(commitment: Commitment) -> tuple[float, float]:
    """From the start of the first ramp to the end of the last. Slots that were called off do not count."""
    assert commitment.baseline
    window, half, edges = (
        window_edges(commitment),
        commitment.request.ramp_minutes / 2,
        commitment.baseline.edges,
    )
    asked = np.flatnonzero(commitment.requested_kw)
    end = window[asked[-1] + 1] if len(asked) and commitment.request.bids else window[-1]
    return max(math.floor(window[0] - half), edges[0]), min(math.ceil(end + half), edges[-1])


class Programme:
    """For the whole minutes from `first` to `stop`. The commitments come oldest first.

    target[site] = its frozen plan without any request + Σ its ramped shares.
    A site that knows no ramps is expected to run its shares as blocks.
    """

    def __init__(
        self,
        commitments: Sequence[Commitment],
        sites: Sequence[str],
        first: int,
        stop: int,
        ramps: Bools | None = None,
    ) -> None:
        rows = {site: row for row, site in enumerate(sites)}
        self.edges = edges = np.arange(first, stop + 1, dtype=float)
        self.obligations = [Obligation(each, rows) for each in commitments]
        self.uncommitted_kw = np.zeros((len(sites), stop - first))
        self.is_running = np.zeros(self.uncommitted_kw.shape, dtype=bool)
        """Whether a request runs on the site."""
        shares_kw = np.zeros(self.uncommitted_kw.shape)
        for each in self.obligations:
            (own, listed), baseline = each.places, each.baseline
            weights = ramp_weights(baseline.edges, 0, edges)
            inside = np.flatnonzero(weights.sum(axis=0) > 0.5)
            frozen_kw = (baseline.plan_kw - baseline.committed_kw)[own] @ weights[:, inside]
            self.uncommitted_kw[np.ix_(listed, inside)] = frozen_kw / weights[:, inside].sum(axis=0)
            self.is_running[listed] |= each.is_running(edges)
            ramped_kw = each.ramped(each.shares_kw, edges)
            if ramps is not None:
                ramped_kw[~ramps] = each.shares_kw[~ramps] @ ramp_weights(each.window, 0, edges)
            shares_kw += ramped_kw
        self.target_kw: Floats = self.uncommitted_kw + shares_kw
