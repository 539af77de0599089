"""`tertia play`."""

import time
from pathlib import Path
from typing import Annotated

import httpx
import typer

from tertia.exits import ExitStatus
from tertia.rest_client import TSO_URL, TsoUrl, rest_client
from tertia.terminal import JsonOption, print_json, progress, say
from tertia_shared.activation import Request, Result
from tertia_shared.errors import InputError
from tertia_shared.messages import PoolStatus
from tertia_tso.days import random_day, scripted_day

DEFAULT_COUNT = 6


def play(
    script: Annotated[
        Path | None, typer.Argument(help="A JSON or YAML list of requests. Without it, the day is random.")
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
    if script and (seed, count, max_kw) != (None, None, None):
        raise InputError("--seed, --count and --max-kw are for a random day, and do not go with a script")
    requests = scripted_day(script) if script else None
    results = []
    with rest_client(url, "TSO simulator") as tso:
        requests = requests or random_day(_clock(tso), seed or 0, count or DEFAULT_COUNT, max_kw)
        for number, request in enumerate(requests, start=1):
            with progress() as show:
                step = f"Request {number} of {len(requests)}"
                if speed and request.issued_at and (seconds := _seconds_until(request, tso) / speed) > 0:
                    show(f"{step} is due in {seconds:.0f} s")
                    time.sleep(seconds)
                show(f"{step} is being served")
                results.append(_result_of(request, tso))
            if not as_json:
                say(_line(results[-1]))
    if as_json:
        print_json([result.model_dump(mode="json") for result in results])
    if any(result.status not in ("fulfilled", "offered") for result in results):
        raise typer.Exit(ExitStatus.NOT_FULFILLED)


def _clock(tso: httpx.Client) -> PoolStatus:
    return PoolStatus.model_validate_json(tso.get("/v1/clock").content)


def _seconds_until(request: Request, tso: httpx.Client) -> float:
    """Nobody waits for a request that is issued after the plan's end."""
    pool = _clock(tso)
    due = request.issued_at
    return (due - pool.now).total_seconds() if due and due < pool.grid.end else 0


def _result_of(request: Request, tso: httpx.Client) -> Result:
    body = request.model_dump(mode="json", exclude_none=True)
    while (response := tso.post("/v1/requests", params={"wait": True}, json=body)).status_code == 202:
        body["id"] = response.json()["id"]
    return Result.model_validate_json(response.content)


def _line(result: Result) -> str:
    text = f"{result.id}: {result.status}"
    if result.status in ("fulfilled", "partial") and result.start and result.end:
        asked, delivered = (sum(kw) / len(kw) for kw in (result.requested_kw, result.delivered_kw))
        text += (
            f", {delivered:,.1f} of {asked:,.1f} kW from {result.start:%H:%M} to {result.end:%H:%M} UTC,"
            f" in {result.seconds:.2f} s"
        )
    return text + (f"; {result.reason}" if result.reason else "")
