"""Requests go in as a TSO's would: by REST to the simulator, and from there over the bus."""

import time
from collections.abc import Callable
from urllib.parse import quote

import httpx

from tertia.exits import RunError
from tertia.launcher import System
from tertia_agent.site.plan import Plan
from tertia_coordinator.settings import CoordinatorSettings
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.request import Request, Result, Terms

POLL_SECONDS = 0.1
PROGRESS_SECONDS = 0.5
SLOWING = 0.02
"""The longer a request has taken, the less often the services are asked about it."""
COMMIT_SECONDS = 600.0
"""How long after its deadline a missing result means that the system is stuck."""


class DistributedEngine:
    """Serves each request through a running system, and waits for its result."""

    def __init__(self, system: System, settings: CoordinatorSettings, show: Callable[[str], None]) -> None:
        self._system = system
        self._settings = settings
        self._show = show

    def plans(self) -> dict[str, Plan]:
        return {site_id: self._system.plan(site_id) for site_id in self._system.site_ids}

    def serve(self, request: Request, order: bytes | None = None) -> Result:
        try:
            return self._serve(request, order)
        except httpx.TransportError as error:
            self._system.check()
            raise RunError(f"the TSO simulator does not answer: {error}") from error

    def _serve(self, request: Request, order: bytes | None) -> Result:
        self._show(f"{request.id}: sent")
        tso = self._system.tso_api
        if order:
            xml = {"Content-Type": "application/xml"}
            query = {"method": request.method} | (request.order_terms or Terms()).model_dump(
                exclude_none=True
            )
            accepted = tso.post("/v1/requests", params=query, content=order, headers=xml)
        else:
            accepted = tso.post("/v1/requests", json=request.model_dump(mode="json", exclude_none=True))
        location = _checked(accepted, request).headers["Location"]
        timeout = self._settings.deadline_for(request.method or "") + COMMIT_SECONDS
        sent = shown = time.monotonic()
        while (answer := _checked(tso.get(location), request)).status_code == httpx.codes.ACCEPTED:
            self._system.check()
            if time.monotonic() > sent + timeout:
                raise RunError(f"request {request.id!r} has no result after {timeout:.0f} s")
            if time.monotonic() > shown + PROGRESS_SECONDS + SLOWING * (shown - sent):
                self._show_progress(str(request.id))
                shown = time.monotonic()
            time.sleep(POLL_SECONDS + SLOWING * (time.monotonic() - sent) / 4)
        return Result.model_validate_json(answer.content)

    def _show_progress(self, request_id: str) -> None:
        try:
            answer = self._system.coordinator_api.get(
                f"/v1/activations/{quote(request_id, safe='')}", timeout=2
            )
        except httpx.TransportError:
            return  # busy, which is no reason to stop
        progress = answer.json() if answer.is_success else {}
        if progress.get("state") == "negotiating" and progress["history"]:
            last, asked = progress["history"][-1], progress["requested_kw"]
            mean_kw, asked_kw = (sum(values) / len(values) for values in (last["power_kw"], asked))
            self._show(
                f"{request_id}: round {last['round']} ({last['mode']}), {mean_kw:z,.0f} of {asked_kw:,.0f} kW"
            )
        elif "state" in progress:
            self._show(f"{request_id}: {progress['state']}")


def _checked(answer: httpx.Response, request: Request) -> httpx.Response:
    if answer.is_success:
        return answer
    detail = answer.json().get("detail") if "json" in answer.headers.get("Content-Type", "") else answer.text
    error = InputError if answer.status_code in (409, 413, 422) else RunError
    raise error(f"request {request.id!r}: {detail}")
