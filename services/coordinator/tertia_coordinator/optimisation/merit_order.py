"""The sites' flexibility functions as one convex curve, and the dispatch (13) of La Bella 2020."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import chain

import numpy as np

from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.protocol.flexibility import FlexibilityFunction

PRICE_DECIMALS = 5
"""Of €/kW. Prices that differ only by the solvers' noise must tie, or sites would trade for nothing."""

_IDLE = FlexibilityFunction(power_kw=[0.0], cost_eur=[0.0])


class MeritOrder:
    """Every site starts at its least power, and rises through its segments as the price does.

    A site without a function stays at zero.
    """

    def __init__(self, functions: Sequence[FlexibilityFunction | None]) -> None:
        given = [function or _IDLE for function in functions]
        self._least_kw = np.array([function.power_kw[0] for function in given])
        self._owners, self._starts, self._widths, slopes = _convex_segments(given)
        # A parabola that is flat at one end has twice its chord's slope at the other.
        curved = np.array([function.between == "parabolas" for function in given], dtype=bool)[self._owners]
        self._first = np.where(curved, 2 * slopes.clip(max=0), slopes).round(PRICE_DECIMALS)
        self._last = np.where(curved, 2 * slopes.clip(min=0), slopes).round(PRICE_DECIMALS)
        self._flat = self._first == self._last
        self._rises = np.where(self._flat, 1.0, self._last - self._first)
        self._prices: list[float] = np.unique([self._first, self._last]).tolist()

    @property
    def least_kw(self) -> float:
        return float(self._least_kw.sum())

    @property
    def most_kw(self) -> float:
        return self.least_kw + float(self._widths.sum())

    def dispatch(self, total_kw: float) -> Floats:
        """The cheapest powers that add up to `total_kw`, or come nearest: (13), solved exactly."""
        taken = np.bincount(self._owners, self._taken(total_kw), minlength=len(self._least_kw))
        power_kw: Floats = self._least_kw + taken
        return power_kw

    def cost_eur(self, total_kw: float) -> float:
        """The least cost of this total, counted from that of the least total."""
        taken = self._taken(total_kw)
        return float(taken @ (self._first + (self._last - self._first) * taken / self._widths / 2))

    def next_eur_per_kw(self, power_kw: Floats, sign: int) -> Floats:
        """What each site's next kW in this direction would cost it. Infinite at its end."""
        share = (power_kw[self._owners] - self._starts) / self._widths
        open_ = share < 1 - 1e-6 if sign > 0 else share > 1e-6
        prices = sign * (self._first + (self._last - self._first) * share.clip(0, 1))
        cheapest = np.full(len(power_kw), np.inf)
        np.minimum.at(cheapest, self._owners[open_], prices[open_])
        return cheapest

    def _at_price(self, price: float, with_ties: bool) -> Floats:
        flat_is_taken = self._first <= price if with_ties else self._first < price
        shares = np.where(self._flat, flat_is_taken, ((price - self._first) / self._rises).clip(0, 1))
        taken: Floats = self._widths * shares
        return taken

    def _taken(self, total_kw: float) -> Floats:
        """How much of each segment is used. At the optimum, all sites have one marginal cost."""
        wanted = total_kw - self.least_kw
        if not 0 < wanted < self._widths.sum():
            return self._widths * (wanted > 0)
        index = bisect_left(self._prices, wanted, key=lambda price: float(self._at_price(price, True).sum()))
        price = self._prices[index]
        taken = self._at_price(price, with_ties=False)
        if taken.sum() > wanted:
            below = self._at_price(self._prices[index - 1], with_ties=True)
            share: float = (wanted - below.sum()) / (taken.sum() - below.sum())
            return below + share * (taken - below)
        # Sites that tie start from their plan and move one after the other, so one at most ends off a corner.
        ties = np.flatnonzero(self._flat & (self._first == price))
        taken[ties] = np.clip(-self._starts[ties], 0, self._widths[ties])
        lacking = wanted - taken.sum()
        room = self._widths[ties] - taken[ties] if lacking > 0 else taken[ties]
        taken[ties] += np.sign(lacking) * np.clip(abs(lacking) - (np.cumsum(room) - room), 0, room)
        return taken


def _convex_segments(functions: Sequence[FlexibilityFunction]) -> tuple[Ints, Floats, Floats, Floats]:
    """The owner, start, width and slope of each segment of the functions' lower convex hulls."""
    owners = np.repeat(np.arange(len(functions)), [len(function.power_kw) for function in functions])
    power_kw = np.fromiter(chain.from_iterable(function.power_kw for function in functions), float)
    cost_eur = np.fromiter(chain.from_iterable(function.cost_eur for function in functions), float)
    while True:
        joined = np.flatnonzero(owners[:-1] == owners[1:])
        widths = np.diff(power_kw)[joined]
        slopes = np.diff(cost_eur)[joined] / widths
        dents = joined[1:][(np.diff(joined) == 1) & (np.diff(slopes) < 0)]
        if not len(dents):
            return owners[joined], power_kw[joined], widths, slopes
        owners, power_kw, cost_eur = (np.delete(each, dents) for each in (owners, power_kw, cost_eur))
