"""A message as a reader gets it, and the filters that choose among messages."""

from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any

from pydantic_core import from_json, to_json

from tertia_coordinator.message_log.memory import Raw, Wanted
from tertia_coordinator.message_log.wording import summarise
from tertia_shared.core.schema import Schema
from tertia_shared.protocol import subjects
from tertia_shared.protocol.subjects import Address, Role

MAX_PAGE = 1000
MAX_LINE = 240
MAX_DEPTH = 50


class Entry(Schema):
    """One message on the bus, as the log shows it."""

    number: int
    """Rises with each message, also over a restart of the coordinator."""
    time: datetime
    subject: str
    sender: str
    recipient: str
    kind: str
    request: str | None
    text: str
    """What the message says, in a few words."""
    payload: Any
    """The message itself: JSON, or text where it was not JSON."""


class Page(Schema):
    """A run of messages from the log, and where to read on."""

    messages: list[Entry]
    """Oldest first."""
    next: int
    """Pass this as `after` to get what follows."""
    dropped: bool
    """Whether the log's bound has removed messages since `after`, or without `after`, ever."""


@lru_cache(maxsize=1 << 16)
def address(subject: str) -> Address:
    try:
        return subjects.parse(subject)
    except ValueError:
        return Address(Role.OBSERVER, "unknown", subject.rpartition(".")[0], subject.rpartition(".")[2])


def payload_of(data: bytes) -> Any:
    """An agent can send anything, and the log shows that too."""
    with suppress(ValueError):
        # The serializer nests less deeply than the parser.
        if data.count(b"[") + data.count(b"{") < MAX_DEPTH:
            return from_json(data, allow_inf_nan=False)
        payload = from_json(data, allow_inf_nan=False)
        if _depth(payload) < MAX_DEPTH:
            return payload
    return data.decode(errors="backslashreplace")


def _depth(value: Any) -> int:
    if isinstance(value, dict | list):
        return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)
    return 0


def request_of(kind: str, payload: Any) -> str | None:
    named = (
        payload.get("id" if kind in ("request", "result") else "request") if type(payload) is dict else None
    )
    return named if isinstance(named, str) else None


def entry(raw: Raw) -> Entry:
    number, time, subject, data = raw
    where, payload = address(subject), payload_of(data)
    return Entry(
        number=number,
        time=datetime.fromtimestamp(time, UTC),
        subject=subject,
        sender=where.sender,
        recipient=where.recipient,
        kind=where.kind,
        request=request_of(where.kind, payload),
        text=_short(summarise(where.kind, payload)),
        payload=payload,
    )


def line(message: Entry) -> str:
    """One line, whatever the message holds."""
    time = f"{message.time:%H:%M:%S}.{message.time.microsecond // 1000:03}"
    route = _short(f"{message.sender} -> {message.recipient}")
    request = _short(f"[{message.request}] ") if message.request is not None else ""
    return f"{time}  {route:<21}  {_short(message.kind):<9}  {request}{message.text}".rstrip()


def _short(text: str) -> str:
    if len(text) > MAX_LINE:
        text = text[: MAX_LINE - 3] + "..."
    if text.isprintable():
        return text
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def matching(agent: str | None = None, request: str | None = None, kind: str | None = None) -> Wanted:
    """A search for a substring rules out most messages before any is parsed."""
    token = f".{subjects.escape(agent)}." if agent else ""
    spelt = to_json(request) if request else b""
    ending = f".{kind}" if kind else ""

    def wanted(raw: Raw) -> bool:
        _, _, subject, data = raw
        return (
            token in subject
            and subject.endswith(ending)
            and spelt in data
            and (not agent or agent in address(subject).agents)
            and (not request or request == request_of(address(subject).kind, payload_of(data)))
        )

    return wanted
