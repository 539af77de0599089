"""The TSO simulator's REST API."""

import asyncio
import time
from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, Literal, get_args

from fastapi import Query, Response
from fastapi import Request as Call
from fastapi.responses import RedirectResponse
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tertia_shared.core.schema import Schema
from tertia_shared.market import replies
from tertia_shared.market.cim import is_xml
from tertia_shared.market.orders import read_order
from tertia_shared.protocol.messages import Clock, PoolStatus
from tertia_shared.protocol.request import Aim, MethodName, Request, Result, Status, Terms
from tertia_shared.web.app import Api, create_app
from tertia_shared.web.bodies import json_body, read_json
from tertia_shared.web.ids import PathId, path_segment
from tertia_shared.web.problems import ProblemError, documented
from tertia_tso.api import market, orders
from tertia_tso.settings import TsoSettings
from tertia_tso.simulator import Simulator
from tertia_tso.store import Record

Wait = Annotated[bool, Query(description="Answer only when the result is there.")]
OrderMethod = Annotated[MethodName | None, Query(description="For an order in XML, which names none.")]
OrderTolerance = Annotated[
    float | None, Query(ge=0, lt=1, description="For an order in XML. The default is 0.05.")
]
_ORDER_TERM = "For an order in XML, in place of the pool's setting."
OrderSwitch = Annotated[bool | None, Query(description=_ORDER_TERM)]

_LOOK_UP_SECONDS = 0.5
"""How often a waiting call looks whether its caller has left or the service stops."""
_BAD_BODY = {413: "The body is too large.", 422: ""}


class Receipt(Schema):
    """A request is stored, and will get its result."""

    id: str
    status: Literal["pending"] | Status
    location: str


def create_api(settings: TsoSettings, simulator: Simulator, stopping: asyncio.Event) -> Api:
    app = create_app(
        "Tertia TSO simulator",
        "Takes a TSO's requests, publishes them on the bus, and returns their results.",
        settings,
        simulator.readiness,
    )
    app.registry.register(_Metrics(simulator))
    _add_requests(app, settings, simulator, stopping)
    _add_replies(app, settings, simulator, stopping)
    _add_clock(app, simulator)
    market.add_routes(app, simulator)

    @app.get("/", include_in_schema=False)
    async def home() -> RedirectResponse:
        return RedirectResponse("docs")

    return app


async def _settled(
    settings: TsoSettings, simulator: Simulator, stopping: asyncio.Event, record: Record, call: Call
) -> Record:
    deadline = time.monotonic() + settings.max_wait_seconds
    while record.result is None and time.monotonic() < deadline:
        if stopping.is_set() or await call.is_disconnected():
            break
        await simulator.wait(record.id, _LOOK_UP_SECONDS)
        record = simulator.store.get(record.id) or record
    return record


def _add_requests(app: Api, settings: TsoSettings, simulator: Simulator, stopping: asyncio.Event) -> None:
    outcomes: dict[int | str, dict[str, Any]] = {
        200: {"model": Result, "description": "The result."},
        202: {"model": Receipt, "description": "Accepted. The result will be at `location`."},
    }

    settled = partial(_settled, settings, simulator, stopping)

    body = json_body(app, Request, example={"power_kw": 100, "price_eur_per_mwh": 60})
    body["requestBody"]["content"] |= orders.XML_CONTENT

    @app.post(
        "/v1/requests",
        tags=["requests"],
        status_code=202,
        responses=outcomes | documented({409: "The id is taken by another request."} | _BAD_BODY),
        openapi_extra=body,
    )
    async def submit_request(
        call: Call,
        wait: Wait = False,
        method: OrderMethod = None,
        tolerance: OrderTolerance = None,
        allow_rebound: OrderSwitch = None,
        one_way: OrderSwitch = None,
        aim: Annotated[Aim | None, Query(description=_ORDER_TERM)] = None,
        ramp_minutes: Annotated[float | None, Query(ge=0, le=60, description=_ORDER_TERM)] = None,
    ) -> Response:
        """Store a request and publish it. Posting the same request again changes nothing.

        The body may be an `Activation_MarketDocument`. With `Accept: application/xml` the answer is then
        its acknowledgement, or with `wait=true` its response.
        """
        given = {"method": method, "tolerance": tolerance}
        terms: dict[str, object] = {name: value for name, value in given.items() if value is not None}
        own = Terms(allow_rebound=allow_rebound, one_way=one_way, aim=aim, ramp_minutes=ramp_minutes)
        stated = own.model_dump(exclude_none=True)
        if is_xml(order := await call.body()) or "xml" in call.headers.get("Content-Type", ""):
            return await submit_order(call, order, terms | ({"order_terms": own} if stated else {}), wait)
        for name in terms | stated:
            raise ProblemError.at(422, name, "is a parameter for orders in XML; put it in the request's body")
        record = simulator.submit(await read_json(call, Request))
        return _answer(await settled(record, call)) if wait else _receipt(record)

    async def submit_order(call: Call, order: bytes, terms: dict[str, object], wait: bool) -> Response:
        try:
            record = simulator.submit_order(order, terms)
        except ProblemError as error:
            if error.problem.status not in (409, 422):
                raise
            return orders.refusal(call, replies.acknowledgement(order, error.problem.detail), error)
        if not orders.wants_xml(call):
            return _answer(simulator.amended(await settled(record, call))) if wait else _receipt(record)
        if wait:
            return orders.response(order, await settled(record, call), _location(record))
        return orders.acknowledgement(order, 202, _location(record))

    @app.get("/v1/requests/{id}", tags=["requests"], responses=outcomes | documented({404: "Unknown id."}))
    async def get_request(call: Call, id: PathId, wait: Wait = False) -> Response:
        """A request's state, then its result."""
        record = simulator.store.get(id)
        if record is None:
            raise ProblemError.at(404, "id", "no request has this id")
        return _answer(await settled(record, call) if wait else record)


def _add_replies(app: Api, settings: TsoSettings, simulator: Simulator, stopping: asyncio.Event) -> None:
    documents: dict[int | str, dict[str, Any]] = {200: {"content": orders.XML_CONTENT}}
    documents |= documented({404: "No order has this id."})
    pending: dict[int | str, dict[str, Any]] = {
        202: {"content": orders.XML_CONTENT, "description": "No result yet: the acknowledgement."}
    }

    def find(order_id: str) -> tuple[bytes, Record]:
        order, record = simulator.store.order(order_id), simulator.store.get(order_id)
        if order is None or record is None:
            raise ProblemError.at(404, "id", "no order has this id")
        return order, simulator.store.get(str(read_order(order).deactivation().id)) or record

    @app.get(
        "/v1/requests/{id}/acknowledgement", tags=["orders"], response_class=Response, responses=documents
    )
    async def get_acknowledgement(id: PathId) -> Response:
        """The acknowledgement of an order's highest revision."""
        order, record = find(id)
        return orders.acknowledgement(order, 200, _location(record))

    @app.get(
        "/v1/requests/{id}/response", tags=["orders"], response_class=Response, responses=documents | pending
    )
    async def get_response(call: Call, id: PathId, wait: Wait = False) -> Response:
        """The response to an order's highest revision: each bid activated, or unavailable and why."""
        order, record = find(id)
        if wait:
            record = await _settled(settings, simulator, stopping, record, call)
        return orders.response(order, record, _location(record))


def _add_clock(app: Api, simulator: Simulator) -> None:
    @app.get("/v1/clock", tags=["clock"], responses=documented({404: "The pool has not reported yet."}))
    async def get_clock() -> PoolStatus:
        """The simulated time, the slots of the pool's plan, and how many agents are present."""
        if simulator.clock.pool is None:
            raise ProblemError(404, "The pool has not reported its plan yet.")
        return simulator.clock.pool.model_copy(update={"now": simulator.clock.now})

    @app.put(
        "/v1/clock",
        tags=["clock"],
        responses=documented({409: "The clock cannot go there, or not now."} | _BAD_BODY),
        openapi_extra=json_body(app, Clock, example={"now": "2021-03-02T06:45:00+01:00"}),
    )
    async def set_clock(call: Call) -> PoolStatus:
        """Move the clock forward without a request. It waits for any bids and calls that are due."""
        await simulator.set_clock((await read_json(call, Clock)).now)
        return await get_clock()


def _location(record: Record) -> str:
    return f"/v1/requests/{path_segment(record.id)}"


def _answer(record: Record) -> Response:
    if record.result is None:
        return _receipt(record)
    return Response(record.result.model_dump_json(), 200, {"Location": _location(record)}, "application/json")


def _receipt(record: Record) -> Response:
    status: Literal["pending"] | Status = record.result.status if record.result else "pending"
    receipt = Receipt(id=record.id, status=status, location=_location(record))
    return Response(receipt.model_dump_json(), 202, {"Location": receipt.location}, "application/json")


class _Metrics(Collector):
    """Reads the simulator's state for Prometheus at each scrape."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator

    def collect(self) -> Iterator[Metric]:
        clock = self._simulator.clock
        requests = GaugeMetricFamily("tertia_tso_requests", "Stored requests.", labels=["status"])
        for status in ("pending", *get_args(Status)):
            requests.add_metric([status], self._simulator.store.count(status))
        yield requests
        yield GaugeMetricFamily("tertia_broker_connected", "1 if it is.", self._simulator.bus.is_connected)
        yield GaugeMetricFamily("tertia_tso_hears_pool", "1 if the coordinator reports.", clock.hears_pool)
        if clock.now:
            yield GaugeMetricFamily("tertia_clock_seconds", "The pool's Unix time.", clock.now.timestamp())
