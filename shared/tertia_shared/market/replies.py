"""Replies: the acknowledgement of any document, and the provider's response to an order.

An order's replies follow from the order and its result alone, so asking twice gives the same document.
Their times are on the pool's clock, which the order's own time has set.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from typing import TypeVar
from uuid import UUID

from tertia_shared.market import cim
from tertia_shared.market.cim import Node, Party, Writer, XmlError
from tertia_shared.market.orders import HEARTBEAT, RESPONSE, Series, read_order, write_activation
from tertia_shared.protocol.request import Result

T = TypeVar("T")

ACKNOWLEDGEMENT = "Acknowledgement_MarketDocument"
_MOST_REASONS, _MOST_TEXTS = 4000, 10
_ACCEPTED, _REJECTED = "A01", "A02"
_ACTIVATED, _UNAVAILABLE = "A07", "A11"
_UNIT_UNAVAILABLE, _OTHER_ERROR = "B59", "999"


@dataclass(frozen=True)
class Verdict:
    """What an acknowledgement says of a document."""

    document: str
    """Its id. Empty if the document could not be read that far."""
    refusal: str | None
    """Why it was rejected. None if it was accepted."""


def acknowledgement(order: bytes, refusal: str | None = None) -> bytes:
    """Of an order: positive, or negative with the cause."""
    return acknowledge(order, refusal or "The order is accepted.", is_accepted=not refusal)


def acknowledge(
    document: bytes,
    text: str,
    is_accepted: bool,
    rejected: Mapping[str, str] | None = None,
    now: datetime | None = None,
) -> bytes:
    """It quotes as much of the header as can be read. `rejected` gives the cause for each bad series."""
    received = _if_valid(lambda: cim.parse(document))

    def quoted(read: Callable[[Node], T]) -> T | None:
        return _if_valid(lambda: read(received)) if received else None

    created = quoted(lambda node: node.time("createdDateTime"))
    root = Writer.document(ACKNOWLEDGEMENT, cim.namespace("1", "acknowledgementdocument", "8.1"))
    root.add("mRID", str(_id_of(document, f"acknowledgement {None if is_accepted else text}")))
    root.add("createdDateTime", now or created or datetime.now(UTC))
    root.party(
        "sender", quoted(lambda node: node.party("receiver")) or Party(cim.UNKNOWN, cim.BALANCING_PROVIDER)
    )
    root.party(
        "receiver", quoted(lambda node: node.party("sender")) or Party(cim.UNKNOWN, cim.SYSTEM_OPERATOR)
    )
    root.add("received_MarketDocument.mRID", quoted(lambda node: node.text("mRID")))
    for name, pattern in (
        ("revisionNumber", cim.REVISION),
        ("type", "A(3[79]|4[01])"),
        ("process.processType", cim.PROCESS),
    ):
        root.add(f"received_MarketDocument.{name}", _code(received, name, pattern))
    root.add("received_MarketDocument.createdDateTime", created)
    for series, cause in (rejected or {}).items():
        node = root.child("Rejected_TimeSeries")
        node.add("mRID", series)
        node.reason(_OTHER_ERROR, cause)
    root.reason(_ACCEPTED if is_accepted else _REJECTED, text)
    return root.to_bytes()


def read_acknowledgement(data: bytes) -> Verdict:
    """Raises `XmlError`. A TSO takes a document whole or not at all."""
    root = cim.parse(data)
    if root.name != ACKNOWLEDGEMENT:
        raise XmlError("", f"is not an {ACKNOWLEDGEMENT}")
    document, reasons = root.words("received_MarketDocument.mRID"), root.all("Reason", _MOST_REASONS)
    if any(reason.text("code") == _ACCEPTED for reason in reasons):
        return Verdict(document, None)
    for series in root.all("Rejected_TimeSeries", _MOST_REASONS) if root.has("Rejected_TimeSeries") else []:
        reasons += series.all("Reason", _MOST_REASONS) if series.has("Reason") else []
    texts: list[str] = []
    for reason in reasons:
        text = reason.words("text") or f"code {reason.text('code')}"
        texts += [] if any(text in each for each in texts) or len(texts) > _MOST_TEXTS else [text]
    return Verdict(document, " ".join(texts)[: cim.MAX_TEXT])


def response(order: bytes, result: Result) -> bytes:
    ordered = read_order(order)
    new_id = _id_of(order, "response")
    answered = replace(
        ordered,
        id=new_id.hex if ordered.version == "6.1" else str(new_id),  # 6.1 has no room for the dashes
        revision="1",
        type=RESPONSE,
        sender=ordered.receiver,
        receiver=ordered.sender,
        created=ordered.created + timedelta(seconds=result.seconds),
        series=tuple(_answered(series, result) for series in ordered.series),
    )
    return write_activation(answered)


def _answered(series: Series, result: Result) -> Series:
    outcome = next((each for each in result.bids or [] if each.id == series.bid), result)
    if outcome.status == "activated" or (
        outcome is result and series.bid == HEARTBEAT and result.is_committed
    ):
        return replace(series, status=_ACTIVATED)
    code = _UNIT_UNAVAILABLE if outcome.status == "unavailable" else _OTHER_ERROR
    return replace(series, status=_UNAVAILABLE, reason=(code, outcome.reason or outcome.status))


def _id_of(order: bytes, purpose: str) -> UUID:
    return UUID(bytes=sha256(order + purpose.encode(errors="replace")).digest()[:16], version=4)


def _code(node: Node | None, name: str, pattern: str) -> str | None:
    return _if_valid(lambda: node.code(name, pattern, "")) if node else None


def _if_valid(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except XmlError:
        return None
