"""The routes and behaviour that both services have: docs, health, metrics, guards and problems."""

from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from fastapi import FastAPI, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import (
    CONTENT_TYPE_LATEST,
    CollectorRegistry,
    Counter,
    ProcessCollector,
    generate_latest,
)
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from tertia_shared.web.guards import Guards, right_needed
from tertia_shared.web.ids import KeepEncodedSlashes
from tertia_shared.web.problems import Problem, ProblemError, answer_errors_as_problems, documented
from tertia_shared.web.settings import WebSettings

_STATIC = Path(__file__).parent / "static"

_GUARDED = {
    401: "The bearer token is missing or wrong.",
    403: "The token lacks this right; or, without tokens, Host or Origin is foreign.",
    429: "Past the rate or the queue's length. Retry-After says when to try again.",
}


class Health(BaseModel):
    """Whether the service can do its work, and if not, why."""

    status: str
    detail: str | None = None


class NotReadyError(Exception):
    """The service cannot serve a request now. The text says why."""


class Api(FastAPI):
    """A FastAPI application whose OpenAPI document also describes the guards."""

    def __init__(self, title: str, description: str, settings: WebSettings) -> None:
        super().__init__(
            title=title,
            description=description,
            version=version("tertia"),
            docs_url=None,
            redoc_url=None,
            redirect_slashes=False,
            generate_unique_id_function=lambda route: route.name,
        )
        self.registry = CollectorRegistry()
        self.bodies: list[type[BaseModel]] = [Problem]
        """Models that routes refer to by hand, so that FastAPI does not know of them."""
        self._has_tokens = settings.has_tokens

    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema:
            return self.openapi_schema
        document = super().openapi()
        components = document.setdefault("components", {})
        _, bodies = models_json_schema(
            [(model, "validation") for model in self.bodies], ref_template="#/components/schemas/{model}"
        )
        schemas = components["schemas"] = bodies["$defs"] | components.get("schemas", {})
        for unused in ("HTTPValidationError", "ValidationError"):
            schemas.pop(unused, None)
        if self._has_tokens:
            components["securitySchemes"] = {"bearer": {"type": "http", "scheme": "bearer"}}
        for path, operations in document["paths"].items():
            for method, operation in operations.items():
                problems = dict(_GUARDED) if (right := right_needed(method.upper(), path)) else {}
                if "422" in operation["responses"]:
                    problems[422] = "Malformed input. `errors` names each field."
                operation["responses"] |= {str(key): value for key, value in documented(problems).items()}
                if right and self._has_tokens:
                    operation["security"] = [{"bearer": []}]
        return document


def create_app(title: str, description: str, settings: WebSettings, readiness: Callable[[], str]) -> Api:
    """`readiness` describes the service in a sentence, or raises `NotReadyError`."""
    app = Api(title, description, settings)
    answer_errors_as_problems(app)
    ProcessCollector(registry=app.registry)
    refusals = Counter("tertia_http_refusals", "Calls answered with 4xx.", ["status"], registry=app.registry)
    app.add_middleware(Guards, settings=settings, on_refusal=lambda status: refusals.labels(status).inc())
    app.add_middleware(KeepEncodedSlashes)
    app.mount("/static/swagger", StaticFiles(packages=[("fastapi_swagger", "resources")]))
    app.mount("/static/docs", StaticFiles(directory=_STATIC))

    @app.get("/docs", include_in_schema=False)
    async def docs() -> FileResponse:
        return FileResponse(_STATIC / "docs.html")

    @app.get("/healthz", tags=["operations"], response_model_exclude_none=True)
    async def healthz() -> Health:
        """The process is alive and answers."""
        return Health(status="alive")

    @app.get("/readyz", tags=["operations"], responses=documented({503: "Not ready; `detail` says why."}))
    async def readyz() -> Health:
        """Whether a request could be served now."""
        try:
            return Health(status="ready", detail=readiness())
        except NotReadyError as error:
            raise ProblemError(503, str(error)) from None

    @app.get("/metrics", tags=["operations"], response_class=_Exposition)
    async def metrics() -> Response:
        """Metrics in Prometheus's text format."""
        return Response(generate_latest(app.registry), media_type=CONTENT_TYPE_LATEST)

    return app


class _Exposition(Response):
    """A response in Prometheus's text format."""

    media_type = "text/plain"
