"""The message log's route: a page of it, or a live stream."""

import asyncio
import time
from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import Header, Query, Response
from fastapi.responses import StreamingResponse

from tertia_coordinator.message_log.entries import MAX_PAGE, Page, entry, matching
from tertia_coordinator.message_log.memory import MessageLog, Wanted
from tertia_shared.protocol.messages import KINDS
from tertia_shared.web.app import Api
from tertia_shared.web.problems import ProblemError

EVENT_STREAM = "text/event-stream"
MAX_STREAMS = 32
TICK_SECONDS = 0.1
MESSAGES_PER_TICK = 300
"""Bounds the share of the processor that a stream takes from a large negotiation."""
KEEP_ALIVE_SECONDS = 10


def add_routes(app: Api, log: MessageLog, stopping: asyncio.Event) -> None:
    streams = _Streams(log, stopping)

    @app.get(
        "/v1/messages",
        tags=["messages"],
        response_model=Page,
        responses={200: {"content": {EVENT_STREAM: {}}}},
    )
    async def list_messages(
        agent: Annotated[str, Query(max_length=80, description="Only from or to this agent.")] = "",
        request: Annotated[str, Query(max_length=80, description="Only about this request.")] = "",
        kind: Annotated[str, Query(max_length=80, description="Only this kind, such as `answer`.")] = "",
        routine: Annotated[bool, Query(description="Heartbeats and clock ticks too.")] = False,
        after: Annotated[int | None, Query(ge=0, description="Read forward from this number, or 0.")] = None,
        before: Annotated[int | None, Query(ge=0, description="Read back from this number.")] = None,
        limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 100,
        follow: Annotated[bool, Query(description="Go on as server-sent events.")] = False,
        accept: Annotated[str, Header(include_in_schema=False)] = "",
        last_event_id: Annotated[int | None, Header(ge=0, include_in_schema=False)] = None,
    ) -> Response:
        """The messages on the bus. With neither `after` nor `before`, the newest."""
        wanted = matching(agent, request, kind)
        routine = routine or (kind in KINDS and KINDS[kind].routine)
        follow = follow or accept == EVENT_STREAM
        if before is not None and (follow or after is not None):
            raise ProblemError.at(422, "before", "does not go with after or follow")
        after = last_event_id or after
        if after is None:
            found, cursor = log.newest(wanted, routine, limit, before), log.last_number
            if before is not None and found:
                cursor = found[-1][0]
            if follow:
                return streams.open(wanted, routine, found[0][0] - 1 if found else cursor)
        elif follow:
            return streams.open(wanted, routine, after)
        else:
            found, cursor = log.since(wanted, routine, limit, after)
        page = Page(
            messages=list(map(entry, found)), next=cursor, dropped=log.has_dropped(routine, after or 0)
        )
        return Response(page.model_dump_json(), media_type="application/json")


class _Streams:
    """The open event streams of messages.

    Each stream looks into the log by itself, so that recording a message wakes nobody.
    """

    def __init__(self, log: MessageLog, stopping: asyncio.Event) -> None:
        self._log = log
        self._stopping = stopping
        self._open = 0

    def open(self, wanted: Wanted, routine: bool, after: int) -> Response:
        if self._open >= MAX_STREAMS:
            raise ProblemError.at(429, "follow", f"{MAX_STREAMS} streams are open", {"Retry-After": "5"})
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        return StreamingResponse(self._events(wanted, routine, after), 200, headers, EVENT_STREAM)

    async def _events(self, wanted: Wanted, routine: bool, cursor: int) -> AsyncIterator[str]:
        self._open += 1
        try:
            speak_by = 0.0
            while not self._stopping.is_set():
                events = "event: dropped\ndata: {}\n\n" if self._log.has_dropped(routine, cursor) else ""
                found, cursor = self._log.since(wanted, routine, MESSAGES_PER_TICK, cursor)
                events += "".join(f"id: {raw[0]}\ndata: {entry(raw).model_dump_json()}\n\n" for raw in found)
                if events or time.monotonic() > speak_by:
                    speak_by = time.monotonic() + KEEP_ALIVE_SECONDS
                    yield events or ": alive\n\n"
                await asyncio.sleep(TICK_SECONDS)
        finally:
            self._open -= 1
