"""The `ReserveBid_MarketDocument`, in versions 7.2 and 7.4."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Annotated, Literal, get_args
from uuid import NAMESPACE_OID, uuid4, uuid5

from pydantic import AfterValidator

from tertia_shared import documents
from tertia_shared.core.schema import FormatVersion, Schema
from tertia_shared.market import cim
from tertia_shared.market.cim import Coded, Node, Party, Writer, XmlError
from tertia_shared.market.offers import Bid, Direction
from tertia_shared.market.rules import MW_DECIMALS, QUARTER, market_day

Version = Literal["7.2", "7.4"]

NAME = "ReserveBid_MarketDocument"
MAX_BIDS = 4000
_RESERVE_ALLOCATOR = "A34"
_DIVISIBLE, _AVAILABLE = "A01", "A06"
_GROUPS = ("multipartBidIdentification", "exclusiveBidsIdentification", "inclusiveBidsIdentification")
_SCHEDULED_ONLY, _SCHEDULED_AND_DIRECT = "A05", "A07"
_NAMESPACES = {
    "urn:iec62325:ediel:nbm:reservebiddocument:7:2",
    *(cim.namespace("7", "reservebiddocument", version) for version in get_args(Version)),
}


def _coded(text: str) -> Coded:
    scheme, colon, value = text.partition(":")
    return Coded(value, scheme) if colon else Coded(text)


def _id_of_length(longest: int) -> AfterValidator:
    def check(text: str) -> str:
        coded = _coded(text)
        if not re.fullmatch(cim.CODING_SCHEME, coded.scheme):
            raise ValueError("should be an EIC, or a coding scheme and an id, like A10:7080003195234")
        if not re.fullmatch(f"[!-~]{{1,{longest}}}", coded.value):
            raise ValueError(f"should be an id of 1 to {longest} ASCII characters, with no space")
        return text

    return AfterValidator(check)


class Parties(Schema):
    """Who bids where. Each is an EIC, or `SCHEME:ID`. The defaults are placeholders for a simulation."""

    provider: Annotated[str, _id_of_length(cim.MAX_PARTY)] = "TERTIA-PROVIDER"
    """The balancing service provider."""
    tso: Annotated[str, _id_of_length(cim.MAX_PARTY)] = "TERTIA-TSO"
    control_area: Annotated[str, _id_of_length(cim.MAX_AREA)] = "TERTIA-AREA"
    market_area: Annotated[str, _id_of_length(cim.MAX_AREA)] = "TERTIA-MARKET"
    """The area that acquires the energy."""
    bidding_zone: Annotated[str, _id_of_length(cim.MAX_AREA)] = "TERTIA-ZONE"
    resource: Annotated[str, _id_of_length(cim.MAX_ID)] = "TERTIA-POOL"
    """The id under which the pool is registered."""

    def bid_id(self, start: datetime, direction: Direction, step: int) -> str:
        """`step` counts the bids of the quarter hour and direction, in merit order."""
        return self._id(f"bid {start.timestamp():.0f} {direction} {step}")

    def link_id(self, direction: Direction, step: int) -> str:
        """The technical link of this step's bids in all quarter hours."""
        return self._id(f"link {direction} {step}")

    def group_id(self, start: datetime, direction: Direction) -> str:
        return self._id(f"group {start.timestamp():.0f} {direction}")

    def _id(self, name: str) -> str:
        return str(uuid5(NAMESPACE_OID, f"{self.provider} {self.resource} {name}"))


class PartiesFile(Parties):
    """The file that names the parties and areas in a bid document."""

    version: FormatVersion = 1


def load_parties(path: Path | None) -> Parties:
    """Raises `InputError`. Without a file, the placeholders."""
    return documents.load(PartiesFile, path) if path else Parties()


@dataclass(frozen=True)
class BidSeries:
    """A bid with its place among the others, as a document states it."""

    id: str
    bid: Bid
    link: str | None = None
    """A direct activation makes the next quarter's bids with this technical link unavailable."""
    group: str | None = None
    """The complex bid that it is a part of. Tertia writes only multipart bids."""


def numbered(bids: Sequence[Bid]) -> Iterator[tuple[int, Bid]]:
    """Each bid with its step: its place among those of its quarter hour and direction."""
    seen: Counter[tuple[datetime, Direction]] = Counter()
    for bid in bids:
        yield seen[bid.start, bid.direction], bid
        seen[bid.start, bid.direction] += 1


def with_ids(bids: Sequence[Bid], parties: Parties) -> list[Bid]:
    return [
        bid.model_copy(update={"id": parties.bid_id(bid.start, bid.direction, step)})
        for step, bid in numbered(bids)
    ]


def by_market_day(bids: Sequence[Bid]) -> list[list[Bid]]:
    """A document may not cross midnight."""
    in_order = sorted(bids, key=lambda bid: bid.start)
    return [list(of_day) for _, of_day in groupby(in_order, lambda bid: market_day(bid.start))]


def write_bids(bids: Sequence[Bid], parties: Parties, created: datetime, version: Version) -> bytes:
    """The price steps of one quarter hour and direction form a multipart bid."""
    steps = Counter((bid.start, bid.direction) for bid in bids)
    series = [
        BidSeries(
            parties.bid_id(bid.start, bid.direction, step),
            bid,
            parties.link_id(bid.direction, 0) if bid.direct else None,
            parties.group_id(bid.start, bid.direction) if steps[bid.start, bid.direction] > 1 else None,
        )
        for step, bid in numbered(bids)
    ]
    return write_series(str(uuid4()), series, parties, created, version)


def write_series(
    document: str, series: Sequence[BidSeries], parties: Parties, created: datetime, version: Version
) -> bytes:
    provider = Party(_coded(parties.provider), cim.BALANCING_PROVIDER)
    root = Writer.document(NAME, cim.namespace("7", "reservebiddocument", version))
    root.add("mRID", document)
    root.add("revisionNumber", 1)
    root.add("type", "A37")
    root.add("process.processType", cim.MFRR)
    root.party("sender", provider)
    root.party("receiver", Party(_coded(parties.tso), _RESERVE_ALLOCATOR))
    root.add("createdDateTime", created)
    starts = [each.bid.start for each in series]
    root.interval("reserveBid_Period.timeInterval", min(starts), max(starts) + QUARTER)
    root.add("domain.mRID", _coded(parties.control_area))
    root.party("subject", provider)
    for each in series:
        _write_bid(root.child("Bid_TimeSeries"), each, parties, version)
    return root.to_bytes()


def _write_bid(node: Writer, series: BidSeries, parties: Parties, version: Version) -> None:
    bid, unit = series.bid, "Measure_Unit.name" if version == "7.2" else "Measurement_Unit.name"
    node.add("mRID", series.id)
    node.add("auction.mRID", "MFRR_ENERGY_ACTIVATION_MARKET")
    node.add("businessType", "B74")
    node.add("acquiring_Domain.mRID", _coded(parties.market_area))
    node.add("connecting_Domain.mRID", _coded(parties.bidding_zone))
    node.add(f"quantity_{unit}", cim.MEGAWATT)
    node.add("currency_Unit.name", "EUR")
    node.add("divisible", _DIVISIBLE)
    node.add("linkedBidsIdentification", series.link)
    node.add("multipartBidIdentification", series.group)
    node.child("status").add("value", _AVAILABLE)
    node.add("registeredResource.mRID", _coded(parties.resource))
    node.add("flowDirection.direction", cim.UP if bid.direction == "up" else cim.DOWN)
    node.add(f"energyPrice_{unit}", "MWH")
    node.add(
        "standard_MarketProduct.marketProductType", _SCHEDULED_AND_DIRECT if bid.direct else _SCHEDULED_ONLY
    )
    point = node.period(bid.start, bid.start + QUARTER, QUARTER).child("Point")
    point.add("position", 1)
    point.add("quantity.quantity", _decimal(bid.quantity_mw))
    point.add("minimum_Quantity.quantity", _decimal(min(bid.minimum_mw, bid.quantity_mw)))
    point.add("energy_Price.amount", f"{bid.price_eur_per_mwh:z.2f}")


def _decimal(power_mw: float) -> str:
    return f"{power_mw:.{MW_DECIMALS}f}".rstrip("0").removesuffix(".")


@dataclass(frozen=True, kw_only=True)
class ReceivedBid(BidSeries):
    """A bid read from a bid document, with what the TSO needs to check it and to call it."""

    acquiring_domain: Coded
    connecting_domain: Coded
    resource: Coded | None
    flaws: tuple[str, ...] = ()
    """What the schema allows and the market does not."""
    is_plain: bool = True
    """False if it has conditional links, or is in an exclusive or inclusive group."""


@dataclass(frozen=True)
class ReceivedBids:
    """A bid document as the TSO reads it."""

    id: str
    revision: str
    created: datetime
    interval: tuple[datetime, datetime]
    provider: Party
    tso: Coded
    domain: Coded
    bids: list[ReceivedBid]


def read_bids(data: bytes) -> ReceivedBids:
    """Raises `XmlError`. The market's rules are not checked here."""
    root = cim.parse(data)
    if root.name != NAME or root.namespace not in _NAMESPACES:
        raise XmlError("", f"is not a {NAME} of version 7.2 or 7.4")
    return ReceivedBids(
        id=root.text("mRID"),
        revision=root.text("revisionNumber"),
        created=root.time("createdDateTime"),
        interval=root.interval("reserveBid_Period.timeInterval"),
        provider=root.party("sender"),
        tso=root.party("receiver").id,
        domain=root.coded("domain.mRID", cim.MAX_AREA),
        bids=[_read_bid(node) for node in root.all("Bid_TimeSeries", MAX_BIDS)],
    )


def _read_bid(node: Node) -> ReceivedBid:
    period = node.one("Period")
    point, (start, end) = period.one("Point"), period.interval("timeInterval")
    if end - start != QUARTER:
        raise period.fault("timeInterval", "should be one quarter hour")

    def number(name: str, least: float) -> float:
        if not least <= (value := float(point.number(name))) <= 1e9:
            raise point.fault(name, f"is {value:g}, which is out of range")
        return value

    minimum, price = "minimum_Quantity.quantity", "energy_Price.amount"
    product, resource = "standard_MarketProduct.marketProductType", "registeredResource.mRID"
    direction = node.code("flowDirection.direction", f"{cim.UP}|{cim.DOWN}", "A01 (up) or A02 (down)")
    quantity_mw = number("quantity.quantity", 0)
    bid = Bid(
        id=node.text("mRID"),
        start=start,
        direction="up" if direction == cim.UP else "down",
        quantity_mw=quantity_mw,
        minimum_mw=number(minimum, 0) if point.has(minimum) else quantity_mw,
        price_eur_per_mwh=number(price, -1e9) if point.has(price) else 0,
        direct=node.has(product) and node.text(product) == _SCHEDULED_AND_DIRECT,
    )
    groups, link = [name for name in _GROUPS if node.has(name)], "linkedBidsIdentification"
    flaws = {
        "a bid needs a price": not point.has(price),
        "a divisible bid needs a minimum volume, and an indivisible one may have none": (
            (node.text("divisible") == _DIVISIBLE) != point.has(minimum)
        ),
        "a bid can be in one complex bid only": len(groups) > 1,
    }
    return ReceivedBid(
        id=node.text("mRID"),
        bid=bid,
        link=node.text(link) if node.has(link) else None,
        group=node.text(groups[0]) if groups else None,
        acquiring_domain=node.coded("acquiring_Domain.mRID", cim.MAX_AREA),
        connecting_domain=node.coded("connecting_Domain.mRID", cim.MAX_AREA),
        resource=node.coded(resource, cim.MAX_ID) if node.has(resource) else None,
        flaws=tuple(flaw for flaw, is_there in flaws.items() if is_there),
        is_plain=set(groups) <= {_GROUPS[0]} and not node.has("Linked_BidTimeSeries"),
    )
