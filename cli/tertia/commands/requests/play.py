"""`tertia play`."""

import time
from pathlib import Path
from typing import Annotated, Any

import httpx
import typer

from tertia.console.report import exit_by_status
from tertia.console.rest_client import TSO_URL, TsoUrl, rest_client
from tertia.console.terminal import JsonOption, print_json, progress, say
from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.market import cim
from tertia_shared.market.orders import write_activation
from tertia_shared.market.reserve_bids import read_bids
from tertia_shared.protocol.messages import PoolStatus
from tertia_shared.protocol.request import Request, Result
from tertia_tso.market.orders import random_orders
from tertia_tso.request_scripts import random_day, scripted_day

DEFAULT_COUNT = 6


def play(
    script: Annotated[
        Path | None, typer.Argument(help="A JSON or YAML list of requests. Without it, the day is random.")
    ] = None,
    bids: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Make the random day of activation orders against these bids."),
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The random day's seed.", show_default="0")] = None,
    count: Annotated[
        int | None, typer.Option(min=1, help="How many random requests.", show_default=str(DEFAULT_COUNT))
    ] = None,
    max_kw: Annotated[
        float | None,
        typer.Option(min=0.001, max=1e8, help="The largest random request.", show_default="10 per agent"),
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            min=0.001, help="Simulated seconds per second, between requests.", show_default="no pause"
        ),
    ] = None,
    url: TsoUrl = TSO_URL,
    as_json: JsonOption = False,
) -> None:
    """Send a scripted or a random day of requests to a running system, one after the other.

    Each request moves the simulated clock to its `issued_at`. If the TSO simulator asks for tokens, put
    them in TERTIA_SUBMIT_TOKEN and TERTIA_READ_TOKEN.
    """
    if script and (seed, count, max_kw, bids) != (None, None, None, None):
        raise InputError(
            "--bids, --seed, --count and --max-kw are for a random day, and do not go with a script"
        )
    if bids and max_kw:
        raise InputError("--max-kw does not go with --bids, which are called at their full size")
    requests = scripted_day(script) if script else None
    results = []
    orders: dict[str | None, bytes] = {}
    with rest_client(url, "TSO simulator") as tso:
        if bids:
            requests, orders = _orders_against(bids, _clock(tso), seed or 0, count or DEFAULT_COUNT)
        requests = requests or random_day(_clock(tso), seed or 0, count or DEFAULT_COUNT, max_kw)
        for number, request in enumerate(requests, start=1):
            with progress() as show:
                step = f"Request {number} of {len(requests)}"
                if speed and request.issued_at and (seconds := _seconds_until(request, tso) / speed) > 0:
                    show(f"{step} is due in {seconds:.0f} s")
                    time.sleep(seconds)
                show(f"{step} is being served")
                results.append(_result_of(request, orders.get(request.id), tso))
            if not as_json:
                say(_line(results[-1]))
    if as_json:
        print_json([result.model_dump(mode="json") for result in results])
    exit_by_status(results)


def _clock(tso: httpx.Client) -> PoolStatus:
    return PoolStatus.received(tso.get("/v1/clock").content)


def _seconds_until(request: Request, tso: httpx.Client) -> float:
    """Nobody waits for a request that is issued after the plan's end."""
    pool = _clock(tso)
    due = request.issued_at
    return (due - pool.now).total_seconds() if due and due < pool.grid.end else 0


def _orders_against(
    path: Path, pool: PoolStatus, seed: int, count: int
) -> tuple[list[Request], dict[str | None, bytes]]:
    """Also returns each one's document, by its id."""
    try:
        received = read_bids(documents.read_bytes(path, cim.MAX_BYTES))
    except cim.XmlError as error:
        raise InputError(f"{path}: {error}") from None
    orders = random_orders(received, pool.now, seed, count)
    return [order.request() for order in orders], {order.order: write_activation(order) for order in orders}


def _result_of(request: Request, order: bytes | None, tso: httpx.Client) -> Result:
    body = request.model_dump(mode="json", exclude_none=True)
    content: dict[str, Any] = {"content": order} if order else {"json": body}
    while (response := tso.post("/v1/requests", params={"wait": True}, **content)).status_code == 202:
        body["id"] = response.json()["id"]
    return Result.received(response.content)


def _line(result: Result) -> str:
    text = f"{result.id}: {result.status}"
    if result.is_committed and result.start and result.end:
        asked, delivered = (sum(kw) / len(kw) for kw in (result.requested_kw, result.delivered_kw))
        text += (
            f", {delivered:,.1f} of {asked:,.1f} kW from {result.start:%H:%M} to {result.end:%H:%M} UTC,"
            f" in {result.seconds:.2f} s"
        )
    return text + (f"; {result.reason}" if result.reason else "")
