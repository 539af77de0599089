"""What it takes to move an agent to another pattern, found by offering it premiums.

The book bounds that cost only loosely, above all for a pattern that a penalty brought out, and a choice
among patterns is only as good as those bounds. An offer costs the agent two linear programs, and
halves the range on a logarithmic scale.
"""

import numpy as np

from tertia_coordinator.optimisation.pool import NO_PATTERN
from tertia_coordinator.optimisation.pricing.oracle import Oracle
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.protocol.questions import POWER_DECIMALS

MOST_PASSES = 3
"""Each pass takes one pattern of every agent."""
MOST_OFFERS = 8


class Appraisal:
    """A proposal's regret is what it loses, at the first exact round's price, against that round's answer."""

    def __init__(self, auction: Oracle) -> None:
        self._auction, self._book = auction, auction.book
        self._base = auction.book.entries("exact")[0]
        self._price = auction.book.terms[self._base].price
        self._done = set(enumerate(auction.book.pattern[:, self._base].tolist()))

    async def run(self, accuracy_eur: float, hopeless_eur: float, keep_seconds: float) -> None:
        """Narrow the regret of the patterns that promise most, unless it is `hopeless_eur` or more."""
        auction = self._auction
        for _ in range(MOST_PASSES):
            patterns = self._promising(accuracy_eur, hopeless_eur)
            if not patterns or auction.pool.seconds_left() < keep_seconds:
                return
            self._done.update(patterns.items())
            await auction.ask_held(self._price, patterns)
            for _ in range(MOST_OFFERS):
                least, most = (each[:, -1] for each in self._regrets_eur())
                most = np.minimum(most, hopeless_eur)
                offers = {
                    group: (pattern, _between(least[group], most[group], accuracy_eur))
                    for group, pattern in patterns.items()
                    if most[group] - least[group] > accuracy_eur
                }
                if not offers or auction.pool.seconds_left() < keep_seconds:
                    break
                takers = await auction.ask_to_switch(self._base, offers)
                for group, (_, premium_eur) in offers.items():
                    self._note(group, premium_eur, taken=group in takers)

    def hopeful(self, hopeless_eur: float) -> Bools:
        """The proposals of each pattern that has one whose regret may be below this."""
        pattern = self._book.pattern
        groups, entries = np.nonzero((self._regrets_eur()[0] < hopeless_eur) & (pattern != NO_PATTERN))
        kept = np.zeros(pattern.shape, dtype=bool)
        kept[groups, pattern[groups, entries]] = True
        hopeful: Bools = np.take_along_axis(kept, pattern, axis=1) & (pattern != NO_PATTERN)
        return hopeful

    def _note(self, group: int, premium_eur: float, taken: bool) -> None:
        book, entry = self._book, len(self._book) - 1
        earned_eur = (book.power_kw[group, entry] - book.power_kw[group, self._base]) @ self._price
        rounding_eur = 10.0**-POWER_DECIMALS * np.abs(self._price).sum()
        if taken:
            book.narrow(group, entry, self._base, rounding_eur + premium_eur + earned_eur)
        else:
            book.narrow(group, self._base, entry, rounding_eur - premium_eur - earned_eur)

    def _regrets_eur(self) -> tuple[Floats, Floats]:
        """The least and the most for each group and entry."""
        book, base = self._book, self._base
        earned = (book.power_kw - book.power_kw[:, base, None]) @ self._price
        return -book.dearer_eur[:, base] - earned, book.dearer_eur[:, :, base] - earned

    def _promising(self, accuracy_eur: float, hopeless_eur: float) -> dict[int, int]:
        """For each lone agent, the pattern in doubt whose regret may be lowest."""
        book, (least, most), patterns = self._book, self._regrets_eur(), {}
        in_doubt = (book.pattern != NO_PATTERN) & (least < hopeless_eur) & (most - least > accuracy_eur)
        for group in np.flatnonzero(book.groups.sizes == 1).tolist():
            entries = np.flatnonzero(in_doubt[group])
            ranked = book.pattern[group, entries[np.argsort(least[group, entries], kind="stable")]].tolist()
            if fresh := [pattern for pattern in ranked if (group, pattern) not in self._done]:
                patterns[group] = fresh[0]
        return patterns


def _between(least_eur: float, most_eur: float, accuracy_eur: float) -> float:
    """The middle on a logarithmic scale, since a small regret needs to be known best."""
    shift_eur = 4 * accuracy_eur - min(least_eur, 0.0)
    return float(np.sqrt((least_eur + shift_eur) * (most_eur + shift_eur)) - shift_eur)
