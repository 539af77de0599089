"""The checks that a TSO makes of a bid document. One violation rejects all of it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, timedelta
from uuid import UUID

from tertia_shared.market.offers import SIGNS
from tertia_shared.market.reserve_bids import ReceivedBid, ReceivedBids
from tertia_shared.market.rules import QUARTER, MarketRules, market_day, quarter_of
from tertia_tso.market.register import HeldBid

DayAhead = Callable[[datetime], float | None]


def document_violation(document: ReceivedBids, rules: MarketRules) -> str | None:
    start, end = document.interval
    if not _is_uuid(document.id):
        return "the document's mRID should be a UUID"
    if document.revision != "1":
        return "revisionNumber should be 1; an update is a new document"
    if market_day(start) != market_day(end - timedelta(seconds=1)):
        return "the document should lie within one market day, and crosses midnight CET"
    if len(document.bids) > rules.max_document_bids:
        return f"the document has {len(document.bids)} bids; the limit is {rules.max_document_bids}"
    return None


def bid_violations(
    document: ReceivedBids,
    held: Mapping[str, HeldBid],
    rules: MarketRules,
    day_ahead: DayAhead,
    now: datetime,
) -> dict[str, str]:
    """The first violation of each bad bid. `held` has the bids with these ids or in these quarter hours."""
    counts, violations = Counter(each.id for each in document.bids), {}
    after = {id: each.received for id, each in held.items()} | {each.id: each for each in document.bids}
    together = dict(_together([each for each in after.values() if each.bid.quantity_mw]))
    groups_left = {each.group for each in after.values() if each.bid.quantity_mw}
    for each in document.bids:
        found = [*_alone(each, document, rules, day_ahead, now)]
        if counts[each.id] > 1:
            found.append("the bid is in the document twice")
        if earlier := held.get(each.id):
            found += _as_update(each, document.created, earlier)
        if each.id in together:
            found.append(together[each.id])
        if each.group and not each.bid.quantity_mw and each.group in groups_left:
            found.append("a complex bid can only be cancelled whole")
        if found:
            violations[each.id] = found[0]
    return violations


def _alone(
    received: ReceivedBid, document: ReceivedBids, rules: MarketRules, day_ahead: DayAhead, now: datetime
) -> Iterator[str]:
    bid, (start, end) = received.bid, document.interval
    if not all(_is_uuid(id) for id in (received.id, received.link, received.group) if id):
        yield "the ids of a bid, of its link and of its group should be UUIDs"
    if quarter_of(bid.start) != bid.start:
        yield "the period should start on a quarter hour"
    if not start <= bid.start <= end - QUARTER:
        yield "the period should lie within that of the document"
    if not rules.is_open(bid.start, now):
        closure = rules.gate_closure(bid.start)
        yield f"the gate closed at {closure.isoformat()}" if now >= closure else "the gate has not opened"
    yield from received.flaws
    if not received.is_plain:
        yield "this simulator knows no conditional links, and no exclusive or inclusive bids"
    if bid.quantity_mw:
        yield from filter(None, [rules.size_violation(bid.quantity_mw)])
        if bid.minimum_mw > bid.quantity_mw:
            yield "the minimum volume should not be above the volume"
        price = rules.price_violation(SIGNS[bid.direction], bid.price_eur_per_mwh, day_ahead(bid.start))
        yield from filter(None, [price])


def _as_update(new: ReceivedBid, created: datetime, earlier: HeldBid) -> Iterator[str]:
    old = earlier.received
    if created <= earlier.document.created:
        yield "an update needs a document that was created after the one that it replaces"
    if (new.bid.start, new.resource) != (old.bid.start, old.resource):
        yield "an update cannot change the period or the resource"
    if old.bid.quantity_mw and new.bid.direct != old.bid.direct:
        yield "an update cannot change the product; cancel the bid first"
    if old.bid.quantity_mw and new.group and not old.group:
        yield "an update cannot make a simple bid complex"


def _together(standing: list[ReceivedBid]) -> Iterator[tuple[str, str]]:
    """What is wrong with the groups and links that would stand after the document."""
    groups: defaultdict[str, list[ReceivedBid]] = defaultdict(list)
    links: defaultdict[tuple[str, datetime], list[ReceivedBid]] = defaultdict(list)
    for each in standing:
        if each.group:
            groups[each.group].append(each)
        if each.link:
            links[each.link, each.bid.start].append(each)
    for parts in groups.values():
        kinds = {(p.bid.start, p.bid.direction, p.bid.direct, p.connecting_domain, p.link) for p in parts}
        if len(kinds) > 1:
            cause = "the parts of a multipart bid should share period, direction, product, zone and link"
            yield from ((part.id, cause) for part in parts)
        elif len({part.bid.price_eur_per_mwh for part in parts}) < len(parts):
            yield from ((part.id, "the parts of a multipart bid should differ in price") for part in parts)
    for linked in links.values():
        if len({each.group or each.id for each in linked}) > 1:
            cause = "a technical link can have one bid or complex bid in each quarter hour"
            yield from ((each.id, cause) for each in linked)


def _is_uuid(text: str) -> bool:
    try:
        return str(UUID(text)) == text.lower()
    except ValueError:
        return False
