"""Ways to ask agents for patterns that a bare price does not bring out."""

from collections.abc import Callable

import numpy as np

from tertia_coordinator.optimisation.pool import NO_PATTERN
from tertia_coordinator.optimisation.pricing.bundle import NEARBY, PriceSearch
from tertia_coordinator.optimisation.pricing.incumbent import Incumbent
from tertia_coordinator.optimisation.pricing.master import Box, Master
from tertia_coordinator.optimisation.pricing.objective import LOST_EUR_PER_MWH
from tertia_coordinator.optimisation.pricing.oracle import Oracle
from tertia_shared.core.arrays import Bools, Floats, Ints
from tertia_shared.protocol.questions import Mode

MOST_ASKED = 12
"""How many agents most of these ask."""
FIRM_PENALTY = 10.0
"""A penalty of this many times the price gets agents to a target, unless that is very dear."""
OPEN_END_KW = 1e8


class Scout:
    """Starts from the best plan so far, and from the price that would clear if patterns could be mixed."""

    def __init__(self, auction: Oracle, best: Incumbent, price: Floats, random: np.random.Generator) -> None:
        self._auction, self._book, self._best = auction, auction.book, best
        self._price, self._random = price, random
        self._level_eur_per_mwh = auction.level_eur_per_mwh(price)

    @property
    def _loosest_mode(self) -> Mode:
        """A large pool may have had no time to ask everybody for a relaxation."""
        return "relaxed" if self._book.entries("relaxed") else "exact"

    async def approach_ideal(self) -> None:
        """Ask for profiles near the best mix of the relaxations."""
        search = PriceSearch(self._auction, self._loosest_mode, NEARBY * self._level_eur_per_mwh)
        ideal = self._book.mixed_kw(search.near_mix().weights)
        asked = self._pick(np.abs(ideal - self._best.power_kw).sum(axis=1))
        await self.ask_for(asked, ideal, 0.5)

    async def dive(self, has_time: Callable[[], bool]) -> Ints:
        """Settle agents one by one, each near its part of what the relaxations of the rest leave to it.

        Those that come later make up for the rounding of those before. Returns the patterns.
        """
        book, patterns, free = self._book, self._best.patterns.copy(), self._pick_any()
        box = Box(self._price, self._level_eur_per_mwh * self._auction.aim.coupling.eur_per_kw)
        sizes_kw = np.ptp(book.power_kw, axis=1).sum(axis=1) * self._random.uniform(0.5, 1, len(free))
        firmness = 10 ** self._random.uniform(-1.3, 0.3)
        for group in np.flatnonzero(free)[np.argsort(-sizes_kw[free])].tolist():
            if not has_time():
                break
            relaxed = np.isin(np.arange(len(book)), book.entries(self._loosest_mode))
            among = np.where(free[:, None], relaxed, book.pattern == patterns[:, None])
            master = Master(self._auction.aim, book)
            master.offer(among, book.estimates_eur(among))
            ideal = book.mixed_kw(master.mix(box).weights)
            await self.ask_for(np.arange(len(free)) == group, ideal, firmness)
            patterns[group], free[group] = book.pattern[group, -1], False
        return patterns

    async def nudge(self) -> None:
        """Let agents leave their profiles for the price that holds now, but not far."""
        power, penalty = self._best.power_kw, self._level_eur_per_mwh * 10 ** self._random.uniform(-2, -0.3)
        await self._auction.ask_near(self._pick_any(), self._best.price, power, power, penalty)

    async def push_all(self, way: int) -> None:
        """For the whole window, push every lone agent up (1), down (−1) or to its plan (0)."""
        target = np.full(self._best.power_kw.shape, way * 10 * np.abs(self._book.power_kw).max(initial=1))
        firmness = FIRM_PENALTY if self._best.fulfils else LOST_EUR_PER_MWH / self._level_eur_per_mwh
        await self.ask_for(self._book.groups.sizes == 1, target, firmness)

    async def probe(self) -> None:
        """Push agents from their profiles for a stretch of the window, to see who would move next."""
        shown, power = self._book.power_kw, self._best.power_kw
        first, last = np.sort(self._random.integers(power.shape[1], size=(2, len(power), 1)), axis=0)
        slots = np.arange(power.shape[1])
        stretch = (first <= slots) & (slots <= last)
        # The more room an agent has shown on one side of its profile, the likelier it is pushed that way.
        odds = (np.array([shown.max(axis=1) - power, power - shown.min(axis=1)]) * stretch).sum(axis=2) + 1e-3
        upward = self._random.random(len(power)) < odds[0] / odds.sum(axis=0)
        target = power + np.where(upward, 1, -1)[:, None] * stretch * np.abs(shown).max(initial=1)
        await self.ask_for(self._pick_any(), target, self._random.uniform(0.2, 1))

    async def repair(self, kicks: int, slight_eur: float) -> None:
        """Move a few groups to other proposals, then ask agents to fill what the others leave open."""
        aim, power, fulfils = self._auction.aim, self._best.power_kw, self._best.fulfils
        for group, entry in self._kicks(kicks, slight_eur):
            power[group] = self._book.power_kw[group, entry]
        others, asked = power.sum(axis=0) - power, self._pick_any()
        if kicks and fulfils and self._random.random() < 0.5:
            # As if the others could still move at about the clearing price.
            target = self._best.power_kw.sum(axis=0) - others
            await self.ask_for(asked, target, 10 ** self._random.uniform(-1, 0.3))
        else:
            limits = aim.coupling.lower_kw, aim.coupling.upper_kw
            lower, upper = (np.clip(limit - others, -OPEN_END_KW, OPEN_END_KW) for limit in limits)
            most = 5.0 if fulfils else max(LOST_EUR_PER_MWH / self._level_eur_per_mwh, 5.0)
            penalty = self._level_eur_per_mwh * most ** self._random.uniform(0.15, 1)
            await self._auction.ask_near(asked, aim.opening_price(), lower, upper, penalty)

    async def ask_for(self, asked: Bools, target_kw: Floats, firmness: float) -> None:
        """A miss costs `firmness` times the price."""
        penalty = firmness * self._level_eur_per_mwh
        await self._auction.ask_near(asked, self._price, target_kw, target_kw, penalty)

    def _kicks(self, count: int, slight_eur: float) -> list[tuple[int, int]]:
        """Proposals in other patterns, the likelier the less they lose at the clearing price per kW moved."""
        book = self._book
        among = book.pattern != NO_PATTERN
        regret = np.where(among, book.estimates_eur(among) - book.power_kw @ self._price, np.inf)
        regret -= regret.min(axis=1, keepdims=True)
        distance = np.abs(book.power_kw - self._best.power_kw[:, None]).sum(axis=2)
        odds = distance * (book.pattern != self._best.patterns[:, None]) / (regret + slight_eur)
        return [(group, self._draw(odds[group], 1)[0]) for group in self._draw(odds.max(axis=1), count)]

    def _draw(self, odds: Floats, count: int) -> list[int]:
        if not (count := min(count, int(np.count_nonzero(odds)))):
            return []
        drawn: list[int] = self._random.choice(len(odds), count, replace=False, p=odds / odds.sum()).tolist()
        return drawn

    def _pick_any(self) -> Bools:
        return self._pick(self._random.random(len(self._book.groups)))

    def _pick(self, merit: Floats) -> Bools:
        """The lone agents with the most merit."""
        alone = np.flatnonzero(self._book.groups.sizes == 1)
        picked = np.zeros(len(merit), dtype=bool)
        picked[alone[np.argsort(-merit[alone])[:MOST_ASKED]]] = True
        return picked
