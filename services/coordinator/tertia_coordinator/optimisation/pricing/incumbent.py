"""A plan that the agents can carry out, and what can be proven about its cost."""

from dataclasses import dataclass

import numpy as np

from tertia_coordinator.optimisation.pool import NO_PATTERN, Dispatch
from tertia_coordinator.optimisation.pricing.columns import UNKNOWN_EUR
from tertia_coordinator.optimisation.pricing.oracle import Oracle
from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.protocol.questions import POWER_DECIMALS

PROVEN_SHARE = 0.005
"""A share counts as the largest if no plan can hold this much more of the request."""


@dataclass(frozen=True)
class Incumbent:
    """A mix of each group's proposals within one pattern, where any mix is feasible."""

    auction: Oracle
    patterns: Ints
    weights: Floats
    """Groups × the entries that the book had at the time."""
    price: Floats
    """What clears the agents while they hold these patterns."""

    @property
    def power_kw(self) -> Floats:
        """Groups × slots."""
        return self.auction.book.mixed_kw(self.weights)

    @property
    def fulfils(self) -> bool:
        return self.auction.aim.coupling.allows(self.power_kw.sum(axis=0))

    def estimate_eur(self) -> float:
        """Comparable among candidates until the book next grows."""
        book = self.auction.book
        costs = book.estimates_eur(book.pattern != NO_PATTERN)[:, : self.weights.shape[1]]
        return float((self.weights * costs).sum()) + self.auction.aim.cost_eur(self.power_kw.sum(axis=0))

    def gap_bound_eur(self) -> float:
        """How much dearer than the best plan this one can be, at most.

        Each exact round at a bare price gives a lower bound on the best cost, by weak duality. A mix
        costs no more than its parts, and the book bounds those against that round's answers.
        """
        book, aim = self.auction.book, self.auction.aim
        entries = book.entries("exact")
        prices = np.array([book.terms[entry].price for entry in entries])
        groups, used = np.nonzero(self.weights)
        dearer = self.weights[groups, used] @ book.dearer_eur[groups, used][:, entries]
        earned = (book.power_kw[:, entries].sum(axis=0) * prices).sum(axis=1)
        rounding = 2 * 10.0**-POWER_DECIMALS * len(book.groups.rows) * np.abs(prices).sum(axis=1)
        unproven = book.gap_eur[:, entries].sum(axis=0) + rounding
        bounds = dearer + earned + unproven - aim.dual_eur(prices)
        return max(float(bounds.min()) + aim.cost_eur(self.power_kw.sum(axis=0)), 0.0)

    def profiles_kw(self) -> Floats:
        """Agents × slots."""
        book = self.auction.book
        rows, sizes = book.groups.rows, book.groups.sizes
        power = np.zeros(book.answers[0].power_kw.shape)
        for entry in np.flatnonzero(self.weights.any(axis=0)).tolist():
            power[rows] += (
                np.repeat(self.weights[:, entry], sizes)[:, None] * book.answers[entry].power_kw[rows]
            )
        return power.round(POWER_DECIMALS + 2)

    def dispatch(self) -> Dispatch:
        groups, power = self.auction.book.groups, self.profiles_kw()
        hold = np.zeros(len(power), dtype=np.int64)
        hold[groups.rows] = np.repeat(self.auction.rounds_of(self.patterns), groups.sizes)
        if self.fulfils:
            bound = self.gap_bound_eur()
            return Dispatch(power, hold, bound if bound < UNKNOWN_EUR / 2 else None)
        if self.auction.pool.seconds_left() <= self.auction.last_attempt_seconds:
            reason = "this is the largest share that was found before the deadline"
        elif self.gap_bound_eur() > PROVEN_SHARE * self.auction.aim.lost_eur:
            reason = "this is the largest share that was found to hold in every slot"
        else:
            reason = "this is the largest share that the pool can hold in every slot"
        if self.auction.aim.loosest.allows(power.sum(axis=0)):
            return Dispatch(power, hold, reason=reason)
        return Dispatch(np.zeros_like(power), np.zeros_like(hold), reason=reason)
