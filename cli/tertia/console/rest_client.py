"""Calls to a system that is already running, with its problems turned into the command's errors."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Literal, TypeAlias

import httpx
import typer

from tertia.exits import RunError
from tertia_shared.core.errors import InputError
from tertia_shared.transport.loopback import is_loopback

COORDINATOR_URL = "http://127.0.0.1:8000"
TSO_URL = "http://127.0.0.1:8001"

CoordinatorUrl: TypeAlias = Annotated[
    str, typer.Option("--url", envvar="TERTIA_COORDINATOR_URL", help="The coordinator's address.")
]
TsoUrl: TypeAlias = Annotated[
    str, typer.Option("--url", envvar="TERTIA_TSO_URL", help="The TSO simulator's address.")
]


@contextmanager
def rest_client(url: str, service: Literal["coordinator", "TSO simulator"]) -> Iterator[httpx.Client]:
    """Sends `TERTIA_READ_TOKEN` with a GET, else `TERTIA_SUBMIT_TOKEN`. Raises for any problem."""
    try:
        base = httpx.URL(url if "://" in url else f"http://{url}")
    except httpx.InvalidURL as error:
        raise InputError(f"--url: {error}") from None
    if base.scheme not in ("http", "https") or not base.host:
        raise InputError(f"--url: should be like http://127.0.0.1:8000, not {url!r}")

    def check(response: httpx.Response) -> None:
        if not response.is_success:
            raise _error(response, f"the {service} at {base}")

    try:
        with httpx.Client(
            base_url=base,
            auth=_authorise,
            timeout=httpx.Timeout(None, connect=10),
            trust_env=not is_loopback(base.host),
            event_hooks={"response": [check]},
        ) as client:
            yield client
    except httpx.TransportError as error:
        raise RunError(
            f"no answer from the {service} at {base}: {error}\n"
            "Start the system with `tertia up` or `docker compose up`, or name another with --url."
        ) from None


def _token_variable(request: httpx.Request) -> str:
    return "TERTIA_READ_TOKEN" if request.method == "GET" else "TERTIA_SUBMIT_TOKEN"


def _authorise(request: httpx.Request) -> httpx.Request:
    if token := os.environ.get(_token_variable(request), "").strip():
        request.headers["Authorization"] = f"Bearer {token}"
    return request


def _error(response: httpx.Response, who: str) -> Exception:
    status = response.status_code
    if not response.headers.get("content-type", "").startswith("application/problem+json"):
        return RunError(f"{who} answered {status}, and is not one of Tertia's")
    response.read()
    problem = response.json()
    if any(error["field"] == "Authorization" for error in problem["errors"]):
        return InputError(f"{who} needs a valid token in {_token_variable(response.request)}")
    if status in (409, 413, 422):
        return InputError(problem["detail"])
    return RunError(f"{who} answered {status} to {response.request.url.path}: {problem['detail']}")
