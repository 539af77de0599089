"""What a provider sends back for an order: an acknowledgement at once, and then a response.

Both follow from the order and its result alone, so asking twice gives the same document. Their times are
on the pool's clock, which the order's own time has set.
"""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from hashlib import sha256
from typing import TypeVar
from uuid import UUID

from tertia_shared.market import cim
from tertia_shared.market.cim import Coded, Node, Party, Writer, XmlError
from tertia_shared.market.orders import RESPONSE, Series, read_order, write_activation
from tertia_shared.protocol.request import Result

T = TypeVar("T")

_ACCEPTED, _REJECTED = "A01", "A02"
_ACTIVATED, _UNAVAILABLE = "A07", "A11"
_UNIT_UNAVAILABLE, _OTHER_ERROR = "B59", "999"
_UNKNOWN = Coded("UNKNOWN")


def acknowledgement(order: bytes, refusal: str | None = None) -> bytes:
    """Positive, or negative with the cause. It quotes as much of the order's header as can be read."""
    received = _if_valid(lambda: cim.parse(order))

    def quoted(read: Callable[[Node], T]) -> T | None:
        return _if_valid(lambda: read(received)) if received else None

    created = quoted(lambda node: node.time("createdDateTime"))
    root = Writer.document(
        "Acknowledgement_MarketDocument", cim.namespace("1", "acknowledgementdocument", "8.1")
    )
    root.add("mRID", str(_id_of(order, f"acknowledgement {refusal}")))
    root.add("createdDateTime", created or datetime.now(UTC))
    root.party(
        "sender", quoted(lambda node: node.party("receiver")) or Party(_UNKNOWN, cim.BALANCING_PROVIDER)
    )
    root.party("receiver", quoted(lambda node: node.party("sender")) or Party(_UNKNOWN, cim.SYSTEM_OPERATOR))
    root.add("received_MarketDocument.mRID", quoted(lambda node: node.text("mRID")))
    for name, pattern in (
        ("revisionNumber", cim.REVISION),
        ("type", "A(3[79]|4[01])"),
        ("process.processType", cim.PROCESS),
    ):
        root.add(f"received_MarketDocument.{name}", _code(received, name, pattern))
    root.add("received_MarketDocument.createdDateTime", created)
    root.reason(_REJECTED if refusal else _ACCEPTED, refusal or "The order is accepted.")
    return root.to_bytes()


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
    if outcome.status == "activated":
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
