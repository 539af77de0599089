"""Machine-readable descriptions of the files and the bus, generated from the models that read them."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any, TypeAlias

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from tertia_agent.site.schema import Site
from tertia_shared.protocol.messages import KINDS, Kind, Route
from tertia_shared.protocol.request import Request, Result

Json: TypeAlias = dict[str, Any]

_ROUTES = {
    Route.TO_POOL: "From the coordinator to every agent.",
    Route.TO_AGENT: "From the coordinator to one agent.",
    Route.FROM_AGENT: "From one agent to the coordinator.",
    Route.FROM_TSO: "From the TSO to the coordinator.",
    Route.TO_TSO: "From the coordinator to the TSO.",
}
_AGENT_TOKEN = "An agent's id, with every byte but a-z, 0-9, _ and - percent-encoded."
_KEYWORDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


class _Generator(GenerateJsonSchema):
    """Writes JSON Schema without pydantic's own titles and keywords."""

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False  # "Max Kw" adds nothing to `max_kw`

    def generate_inner(self, schema: Any) -> Json:
        # A bound that follows a validator comes out under pydantic's own name for it.
        return {_KEYWORDS.get(key, key): value for key, value in super().generate_inner(schema).items()}

    def tagged_union_schema(self, schema: Any) -> Json:
        # `discriminator` is OpenAPI's keyword, and AsyncAPI means something else by it.
        return {
            key: value for key, value in super().tagged_union_schema(schema).items() if key != "discriminator"
        }


def _file_schema(model: type[BaseModel]) -> Json:
    schema = model.model_json_schema(schema_generator=_Generator)
    schema["properties"]["$schema"] = {"type": "string", "description": "For editors. Tertia ignores it."}
    return {"$schema": _Generator.schema_dialect, **schema}


def site_schema() -> Json:
    """Unlike the model, a file may leave out its id and its devices' names, and must give their types."""
    schema = _file_schema(Site)
    schema["required"].remove("id")
    for choice in schema["properties"]["devices"]["items"]["oneOf"]:
        device = schema["$defs"][choice["$ref"].rpartition("/")[2]]
        device["required"] = [
            "type",
            *(field for field in device.get("required", []) if field not in ("name", "type")),
        ]
    return schema


def bus_description() -> Json:
    """AsyncAPI 3.0, with the operations as the coordinator sees them."""
    references, definitions = models_json_schema(
        [(kind.model, "validation") for kind in KINDS.values()],
        ref_template="#/components/schemas/{model}",
        schema_generator=_Generator,
    )
    closed = {"Request", *Request.model_json_schema()["$defs"]}  # Elsewhere, readers ignore unknown fields.
    for name, definition in definitions["$defs"].items():
        if name not in closed:
            definition.pop("additionalProperties", None)
    routed = {
        f"{route.name.lower()}_{kind.name}": (kind, route) for kind in KINDS.values() for route in kind.routes
    }
    messages = {
        kind.name: {
            "name": kind.name,
            "summary": (kind.model.__doc__ or "").partition("\n")[0],
            "payload": references[kind.model, "validation"],
        }
        for kind in KINDS.values()
    }
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "Tertia",
            "version": version("tertia"),
            "description": "The messages between the TSO, the coordinator and the agents."
            " Operations are those of the coordinator.",
        },
        "defaultContentType": "application/json",
        "servers": {"broker": {"host": "127.0.0.1:4222", "protocol": "nats"}},
        "channels": {name: _channel(kind, route) for name, (kind, route) in routed.items()},
        "operations": {
            name: {
                "action": "send" if _ROUTES[route].startswith("From the coordinator") else "receive",
                "channel": {"$ref": f"#/channels/{name}"},
            }
            for name, (_, route) in routed.items()
            if route in _ROUTES
        },
        "components": {"messages": messages, "schemas": definitions["$defs"]},
    }


def _channel(kind: Kind, route: Route) -> Json:
    delivery = "JetStream keeps it until it is consumed." if kind.durable else "Delivered at most once."
    channel: Json = {
        "address": f"{route.value}.{kind.name}",
        "description": f"{_ROUTES.get(route, 'From one agent to a neighbour.')} {delivery}",
        "messages": {kind.name: {"$ref": f"#/components/messages/{kind.name}"}},
    }
    if tokens := [token[1:-1] for token in route.value.split(".") if token.startswith("{")]:
        channel["parameters"] = {token: {"description": _AGENT_TOKEN} for token in tokens}
    return channel


SCHEMAS: dict[str, tuple[str, Callable[[], Json]]] = {
    "site": ("site.schema.json", site_schema),
    "request": ("request.schema.json", lambda: _file_schema(Request)),
    "result": ("result.schema.json", lambda: _file_schema(Result)),
    "bus": ("bus.asyncapi.json", bus_description),
}
"""By name: the file that it is published as, and what makes it."""
