"""Column generation with a box around the best price so far."""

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
SHRINK = 0.5
"""What a step that does not improve does to the box."""
GROWTH = (1.0, 2.0, 4.0)
"""What the first, second and later improving steps in a row do to a box that held them back."""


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
        self._radius = radius_eur_per_mwh * auction.aim.coupling.eur_per_kw
        self._tolerance, self._streak = tolerance, 0
        self.best_entry: int
        self._review()

    @property
    def price(self) -> Floats:
        return self._auction.book.terms[self.best_entry].price

    def mix(self) -> Mix:
        return self._master.mix(None)

    async def run(self, rounds: int | None = None, keep_seconds: float = 0, widest: float = np.inf) -> None:
        """Step until the estimated gap is small.

        Give up after `rounds`, when only `keep_seconds` are left, or when the box outgrows `widest` €/MWh.
        """
        auction = self._auction
        for _ in range(rounds or 50 + 4 * auction.aim.coupling.slots):
            if auction.pool.seconds_left() - auction.round_seconds < keep_seconds:
                return
            step = self._next_step(self._tolerance * auction.turnover_eur(self.best_entry))
            if step is None or auction.level_eur_per_mwh(self._radius) > widest:
                return
            await auction.ask(self._mode, step.price, self._patterns)
            self._review()
            if self.best_entry != len(auction.book) - 1:
                self._streak = 0
                self._radius = self._radius * SHRINK
            elif step.boxed_in.any():
                self._radius = self._radius * GROWTH[min(self._streak, len(GROWTH) - 1)]
                self._streak += 1

    def _next_step(self, tolerance_eur: float) -> Mix | None:
        step = self._master.mix(Box(self.price, self._radius))
        if step.cost_eur - self._dual_eur > tolerance_eur:
            return step
        if not step.boxed_in.any() or self.mix().cost_eur - self._dual_eur <= tolerance_eur:
            return None
        # Little is left to gain inside the box, but more may lie beyond it.
        while step.boxed_in.any() and step.cost_eur - self._dual_eur <= tolerance_eur:
            self._radius = self._radius / SHRINK
            step = self._master.mix(Box(self.price, self._radius))
        return step

    def _review(self) -> None:
        """Estimate the costs afresh, and with them which price was best."""
        book, aim = self._auction.book, self._auction.aim
        among, entries = self._scope(book)
        costs = book.estimates_eur(among)
        self._master.offer(among, costs)
        prices = np.array([book.terms[entry].price for entry in entries])
        duals = costs[:, entries].sum(axis=0) - (book.power_kw[:, entries].sum(axis=0) * prices).sum(axis=1)
        duals += aim.dual_eur(prices)
        self.best_entry, self._dual_eur = entries[duals.argmax()], duals.max()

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
