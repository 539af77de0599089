"""Column generation that stays near the best price so far: a proximal bundle method."""

from collections.abc import Callable

import numpy as np

from tertia_coordinator.optimisation.pool import NO_PATTERN
from tertia_coordinator.optimisation.pricing.columns import ColumnPool
from tertia_coordinator.optimisation.pricing.incumbent import Incumbent
from tertia_coordinator.optimisation.pricing.master import Box, Master, Mix
from tertia_coordinator.optimisation.pricing.oracle import Oracle
from tertia_shared.core.arrays import Bools, Floats, Ints
from tertia_shared.protocol.questions import Mode

TOLERANCE = 3e-4
"""A search ends when its estimated gap is this share of the turnover."""
MANY_AGENTS = 300
NEARBY = 0.03
"""The first box around a price that is nearly right, as a share of that price."""
WIDEST_TRIM = 10
"""Held switches cannot meet the aim if a move of this many times the price does not get there."""
HORIZON_SHARE = 0.05
"""A search for a price alone ends when little is left to gain within this share of that price."""
MOST_DOUBLINGS = 40
STRIDE_CHANGE = 0.4, 6.0
"""The range of what one round does to the stride."""


class PriceSearch:
    """Looks for the price at which the answers in one mode clear, from at least one such round."""

    def __init__(
        self,
        auction: Oracle,
        mode: Mode,
        radius_eur_per_mwh: float,
        patterns: Ints | None = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._auction, self._mode, self._patterns = auction, mode, patterns
        self._master = Master(auction.aim, auction.book)
        self._tolerance = tolerance
        self._last_step: Mix | None = None
        self.best_entry: int
        self._review()
        self._stride = radius_eur_per_mwh / self._imbalance_kw()
        """How far a step moves a slot's price, in €/MWh, for each kW that the slot is out of balance."""

    @property
    def price(self) -> Floats:
        return self._auction.book.terms[self.best_entry].price

    @property
    def next_price(self) -> Floats:
        """Halfway along the step that was too small to be worth a round."""
        return self.price if self._last_step is None else (self.price + self._last_step.price) / 2

    def mix(self) -> Mix:
        return self._master.mix(None)

    def near_mix(self) -> Mix:
        """A mix that may miss the aim a little, where meeting it would take the price far."""
        reach_kw, aim = 2 * self._imbalance_kw(), self._auction.aim
        radius = self._stride * reach_kw * aim.coupling.eur_per_kw
        if (radius > aim.stray_eur_per_kw).any():
            return self.mix()
        return self._master.mix(Box(self.price, radius, reach_kw))

    async def run(
        self,
        rounds: int | None = None,
        keep_seconds: float = 0,
        is_futile: Callable[[], bool] = lambda: False,
    ) -> None:
        """Step until the estimated gap is small, or else for `rounds`, or until `keep_seconds` are left."""
        auction = self._auction
        for _ in range(rounds or 50 + 4 * auction.aim.coupling.slots):
            if auction.pool.seconds_left() - auction.round_seconds < keep_seconds or is_futile():
                return
            step = self._next_step(self._tolerance * auction.turnover_eur(self.best_entry))
            if step is None:
                return
            start, promised_eur = self.best_entry, step.cost_eur - self._duals_eur[self.best_entry]
            await auction.ask(self._mode, step.price, self._patterns)
            self._review()
            gained_eur = self._duals_eur[len(auction.book) - 1] - self._duals_eur[start]
            # The stride that would have reached the top of a parabola (Kiwiel, 1990).
            change = 0.5 / max(1 - gained_eur / promised_eur, 1e-3)
            self._stride *= float(np.clip(change, *STRIDE_CHANGE))

    def floor_eur(self) -> float:
        """What no mix can cost less than, on the scale of `Candidate.estimate_eur`."""
        book, entry = self._auction.book, self.best_entry
        cost_eur = book.estimates_eur(book.pattern != NO_PATTERN)[:, entry].sum()
        earned_eur = book.power_kw[:, entry].sum(axis=0) @ self.price
        return float(cost_eur - earned_eur + self._auction.aim.dual_eur(self.price[None]).item())

    def _next_step(self, tolerance_eur: float) -> Mix | None:
        enough_eur = self._duals_eur[self.best_entry] + tolerance_eur
        step = self.near_mix()
        if step.cost_eur > enough_eur:
            return step
        if step.balanced or self._master.mix(self._horizon()).cost_eur <= enough_eur:
            self._last_step = step
            return None
        # Little is left to gain nearby, but more may lie further off.
        for _ in range(MOST_DOUBLINGS):
            self._stride *= 2
            if (step := self.near_mix()).cost_eur > enough_eur:
                return step
        return None

    def _horizon(self) -> Box | None:
        """The prices among which none may promise more. A mix to be carried out must balance at any."""
        if self._patterns is not None:
            return None
        level = self._auction.level_eur_per_mwh(self.price)
        return Box(self.price, HORIZON_SHARE * level * self._auction.aim.coupling.eur_per_kw)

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

    def _scope(self, book: ColumnPool) -> tuple[Bools, list[int]]:
        """The proposals that may be mixed, and the entries that were the best of them at their price."""
        if self._patterns is not None:
            return book.pattern == self._patterns[:, None], book.entries_holding(self._patterns)
        if self._mode == "exact":
            return book.pattern != NO_PATTERN, book.entries("exact")
        return book.asked & [terms.mode == "relaxed" for terms in book.terms], book.entries("relaxed")


async def trim(
    auction: Oracle,
    patterns: Ints,
    price: Floats,
    rounds: int | None = None,
    to_beat: Incumbent | None = None,
) -> Incumbent:
    """The best plan with these switches held. Each group's set is then convex, so any mix will do."""
    if not auction.book.entries_holding(patterns):
        await auction.ask("held", price, patterns)
    level = auction.level_eur_per_mwh(price)
    # Where lumps average out, the trim is all that is left of the gap.
    tolerance = TOLERANCE / 3 if len(auction.pool.present) >= MANY_AGENTS else TOLERANCE
    search = PriceSearch(auction, "held", NEARBY * level, patterns, tolerance)

    def is_futile() -> bool:
        if to_beat and search.floor_eur() >= to_beat.estimate_eur():
            return True
        return auction.level_eur_per_mwh(search.price - price) > WIDEST_TRIM * level

    # Half the time is kept, since these may be the wrong switches.
    await search.run(rounds, auction.pool.seconds_left() / 2, is_futile)
    return Incumbent(auction, patterns, search.mix().weights, search.price)
