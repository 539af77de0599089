"""The dashboard's files, its chart of a delivery, and the way from its form to the TSO simulator."""

from importlib.util import find_spec
from pathlib import Path

import httpx
from fastapi import Request, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from tertia_coordinator.api.settings import ApiSettings
from tertia_coordinator.service.views import Views
from tertia_shared.web.app import Api
from tertia_shared.web.problems import ProblemError

FILES = Path(__file__).parent.parent / "dashboard"
TSO_SECONDS = 10


def add_routes(app: Api, settings: ApiSettings, views: Views) -> None:
    app.mount("/static/dashboard", StaticFiles(directory=FILES))

    @app.get("/", include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(FILES / "index.html")

    @app.get("/static/plotly.min.js", include_in_schema=False)
    async def chart_library() -> FileResponse:
        package = find_spec("plotly")  # Only its script is needed, so it is never imported.
        if package is None or package.origin is None:
            raise ProblemError(404, "The Python package plotly is not installed.")
        script = Path(package.origin).parent / "package_data" / "plotly.min.js"
        return FileResponse(script, headers={"Cache-Control": "max-age=86400"})

    @app.get("/dashboard/delivery", include_in_schema=False)
    async def delivery_chart(id: str) -> Response:
        chart = views.delivery_chart(id)
        return Response(chart.model_dump_json() if chart else "null", media_type="application/json")

    @app.post("/dashboard/requests", include_in_schema=False)
    async def forward_request(call: Request) -> Response:
        """The browser may not know the simulator's address, and the simulator refuses foreign origins."""
        if settings.tso_url is None:
            raise ProblemError(
                409, "The coordinator was started without TERTIA_TSO_URL, so it cannot submit."
            )
        # The caller's own credentials go along: a token, or without tokens the loopback name that it used.
        shown = ("authorization",) if settings.has_tokens else ("authorization", "host")
        headers = [(name, value) for name, value in call.headers.raw if name.decode() in shown]
        url = f"{str(settings.tso_url).rstrip('/')}/v1/requests"
        try:
            # Loading certificates would stall a negotiation, and plain HTTP has no use for them.
            verify = settings.tso_url.scheme == "https"
            async with httpx.AsyncClient(timeout=TSO_SECONDS, trust_env=False, verify=verify) as tso:
                answer = await tso.post(url, content=await call.body(), headers=headers)
        except httpx.HTTPError:
            raise ProblemError(502, "The TSO simulator does not answer. Sending again is safe.") from None
        return Response(answer.content, answer.status_code, media_type=answer.headers.get("content-type"))
