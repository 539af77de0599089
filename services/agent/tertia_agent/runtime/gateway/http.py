"""The API that an agent offers its own site. It is imported only where it is switched on."""

import json
import secrets
from collections.abc import Awaitable, Mapping
from typing import Annotated

from fastapi import Query
from fastapi import Request as Call

from tertia_agent.runtime.agent import BusyError
from tertia_agent.runtime.gateway.site_gateway import SiteGateway
from tertia_agent.runtime.statement.routes import add_statement_route
from tertia_agent.settings import AgentSettings
from tertia_agent.state.notices import leave_notice
from tertia_agent.state.replanning import Replan
from tertia_agent.state.setpoints import Setpoints
from tertia_agent.state.telemetry import Forecasts, Measurements
from tertia_agent.tube.routes import add_policy_routes
from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import MAX_SLOTS
from tertia_shared.documents import DocumentError
from tertia_shared.transport.loopback import local_url
from tertia_shared.web.app import Api, NotReadyError, create_app
from tertia_shared.web.bodies import json_body, read_json
from tertia_shared.web.ids import PathId, path_segment
from tertia_shared.web.problems import ProblemError, documented
from tertia_shared.web.server import listen, serve
from tertia_shared.web.settings import WebSettings

_UNKNOWN = {404: "This process has no such site."}
_REFUSALS = _UNKNOWN | {
    409: "A negotiation or its outcome is pending.",
    413: "The body is too large.",
    422: "",
}


async def serve_sites(sites: Mapping[str, SiteGateway], settings: AgentSettings) -> None:
    """Serve until cancelled. The coordinator's tokens open nothing here."""
    token = settings.site_token.get_secret_value() if settings.site_token else secrets.token_urlsafe(32)
    web = WebSettings.load(
        http_host=settings.site_api_host,
        http_port=settings.site_api_port or None,
        http_fd=None,
        submit_token=token,
        read_token=token,
    )
    web = web.model_copy(update={"rate_per_second": web.rate_per_second * len(sites)})  # It is per site.
    with listen(web, default_port=0) as listener:
        root = local_url("http", web.http_host, listener.getsockname()[1])
        for site_id, site in sites.items():
            address = {"version": 1, "url": f"{root}/v1/sites/{path_segment(site_id)}", "token": token}
            site.agent.plan_manager.folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            leave_notice(site.agent.plan_manager.folder / "api.json", json.dumps(address))
        await serve(_create_api(sites, web), listener, on_stop=lambda: None)


def _create_api(sites: Mapping[str, SiteGateway], web: WebSettings) -> Api:
    def readiness() -> str:
        if alone := sum(not site.agent.joined for site in sites.values()):
            raise NotReadyError(f"{alone} of {len(sites)} sites hear no coordinator.")
        return f"Sites in the pool: {len(sites)}."

    app = create_app(
        "Tertia site", "Setpoints for a site's own controller, and its telemetry.", web, readiness
    )

    def find(site_id: str) -> SiteGateway:
        if site_id not in sites:
            raise ProblemError.at(404, "id", "this process has no such site")
        return sites[site_id]

    async def replan(work: Awaitable[Replan]) -> Replan:
        try:
            return await work
        except BusyError as error:
            raise ProblemError(409, str(error), headers={"Retry-After": "5"}) from None
        except DocumentError:
            raise
        except InputError as error:
            raise ProblemError.at(422, "body", str(error)) from None

    @app.get("/v1/sites/{id}/setpoints", tags=["site"], responses=documented(_UNKNOWN))
    async def get_setpoints(id: PathId, slots: Annotated[int, Query(ge=1, le=MAX_SLOTS)] = 1) -> Setpoints:
        """What each device should do now, and its plan for as many slots as are asked for."""
        return await find(id).setpoints(slots)

    @app.post(
        "/v1/sites/{id}/measurements",
        tags=["site"],
        responses=documented(_REFUSALS),
        openapi_extra=json_body(app, Measurements, example={"energy_kwh": {"battery": 4.2}}),
    )
    async def post_measurements(call: Call, id: PathId) -> Replan:
        """Take readings. A stored energy that has drifted from the plan makes the site plan again."""
        return await replan(find(id).measure(await read_json(call, Measurements)))

    @app.post(
        "/v1/sites/{id}/forecasts",
        tags=["site"],
        responses=documented(_REFUSALS),
        openapi_extra=json_body(
            app, Forecasts, example={"start": "2021-03-02T12:00:00+01:00", "power_kw": {"solar": [2.1, 2.4]}}
        ),
    )
    async def post_forecasts(call: Call, id: PathId) -> Replan:
        """Plan again on new forecasts or prices, keeping the commitments as nearly as possible."""
        return await replan(find(id).forecast(await read_json(call, Forecasts)))

    add_statement_route(app, [site.agent for site in sites.values()])
    add_policy_routes(app, lambda site_id: find(site_id).agent.plan_manager.store_path)
    return app
