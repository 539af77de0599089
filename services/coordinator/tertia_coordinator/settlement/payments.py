"""From energies and prices to money.

    revenue      = Σ_t order's price · ordered
    imbalance    = Σ_t imbalance price · (reference − metered)
    compensation = Σ_t day-ahead price · metered
    a site's pay = max(Σ_t clearing price · its metered change, its floor) + its share of what is left

Each amount is rounded to the cent once, and the surplus is the rest. A price that is missing is NaN.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from tertia_coordinator.settlement.quantities import SAME_KW, Energies
from tertia_coordinator.settlement.statements import ActivationStatement
from tertia_coordinator.state.baseline import from_minutes, in_minutes
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.market.prices import PriceName
from tertia_shared.protocol.ordered_bids import OrderedBid
from tertia_shared.protocol.request import Result
from tertia_shared.protocol.settlement import SettlementStatus, SiteLine

PriceKey = tuple[PriceName, datetime, datetime]
Lookup = Callable[[PriceName, datetime, datetime], float | None]

_NO_KWH = 5e-4
"""Less than this is the rounding of readings, and needs no price."""
_NO_CENTS = 1e-2
"""A floor this little above a whole cent is the rounding of profiles."""
_KWH_DECIMALS = 4


def declined_bids(result: Result) -> list[OrderedBid]:
    """The bids that the TSO ordered in due form, and the pool did not activate. It is liable for them."""
    declined = {each.id for each in result.bids or () if each.status in ("unavailable", "failed")}
    return [
        bid for bid in (result.request and result.request.bids) or () if bid.id in declined and bid.periods
    ]


def period_of(result: Result) -> tuple[datetime, datetime]:
    times = [time for bid in declined_bids(result) for each in bid.periods for time in (each.start, each.end)]
    times += [time for time in (result.start, result.end) if time and result.is_committed]
    return min(times), max(times)


@dataclass(frozen=True, eq=False)
class _SitePay:
    """In cents, for each site."""

    energy: Floats
    floor: Floats
    top_up: Floats


class Calculation:
    """One activation's money. `delivered` is None for an order of which nothing was activated."""

    def __init__(self, result: Result, delivered: Energies | None, lookup: Lookup | None) -> None:
        self._result, self._delivered, self._lookup = result, delivered, lookup
        self._is_order = bool(result.bids)
        self._has_market = self._is_order or lookup is not None
        self.missing: dict[PriceKey, None] = {}
        self._ordered_kwh: list[float] = []
        self._imbalance_kwh = 0.0
        self._revenue_eur = self._imbalance_eur = self._compensation_eur = 0.0
        self._clearing = np.zeros(0)
        if delivered:
            self._add_delivery(delivered)
        for bid in declined_bids(result):
            for period in bid.periods:
                self._add_declined(in_minutes([period.start, period.end]), period.power_kw)

    def _prices(self, name: PriceName, edges: Floats, needed: Bools) -> Floats:
        prices = np.zeros(len(needed))
        for slot in np.flatnonzero(needed).tolist():
            key = name, from_minutes(edges[slot]), from_minutes(edges[slot + 1])
            if (price := self._lookup(*key) if self._lookup else None) is None:
                self.missing[key] = None
            prices[slot] = np.nan if price is None else price
        return prices

    def _order_prices(self, edges: Floats, ordered_kwh: Floats) -> Floats:
        return self._prices("up", edges, ordered_kwh > 0) + self._prices("down", edges, ordered_kwh < 0)

    def _worth_eur(self, name: PriceName, edges: Floats, kwh: Floats) -> float:
        return float(self._prices(name, edges, np.abs(kwh) > _NO_KWH) @ kwh) / 1000

    def _add_delivery(self, each: Energies) -> None:
        edges, metered_kwh, ordered_kwh = each.edges, each.settled.sum(axis=0), each.ordered.round(9)
        price = self._order_prices(edges, ordered_kwh) if self._is_order else each.own_price_eur_per_mwh
        imbalance_kwh = each.reference - metered_kwh
        self._ordered_kwh += ordered_kwh.tolist()
        self._imbalance_kwh += float(imbalance_kwh.sum())
        self._revenue_eur += float(price @ ordered_kwh) / 1000
        if self._has_market:
            self._imbalance_eur += self._worth_eur("imbalance", edges, imbalance_kwh)
            self._compensation_eur += self._worth_eur("day_ahead", edges, metered_kwh)
        else:
            self._imbalance_eur += float(price @ imbalance_kwh) / 1000
        if each.clearing_eur_per_mwh is not None:
            self._clearing = each.clearing_eur_per_mwh
        elif len(asked := np.flatnonzero(ordered_kwh)):
            if self._has_market:
                price = price - self._prices("day_ahead", edges, ordered_kwh != 0)
            self._clearing = price[asked[np.abs(np.arange(len(price))[:, None] - asked).argmin(axis=1)]]
        else:
            self._clearing = np.zeros(len(price))

    def _add_declined(self, edges: Floats, power_kw: float) -> None:
        kwh = power_kw * np.diff(edges) / 60
        self._ordered_kwh += kwh.tolist()
        self._imbalance_kwh += float(kwh.sum())
        self._revenue_eur += float(self._order_prices(edges, kwh) @ kwh) / 1000
        self._imbalance_eur += self._worth_eur("imbalance", edges, kwh)

    def _site_pay(self) -> _SitePay:
        """floor = f · bound + the clearing price on any energy beyond that, if it earns something.

        f is the part of its schedule that the site delivered, from 0 to 1.
        """
        if (each := self._delivered) is None:
            return _SitePay(*np.zeros((3, 0)))
        settled, scheduled, price = each.settled, each.scheduled, self._clearing / 1000
        near_kwh = SAME_KW * np.diff(each.edges) / 60
        is_as_scheduled = (np.abs(settled - scheduled) <= near_kwh).all(axis=1)
        is_whole = is_as_scheduled | (np.abs(scheduled) <= near_kwh).all(axis=1)
        part = (settled * scheduled).sum(axis=1) / np.where(is_whole, 1.0, (scheduled**2).sum(axis=1))
        part = np.where(is_whole, 1.0, part.clip(0, 1))
        beyond_eur = np.where(is_as_scheduled, 0.0, (settled - part[:, None] * scheduled) @ price).clip(min=0)
        is_bounded = np.isfinite(each.bound_eur)
        floor_eur = part * np.where(is_bounded, each.bound_eur, scheduled @ price) + beyond_eur
        energy = _cents(settled @ price)
        # Rounding up keeps the proof. Where there is none, it would only cost the aggregator.
        floor = np.where(
            is_bounded & is_as_scheduled, np.ceil(100 * floor_eur - _NO_CENTS), _cents(floor_eur)
        )
        return _SitePay(energy, np.where(is_bounded, floor, np.nan), (floor - energy).clip(min=0))

    def statement(self, site_share: float, revision: int, now: datetime) -> ActivationStatement:
        each, pay, (start, end) = self._delivered, self._site_pay(), period_of(self._result)
        revenue, imbalance, compensation = _cents(
            np.array([self._revenue_eur, self._imbalance_eur, self._compensation_eur])
        )
        left = revenue - imbalance - compensation - (pay.energy + pay.top_up).sum()
        shares = np.full(len(pay.energy), np.nan)
        if each and not self.missing:
            helped_kwh = (each.settled @ np.sign(each.reference.round(9))).round(_KWH_DECIMALS).clip(min=0)
            shares = apportion(math.floor(site_share * max(left, 0) + 1e-9), helped_kwh)
        coverage = _coverage(each).mean() if each and each.sites else 1.0
        status: SettlementStatus = "unpriced" if self.missing else "estimated" if coverage < 1 else "final"
        ordered_kwh = np.array(self._ordered_kwh)
        weights_kwh = np.abs(each.ordered) if each else np.zeros(0)
        common = {
            "activation": self._result.id,
            "revision": revision,
            "status": status,
            "start": start,
            "end": end,
        }
        return ActivationStatement(
            **common,
            issued_at=now,
            prices="market" if self._has_market else "own",
            up_kwh=_kwh(ordered_kwh.clip(min=0).sum()),
            down_kwh=_kwh(-ordered_kwh.clip(max=0).sum()),
            metered_kwh=_kwh(each.metered.sum() if each else 0.0) if coverage else None,
            estimated_kwh=_kwh(each.estimated.sum() if each else 0.0),
            imbalance_kwh=_kwh(self._imbalance_kwh),
            coverage=math.floor(1e4 * coverage) / 1e4,
            clearing_eur_per_mwh=_eur(round(100 * self._clearing @ weights_kwh / weights_kwh.sum(), 0))
            if weights_kwh.any()
            else None,
            cleared=bool(each and each.clearing_eur_per_mwh is not None),
            revenue_eur=_eur(revenue),
            imbalance_eur=_eur(imbalance),
            compensation_eur=_eur(compensation),
            pay_eur=None if self.missing else _eur((pay.energy + pay.top_up + shares).sum()),
            surplus_eur=None if self.missing else _eur(left - shares.sum()),
            unproven_sites=sum(proof != "proven" for proof in each.proofs) if each else 0,
            missing_prices=[f"{name}_eur_per_mwh at {time.isoformat()}" for name, time, _ in self.missing][
                :8
            ],
            sites=_site_lines(each, pay, shares, common) if each else [],
        )


def _site_lines(each: Energies, pay: _SitePay, shares: Floats, common: dict[str, object]) -> list[SiteLine]:
    scheduled, metered, estimated = (
        kwh.sum(axis=1) for kwh in (each.scheduled, each.metered, each.estimated)
    )
    coverage, total = _coverage(each), pay.energy + pay.top_up + shares
    return [
        SiteLine(
            **common,
            site=site,
            scheduled_kwh=_kwh(scheduled[row]),
            metered_kwh=_kwh(metered[row]) if coverage[row] else None,
            estimated_kwh=_kwh(estimated[row]),
            coverage=math.floor(1e4 * coverage[row]) / 1e4,
            floor_eur=_eur(pay.floor[row]),
            proof=each.proofs[row],
            energy_eur=_eur(pay.energy[row]),
            top_up_eur=_eur(pay.top_up[row]),
            share_eur=_eur(shares[row]),
            pay_eur=_eur(total[row]),
            negotiations=each.negotiations[row],
        )
        for row, site in enumerate(each.sites)
    ]


def apportion(cents: int, weights: Floats) -> Floats:
    """Whole cents in proportion to the weights, by the largest remainders. With no weight, none."""
    if not weights.any():
        return np.zeros(len(weights))
    exact = cents * weights / weights.sum()
    whole: Floats = np.floor(exact)
    whole[np.argsort(whole - exact, kind="stable")[: cents - int(whole.sum())]] += 1
    return whole


def _coverage(each: Energies) -> Floats:
    coverage: Floats = np.average(each.coverage, axis=1, weights=np.diff(each.edges)).round(9)
    return coverage


def _cents(eur: Floats) -> Floats:
    """Halves go away from zero, as on an invoice."""
    cents: Floats = np.sign(eur) * np.floor(np.abs(100 * eur) + 0.5 + 1e-6)
    return cents


def _eur(cents: float) -> float | None:
    return None if math.isnan(cents) else float(cents) / 100 + 0.0


def _kwh(kwh: float) -> float:
    return round(float(kwh), _KWH_DECIMALS) + 0.0
