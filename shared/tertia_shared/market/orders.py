"""The `Activation_MarketDocument`: a TSO's order, and in the same form the provider's response."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from hashlib import sha256
from itertools import pairwise

from tertia_shared.market import cim
from tertia_shared.market.cim import Coded, Node, Party, Writer, XmlError
from tertia_shared.protocol.ordered_bids import (
    MAX_BIDS,
    MAX_PERIODS,
    BidOutcome,
    OrderedBid,
    OrderedPeriod,
    shortens,
)
from tertia_shared.protocol.request import Request, Result

NAME = "Activation_MarketDocument"
SCHEDULED, DIRECT, RESPONSE = "A39", "A40", "A41"
ORDERED = "A10"
HEARTBEAT = "ACTIVATION_HEARTBEAT"
"""In place of a bid's id: the TSO only asks whether the provider is there."""
MANUAL_RESERVE = "A97"
MAX_MW = 100_000
_BUSINESS_TYPE = "[ABCZ](?!00)[0-9]{2}"
_VERSIONS = {cim.namespace("7", "activationdocument", version): version for version in ("6.1", "6.2", "6.3")}


@dataclass(frozen=True)
class Period:
    """A stretch of an ordered bid, with a quantity for each step."""

    start: datetime
    end: datetime
    resolution: timedelta
    quantities_mw: tuple[Decimal, ...]


@dataclass(frozen=True)
class Series:
    """The part of an activation order that calls one bid."""

    bid: str
    provider: Coded
    business_type: str
    acquiring_domain: Coded
    connecting_domain: Coded
    direction: str
    resource: Coded | None
    periods: tuple[Period, ...]
    status: str = ORDERED
    reason: tuple[str, str | None] | None = None
    """A code and a text."""

    def ordered(self) -> OrderedBid:
        kw_per_mw = 1000 if self.direction == cim.UP else -1000
        periods = [
            OrderedPeriod(
                start=period.start + position * period.resolution,
                end=min(period.start + (position + 1) * period.resolution, period.end),
                power_kw=float(quantity * kw_per_mw),
            )
            for period in self.periods
            for position, quantity in enumerate(period.quantities_mw)
        ]
        return OrderedBid(id=self.bid, periods=periods)


@dataclass(frozen=True)
class ActivationDocument:
    """An activation order of the TSO, as its XML document states it."""

    id: str
    """Of this document. An order that is sent again may come in a new one."""
    type: str
    sender: Party
    receiver: Party
    created: datetime
    interval: tuple[datetime, datetime]
    order: str
    series: tuple[Series, ...]
    revision: str = "1"
    order_revision: str | None = "1"
    process: str | None = cim.MFRR
    domain: Coded | None = None
    subject: Party | None = None
    version: str = "6.2"

    @property
    def is_heartbeat(self) -> bool:
        return all(series.bid == HEARTBEAT for series in self.series)

    def request(self) -> Request:
        """Where the bids' periods differ, `power_kw` is their peak until the pool's slots are known.

        A heartbeat asks for nothing, and does not move the clock.
        """
        if self.is_heartbeat:
            return Request(id=self.order, power_kw=0)
        bids = [series.ordered() for series in self.series if series.bid != HEARTBEAT]
        periods = [period for bid in bids for period in bid.periods]
        starts = sorted({period.start for period in periods})
        sums_kw = [sum(each.power_kw for each in periods if each.start <= at < each.end) for at in starts]
        return Request(
            id=self.order,
            issued_at=self.created,
            start=starts[0],
            end=max(period.end for period in periods),
            power_kw=max(sums_kw, key=abs),
            bids=bids,
        )

    def deactivation(self) -> Request:
        """This revision as the request that ends its order early. Other ends give it another id."""
        ends = sorted((each.bid, period.end.timestamp()) for each in self.series for period in each.periods)
        own_id = f"{self.order}~{sha256(repr(ends).encode()).hexdigest()[:8]}"
        return self.request().model_copy(update={"id": own_id, "deactivates": self.order})


def is_repeat(request: Request, earlier: Request) -> bool:
    """Whether both are orders that call the same bids in the same way."""
    calls = [{bid.id: bid.periods for bid in each.bids or []} for each in (request, earlier)]
    return bool(calls[0]) and calls[0] == calls[1]


def is_deactivation(request: Request, earlier: Request) -> bool:
    """Whether both are orders, and this one only ends bids of the earlier one sooner."""
    return shortens(request.bids or [], earlier.bids or [])


def heartbeat_result(request: Request, trouble: str | None = None) -> Result:
    """The answer to a heartbeat: the provider is there, or else why it could not deliver."""
    assert request.id
    return Result(
        id=request.id,
        method=request.method or "pricing",
        status="failed" if trouble else "fulfilled",
        reason=trouble,
        requested_kw=[],
        delivered_kw=[],
        seconds=0,
        bids=[BidOutcome(id=HEARTBEAT, status="unavailable" if trouble else "activated", reason=trouble)],
    )


def read_order(data: bytes) -> ActivationDocument:
    """Raises `XmlError` for anything but a valid scheduled or direct order."""
    root = cim.parse(data)
    if root.name != NAME:
        raise XmlError("", f"holds a {root.name[:80]}, but an order is an {NAME}")
    if root.namespace not in _VERSIONS:
        raise XmlError("xmlns", f"is {root.namespace[:80]!r}, but should be that of version 6.1, 6.2 or 6.3")
    version = _VERSIONS[root.namespace]
    longest_id = 35 if version == "6.1" else cim.MAX_ID
    order_revision, process = "order_MarketDocument.revisionNumber", "process.processType"
    subject = ("subject_MarketParticipant.mRID", "subject_MarketParticipant.marketRole.type")
    document = ActivationDocument(
        id=root.text("mRID", longest_id),
        revision=root.code("revisionNumber", cim.REVISION, "from 1 to 999"),
        type=root.code("type", f"{SCHEDULED}|{DIRECT}", f"{SCHEDULED} (scheduled) or {DIRECT} (direct)"),
        process=root.code(process, cim.PROCESS, "a process, such as A47") if root.has(process) else None,
        sender=root.party("sender"),
        receiver=root.party("receiver"),
        created=root.time("createdDateTime"),
        interval=root.interval("activation_Time_Period.timeInterval"),
        domain=root.coded("domain.mRID", cim.MAX_AREA) if root.has("domain.mRID") else None,
        subject=root.party("subject") if all(map(root.has, subject)) else None,
        order=root.text("order_MarketDocument.mRID", longest_id),
        order_revision=(
            root.code(order_revision, cim.REVISION, "from 1 to 999") if root.has(order_revision) else None
        ),
        series=tuple(_series(node, longest_id) for node in root.all("TimeSeries", MAX_BIDS)),
        version=version,
    )
    _check_together(document.series)
    return document


def _check_together(series: tuple[Series, ...]) -> None:
    for bid, other in pairwise(sorted(each.bid for each in series)):
        if bid == other:
            raise XmlError("TimeSeries", f"the bid {bid!r} is ordered twice")
    series = tuple(each for each in series if each.bid != HEARTBEAT)
    if sum(max(max(period.quantities_mw) for period in each.periods) for each in series) > MAX_MW:
        raise XmlError("TimeSeries", f"the quantities add up to more than {MAX_MW:,} MW; are they in kW?")
    if sum(len(period.quantities_mw) for each in series for period in each.periods) > 10 * MAX_PERIODS:
        raise XmlError("TimeSeries", f"together they have more than {10 * MAX_PERIODS} points")


def _heartbeat(node: Node) -> Series:
    """No public sample shows its form, so whatever cannot be read gets a placeholder in the response."""

    def coded(name: str, longest: int) -> Coded | None:
        with suppress(XmlError):
            return node.coded(name, longest)
        return None

    periods: tuple[Period, ...] = ()
    with suppress(XmlError):
        periods = tuple(_period(each, any_quantity=True) for each in node.all("Period", MAX_PERIODS))
    business_type = node.words("businessType")
    return Series(
        bid=HEARTBEAT,
        provider=coded("resourceProvider_MarketParticipant.mRID", cim.MAX_PARTY) or cim.UNKNOWN,
        business_type=business_type if re.fullmatch(_BUSINESS_TYPE, business_type) else MANUAL_RESERVE,
        acquiring_domain=coded("acquiring_Domain.mRID", cim.MAX_AREA) or cim.UNKNOWN,
        connecting_domain=coded("connecting_Domain.mRID", cim.MAX_AREA) or cim.UNKNOWN,
        direction=cim.DOWN if node.words("flowDirection.direction") == cim.DOWN else cim.UP,
        resource=coded("registeredResource.mRID", cim.MAX_ID),
        periods=periods,
    )


def _series(node: Node, longest_id: int) -> Series:
    if node.text("mRID", longest_id) == HEARTBEAT:
        return _heartbeat(node)
    node.code("measurement_Unit.name", cim.MEGAWATT, f"{cim.MEGAWATT} (megawatts)")
    node.code("marketObjectStatus.status", ORDERED, f"{ORDERED} (ordered)")
    periods = sorted(map(_period, node.all("Period", MAX_PERIODS)), key=lambda period: period.start)
    if any(one.end > other.start for one, other in pairwise(periods)):
        raise node.fault("Period", "two periods overlap")
    if sum(len(period.quantities_mw) for period in periods) > MAX_PERIODS:
        raise node.fault("Period", f"together they have more than {MAX_PERIODS} points")
    resource = "registeredResource.mRID"
    return Series(
        bid=node.text("mRID", longest_id),
        provider=node.coded("resourceProvider_MarketParticipant.mRID", cim.MAX_PARTY),
        business_type=node.code("businessType", _BUSINESS_TYPE, "a business type, such as A97"),
        acquiring_domain=node.coded("acquiring_Domain.mRID", cim.MAX_AREA),
        connecting_domain=node.coded("connecting_Domain.mRID", cim.MAX_AREA),
        direction=node.code("flowDirection.direction", f"{cim.UP}|{cim.DOWN}", "A01 (up) or A02 (down)"),
        resource=node.coded(resource, cim.MAX_ID) if node.has(resource) else None,
        periods=tuple(periods),
    )


def _period(node: Node, any_quantity: bool = False) -> Period:
    (start, end), resolution = node.interval("timeInterval"), node.duration("resolution")
    points = []
    for point in node.all("Point", MAX_PERIODS):
        if (quantity := point.number("quantity")) <= 0 and not any_quantity:
            raise point.fault(
                "quantity", f"is {quantity}, but should be above 0: flowDirection gives the sign"
            )
        points.append((point.number("position"), quantity))
    points.sort()
    count = -((start - end) // resolution)
    if len(points) != count or any(position != number for number, (position, _) in enumerate(points, 1)):
        raise node.fault(
            "Point", f"the interval and its resolution need the positions 1 to {count}, once each"
        )
    return Period(start, end, resolution, tuple(quantity for _, quantity in points))


def write_activation(document: ActivationDocument) -> bytes:
    root = Writer.document(NAME, cim.namespace("7", "activationdocument", document.version))
    root.add("mRID", document.id)
    root.add("revisionNumber", document.revision)
    root.add("type", document.type)
    root.add("process.processType", document.process)
    root.party("sender", document.sender)
    root.party("receiver", document.receiver)
    root.add("createdDateTime", document.created)
    root.interval("activation_Time_Period.timeInterval", *document.interval)
    root.add("domain.mRID", document.domain)
    root.party("subject", document.subject)
    root.add("order_MarketDocument.mRID", document.order)
    root.add("order_MarketDocument.revisionNumber", document.order_revision)
    for series in document.series:
        _write_series(root.child("TimeSeries"), series)
    return root.to_bytes()


def _write_series(node: Writer, series: Series) -> None:
    node.add("mRID", series.bid)
    node.add("resourceProvider_MarketParticipant.mRID", series.provider)
    node.add("businessType", series.business_type)
    node.add("acquiring_Domain.mRID", series.acquiring_domain)
    node.add("connecting_Domain.mRID", series.connecting_domain)
    node.add("measurement_Unit.name", cim.MEGAWATT)
    node.add("flowDirection.direction", series.direction)
    node.add("marketObjectStatus.status", series.status)
    node.add("registeredResource.mRID", series.resource)
    for period in series.periods:
        points = node.period(period.start, period.end, period.resolution)
        for position, quantity in enumerate(period.quantities_mw, 1):
            point = points.child("Point")
            point.add("position", position)
            point.add("quantity", f"{quantity:f}")
    if series.reason:
        node.reason(*series.reason)
