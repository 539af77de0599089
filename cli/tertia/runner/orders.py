"""Activation orders as files: reading one for a dispatch, and the replies that go beside its result."""

from contextlib import suppress
from pathlib import Path

from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.market import cim, replies
from tertia_shared.protocol.request import Result

ACKNOWLEDGEMENT = "acknowledgement.xml"
RESPONSE = "response.xml"


class RefusedOrderError(InputError):
    """A file that was meant as an order cannot be taken."""

    def __init__(self, path: Path, order: bytes, cause: str) -> None:
        super().__init__(f"{path}: {cause}")
        self.acknowledgement = replies.acknowledgement(order, cause)
        self.name = path.stem
        """The order's id, if that can be read."""
        with suppress(cim.XmlError):
            self.name = cim.parse(order).text("order_MarketDocument.mRID")


def order_in(path: Path) -> bytes | None:
    """The file's content, if it is XML. A pipe is not looked into, since it can be read only once."""
    is_named_so = path.suffix.lower() == ".xml"
    if not (is_named_so or path.is_file()):
        return None
    data = documents.read_bytes(path, documents.MAX_BYTES)
    return data if is_named_so or cim.is_xml(data) else None


def replies_to(order: bytes, result: Result) -> dict[str, bytes]:
    """By the names of their files."""
    return {ACKNOWLEDGEMENT: replies.acknowledgement(order), RESPONSE: replies.response(order, result)}
