"""What `pricing` does where lumps matter: gather more patterns, select one per group, and trim again."""

import asyncio

import numpy as np

from tertia_coordinator.methods.pricing.appraisal import Appraisal
from tertia_coordinator.methods.pricing.auction import Auction
from tertia_coordinator.methods.pricing.candidate import Candidate
from tertia_coordinator.methods.pricing.master import Box, Master
from tertia_coordinator.methods.pricing.search import NEARBY, TOLERANCE, PriceSearch, trim
from tertia_coordinator.pool import NO_PATTERN
from tertia_shared.arrays import Bools, Floats, Ints
from tertia_shared.questions import NEGLIGIBLE_GAP_EUR, Mode

GOOD_ENOUGH = 1.5e-3
"""A proven gap below this share of the turnover ends the search."""
SOLVER_GAP_DISCOUNT = 0.75
"""Most of the agents' own gaps is proof that they lack, which more rounds would not bring."""
NEARBY_ROUNDS = 3
POLISH_TIME_SHARE = 0.15
"""Once a plan fulfils the request, a cheaper one is sought for this share of the time left."""
MOST_ATTEMPTS = 40
MOST_PATIENCE = 16
MOST_ASKED = 12
"""How many agents one repair asks."""
VENTURES = 1
SELECTION_SECONDS = 5.0
OPEN_END_KW = 1e8


class Improvement:
    def __init__(self, auction: Auction, first: Candidate) -> None:
        self._auction, self._best = auction, first
        self._random = np.random.default_rng(0)
        self._tried = [first.patterns]
        self._search = self._exact_search()
        self._appraisal = Appraisal(auction)
        self._keep_seconds = 0.0

    async def run(self) -> Candidate:
        """Make attempts until the gap is small, they stop paying, or time is short."""
        fruitless, spare_seconds = 0, 0.0
        for attempt in range(MOST_ATTEMPTS):
            if self._best.fulfils:
                spare_seconds = spare_seconds or self._auction.pool.seconds_left()
                self._keep_seconds = (1 - POLISH_TIME_SHARE) * spare_seconds
            if fruitless >= self._patience() + (attempt < 2 and self._patience() > 0) or self._auction.pool.seconds_left() < self._stop_at_seconds:
                break
            before = self._best
            await self._gather(attempt)
            await self._appraise()
            await self._select()
            gain_eur = before.estimate_eur() - self._best.estimate_eur()
            fruitless = 0 if gain_eur > TOLERANCE * self._turnover_eur else fruitless + 1
        if len(self._tried) > 1:
            await self._try(self._best.patterns)  # the attempts' trims were cut short
        return self._best

    @property
    def _stop_at_seconds(self) -> float:
        return max(self._keep_seconds, self._auction.last_attempt_seconds)

    @property
    def _turnover_eur(self) -> float:
        return self._auction.turnover_eur(self._search.best_entry)

    @property
    def _level_eur_per_mwh(self) -> float:
        return self._auction.level_eur_per_mwh(self._search.price)

    def _patience(self) -> int:
        """How many attempts in a row may gain nothing: the more there may be to gain, the more."""
        book = self._auction.book
        gaps = book.gap_eur[:, self._search.best_entry].sum()
        unproven = max(SOLVER_GAP_DISCOUNT * gaps, min(gaps, NEGLIGIBLE_GAP_EUR * len(book.groups.rows)))
        excess = (self._best.gap_bound_eur() - unproven) / (GOOD_ENOUGH * self._turnover_eur)
        # In a tiny pool one agent's pattern matters more, and an attempt costs less.
        weight = max(MOST_ASKED / len(book.groups.rows), 0.5)
        return 0 if excess <= 1 else int(min(1 + weight * excess, MOST_PATIENCE))

    def _exact_search(self) -> PriceSearch:
        book = self._auction.book
        price = book.terms[book.entries("exact")[0]].price
        return PriceSearch(self._auction, "exact", NEARBY * self._auction.level_eur_per_mwh(price))

    async def _gather(self, attempt: int) -> None:
        """Ask for patterns that the book lacks. Each answer also narrows the costs of those it has."""
        self._search = self._exact_search()
        if attempt == 0:
            await self._approach_ideal("relaxed")
        elif attempt == 1:
            await self._search.run(NEARBY_ROUNDS, self._stop_at_seconds)
        elif attempt == 2:
            await self._approach_ideal("exact")
        elif attempt % 2 and self._best.fulfils:
            await self._nudge()
        elif attempt % 3 == 0:
            await self._probe(whole_window=attempt < 7)
        else:
            await self._repair(kicks=min(attempt // 5, attempt % 3))

    async def _nudge(self) -> None:
        """Let agents leave their profiles for the price that holds now, but not far."""
        power, penalty = self._best.power_kw, self._level_eur_per_mwh * 10 ** self._random.uniform(-2, -0.3)
        asked = self._pick(self._random.random(len(power)))
        await self._auction.ask_near(asked, self._best.price, power, power, penalty)

    @property
    def _hopeless_eur(self) -> float:
        """No better plan has a pattern that loses more than the gap. The margin is for a change of price."""
        return 1.5 * self._best.gap_bound_eur()

    async def _appraise(self) -> None:
        turnover_eur = self._turnover_eur
        hopeless_eur = min(self._hopeless_eur, turnover_eur)
        await self._appraisal.run(TOLERANCE * turnover_eur / 2, hopeless_eur, self._stop_at_seconds)

    async def _probe(self, whole_window: bool) -> None:
        """Push agents from their profiles for a stretch of the window, to see who would move next."""
        book, power = self._auction.book, self._best.power_kw
        first, last = np.sort(self._random.integers(power.shape[1], size=(2, len(power), 1)), axis=0)
        slots = np.arange(power.shape[1])
        stretch = whole_window | ((first <= slots) & (slots <= last))
        # The more room an agent has shown on one side of its profile, the likelier it is pushed that way.
        room_up, room_down = book.power_kw.max(axis=1) - power, power - book.power_kw.min(axis=1)
        odds = (np.array([room_up, room_down]) * stretch).sum(axis=2) + 1e-3
        upward = self._random.random(len(power)) < odds[0] / odds.sum(axis=0)
        target = power + np.where(upward, 1, -1)[:, None] * stretch * np.abs(book.power_kw).max(initial=1)
        penalty = self._level_eur_per_mwh * self._random.uniform(0.2, 1)
        asked = self._pick(self._random.random(len(power)))
        await self._auction.ask_near(asked, self._search.price, target, target, penalty)

    async def _approach_ideal(self, mode: Mode) -> None:
        """Ask for profiles near the mix that would be best if patterns could be mixed."""
        search = PriceSearch(self._auction, mode, NEARBY * self._level_eur_per_mwh)
        ideal = np.einsum("gk,gkt->gt", search.near_mix().weights, self._auction.book.power_kw)
        asked = self._pick(np.abs(ideal - self._best.power_kw).sum(axis=1))
        await self._auction.ask_near(asked, self._search.price, ideal, ideal, self._level_eur_per_mwh / 2)

    async def _repair(self, kicks: int) -> None:
        """Move a few groups to other proposals, then ask agents to fill what the others leave open."""
        auction, coupling = self._auction, self._auction.aim.coupling
        power = self._best.power_kw
        for group, entry in self._kicks(kicks):
            power[group] = auction.book.power_kw[group, entry]
        others = power.sum(axis=0) - power
        asked = self._pick(self._random.random(len(power)))
        if kicks and self._best.fulfils and self._random.random() < 0.5:
            # As if the others could still move at about the clearing price.
            target = self._best.power_kw.sum(axis=0) - others
            penalty = self._level_eur_per_mwh * 10 ** self._random.uniform(-1, 0.3)
            await auction.ask_near(asked, self._search.price, target, target, penalty)
        else:
            lower, upper = (
                np.clip(limit - others, -OPEN_END_KW, OPEN_END_KW) for limit in coupling.knots_kw.T[[0, -1]]
            )
            penalty = self._level_eur_per_mwh * 10 ** self._random.uniform(
                0.1, 0.7 if self._best.fulfils else 2.5
            )
            await auction.ask_near(asked, auction.aim.opening_price(), lower, upper, penalty)

    def _kicks(self, count: int) -> list[tuple[int, int]]:
        """Proposals in other patterns, the likelier the less they lose at the clearing price per kW moved."""
        book = self._auction.book
        among = book.pattern != NO_PATTERN
        regret = np.where(among, book.estimates_eur(among) - book.power_kw @ self._search.price, np.inf)
        regret -= regret.min(axis=1, keepdims=True)
        distance = np.abs(book.power_kw - self._best.power_kw[:, None]).sum(axis=2)
        odds = (
            distance
            * (book.pattern != self._best.patterns[:, None])
            / (regret + GOOD_ENOUGH * self._turnover_eur)
        )
        group_odds = odds.max(axis=1)
        groups = self._draw(group_odds, count)
        return [(group, self._draw(odds[group], 1)[0]) for group in groups]

    def _draw(self, odds: Floats, count: int) -> list[int]:
        count = min(count, int(np.count_nonzero(odds)))
        return (
            self._random.choice(len(odds), count, replace=False, p=odds / odds.sum()).tolist()
            if count
            else []
        )

    def _pick(self, merit: Floats) -> Bools:
        """The lone agents with the most merit."""
        alone = np.flatnonzero(self._auction.book.groups.sizes == 1)
        picked = np.zeros(len(merit), dtype=bool)
        picked[alone[np.argsort(-merit[alone])[:MOST_ASKED]]] = True
        return picked

    async def _select(self) -> None:
        """Try the best choice of patterns that is known to work, and new ones that a trim may make work."""
        await self._select_in(None, insist=True)
        if not self._best.fulfils:
            await self._select_in(None, insist=False)
        for _ in range(VENTURES):
            if self._patience() and self._auction.pool.seconds_left() > self._stop_at_seconds:
                radius = self._level_eur_per_mwh * 10 ** self._random.uniform(-1.7, -0.3)
                await self._select_in(Box(self._search.price, radius * self._auction.aim.coupling.eur_per_kw), self._best.fulfils)

    async def _select_in(self, box: Box | None, insist: bool) -> None:
        auction, book, best = self._auction, self._auction.book, self._best.patterns
        master = Master(auction.aim, book)
        among = self._appraisal.hopeful(self._hopeless_eur) | (book.pattern == best[:, None])
        master.offer(among, book.estimates_eur(book.pattern != NO_PATTERN))
        if insist:
            master.insist(box)
        seconds = float(np.clip(auction.pool.seconds_left() / 4, 0.05, SELECTION_SECONDS))
        start, barred = (None, self._tried) if box else (best, [])
        gap_eur = TOLERANCE * self._turnover_eur * (10 if box else 1)
        if mix := await asyncio.to_thread(master.select, box, start, barred, gap_eur, seconds):
            patterns = book.pattern[np.arange(len(best)), mix.weights.argmax(axis=1)]
            if (patterns != best).any():
                self._tried.append(patterns)
                await self._try(patterns, rounds=10 + auction.aim.coupling.slots)

    async def _try(self, patterns: Ints, rounds: int | None = None) -> None:
        found = await trim(self._auction, patterns, self._search.price, rounds, self._best)
        self._best = min(self._best, found, key=lambda each: (not each.fulfils, each.estimate_eur()))
