"""The `ReserveBid_MarketDocument`, in versions 7.2 and 7.4."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Literal, get_args
from uuid import NAMESPACE_OID, uuid4, uuid5

from pydantic import AfterValidator

from tertia_shared.core.schema import Schema
from tertia_shared.market import cim
from tertia_shared.market.cim import Coded, Node, Party, Writer, XmlError
from tertia_shared.market.offers import QUARTER, Bid

Version = Literal["7.2", "7.4"]

NAME = "ReserveBid_MarketDocument"
MAX_BIDS = 4000
_RESERVE_ALLOCATOR = "A34"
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


def write_bids(bids: Sequence[Bid], parties: Parties, created: datetime, version: Version) -> bytes:
    """The price steps of one quarter hour and direction form a multipart bid."""
    provider = Party(_coded(parties.provider), cim.BALANCING_PROVIDER)
    document = uuid4()
    root = Writer.document(NAME, cim.namespace("7", "reservebiddocument", version))
    root.add("mRID", str(document))
    root.add("revisionNumber", 1)
    root.add("type", "A37")
    root.add("process.processType", cim.MFRR)
    root.party("sender", provider)
    root.party("receiver", Party(_coded(parties.tso), _RESERVE_ALLOCATOR))
    root.add("createdDateTime", created)
    starts = [bid.start for bid in bids]
    root.interval("reserveBid_Period.timeInterval", min(starts), max(starts) + QUARTER)
    root.add("domain.mRID", _coded(parties.control_area))
    root.party("subject", provider)
    steps = Counter((bid.start, bid.direction) for bid in bids)
    for bid in bids:
        group = bid.start, bid.direction
        multipart = str(uuid5(NAMESPACE_OID, f"{document} {group}")) if steps[group] > 1 else None
        _write_bid(root.child("Bid_TimeSeries"), bid, parties, multipart, version)
    return root.to_bytes()


def _write_bid(node: Writer, bid: Bid, parties: Parties, multipart: str | None, version: Version) -> None:
    unit = "Measure_Unit.name" if version == "7.2" else "Measurement_Unit.name"
    node.add("mRID", str(uuid4()))
    node.add("auction.mRID", "MFRR_ENERGY_ACTIVATION_MARKET")
    node.add("businessType", "B74")
    node.add("acquiring_Domain.mRID", _coded(parties.market_area))
    node.add("connecting_Domain.mRID", _coded(parties.bidding_zone))
    node.add(f"quantity_{unit}", cim.MEGAWATT)
    node.add("currency_Unit.name", "EUR")
    node.add("divisible", "A01")
    node.add("multipartBidIdentification", multipart)
    node.child("status").add("value", "A06")
    node.add("registeredResource.mRID", _coded(parties.resource))
    node.add("flowDirection.direction", cim.UP if bid.direction == "up" else cim.DOWN)
    node.add(f"energyPrice_{unit}", "MWH")
    node.add(
        "standard_MarketProduct.marketProductType", _SCHEDULED_AND_DIRECT if bid.direct else _SCHEDULED_ONLY
    )
    point = node.period(bid.start, bid.start + QUARTER, QUARTER).child("Point")
    point.add("position", 1)
    point.add("quantity.quantity", bid.quantity_mw)
    point.add("minimum_Quantity.quantity", bid.minimum_mw)
    point.add("energy_Price.amount", f"{bid.price_eur_per_mwh:z.2f}")


@dataclass(frozen=True)
class ReceivedBid:
    """A bid read from a bid document, with what an order needs to call it."""

    id: str
    bid: Bid
    acquiring_domain: Coded
    connecting_domain: Coded
    resource: Coded | None


@dataclass(frozen=True)
class ReceivedBids:
    """A bid document as the TSO reads it. Links between bids are not read."""

    id: str
    provider: Party
    tso: Coded
    domain: Coded
    bids: list[ReceivedBid]


def read_bids(data: bytes) -> ReceivedBids:
    """Raises `XmlError`."""
    root = cim.parse(data)
    if root.name != NAME or root.namespace not in _NAMESPACES:
        raise XmlError("", f"is not a {NAME} of version 7.2 or 7.4")
    return ReceivedBids(
        id=root.text("mRID"),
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

    def whole_mw(name: str) -> int:
        return int(float(point.code(name, r"[1-9][0-9]{0,3}(\.0*)?", "whole megawatts, from 1 to 9999")))

    quantity, minimum = "quantity.quantity", "minimum_Quantity.quantity"
    product, resource = "standard_MarketProduct.marketProductType", "registeredResource.mRID"
    direction = node.code("flowDirection.direction", f"{cim.UP}|{cim.DOWN}", "A01 (up) or A02 (down)")
    bid = Bid(
        start=start,
        direction="up" if direction == cim.UP else "down",
        quantity_mw=whole_mw(quantity),
        minimum_mw=max(int(point.number(minimum)), 1) if point.has(minimum) else whole_mw(quantity),
        price_eur_per_mwh=float(point.number("energy_Price.amount"))
        if point.has("energy_Price.amount")
        else 0,
        direct=node.has(product) and node.text(product) == _SCHEDULED_AND_DIRECT,
    )
    return ReceivedBid(
        id=node.text("mRID"),
        bid=bid,
        acquiring_domain=node.coded("acquiring_Domain.mRID", cim.MAX_AREA),
        connecting_domain=node.coded("connecting_Domain.mRID", cim.MAX_AREA),
        resource=node.coded(resource, cim.MAX_ID) if node.has(resource) else None,
    )
