"""The routes of the simulated market: bid documents in, and what became of the bids."""

from datetime import UTC, datetime
from typing import Annotated

from fastapi import Query, Response
from fastapi import Request as Call

from tertia_shared.core.schema import LocalTime
from tertia_shared.market import replies
from tertia_shared.market.offers import Bid
from tertia_shared.market.rules import quarter_of
from tertia_shared.web.app import Api
from tertia_shared.web.problems import ProblemError, documented
from tertia_tso.api import orders
from tertia_tso.market.register import HeldState, MarketCounts
from tertia_tso.simulator import Simulator


class RegisteredBid(Bid):
    """A bid as the TSO holds it."""

    state: HeldState
    """`linked`: a direct activation in the quarter before has taken its place."""
    request: str | None
    """The order that called it."""


class Market(MarketCounts):
    """The bids that the TSO holds, and how the provider has done."""

    bids: list[RegisteredBid]


def add_routes(app: Api, simulator: Simulator) -> None:
    @app.post(
        "/v1/bids",
        tags=["market"],
        response_class=Response,
        responses={200: {"content": orders.XML_CONTENT, "description": "Accepted: the acknowledgement."}}
        | documented(
            {413: "The body is too large.", 422: "", 503: "The pool has not reported the time yet."}
        ),
        openapi_extra={"requestBody": {"required": True, "content": orders.XML_CONTENT}},
    )
    async def submit_bids(call: Call) -> Response:
        """Judge a `ReserveBid_MarketDocument` by the market's rules, at the pool's time."""
        acknowledgement = simulator.receive_bids(await call.body())
        if refusal := replies.read_acknowledgement(acknowledgement).refusal:
            return orders.refusal(call, acknowledgement, ProblemError(422, refusal))
        return Response(acknowledgement, media_type=orders.XML)

    @app.get("/v1/bids", tags=["market"])
    async def list_bids(
        start: Annotated[LocalTime | None, Query(description="By default, the running quarter hour.")] = None,
        end: LocalTime | None = None,
    ) -> Market:
        """The bids whose quarter hour starts in this interval, and the counts of documents and calls."""
        if (market := simulator.market) is None:
            return Market(bids=[])
        start = start or quarter_of(simulator.clock.now or datetime.now(UTC))
        bids = [
            RegisteredBid(**dict(each.received.bid), state=each.state, request=each.request)
            for each in market.register.between(start, end)
        ]
        return Market(**dict(market.register.counts()), bids=bids)
