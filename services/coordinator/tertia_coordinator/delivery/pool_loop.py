"""The pool's loop: share the error of the running slot's energy among the sites that have room.

    needed = promised power + (promised energy − metered energy so far) / the time left

It keeps no integrator. Each run starts from the stored readings, so a repeated or missed run does no harm.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tertia_coordinator.delivery.meter_store import MeterStore
from tertia_coordinator.delivery.programme import Obligation, Programme
from tertia_coordinator.delivery.sites import LiveSite
from tertia_coordinator.state.commitment import Commitment
from tertia_shared.core.arrays import Bools, Floats

PRICES_EUR_PER_MWH = [-1000.0, -400, -200, -150, -100, -50, -20, 0, 20, 50, 100, 150, 200, 400, 1000]
"""Each site says what it would export at these prices, which puts the corrections in merit order."""
TARGET_MINUTES = 18
"""A target reaches this far, so that it outlasts a late successor."""
_SATURATED_SHARE = 0.02


def share_out(own_kw: Floats, reach_kw: Floats, total_kw: float) -> Floats:
    """Exports that add up to `total_kw`, or come nearest, at one common price.

    `reach_kw` is sites × prices, rising. A site leaves `own_kw` only in the direction that is needed.
    """
    way = 1.0 if total_kw > own_kw.sum() else -1.0
    steps_kw = np.maximum(way * (reach_kw - own_kw[:, None]), 0.0)[:, :: int(way)]
    steps_kw = np.column_stack([np.zeros(len(own_kw)), steps_kw])
    totals_kw = steps_kw.sum(axis=0)
    needed_kw = min(abs(total_kw - own_kw.sum()), totals_kw[-1])
    if not (upper := int(np.searchsorted(totals_kw, needed_kw))):
        return own_kw
    part = (needed_kw - totals_kw[upper - 1]) / (totals_kw[upper] - totals_kw[upper - 1])
    exports_kw: Floats = own_kw + way * ((1 - part) * steps_kw[:, upper - 1] + part * steps_kw[:, upper])
    return exports_kw


@dataclass(frozen=True)
class SiteTarget:
    """What one run of the loop asks of one site."""

    export_kw: list[float | None]
    """By minute from now. None while no request runs on it."""
    ramp_minutes: float
    switch_delay_minutes: float


class PoolCorrection:
    """One run of the loop, in the minute `now` of the slot from `first` to `stop`."""

    def __init__(
        self,
        commitments: Sequence[Commitment],
        live: Mapping[str, LiveSite],
        meters: MeterStore,
        first: int,
        now: int,
        stop: int,
    ) -> None:
        listed = dict.fromkeys(site for each in commitments if each.baseline for site in each.baseline.sites)
        self._sites, self._first, self._now, self._stop = list(listed), first, now - first, stop - first
        self._live = [live.get(site) for site in self._sites]
        ramps = np.array([each is not None for each in self._live])
        self._programme = Programme(commitments, self._sites, first, max(stop, now + TARGET_MINUTES), ramps)
        self._past_kw = self._past(meters)
        self._planned_kw = self._programme.target_kw[:, self._now]
        self._reach_kw = self._reach()
        self._own_kw = self._planned_kw.clip(self._reach_kw[:, 0], self._reach_kw[:, -1])
        self._export_kw = self._own_kw.copy()
        self.until = stop
        """When the error must be made up."""
        self.saturated: dict[str | None, int] = {}
        """By zone, the direction in which the sites together cannot reach what was promised."""
        self._correct()

    def _past(self, meters: MeterStore) -> Floats:
        """The export in the slot's past minutes. What was not read is taken to be as expected."""
        expected_kw = self._programme.target_kw[:, : self._now].copy()
        for row, site in enumerate(self._live):
            for minute, kw in sorted(site.expected_kw.items()) if site else ():
                if minute >= self._first:
                    since = slice(minute - self._first, None)
                    expected_kw[row, since] = self._programme.target_kw[row, : self._now][since] + kw
        export_kw, share = meters.read(self._sites, self._first, self._first + self._now)
        return share * export_kw + (1 - share) * expected_kw

    def _reach(self) -> Floats:
        points, minute = len(PRICES_EUR_PER_MWH) + 2, self._first + self._now
        reach_kw = np.repeat(self._planned_kw[:, None], points, axis=1)
        for row, site in enumerate(self._live):
            if site and (said_kw := site.reach_kw(minute, points)):
                reach_kw[row] = sorted(said_kw)
        return reach_kw

    def _correct(self) -> None:
        """A zone's requests come first, and the whole pool's then leave that zone's sites alone."""
        programme, free = self._programme, np.ones(len(self._sites), dtype=bool)
        running = [each for each in programme.obligations if each.is_running(programme.edges)[self._now]]
        for zone in sorted({each.commitment.request.zone for each in running}, key=lambda zone: zone is None):
            own = [each for each in programme.obligations if each.commitment.request.zone == zone]
            inside = np.zeros(len(self._sites), dtype=bool)
            for each in own:
                inside[each.places[1]] = True
            self._correct_zone(zone, own, inside, inside & free)
            free &= ~inside

    def _correct_zone(self, zone: str | None, own: list[Obligation], inside: Bools, usable: Bools) -> None:
        programme, now, edges = self._programme, self._now, self._programme.edges
        promised_kw = programme.uncommitted_kw[inside].sum(axis=0)
        for each in programme.obligations:
            # What the pool first promised stays due, unless a higher priority has taken its sites.
            is_due = (zone is None or each in own) and not each.commitment.is_displaced
            block_kw = each.commitment.first_kw if is_due else each.shares_kw[inside].sum(axis=0)
            promised_kw += each.ramped(block_kw, edges)
        running = np.any([each.is_running(edges) for each in own], axis=0)[: self._stop]
        missed = (promised_kw[:now] - self._past_kw[inside].sum(axis=0)) @ running[:now]
        left = int(np.append(running[now:], False).argmin())
        size_kw = max(np.abs(each.commitment.first_kw).max() for each in own)
        others_kw = self._export_kw[inside & ~usable].sum()
        needed_kw = promised_kw[now] + np.clip(missed / left, -size_kw, size_kw) - others_kw
        reach_kw = self._one_way(own, self._reach_kw)[usable]
        self._export_kw[usable] = share_out(self._own_kw[usable], reach_kw, needed_kw)
        self.until = min(self.until, self._first + now + left)
        steady_kw = promised_kw[now] - others_kw
        beyond_kw = steady_kw - np.clip(steady_kw, reach_kw[:, 0].sum(), reach_kw[:, -1].sum())
        if abs(beyond_kw) > _SATURATED_SHARE * size_kw:
            self.saturated[zone] = int(np.sign(beyond_kw))

    def _one_way(self, own: list[Obligation], reach_kw: Floats) -> Floats:
        """Under that term, no correction takes a site past its baseline."""
        edges = self._programme.edges[self._now : self._now + 2]
        for each in own:
            if each.commitment.request.one_way and (
                way := np.sign(each.ramped(each.commitment.requested_kw, edges)[0])
            ):
                baseline_kw = self._planned_kw - each.ramped(each.shares_kw, edges)[:, 0]
                reach_kw = way * np.maximum(
                    way * reach_kw, np.minimum(way * baseline_kw, way * self._own_kw)[:, None]
                )
        return reach_kw

    def targets(self) -> dict[str, SiteTarget]:
        """Also notes with each site what is now expected of it."""
        programme, now, ahead = self._programme, self._now, slice(self._now, self._now + TARGET_MINUTES)
        export_kw = programme.target_kw.copy()
        # A site that cannot reach its programme is still asked for it, in case it soon can.
        export_kw[:, now : self.until - self._first] += (self._export_kw - self._own_kw)[:, None]
        lists = np.where(programme.is_running, export_kw.round(4), np.nan)[:, ahead].tolist()
        ramps, delays = self._ramps()
        found = {}
        for row, site in enumerate(self._live):
            if site:
                is_running = programme.is_running[row, now]
                change_kw = (self._export_kw[row] - self._planned_kw[row]) * is_running
                missing_kw = (self._planned_kw[row] - self._own_kw[row]) * is_running
                site.note(self._first + now, float(change_kw), float(missing_kw), self._first)
                values = [kw if kw == kw else None for kw in lists[row]]
                while values and values[-1] is None:
                    values.pop()
                found[self._sites[row]] = SiteTarget(values, float(ramps[row]), round(float(delays[row]), 2))
        return found

    def _ramps(self) -> tuple[Floats, Floats]:
        """Each site's ramp, and when it switches. The delays are spread over the ramp by share."""
        ramps, delays, largest_kw = np.zeros((3, len(self._sites)))
        soon = self._programme.edges[[self._now, self._now + 2]]
        for each in self._programme.obligations:
            share_kw = np.abs(each.shares_kw).max(axis=1)
            if each.is_running(soon)[0] and share_kw.any():
                rows = share_kw > largest_kw
                middles = (np.cumsum(share_kw) - share_kw / 2) / share_kw.sum()
                ramps[rows], largest_kw[rows] = each.ramp_minutes, share_kw[rows]
                delays[rows] = each.ramp_minutes * (middles[rows] - 0.5)
        return ramps, delays
