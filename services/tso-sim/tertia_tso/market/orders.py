"""Activation orders against a pool's bids, as a TSO would issue them."""

import random
from collections import defaultdict
from datetime import datetime, timedelta
from decimal import Decimal
from uuid import NAMESPACE_OID, uuid5

from tertia_shared.core.errors import InputError
from tertia_shared.market import cim
from tertia_shared.market.offers import QUARTER, SIGNS, Direction
from tertia_shared.market.orders import DIRECT, SCHEDULED, ActivationDocument, Period, Series
from tertia_shared.market.reserve_bids import ReceivedBid, ReceivedBids

SCHEDULED_NOTICE = timedelta(minutes=7.5)
DIRECT_NOTICE = timedelta(minutes=1)
_MANUAL_RESERVE, _BALANCING = "A97", "B49"


def random_orders(received: ReceivedBids, now: datetime, seed: int, count: int) -> list[ActivationDocument]:
    """Up to `count` orders that do not overlap. Each calls the best bids of one quarter, in full."""
    quarters: defaultdict[datetime, list[ReceivedBid]] = defaultdict(list)
    for each in received.bids:
        if each.bid.start > now:
            quarters[each.bid.start].append(each)
    if not quarters:
        raise InputError(f"no bid starts after the pool's clock, which is at {now.isoformat()}")
    draw, orders = random.Random(seed), list[ActivationDocument]()
    for quarter in sorted(draw.sample(sorted(quarters), min(count, len(quarters)))):
        if orders and quarter < orders[-1].interval[1]:
            continue
        direction = draw.choice(sorted({each.bid.direction for each in quarters[quarter]}))
        ranked = merit_order(quarters[quarter], direction)
        called = ranked[: draw.randint(1, len(ranked))]
        is_direct = all(each.bid.direct for each in called) and draw.random() < 0.5
        orders.append(order_for(received, called, draw.randint(1, 14) if is_direct else None))
    return orders


def merit_order(bids: list[ReceivedBid], direction: Direction) -> list[ReceivedBid]:
    """The cheapest first if the TSO pays (up), and the dearest first if it is paid (down)."""
    own = [each for each in bids if each.bid.direction == direction]
    return sorted(own, key=lambda each: SIGNS[direction] * each.bid.price_eur_per_mwh)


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
            business_type=_MANUAL_RESERVE,
            acquiring_domain=each.acquiring_domain,
            connecting_domain=each.connecting_domain,
            direction=cim.UP if each.bid.direction == "up" else cim.DOWN,
            resource=each.resource,
            periods=(Period(start, end, end - start, (Decimal(each.bid.quantity_mw),)),),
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
