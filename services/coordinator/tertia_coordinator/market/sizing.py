"""From what the pool can hold to bids that the market's rules allow."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from itertools import pairwise

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.market.offers import Bid, Direction
from tertia_shared.market.rules import MarketRules, megawatts
from tertia_shared.protocol.market import DirectedCapacity

MeanPrice = Callable[[float, float], float]
"""The mean marginal cost between two powers in kW, both counted in the bid's direction, in €/MWh."""


def step_sizes(total_mw: float, rules: MarketRules, steps: int) -> list[float]:
    """Nearly equal bids that together are as much of this power as the rules allow."""
    units = round(rules.rounded_down(total_mw) / rules.step_mw)
    count = min(steps, units // round(rules.least_mw / rules.step_mw))
    edges = (units * step // count * rules.step_mw for step in range(count + 1) if count)
    return [megawatts(min(high - low, rules.rounded_down(rules.max_bid_mw))) for low, high in pairwise(edges)]


def priced(
    sizes_mw: Sequence[float],
    mean_price: MeanPrice,
    sign: int,
    rules: MarketRules,
    day_ahead: float | None,
    margin: float = 0.0,
) -> dict[int, tuple[float, float]]:
    """The size and price of each step. One that could only make a loss under the cap is left out."""
    steps, from_kw = {}, 0.0
    for step, size_mw in enumerate(sizes_mw):
        if size_mw:
            price = mean_price(from_kw, from_kw + 1000 * size_mw) + sign * margin
            if (allowed := rules.allowed_price(sign, price, day_ahead)) is not None:
                steps[step] = size_mw, allowed
            from_kw += 1000 * size_mw
    return steps


def merged(steps: Mapping[int, tuple[float, float]], rules: MarketRules) -> dict[int, tuple[float, float]]:
    """Steps with one price as one bid."""
    sizes: dict[float, float] = {}
    for size_mw, price in steps.values():
        sizes[price] = megawatts(min(sizes.get(price, 0) + size_mw, rules.rounded_down(rules.max_bid_mw)))
    return {step: (size_mw, price) for step, (price, size_mw) in enumerate(sizes.items())}


def bids(
    steps: Mapping[int, tuple[float, float]],
    start: datetime,
    direction: Direction,
    direct: bool,
    rules: MarketRules,
) -> dict[int, Bid]:
    return {
        step: Bid(
            start=start,
            direction=direction,
            quantity_mw=size_mw,
            minimum_mw=rules.least_mw,
            price_eur_per_mwh=price,
            direct=direct,
        )
        for step, (size_mw, price) in steps.items()
    }


def within_links(
    sizes_mw: Sequence[float], before_mw: Mapping[int, float], most_mw: float, rules: MarketRules
) -> list[float]:
    """These steps, cut so that the quarter holds them beside any direct activations from the one before.

    Such an activation takes the place of only its own step: Σ_k max(before[k], size[k]) ≤ most.
    """
    spare_mw, sizes = max(most_mw - sum(before_mw.values()), 0.0), []
    for step, wanted_mw in enumerate(sizes_mw):
        size_mw = min(wanted_mw, rules.rounded_down(before_mw.get(step, 0) + spare_mw))
        sizes.append(size_mw if size_mw >= rules.least_mw else 0)
        spare_mw = max(spare_mw - max(sizes[-1] - before_mw.get(step, 0), 0), 0.0)
    return sizes


class SupplyCurve:
    """The sites' steps for one open quarter hour and direction, in merit order, as far as the price cap."""

    def __init__(
        self, sites: Sequence[DirectedCapacity], closed: int, quarter: int, sign: int, cap: float
    ) -> None:
        prices = np.array([site.price_eur_per_mwh[quarter] for site in sites]).reshape(len(sites) or 1, -1)
        steps = prices.shape[1]
        widths_kw = np.repeat([site.power_kw[closed + quarter] / steps for site in sites], steps)
        costs = sign * prices.ravel()
        order = np.argsort(costs)
        order = order[(costs[order] <= cap) & (widths_kw[order] > 0)]
        self._power_kw: Floats = np.append(0.0, np.cumsum(widths_kw[order]))
        self._worth: Floats = np.append(0.0, np.cumsum((widths_kw * prices.ravel())[order]))

    @property
    def reach_kw(self) -> float:
        return float(self._power_kw[-1])

    def mean_price(self, from_kw: float, to_kw: float) -> float:
        to_kw = min(to_kw, self.reach_kw)
        low, high = np.interp([from_kw, to_kw], self._power_kw, self._worth)
        return float((high - low) / (to_kw - from_kw))
