"""One round of the bid book: what to ask the sites, and the bids that follow from their answers."""

from collections.abc import Mapping
from datetime import datetime

from tertia_coordinator.market import sizing
from tertia_coordinator.market.book import BidBook, Steps
from tertia_coordinator.market.offers import rebound_after
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.state.ledger import Member
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.market.offers import SIGNS, Direction
from tertia_shared.market.prices import MarketPrices
from tertia_shared.market.rules import QUARTER, quarter_of
from tertia_shared.protocol.market import CapacityQuestion, DirectedCapacity, SiteCapacity
from tertia_shared.protocol.questions import Window

Offered = dict[tuple[datetime, Direction], dict[str, float]]
"""What each site said that it can hold in a quarter hour and direction, in kW."""

_FEW_SITES = 10
"""Up to this many, each gives four prices. More sites make a fine curve with two each."""
_ROUNDING_KW = 0.01


class BiddingRound:
    """Works out the bids of the open quarter hours, after those that are closed and may still be called."""

    def __init__(
        self,
        book: BidBook,
        settings: CoordinatorSettings,
        prices: MarketPrices | None,
        grid: TimeGrid,
        now: datetime,
    ) -> None:
        self._settings, self._grid = settings, grid
        self._closed_mw = book.closed_mw(now)
        start, first_open = quarter_of(now) + QUARTER, book.first_open(now)
        self._closed = [start + number * QUARTER for number in range((first_open - start) // QUARTER)]
        # A direct activation runs on through the next quarter, so the sites are asked for one more.
        ahead = (
            first_open + number * QUARTER for number in range(settings.bid_quarters + settings.bid_direct)
        )
        self._open = [quarter for quarter in ahead if quarter + QUARTER <= grid.end]
        self._has_prices = prices is not None
        self._day_ahead = [prices.known("day_ahead", each, now) if prices else None for each in self._open]
        self.notes: list[str] = []

    def questions(
        self, members: list[Member], offered: Offered
    ) -> dict[str, tuple[Window, CapacityQuestion]]:
        """A site's share of a closed bid is in proportion to what it last `offered` for that quarter."""
        if not self._open:
            self.notes.append("The pool's plan ends before the first quarter hour whose gate is open.")
            return {}
        settings, quarters = self._settings, [*self._closed, *self._open]
        start, end = quarters[0], quarters[-1] + QUARTER
        members = [member for member in members if member.until >= end]
        held = {way: [self._shares_kw(each, way, members, offered) for each in self._closed] for way in SIGNS}
        grid = self._grid.split(start)
        window = Window(
            free_from=start, start=start, end=grid.edges[grid.slot_at(start) + 1], splits=grid.splits
        )
        return {
            member.id: (
                window,
                CapacityQuestion(
                    held_up_kw=[shares[member.id] for shares in held["up"]],
                    held_down_kw=[shares[member.id] for shares in held["down"]],
                    day_ahead_eur_per_mwh=self._day_ahead,
                    rebound=rebound_after(end, settings.terms()),
                    reserve=settings.bid_reserve,
                    steps=4 if len(members) <= _FEW_SITES else 2,
                ),
            )
            for member in members
        }

    def _closed_kw(self, quarter: datetime, direction: Direction) -> float:
        return 1000 * sum(self._closed_mw.get((quarter, direction), {}).values())

    def _shares_kw(
        self, quarter: datetime, direction: Direction, members: list[Member], offered: Offered
    ) -> dict[str, float | None]:
        """Where the last offers are unknown or did not suffice, each site holds all that it can."""
        bid_kw, last = self._closed_kw(quarter, direction), offered.get((quarter, direction), {})
        offers_kw = {member.id: last.get(member.id, 0.0) for member in members}
        if not bid_kw:
            return dict.fromkeys(offers_kw, 0.0)
        if (total_kw := sum(offers_kw.values())) < bid_kw - _ROUNDING_KW:
            return dict.fromkeys(offers_kw)
        return {agent: round(kw * bid_kw / total_kw, 4) for agent, kw in offers_kw.items()}

    def offered(self, capacities: Mapping[str, SiteCapacity]) -> Offered:
        return {
            (quarter, direction): {
                agent: getattr(capacity, direction).power_kw[index] for agent, capacity in capacities.items()
            }
            for index, quarter in enumerate([*self._closed, *self._open])
            for direction in SIGNS
        }

    def bids(self, capacities: Mapping[str, SiteCapacity]) -> dict[tuple[datetime, Direction], Steps]:
        if self._has_prices and None in self._day_ahead:
            missing = self._open[self._day_ahead.index(None)].isoformat()
            self.notes.append(f"There is no bid without a day-ahead price, and none is known for {missing}.")
        return {
            (quarter, direction): steps
            for direction in SIGNS
            for quarter, steps in self._bids(
                direction, [getattr(c, direction) for c in capacities.values()]
            ).items()
        }

    def _bids(self, direction: Direction, sites: list[DirectedCapacity]) -> dict[datetime, Steps]:
        settings, sign, direct = self._settings, SIGNS[direction], self._settings.bid_direct
        lacking_kw = self._lacking_kw(direction, sites)
        curves = [
            sizing.SupplyCurve(sites, len(self._closed), index, sign, settings.max_bid_eur_per_mwh)
            for index in range(len(self._open))
        ]
        most_mw = [max(curve.reach_kw - lacking_kw, 0.0) / 1000 for curve in curves]
        if most_mw and max(most_mw) < settings.least_mw - 1e-6:
            self.notes.append(
                f"The pool can hold {1000 * max(most_mw):,.0f} kW {direction}, "
                f"which is below the minimum bid size of {settings.least_mw:g} MW."
            )
        bids: dict[datetime, Steps] = {}
        before_mw = self._closed_mw.get((self._open[0], direction), {}) if self._open else {}
        for index, quarter in enumerate(self._open[: len(self._open) - direct]):
            day_ahead = self._day_ahead[index]
            total_mw = (
                0 if self._has_prices and day_ahead is None else min(most_mw[index : index + 1 + direct])
            )
            sizes_mw = sizing.step_sizes(total_mw, settings, settings.bid_price_steps)
            sizes_mw = sizing.within_links(sizes_mw, before_mw, most_mw[index], settings)
            margin = settings.bid_margin_eur_per_mwh
            steps = sizing.priced(sizes_mw, curves[index].mean_price, sign, settings, day_ahead, margin)
            if not (direct or before_mw):  # A linked step must keep its place.
                steps = sizing.merged(steps, settings)
            before_mw = {step: size_mw for step, (size_mw, _) in steps.items() if direct}
            bids[quarter] = sizing.bids(steps, quarter, direction, direct, settings)
        return bids

    def _lacking_kw(self, direction: Direction, sites: list[DirectedCapacity]) -> float:
        """What the sites no longer hold of the closed bids. A call would take it from the open quarters."""
        lacking_kw = 0.0
        for index, quarter in enumerate(self._closed if self._open else []):
            bid_kw, held_kw = self._closed_kw(quarter, direction), sum(each.power_kw[index] for each in sites)
            lacking_kw += max(bid_kw - held_kw - _ROUNDING_KW, 0.0)
            if held_kw < (1 - self._settings.bid_reserve) * bid_kw - _ROUNDING_KW:
                self.notes.append(
                    f"The pool can hold only {held_kw:,.0f} of the {bid_kw:,.0f} kW {direction} "
                    f"that it has bid for {quarter.isoformat()}, whose gate has closed."
                )
        return lacking_kw
