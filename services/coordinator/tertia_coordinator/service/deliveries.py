"""Delivery for those who ask again and again, the dashboard and Prometheus, at a bounded cost."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from tertia_coordinator.delivery.meter_store import MeterStore
from tertia_coordinator.delivery.metering import Metering
from tertia_coordinator.delivery.programme import Programme, running_between
from tertia_coordinator.delivery.report import Delivery
from tertia_coordinator.delivery.sites import NOTICEABLE_KW
from tertia_coordinator.state.commitment import Commitment

REUSE_FACTOR = 50
"""A report is used again for this many times the CPU time that it took."""


class DeliveryChart(Delivery):
    """A delivery with what only the dashboard draws."""

    minute_reference_kw: list[float]
    """For each minute of its slots, also those to come."""
    window_minutes: tuple[float, float]
    """The window's start and end, in minutes since 1970."""
    running_minutes: tuple[float, float]
    """The same with the ramps. Outside them, no loop holds the meters to the reference."""


def for_chart(delivery: Delivery, metering: Metering) -> DeliveryChart:
    own = metering.obligation
    minutes = np.arange(math.floor(own.baseline.edges[0]), math.ceil(own.baseline.edges[-1]) + 1, dtype=float)
    reference_kw = own.ramped(own.commitment.requested_kw, minutes).round(4).tolist()
    return DeliveryChart(
        **dict(delivery),
        minute_reference_kw=reference_kw,
        window_minutes=(own.window[0], own.window[-1]),
        running_minutes=running_between(own.commitment),
    )


class RecentCharts:
    """However many pages watch a request, it takes about 2% of a core at most."""

    def __init__(self, make: Callable[[str], DeliveryChart | None]) -> None:
        self._make = make
        self._kept: dict[str, tuple[float, DeliveryChart]] = {}
        """By request, with the monotonic time until which it is used."""

    def get(self, request: str) -> DeliveryChart | None:
        now, began = time.monotonic(), time.thread_time()
        self._kept = {each: kept for each, kept in self._kept.items() if now < kept[0]}
        if request in self._kept:
            return self._kept[request][1]
        if chart := self._make(request):
            self._kept[request] = now + REUSE_FACTOR * (time.thread_time() - began), chart
        return chart


@dataclass(frozen=True)
class PoolMinute:
    """One minute of all running requests together, against the sites' plans without any request."""

    reference_kw: float
    metered_kw: float | None
    """Of the sites that reported. None if none did."""
    assumed_kw: float
    """The shares of the others."""
    coverage: float
    short_sites: int
    not_following_sites: int

    @property
    def error_kw(self) -> float | None:
        return None if self.metered_kw is None else self.metered_kw + self.assumed_kw - self.reference_kw


def latest_minute(commitments: Iterable[Commitment], meters: MeterStore, now: float) -> PoolMinute | None:
    """The last whole minute, or the one before while that has more readings. None if no request ran in it."""
    first, stop = math.floor(now) - 2, math.floor(now)
    near = [
        each for each in commitments if (b := each.baseline) and b.edges[0] < stop and first < b.edges[-1]
    ]
    sites = sorted({site for each in near if each.baseline for site in each.baseline.sites})
    programme = Programme(near, sites, first, stop)
    if not programme.is_running[:, 1].any():
        return None
    export_kw, read = meters.read(sites, first, stop)
    minute = int(np.diff((read * programme.is_running).sum(axis=0))[0] >= 0)
    is_running = programme.is_running[:, minute]
    export_kw, read, target_kw, uncommitted_kw = (
        each[is_running, minute] for each in (export_kw, read, programme.target_kw, programme.uncommitted_kw)
    )
    running = [each for each in programme.obligations if each.is_running(programme.edges)[minute]]
    reference_kw = sum(each.ramped(each.commitment.requested_kw, programme.edges)[minute] for each in running)
    behind_kw = np.sign(reference_kw) * (target_kw - export_kw)
    incidents = (incident for each in running for incident in each.commitment.result.incidents)
    return PoolMinute(
        reference_kw=float(reference_kw),
        metered_kw=float(read @ (export_kw - uncommitted_kw)) if read.any() else None,
        assumed_kw=float((1 - read) @ (target_kw - uncommitted_kw)),
        coverage=float(read.mean()),
        short_sites=int(((read > 0) & (behind_kw >= NOTICEABLE_KW)).sum()),
        not_following_sites=len({each.agent for each in incidents if each.cause == "not_following"}),
    )
