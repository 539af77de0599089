"""The routes of the site API that run a stored policy."""

from asyncio import to_thread
from collections.abc import Callable
from pathlib import Path

from fastapi import Request as Call

from tertia_agent.tube.policy import BatterySetpoint, Policy, SolarReadings, next_setpoint, stored_policy
from tertia_shared.core.errors import InputError
from tertia_shared.web.app import Api
from tertia_shared.web.bodies import json_body, read_json
from tertia_shared.web.ids import PathId
from tertia_shared.web.problems import ProblemError, documented

_REFUSALS = {404: "This process has no such site.", 409: "The site has no policy, or no battery."}


def add_policy_routes(app: Api, store_of: Callable[[str], Path]) -> None:
    async def policy_of(site_id: str) -> Policy:
        """Read at each call, so that a new design takes over without a restart."""
        try:
            policy = await to_thread(stored_policy, store_of(site_id))
        except InputError as error:
            raise ProblemError(409, str(error)) from None
        if policy is None:
            raise ProblemError(409, "The site has no policy. Run `tertia tube` with this system's --state.")
        return policy

    @app.get("/v1/sites/{id}/policy", tags=["tube"], responses=documented(_REFUSALS))
    async def get_policy(id: PathId) -> Policy:
        """The battery's policy from `tertia tube`."""
        return await policy_of(id)

    @app.post(
        "/v1/sites/{id}/solar",
        tags=["tube"],
        responses=documented(_REFUSALS | {413: "The body is too large.", 422: ""}),
        openapi_extra=json_body(
            app, SolarReadings, example={"start": "2024-06-01T12:00:00+01:00", "power_kw": [1.2]}
        ),
    )
    async def post_solar(call: Call, id: PathId) -> BatterySetpoint:
        """Take measured production, and give the battery's setpoint for the next slot under its policy."""
        policy = await policy_of(id)
        if policy.battery is None:
            raise ProblemError(409, "The site had no battery when its policy was designed.")
        readings = await read_json(call, SolarReadings)
        try:
            return await to_thread(next_setpoint, store_of(id), policy, readings)
        except InputError as error:
            field, _, cause = str(error).partition(": ")
            raise ProblemError.at(422, field, cause) from None
