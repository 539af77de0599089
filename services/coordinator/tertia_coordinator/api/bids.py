"""The routes for the bid book."""

from datetime import datetime
from typing import Annotated

from fastapi import Query
from fastapi import Request as Call

from tertia_coordinator.market.bidder import Bidder
from tertia_coordinator.market.book import BookedBid, GateClosedError
from tertia_coordinator.market.book_store import DocumentView, Entry
from tertia_coordinator.service import Coordinator
from tertia_shared.core.schema import LocalTime, Schema, Time
from tertia_shared.market.offers import Direction
from tertia_shared.market.rules import quarter_of
from tertia_shared.web.app import Api
from tertia_shared.web.bodies import json_body, read_json
from tertia_shared.web.ids import PathId
from tertia_shared.web.problems import ProblemError, documented

_LISTED_DOCUMENTS = 10
_OFF = {409: "The bid book is off."}


class Pause(Schema):
    """Whether the book may add to what it has bid."""

    paused: bool
    """A paused book makes no new bid and raises none. It still lowers what the pool can no longer hold."""


class Book(Pause):
    """The bid book."""

    enabled: bool
    now: Time | None = None
    """The pool's clock."""
    due: Time | None = None
    """When the next round is. The book has finished its work if this is later than `now`."""
    bids: list[BookedBid] = []  # noqa: RUF012
    documents: list[DocumentView] = []  # noqa: RUF012
    """The last few, newest first."""
    notes: list[str] = []  # noqa: RUF012


def add_routes(app: Api, coordinator: Coordinator) -> None:
    def running() -> tuple[Bidder, datetime | None]:
        if (bidder := coordinator.bidder) is None:
            raise ProblemError(409, "The bid book is off. TERTIA_BID_BOOK=true switches it on.")
        return bidder, bidder.now

    async def withdraw(bidder: Bidder, entries: list[Entry], now: datetime) -> Book:
        try:
            bidder.book.withdraw(entries, now)
        except GateClosedError as error:
            raise ProblemError(409, f"It is too late: the gate closes at {error}.") from None
        await bidder.send()
        return await get_bids()

    @app.get("/v1/bids", tags=["bids"])
    async def get_bids(
        start: Annotated[LocalTime | None, Query(description="By default, the running quarter hour.")] = None,
        end: LocalTime | None = None,
    ) -> Book:
        """The bids whose quarter hour starts in this interval, and the last documents."""
        if (bidder := coordinator.bidder) is None:
            return Book(enabled=False, paused=False)
        book, now = bidder.book, bidder.now
        return Book(
            enabled=True,
            paused=book.store.paused,
            now=now,
            due=bidder.due,
            bids=book.bids(now, start or quarter_of(now), end) if now else [],
            documents=book.store.documents(_LISTED_DOCUMENTS),
            notes=bidder.notes,
        )

    @app.patch(
        "/v1/bids",
        tags=["bids"],
        responses=documented(_OFF | {413: "The body is too large.", 422: ""}),
        openapi_extra=json_body(app, Pause, example={"paused": True}),
    )
    async def pause_bids(call: Call) -> Book:
        """Pause the book, or let it go on. This outlasts a restart."""
        running()[0].set_paused((await read_json(call, Pause)).paused)
        return await get_bids()

    @app.delete("/v1/bids", tags=["bids"], responses=documented(_OFF))
    async def withdraw_bids(
        start: LocalTime | None = None, end: LocalTime | None = None, direction: Direction | None = None
    ) -> Book:
        """Withdraw the bids in this interval whose gate is open. By default, all of them."""
        bidder, now = running()
        if now is None:
            return await get_bids()
        first_open = bidder.book.first_open(now)
        entries = bidder.book.store.entries(max(start or first_open, first_open), end)
        return await withdraw(bidder, [e for e in entries if direction in (None, e.last.direction)], now)

    @app.delete(
        "/v1/bids/{id}",
        tags=["bids"],
        responses=documented({404: "Unknown id.", 409: "The bid book is off, or the bid's gate has closed."}),
    )
    async def withdraw_bid(id: PathId) -> Book:
        """Withdraw one bid. From then on, the book raises no bid of its quarter hour and direction."""
        bidder, now = running()
        if now is None or (entry := bidder.book.store.entry(id)) is None:
            raise ProblemError.at(404, "id", "no bid has this id")
        return await withdraw(bidder, [entry], now)
