"""The requests of one dispatch, all read and checked before anything starts."""

import logging
from collections.abc import Iterable, Mapping
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, get_args

from tertia_shared import documents
from tertia_shared.activation import MethodName, Request
from tertia_shared.errors import InputError
from tertia_shared.hints import did_you_mean

RequestLike: TypeAlias = Request | Mapping[str, Any] | str | PathLike[str]
"""A request, its fields, or the path of its file."""

METHODS: tuple[str, ...] = get_args(MethodName)

log = logging.getLogger(__name__)


def read_requests(given: Iterable[RequestLike], method: str | None, default_method: str) -> list[Request]:
    """Each comes back with an id and a method. `method` overrides what a request names."""
    if method is not None and method not in METHODS:
        raise InputError(f"method: {method!r} is not known{did_you_mean(method, METHODS)}")
    read = [_read(item, position) for position, item in enumerate(given, 1)]
    if not read:
        raise InputError("requests: there are none")
    taken = {request.id for _, request in read}
    made_up = (name for number in count(1) if (name := f"request-{number}") not in taken)
    by_id: dict[str, tuple[str, Request]] = {}
    for source, request in read:
        request_id = request.id or next(made_up)
        filled = request.model_copy(
            update={"id": request_id, "method": method or request.method or default_method}
        )
        if request_id not in by_id:
            by_id[request_id] = source, filled
        elif by_id[request_id][1] == filled:
            log.warning("%s repeats the request %r, which is served once", source, request_id)
        else:
            raise InputError(f"{source}: id: {request_id!r} is also the id of {by_id[request_id][0]}")
    _refuse_mixture(list(by_id.values()))
    return [request for _, request in by_id.values()]


def _read(item: RequestLike, position: int) -> tuple[str, Request]:
    source = f"request {position}"
    if isinstance(item, Request):
        return source, item
    if isinstance(item, str | PathLike):
        return str(item), documents.load(Request, Path(item))
    return source, documents.validate(Request, dict(item) if isinstance(item, Mapping) else item, source)


def _refuse_mixture(requests: list[tuple[str, Request]]) -> None:
    central = [source for source, request in requests if request.method == "central"]
    if 0 < len(central) < len(requests):
        raise InputError(
            f"{central[0]}: method: central runs without agents, so no other method can share its dispatch"
        )
