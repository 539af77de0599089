"""Activation orders against a pool's bids, as a TSO would issue them."""

import random
from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from uuid import NAMESPACE_OID, uuid5

from tertia_shared.core.errors import InputError
from tertia_shared.market import cim
from tertia_shared.market.offers import SIGNS, Direction
from tertia_shared.market.orders import (
    DIRECT,
    HEARTBEAT,
    MANUAL_RESERVE,
    SCHEDULED,
    ActivationDocument,
    Period,
    Series,
)
from tertia_shared.market.reserve_bids import ReceivedBid, ReceivedBids
from tertia_shared.market.rules import QUARTER, SCHEDULED_NOTICE, quarter_of

DIRECT_NOTICE = timedelta(minutes=1)
LAST_DIRECT_MINUTE = 7
"""From then on, the orders are for the next quarter hour."""
_BALANCING = "B49"


def random_orders(received: ReceivedBids, now: datetime, seed: int, count: int) -> list[ActivationDocument]:
    """Up to `count` orders. Each calls the best bids of one quarter, in full.

    After a direct order, only a technical link keeps a bid of the next quarter from being called too.
    """
    quarters: defaultdict[datetime, list[ReceivedBid]] = defaultdict(list)
    for each in received.bids:
        if each.bid.start > now and each.bid.quantity_mw:
            quarters[each.bid.start].append(each)
    if not quarters:
        raise InputError(f"no bid starts after the pool's clock, which is at {now.isoformat()}")
    draw, orders = random.Random(seed), list[ActivationDocument]()
    taken: set[tuple[datetime, str | None]] = set()
    for quarter in sorted(draw.sample(sorted(quarters), min(count, len(quarters)))):
        if not (available := [each for each in quarters[quarter] if (quarter, each.link) not in taken]):
            continue
        ranked = merit_order(available, draw.choice(sorted({each.bid.direction for each in available})))
        called = ranked[: draw.randint(1, len(ranked))]
        is_direct = all(each.bid.direct for each in called) and draw.random() < 0.5
        orders.append(order_for(received, called, draw.randint(1, LAST_DIRECT_MINUTE) if is_direct else None))
        taken |= {(quarter + QUARTER, each.link) for each in called if is_direct and each.link}
    return orders


def merit_order(bids: list[ReceivedBid], direction: Direction) -> list[ReceivedBid]:
    """The cheapest first if the TSO pays (up), and the dearest first if it is paid (down)."""
    own = [each for each in bids if each.bid.direction == direction]
    return sorted(own, key=lambda each: (SIGNS[direction] * each.bid.price_eur_per_mwh, each.id))


def order_for(
    received: ReceivedBids, called: list[ReceivedBid], minute: int | None = None
) -> ActivationDocument:
    """A scheduled order for bids of one quarter, or a direct one from this minute of it."""
    quarter = called[0].bid.start
    if minute is None:
        start, end, created = quarter, quarter + QUARTER, quarter - SCHEDULED_NOTICE
    else:
        start, end = quarter + timedelta(minutes=minute), quarter + 2 * QUARTER
        created = start - DIRECT_NOTICE
    # The same call always has the same id, so that playing a day again executes nothing twice.
    order = uuid5(NAMESPACE_OID, f"{[each.id for each in called]} {start.isoformat()}")
    series = tuple(
        Series(
            bid=each.id,
            provider=received.provider.id,
            business_type=MANUAL_RESERVE,
            acquiring_domain=each.acquiring_domain,
            connecting_domain=each.connecting_domain,
            direction=cim.UP if each.bid.direction == "up" else cim.DOWN,
            resource=each.resource,
            periods=(Period(start, end, end - start, (Decimal(str(each.bid.quantity_mw)),)),),
            reason=(_BALANCING, None),
        )
        for each in called
    )
    return ActivationDocument(
        id=str(uuid5(order, "document")),
        type=SCHEDULED if minute is None else DIRECT,
        sender=cim.Party(received.tso, cim.SYSTEM_OPERATOR),
        receiver=received.provider,
        created=created,
        interval=(quarter, end),
        domain=received.domain,
        subject=received.provider,
        order=str(order),
        series=series,
    )


def in_part(received: ReceivedBid, quantity_mw: float) -> ReceivedBid:
    return replace(received, bid=received.bid.model_copy(update={"quantity_mw": quantity_mw}))


def heartbeat(received: ReceivedBids, now: datetime) -> ActivationDocument:
    """An order to the sender of these bids that calls none of them."""
    order, quarter = order_for(received, received.bids[:1]), quarter_of(now) + QUARTER
    name = uuid5(NAMESPACE_OID, f"heartbeat {received.provider.id.value} {now.isoformat()}")
    return replace(
        order,
        id=str(uuid5(name, "document")),
        created=now,
        interval=(quarter, quarter + QUARTER),
        order=str(name),
        series=(replace(order.series[0], bid=HEARTBEAT, periods=()),),
    )


def deactivation(order: ActivationDocument, now: datetime, end: datetime) -> ActivationDocument:
    """The next revision of an order of `order_for`, which ends it at this time."""
    series = tuple(
        replace(each, periods=tuple(replace(p, end=end, resolution=end - p.start) for p in each.periods))
        for each in order.series
    )
    return replace(
        order,
        id=str(uuid5(NAMESPACE_OID, f"{order.id} {end.isoformat()}")),
        created=now,
        interval=(order.interval[0], end),
        order_revision=str(int(order.order_revision or 0) + 1),
        series=series,
    )
