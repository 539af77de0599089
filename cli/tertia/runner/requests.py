"""The requests of one dispatch, all read and checked before anything starts."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, get_args

from tertia.runner.orders import RefusedOrderError, order_in
from tertia.runner.request_prices import validate_request
from tertia_coordinator.requests.terms import ONLY_FOR_ORDERS
from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.core.suggestions import did_you_mean
from tertia_shared.market.cim import XmlError
from tertia_shared.market.orders import is_deactivation, is_repeat, read_order
from tertia_shared.protocol.ordered_bids import ONLY_IN_XML
from tertia_shared.protocol.request import MethodName, Request, Terms

RequestLike: TypeAlias = Request | Mapping[str, Any] | str | PathLike[str]
"""A request, its fields, or the path of its file, which may hold an activation order in XML."""

METHODS: tuple[str, ...] = get_args(MethodName)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Submission:
    """A request to be served, with the name of its source for error messages."""

    source: str
    request: Request
    order: bytes | None = None
    """The document, if the request is an activation order."""
    resent: bytes | None = None
    """The document to answer, if the order came more than once."""


def read_terms(given: Mapping[str, Any]) -> Terms:
    return documents.validate(Terms, dict(given), "terms")


def read_requests(
    given: Iterable[RequestLike], method: str | None, default_method: str, order_terms: Terms | None = None
) -> list[Submission]:
    """Each comes back with an id and a method. `method` overrides what a request names."""
    if method is not None and method not in METHODS:
        raise InputError(f"method: {method!r} is not known{did_you_mean(method, METHODS)}")
    read = [_read(item, position) for position, item in enumerate(given, 1)]
    if not read:
        raise InputError("requests: there are none")
    taken = {each.request.id for each in read}
    made_up = (name for number in count(1) if (name := f"request-{number}") not in taken)
    by_id: dict[str, Submission] = {}
    for each in read:
        request_id = each.request.id or next(made_up)
        defaults: dict[str, object] = {
            "id": request_id,
            "method": method or each.request.method or default_method,
        }
        if each.order and order_terms != Terms():
            defaults["order_terms"] = order_terms
        filled = replace(each, request=each.request.model_copy(update=defaults))
        if request_id in by_id and is_deactivation(filled.request, by_id[request_id].request):
            filled = _deactivation(filled)
            request_id = str(filled.request.id)
        by_id[request_id] = _repeated(by_id[request_id], filled) if request_id in by_id else filled
    _refuse_mixture(list(by_id.values()))
    return list(by_id.values())


def _read(item: RequestLike, position: int) -> Submission:
    source = f"request {position}"
    if isinstance(item, Request):
        request = item
    elif not isinstance(item, str | PathLike):
        request = validate_request(dict(item) if isinstance(item, Mapping) else item, source, Path())
    elif (order := order_in(Path(item))) is None:
        source = str(item)
        request = validate_request(documents.read(Path(item)), source, Path(item).parent)
    else:
        try:
            return Submission(str(item), read_order(order).request(), order)
        except XmlError as error:
            raise RefusedOrderError(Path(item), order, str(error)) from None
    for field in ("bids", "deactivates"):
        if getattr(request, field):
            raise InputError(f"{source}: {field}: {ONLY_IN_XML}")
    if request.order_terms:
        raise InputError(f"{source}: {ONLY_FOR_ORDERS}")
    return Submission(source, request)


def _deactivation(revision: Submission) -> Submission:
    assert revision.order
    if (method := revision.request.method) == "central":
        raise InputError(f"{revision.source}: ends its order early, which method central cannot do")
    return replace(
        revision, request=read_order(revision.order).deactivation().model_copy(update={"method": method})
    )


def _repeated(first: Submission, again: Submission) -> Submission:
    """An order that is sent again is answered in its highest revision."""
    if first.request != again.request and not is_repeat(again.request, first.request):
        cause = f"{again.request.id!r} is also the id of {first.source}"
        if again.order:
            cause = f"order_MarketDocument.mRID: {cause}, which orders other bids"
            raise RefusedOrderError(Path(again.source), again.order, cause)
        raise InputError(f"{again.source}: id: {cause}")
    log.warning("%s repeats the request %r, which is served once", again.source, again.request.id)
    if first.order and again.order:
        sent = again.order, first.resent or first.order
        latest = max(sent, key=lambda order: int(read_order(order).order_revision or 0))
        return replace(first, resent=latest)
    return first


def _refuse_mixture(submissions: list[Submission]) -> None:
    central = [each.source for each in submissions if each.request.method == "central"]
    if 0 < len(central) < len(submissions):
        raise InputError(
            f"{central[0]}: method: central runs without agents, so no other method can share its dispatch"
        )
