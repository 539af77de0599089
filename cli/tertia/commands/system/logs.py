"""`tertia logs`."""

import os
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import httpx
import typer

from tertia.console.rest_client import COORDINATOR_URL, CoordinatorUrl, rest_client
from tertia.console.terminal import note
from tertia.exits import RunError
from tertia_coordinator.message_log.entries import MAX_PAGE, Entry, Page, entry, line, matching
from tertia_coordinator.message_log.memory import ROUTINE_ENDINGS
from tertia_coordinator.message_log.outputs import DROPPED, read_file
from tertia_shared.core.errors import InputError

ROUTE = "/v1/messages"


def logs(
    file: Annotated[
        Path | None,
        typer.Argument(help="A dispatch's folder or its messages.jsonl, in place of a running system."),
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on until interrupted.")] = False,
    agent: Annotated[str, typer.Option(metavar="ID", help="Only messages from or to this agent.")] = "",
    request: Annotated[str, typer.Option(metavar="ID", help="Only messages about this request.")] = "",
    kind: Annotated[str, typer.Option(help="Only this kind of message, such as ask or answer.")] = "",
    tail: Annotated[int | None, typer.Option(min=1, max=MAX_PAGE, help="Only the last so many.")] = None,
    routine: Annotated[bool, typer.Option("--routine", help="Show heartbeats and clock ticks too.")] = False,
    url: CoordinatorUrl = COORDINATOR_URL,
    as_json: Annotated[bool, typer.Option("--json", help="Print whole messages, as JSON lines.")] = False,
) -> None:
    """Show the messages on the bus, a readable line each. Times are in UTC.

    If the coordinator asks for a token, put it in TERTIA_READ_TOKEN.
    """
    if file and follow:
        raise InputError("--follow needs a running system, not a file")
    if file:
        routine = routine or f".{kind}" in ROUTINE_ENDINGS
        raws = filter(matching(agent, request, kind), read_file(_message_file(file)))
        chosen = (raw for raw in raws if routine or not raw[2].endswith(ROUTINE_ENDINGS))
        _print(map(entry, deque(chosen, maxlen=tail) if tail else chosen), as_json)
        return
    query = {"agent": agent, "request": request, "kind": kind, "routine": routine}
    query |= {"limit": tail} if tail else {"limit": MAX_PAGE, "after": 0}
    with rest_client(url, "coordinator") as client:
        _print((_stream if follow else _pages)(client, query), as_json, flush=follow)


def _message_file(path: Path) -> Path:
    path = path / "messages.jsonl" if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    return path


def _pages(client: httpx.Client, query: dict[str, Any]) -> Iterator[Entry]:
    while True:
        page = Page.received(client.get(ROUTE, params=query).content)
        if page.dropped and "after" in query:
            note(DROPPED)
        yield from page.messages
        if "after" not in query or len(page.messages) < MAX_PAGE:
            return
        query = query | {"after": page.next}


def _stream(client: httpx.Client, query: dict[str, Any]) -> Iterator[Entry]:
    with client.stream("GET", ROUTE, params=query | {"follow": True}) as response:
        # Not `iter_lines`, which also splits at the separators that Unicode allows inside JSON's strings.
        rest = b""
        for chunk in response.iter_bytes():
            *events, rest = (rest + chunk).split(b"\n\n")
            for event in events:
                if event.startswith(b"id: "):
                    yield Entry.received(event.partition(b"\ndata: ")[2])
                elif event.startswith(b"event: dropped"):
                    note(DROPPED)
    raise RunError("the coordinator has stopped")


def _print(messages: Iterable[Entry], as_json: bool, flush: bool = False) -> None:
    count = 0
    try:
        for message in messages:
            count += 1
            print(message.model_dump_json() if as_json else line(message), flush=flush)
        sys.stdout.flush()
    except BrokenPipeError:  # As after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if not count:
        note("No message matches.")
