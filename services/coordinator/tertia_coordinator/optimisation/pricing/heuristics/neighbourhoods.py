"""Ways to ask agents for patterns that a bare price does not bring out."""

from collections.abc import Callable

import numpy as np

from tertia_coordinator.optimisation.pool import NO_PATTERN
from tertia_coordinator.optimisation.pricing.bundle import ProximalBundle
from tertia_coordinator.optimisation.pricing.incumbent import Incumbent
from tertia_coordinator.optimisation.pricing.master import Box, Master
from tertia_coordinator.optimisation.pricing.oracle import Oracle
from tertia_shared.core.arrays import Bools, Floats, Ints
from tertia_shared.protocol.questions import Mode

OPEN_END_KW = 1e8
"""Stands for an infinite limit, which a message cannot carry."""


class Neighbourhoods:
    """Asks agents for new patterns near the incumbent, each method in another neighbourhood of it.

    `price` is the one that would clear if patterns could be mixed.
    """

    def __init__(
        self, oracle: Oracle, incumbent: Incumbent, price: Floats, random: np.random.Generator
    ) -> None:
        self._oracle, self._columns, self._incumbent = oracle, oracle.columns, incumbent
        self._price, self._random, self._options = price, random, oracle.options
        self._level_eur_per_mwh = oracle.level_eur_per_mwh(price)

    @property
    def _loosest_mode(self) -> Mode:
        """A large pool may have had no time to ask everybody for a relaxation."""
        return "relaxed" if self._columns.entries("relaxed") else "exact"

    async def approach_ideal(self) -> None:
        """Ask for profiles near the best mix of the relaxations."""
        bundle = ProximalBundle(
            self._oracle, self._loosest_mode, self._options.nearby_share * self._level_eur_per_mwh
        )
        ideal = self._columns.mixed_kw(bundle.near_mix().weights)
        asked = self._pick(np.abs(ideal - self._incumbent.power_kw).sum(axis=1))
        await self.ask_for(asked, ideal, 0.5)

    async def dive(self, has_time: Callable[[], bool]) -> Ints:
        """Settle agents one by one, each near its part of what the relaxations of the rest leave to it.

        Those that come later make up for the rounding of those before. Returns the patterns.
        """
        columns, patterns, free = self._columns, self._incumbent.patterns.copy(), self._pick_any()
        box = Box(self._price, self._level_eur_per_mwh * self._oracle.objective.coupling.eur_per_kw)
        sizes_kw = np.ptp(columns.power_kw, axis=1).sum(axis=1) * self._random.uniform(0.5, 1, len(free))
        firmness = 10 ** self._random.uniform(-1.3, 0.3)
        for group in np.flatnonzero(free)[np.argsort(-sizes_kw[free])].tolist():
            if not has_time():
                break
            relaxed = np.isin(np.arange(len(columns)), columns.entries(self._loosest_mode))
            among = np.where(free[:, None], relaxed, columns.pattern == patterns[:, None])
            master = Master(self._oracle.objective, columns)
            master.offer(among, columns.estimates_eur(among))
            ideal = columns.mixed_kw(master.mix(box).weights)
            await self.ask_for(np.arange(len(free)) == group, ideal, firmness)
            patterns[group], free[group] = columns.pattern[group, -1], False
        return patterns

    async def nudge(self) -> None:
        """Let agents leave their profiles for the price that holds now, but not far."""
        power, penalty = (
            self._incumbent.power_kw,
            self._level_eur_per_mwh * 10 ** self._random.uniform(-2, -0.3),
        )
        await self._oracle.ask_near(self._pick_any(), self._incumbent.price, power, power, penalty)

    async def push_all(self, way: int) -> None:
        """For the whole window, push every lone agent up (1), down (−1) or to its plan (0)."""
        target = np.full(
            self._incumbent.power_kw.shape, way * 10 * np.abs(self._columns.power_kw).max(initial=1)
        )
        firmness = (
            self._options.firm_penalty
            if self._incumbent.fulfils
            else self._options.lost_eur_per_mwh / self._level_eur_per_mwh
        )
        await self.ask_for(self._columns.groups.sizes == 1, target, firmness)

    async def probe(self) -> None:
        """Push agents from their profiles for a stretch of the window, to see who would move next."""
        shown, power = self._columns.power_kw, self._incumbent.power_kw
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
        objective, power, fulfils = self._oracle.objective, self._incumbent.power_kw, self._incumbent.fulfils
        for group, entry in self._kicks(kicks, slight_eur):
            power[group] = self._columns.power_kw[group, entry]
        others, asked = power.sum(axis=0) - power, self._pick_any()
        if kicks and fulfils and self._random.random() < 0.5:
            # As if the others could still move at about the clearing price.
            target = self._incumbent.power_kw.sum(axis=0) - others
            await self.ask_for(asked, target, 10 ** self._random.uniform(-1, 0.3))
        else:
            aim = objective.coupling.target if fulfils else objective.coupling
            limits = aim.lower_kw, aim.upper_kw
            lower, upper = (np.clip(limit - others, -OPEN_END_KW, OPEN_END_KW) for limit in limits)
            most = 5.0 if fulfils else max(self._options.lost_eur_per_mwh / self._level_eur_per_mwh, 5.0)
            penalty = self._level_eur_per_mwh * most ** self._random.uniform(0.15, 1)
            await self._oracle.ask_near(asked, objective.opening_price(), lower, upper, penalty)

    async def ask_for(self, asked: Bools, target_kw: Floats, firmness: float) -> None:
        """A miss costs `firmness` times the price."""
        penalty = firmness * self._level_eur_per_mwh
        await self._oracle.ask_near(asked, self._price, target_kw, target_kw, penalty)

    def _kicks(self, count: int, slight_eur: float) -> list[tuple[int, int]]:
        """Proposals in other patterns, the likelier the less they lose at the clearing price per kW moved."""
        columns = self._columns
        among = columns.pattern != NO_PATTERN
        regret = np.where(among, columns.estimates_eur(among) - columns.power_kw @ self._price, np.inf)
        regret -= regret.min(axis=1, keepdims=True)
        distance = np.abs(columns.power_kw - self._incumbent.power_kw[:, None]).sum(axis=2)
        odds = distance * (columns.pattern != self._incumbent.patterns[:, None]) / (regret + slight_eur)
        return [(group, self._draw(odds[group], 1)[0]) for group in self._draw(odds.max(axis=1), count)]

    def _draw(self, odds: Floats, count: int) -> list[int]:
        if not (count := min(count, int(np.count_nonzero(odds)))):
            return []
        drawn: list[int] = self._random.choice(len(odds), count, replace=False, p=odds / odds.sum()).tolist()
        return drawn

    def _pick_any(self) -> Bools:
        return self._pick(self._random.random(len(self._columns.groups)))

    def _pick(self, merit: Floats) -> Bools:
        """The lone agents with the most merit."""
        alone = np.flatnonzero(self._columns.groups.sizes == 1)
        picked = np.zeros(len(merit), dtype=bool)
        picked[alone[np.argsort(-merit[alone])[: self._options.most_asked]]] = True
        return picked
