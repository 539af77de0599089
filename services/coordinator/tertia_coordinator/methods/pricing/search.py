"""Column generation that stays near the best price so far: a proximal bundle method."""

import numpy as np

from tertia_coordinator.methods.pricing.auction import Auction
from tertia_coordinator.methods.pricing.book import Book
from tertia_coordinator.methods.pricing.candidate import Candidate
from tertia_coordinator.methods.pricing.master import Box, Master, Mix
from tertia_coordinator.pool import NO_PATTERN
from tertia_shared.arrays import Bools, Floats, Ints
from tertia_shared.questions import Mode

TOLERANCE = 3e-4
"""A search ends when its estimated gap is this share of the turnover."""
MANY_AGENTS = 300
NEARBY = 0.03
"""The first box around a price that is nearly right, as a share of that price."""
WIDEST_TRIM = 10
"""Held switches cannot meet the aim if a box of this many times the price does not get there."""
FARTHEST = 0.05
"""A search for a price alone ends when little is left to gain within this share of that price."""
STRIDE_CHANGE = 0.4, 6.0
"""The range of what one round does to the stride."""


class PriceSearch:
    """Looks for the price at which the answers in one mode clear, from at least one such round."""

    def __init__(
        self,
        auction: Auction,
        mode: Mode,
        radius_eur_per_mwh: float,
        patterns: Ints | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._auction, self._mode, self._patterns = auction, mode, patterns
        self._master = Master(auction.aim, auction.book)
        self._tolerance = tolerance
        self.best_entry: int
        self._review()
        self._stride = radius_eur_per_mwh / self._imbalance_kw()
        """How far a step moves a slot's price, in €/MWh, for each kW that the slot is out of balance."""

    @property
    def price(self) -> Floats:
        return self._auction.book.terms[self.best_entry].price

    def mix(self) -> Mix:
        return self._master.mix(None)

    async def run(self, rounds: int | None = None, keep_seconds: float = 0, widest: float = np.inf) -> None:
        """Step until the estimated gap is small.

        Give up after `rounds`, when only `keep_seconds` are left, or before a step of `widest` €/MWh.
        """
        auction = self._auction
        for _ in range(rounds or 50 + 4 * auction.aim.coupling.slots):
            if auction.pool.seconds_left() - auction.round_seconds < keep_seconds:
                return
            step = self._next_step(self._tolerance * auction.turnover_eur(self.best_entry))
            if step is None or auction.level_eur_per_mwh(step.price - self.price) > widest:
                return
            start, promised_eur = self.best_entry, step.cost_eur - self._duals_eur[self.best_entry]
            await auction.ask(self._mode, step.price, self._patterns)
            self._review()
            gained_eur = self._duals_eur[len(auction.book) - 1] - self._duals_eur[start]
            # The stride that would have reached the top of a parabola (Kiwiel, 1990).
            change = 0.5 / max(1 - gained_eur / promised_eur, 1e-3)
            self._stride *= float(np.clip(change, *STRIDE_CHANGE))

    def _next_step(self, tolerance_eur: float) -> Mix | None:
        enough_eur = self._duals_eur[self.best_entry] + tolerance_eur
        step = self._step()
        if step.cost_eur > enough_eur:
            return step
        if step.balanced or self._master.mix(self._horizon()).cost_eur <= enough_eur:
            return None
        # Little is left to gain nearby, but more may lie further off.
        while not step.balanced and step.cost_eur <= enough_eur:
            self._stride *= 2
            step = self._step()
        return step if step.cost_eur > enough_eur else None

    def _step(self) -> Mix:
        reach_kw, eur_per_kw = 2 * self._imbalance_kw(), self._auction.aim.coupling.eur_per_kw
        return self._master.mix(Box(self.price, self._stride * reach_kw * eur_per_kw, reach_kw))

    def _horizon(self) -> Box | None:
        """The prices among which none may promise more. A mix to be carried out must balance at any."""
        if self._patterns is not None:
            return None
        level = self._auction.level_eur_per_mwh(self.price)
        return Box(self.price, FARTHEST * level * self._auction.aim.coupling.eur_per_kw)

    def _imbalance_kw(self) -> float:
        """At the best price. Even inside its limits, the sum may be a little off where it should be."""
        coupling, power_kw = self._auction.aim.coupling, self._auction.book.power_kw[:, self.best_entry]
        size_kw = max(np.abs(coupling.least_kw).max(), np.abs(power_kw).sum(axis=0).max() / 4, 1e-3)
        return float(max(np.abs(coupling.miss_kw(power_kw.sum(axis=0))).max(), 0.02 * size_kw))

    def _review(self) -> None:
        """Estimate the costs afresh, and with them which price was best."""
        book, aim = self._auction.book, self._auction.aim
        among, entries = self._scope(book)
        costs = book.estimates_eur(among)
        self._master.offer(among, costs)
        prices = np.array([book.terms[entry].price for entry in entries])
        duals = costs[:, entries].sum(axis=0) - (book.power_kw[:, entries].sum(axis=0) * prices).sum(axis=1)
        duals += aim.dual_eur(prices)
        self.best_entry = entries[duals.argmax()]
        self._duals_eur = dict(zip(entries, duals.tolist(), strict=True))

    def _scope(self, book: Book) -> tuple[Bools, list[int]]:
        """The proposals that may be mixed, and the entries that were the best of them at their price."""
        if self._patterns is not None:
            return book.pattern == self._patterns[:, None], book.entries_holding(self._patterns)
        if self._mode == "exact":
            return book.pattern != NO_PATTERN, book.entries("exact")
        return book.asked, book.entries("relaxed")


async def trim(auction: Auction, patterns: Ints, price: Floats, rounds: int | None = None) -> Candidate:
    """The best plan with these switches held. Each group's set is then convex, so any mix will do."""
    if not auction.book.entries_holding(patterns):
        await auction.ask("held", price, patterns)
    level = auction.level_eur_per_mwh(price)
    # Where lumps average out, the trim is all that is left of the gap.
    tolerance = TOLERANCE / 3 if len(auction.pool.present) >= MANY_AGENTS else TOLERANCE
    search = PriceSearch(auction, "held", NEARBY * level, patterns, tolerance)
    # Half the time is kept, since these may be the wrong switches.
    await search.run(rounds, auction.pool.seconds_left() / 2, widest=WIDEST_TRIM * level)
    return Candidate(auction, patterns, search.mix().weights)
