"""JSON bodies, read like files and whatever their Content-Type, since `curl -d` sets a wrong one."""

from typing import Any, TypeVar

from fastapi import Request
from pydantic import BaseModel

from tertia_shared import documents
from tertia_shared.web.app import Api

Model = TypeVar("Model", bound=BaseModel)


async def read_json(call: Request, model: type[Model]) -> Model:
    text = documents.decode(await call.body(), "body")
    return documents.validate(model, documents.parse_json(text, "body"), "body")


def json_body(app: Api, model: type[BaseModel], example: dict[str, Any]) -> dict[str, Any]:
    """The `openapi_extra` of a route that calls `read_json`."""
    app.bodies.append(model)
    content = {"schema": {"$ref": f"#/components/schemas/{model.__name__}"}, "example": example}
    return {"requestBody": {"required": True, "content": {"application/json": content}}}
