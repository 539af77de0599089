"""What `pricing` does where lumps matter: gather patterns, appraise them, select one per group, and trim."""

import asyncio
from contextlib import suppress

import numpy as np

from tertia_coordinator.optimisation.pool import NO_PATTERN
from tertia_coordinator.optimisation.pricing.bundle import NEARBY, TOLERANCE, PriceSearch, trim
from tertia_coordinator.optimisation.pricing.heuristics.cost_bisection import Appraisal
from tertia_coordinator.optimisation.pricing.heuristics.knapsack import is_lumpy, lumpy, splice
from tertia_coordinator.optimisation.pricing.heuristics.neighbourhoods import FIRM_PENALTY, MOST_ASKED, Scout
from tertia_coordinator.optimisation.pricing.incumbent import Incumbent
from tertia_coordinator.optimisation.pricing.master import Box, Master, MasterError
from tertia_coordinator.optimisation.pricing.oracle import Oracle
from tertia_shared.core.arrays import Bools, Ints
from tertia_shared.protocol.questions import NEGLIGIBLE_GAP_EUR

GOOD_ENOUGH = 1.5e-3
"""A proven gap below this share of the turnover ends the search."""
SOLVER_GAP_DISCOUNT = 0.75
"""Most of an agent's own gap is missing proof, not lost money, and more rounds would not close it."""
NEARBY_ROUNDS = 3
POLISH_TIME_SHARE = 0.12
"""Once a plan fulfils the request, attempts at a cheaper one start for this share of the time left."""
TURNS = "probe", "nudge", "dive", "nudge", "repair", "dive"
MOST_ATTEMPTS = 40
MOST_PATIENCE = 16
SELECTION_SECONDS = 5.0


class Improvement:
    def __init__(self, auction: Oracle, first: Incumbent) -> None:
        self._auction, self.best, self._tried = auction, first, [first]
        self._random = np.random.default_rng(0)
        self._search = self._exact_search()
        self._appraisal = Appraisal(auction)
        self._keep_seconds = 0.0
        self._surveyed = False

    async def run(self) -> None:
        """Make attempts until the gap is small, they stop paying, or time is short."""
        with suppress(MasterError):  # the best plan so far still stands
            await self._attempt_in_turn()
            if len(self._tried) > 1:
                await self._try(self.best.patterns, briefly=False)

    async def _attempt_in_turn(self) -> None:
        fruitless = -1  # the first attempt asks only a few
        for attempt in range(MOST_ATTEMPTS):
            if self.best.fulfils and not self._keep_seconds:
                self._keep_seconds = (1 - POLISH_TIME_SHARE) * self._auction.pool.seconds_left()
            if max(fruitless, 0) >= self._patience() or not self._has_time:
                break
            before = self.best
            await self._gather(attempt)
            await self._appraise()
            await self._select()
            gain_eur = before.estimate_eur() - self.best.estimate_eur()
            fruitless = 0 if gain_eur > TOLERANCE * self._turnover_eur else fruitless + 1

    @property
    def _stop_at_seconds(self) -> float:
        return max(self._keep_seconds, self._auction.last_attempt_seconds)

    @property
    def _has_time(self) -> bool:
        return self._auction.pool.seconds_left() > self._stop_at_seconds

    @property
    def _spare_seconds(self) -> float:
        return max(self._auction.pool.seconds_left() - self._keep_seconds, 0.2)

    @property
    def _turnover_eur(self) -> float:
        return self._auction.turnover_eur(self._search.best_entry)

    @property
    def _hopeless_eur(self) -> float:
        """No better plan has a pattern that loses more than the gap. The margin is for a change of price."""
        return 1.5 * self.best.gap_bound_eur()

    def _patience(self) -> int:
        """How many attempts in a row may gain nothing: the more there may be to gain, the more."""
        book = self._auction.book
        gaps = book.gap_eur[:, self._search.best_entry].sum()
        unproven = max(SOLVER_GAP_DISCOUNT * gaps, min(gaps, NEGLIGIBLE_GAP_EUR * len(book.groups.rows)))
        excess = (self.best.gap_bound_eur() - unproven) / (GOOD_ENOUGH * self._turnover_eur)
        # In a tiny pool one agent's pattern matters more, and an attempt costs less.
        weight = max(MOST_ASKED / len(book.groups.rows), 2.0)
        return 0 if excess <= 1 else int(min(1 + weight * excess, MOST_PATIENCE))

    def _exact_search(self) -> PriceSearch:
        book = self._auction.book
        price = book.terms[book.entries("exact")[0]].price
        return PriceSearch(self._auction, "exact", NEARBY * self._auction.level_eur_per_mwh(price))

    async def _gather(self, attempt: int) -> None:
        """Ask for patterns that the book lacks, in turns of several kinds."""
        book, self._search = self._auction.book, self._exact_search()
        scout = Scout(self._auction, self.best, self._search.price, self._random)
        turn = TURNS[attempt % len(TURNS)]
        if attempt % 4 == 0 and is_lumpy(book):
            await self._survey(scout)
            await self._splice(scout)
        elif attempt == 0:
            await scout.approach_ideal()
        elif attempt == 1:
            await self._search.run(NEARBY_ROUNDS, self._stop_at_seconds)
        elif attempt == 4 and not self.best.fulfils:
            await self._survey(scout)
        elif turn == "dive":
            patterns = await scout.dive(lambda: self._has_time)
            await self._appraise()
            await self._try(patterns)
        elif turn == "nudge" and self.best.fulfils:
            await scout.nudge()
        elif turn == "probe":
            await scout.probe()
        else:
            await scout.repair(min(attempt // 10, 2), GOOD_ENOUGH * self._turnover_eur)

    async def _survey(self, scout: Scout) -> None:
        for way in (0, 1, -1):
            if self._has_time and not self._surveyed:
                await scout.push_all(way)
        self._surveyed = True

    async def _splice(self, scout: Scout) -> None:
        auction, book = self._auction, self._auction.book
        hopeless_eur = 10 * self._turnover_eur  # a few slots of a very dear pattern may still be useful
        await self._appraise(hopeless_eur)
        if not (self._has_time and is_lumpy(book)):
            return
        asked, coupling, seconds = lumpy(book), auction.aim.coupling, self._spare_seconds / 2
        target_kw = await asyncio.to_thread(splice, book, coupling, self.best.power_kw, seconds)
        await scout.ask_for(asked, target_kw, FIRM_PENALTY)
        patterns = np.where(asked, book.pattern[:, -1], self.best.patterns)
        await self._appraise(hopeless_eur)
        await self._try(patterns)

    async def _appraise(self, hopeless_eur: float | None = None) -> None:
        if hopeless_eur is None:
            hopeless_eur = self._hopeless_eur if self.best.fulfils else self._turnover_eur
        await self._appraisal.run(TOLERANCE * self._turnover_eur / 2, hopeless_eur, self._stop_at_seconds)

    async def _select(self) -> None:
        """Try the best choice of patterns that is known to work, then a new one that a trim may make work."""
        auction = self._auction
        await self._select_in(None, insist=True)
        if not self.best.fulfils:
            await self._select_in(None, insist=False)
        if self._patience() and self._has_time:
            radius = auction.level_eur_per_mwh(self._search.price) * 10 ** self._random.uniform(-1.7, -0.3)
            box = Box(self._search.price, radius * auction.aim.coupling.eur_per_kw)
            await self._select_in(box, insist=self.best.fulfils)

    async def _select_in(self, box: Box | None, insist: bool) -> None:
        book, best = self._auction.book, self.best.patterns
        master = Master(self._auction.aim, book)
        master.offer(self._worth_mixing(), book.estimates_eur(book.pattern != NO_PATTERN))
        master.set_box(box)
        if insist:
            master.insist(balanced=box is None)
        start, barred = (None, [each.patterns for each in self._tried]) if box else (best, [])
        gap_eur = TOLERANCE * self._turnover_eur * (10 if box else 1)
        seconds = min(self._spare_seconds / 4, SELECTION_SECONDS)
        if mix := await asyncio.to_thread(master.select, start, barred, gap_eur, seconds):
            patterns = book.pattern[np.arange(len(best)), mix.weights.argmax(axis=1)]
            if (patterns != best).any():
                await self._try(patterns)

    def _worth_mixing(self) -> Bools:
        """Proposals in hopeful patterns. Of a trim's many, which slow a selection, only those it used."""
        book = self._auction.book
        worth = book.pattern == np.arange(len(book))
        worth[:, [terms.mode != "held" or not terms.asked.all() for terms in book.terms]] = True
        for tried in self._tried:
            worth[:, : tried.weights.shape[1]] |= tried.weights > 0
        hopeful = self._appraisal.hopeful(self._hopeless_eur) | (book.pattern == self.best.patterns[:, None])
        kept: Bools = worth & hopeful
        return kept

    async def _try(self, patterns: Ints, briefly: bool = True) -> None:
        if self.best.fulfils and self._auction.pool.seconds_left() < self._auction.round_seconds:
            return
        rounds = 10 + self._auction.aim.coupling.slots if briefly else None
        found = await trim(self._auction, patterns, self._search.price, rounds, to_beat=self.best)
        self._tried.append(found)
        self.best = min(self.best, found, key=lambda each: (not each.fulfils, each.estimate_eur()))
