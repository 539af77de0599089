"""What the pool can offer over a window, and the bids that follow from it."""

import math
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from tertia_coordinator.optimisation.merit_order import MeritOrder
from tertia_coordinator.requests import admission
from tertia_coordinator.requests.admission import RejectedError
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.market.offers import (
    QUARTER,
    SIGNS,
    Bid,
    Capability,
    Direction,
    Offer,
    OfferQuery,
    PriceStep,
)
from tertia_shared.protocol.flexibility import FlexibilityFunction, FlexibilityQuestion
from tertia_shared.protocol.questions import Window
from tertia_shared.protocol.request import Request

DEFAULT_LENGTH = timedelta(hours=1)
LONGEST = timedelta(hours=25)
CURVE_STEPS = 20
BID_STEPS = 5
_DIRECT_STARTS = (timedelta(0), timedelta(minutes=7))

Survey: TypeAlias = Callable[[Window, FlexibilityQuestion], Awaitable[dict[int, FlexibilityFunction | None]]]
"""Asks the pool. Those who answer have an entry, which is None if they decline."""


def offer_window(query: OfferQuery, grid: TimeGrid, now: datetime) -> Window:
    """Raises `RejectedError`. Nothing may change before the start, since an order can come that late."""
    start = query.start or admission.free_from(grid, now)
    end = query.end or grid.edges[grid.slot_from(start + DEFAULT_LENGTH)]
    if query.end and end - start > LONGEST:
        raise RejectedError(f"the window is longer than the limit of {LONGEST // timedelta(hours=1)} hours")
    if end <= start:
        last = "the window's end" if query.end else "the end of the plan"
        raise RejectedError(f"{start.isoformat()} is not before {last}, {end.isoformat()}")
    admission.admit(Request(power_kw=0, start=start, end=end), grid, now)
    return _window(grid, start, end)


async def make_offer(survey: Survey, query: OfferQuery, grid: TimeGrid, now: datetime) -> Offer:
    window = offer_window(query, grid, now)
    question = FlexibilityQuestion(shape=_constant(grid, window), points=query.points, standing=True)
    functions = list((await survey(window, question)).values())
    curve = _Curve(MeritOrder(functions), (window.end - window.start) / timedelta(hours=1))
    notes = [
        f"The pool can hold {abs(curve.reach_kw(direction)):,.0f} kW {direction}, "
        f"which is below the minimum bid size of {query.min_bid_mw} MW."
        for direction in SIGNS
        if _whole_mw(curve.reach_kw(direction)) < query.min_bid_mw
    ]
    if declined := functions.count(None):
        notes.append(
            f"{declined} of {len(functions)} sites decline to give their costs, and are not counted."
        )
    bids = None
    if query.bids:
        bids = await _bids(survey, query, grid, window, curve)
        if not _quarters(window):
            notes.append("The window holds no whole quarter hour, so there is no bid.")
        elif not bids and max(_whole_mw(curve.reach_kw(each)) for each in SIGNS) >= query.min_bid_mw:
            notes.append("Called for any one quarter hour, the pool is below the minimum bid size.")
    return Offer(
        start=window.start,
        end=window.end,
        now=now,
        agents=len(functions) - declined,
        declined=declined,
        up=curve.capability("up"),
        down=curve.capability("down"),
        bids=bids,
        notes=notes,
    )


class _Curve:
    """The pool's merit order, read as power within reach and its price."""

    def __init__(self, merit_order: MeritOrder, hours: float) -> None:
        self._merit_order, self._hours = merit_order, hours

    def reach_kw(self, direction: Direction) -> float:
        order = self._merit_order
        return max(order.most_kw, 0.0) if direction == "up" else min(order.least_kw, 0.0)

    def price(self, from_kw: float, to_kw: float) -> float:
        """The mean marginal cost between two powers, in €/MWh."""
        return (self._cost_eur(to_kw) - self._cost_eur(from_kw)) / ((to_kw - from_kw) * self._hours / 1000)

    def _cost_eur(self, power_kw: float) -> float:
        return self._merit_order.cost_eur(power_kw) - self._merit_order.cost_eur(0.0)

    def capability(self, direction: Direction) -> Capability:
        reach_kw = math.trunc(self.reach_kw(direction) * 1000) / 1000
        curve = [
            PriceStep(
                power_kw=round(to_kw, 3),
                price_eur_per_mwh=round(self.price(from_kw, to_kw), 2),
                cost_eur=round(self._cost_eur(to_kw), 2),
            )
            for from_kw, to_kw in pairwise(np.linspace(0, reach_kw, CURVE_STEPS + 1).tolist())
            if reach_kw
        ]
        return Capability(power_kw=reach_kw, curve=curve)

    def steps(self, direction: Direction, total_mw: int, least_mw: int) -> dict[float, int]:
        """Whole megawatts by their price, in merit order. Prices are rounded so that no bid makes a loss."""
        sign, count = SIGNS[direction], min(BID_STEPS, total_mw // least_mw)
        steps: dict[float, int] = {}
        for from_mw, to_mw in pairwise(total_mw * step // count for step in range(count + 1) if count):
            cents = 100 * self.price(sign * 1000 * from_mw, sign * 1000 * to_mw)
            price = sign * math.ceil(round(sign * cents, 4)) / 100
            steps[price] = steps.get(price, 0) + to_mw - from_mw
        return steps


async def _bids(
    survey: Survey, query: OfferQuery, grid: TimeGrid, window: Window, curve: _Curve
) -> list[Bid]:
    """A bid is no larger than what the pool can hold both over the window and over its quarter alone."""
    held_mw = {direction: _whole_mw(curve.reach_kw(direction)) for direction in SIGNS}
    bids: list[Bid] = []
    for start in _quarters(window) if max(held_mw.values()) >= query.min_bid_mw else []:
        direct = query.direct and start + 2 * QUARTER <= grid.end
        calls = [(start, start + QUARTER)]
        calls += [(start + delay, start + 2 * QUARTER) for delay in _DIRECT_STARTS if direct]
        sizes_mw = dict(held_mw)
        for call in (_window(grid, *times) for times in calls):
            if call != window:
                ends = await survey(call, FlexibilityQuestion(shape=_constant(grid, call), points=None))
                for direction, end in zip(SIGNS, (-1, 0), strict=True):
                    reach_kw = sum(function.power_kw[end] for function in ends.values() if function)
                    sizes_mw[direction] = min(sizes_mw[direction], _whole_mw(reach_kw))
        bids += [
            Bid(
                start=start,
                direction=direction,
                quantity_mw=quantity_mw,
                minimum_mw=query.min_bid_mw,
                price_eur_per_mwh=price,
                direct=direct,
            )
            for direction, size_mw in sizes_mw.items()
            for price, quantity_mw in curve.steps(direction, size_mw, query.min_bid_mw).items()
        ]
    return bids


def _quarters(window: Window) -> list[datetime]:
    first = window.start + timedelta(seconds=-window.start.timestamp() % QUARTER.total_seconds())
    return [first + number * QUARTER for number in range((window.end - first) // QUARTER)]


def _window(grid: TimeGrid, start: datetime, end: datetime) -> Window:
    return Window(free_from=start, start=start, end=end, splits=grid.split(start).split(end).splits)


def _constant(grid: TimeGrid, window: Window) -> list[float]:
    split = window.on(grid)
    return [1.0] * len(split.hours[split.between(window.start, window.end)])


def _whole_mw(power_kw: float) -> int:
    return int((abs(power_kw) + 1e-3) // 1000)
