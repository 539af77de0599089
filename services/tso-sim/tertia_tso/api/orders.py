"""What the REST API says about activation orders. It speaks JSON, unless the caller accepts XML by name."""

import json
from typing import Any

from fastapi import Request as Call
from fastapi import Response

from tertia_shared.market import replies
from tertia_shared.web.problems import MEDIA_TYPE, ProblemError
from tertia_tso.store import Record

XML = "application/xml"
XML_CONTENT: dict[str, Any] = {XML: {"schema": {"type": "string"}}}


def wants_xml(call: Call) -> bool:
    return "/xml" in call.headers.get("Accept", "")


def refusal(call: Call, acknowledgement: bytes, error: ProblemError) -> Response:
    """The negative acknowledgement: alone, or as a member of the problem document."""
    problem = error.problem
    if wants_xml(call):
        return Response(acknowledgement, problem.status, media_type=XML)
    body = problem.model_dump() | {"acknowledgement": acknowledgement.decode()}
    return Response(json.dumps(body), problem.status, media_type=MEDIA_TYPE)


def acknowledgement(order: bytes, status: int, location: str) -> Response:
    return Response(replies.acknowledgement(order), status, {"Location": location}, XML)


def response(order: bytes, record: Record, location: str) -> Response:
    """Until there is a result, the acknowledgement stands in, with 202."""
    if record.result is None:
        return acknowledgement(order, 202, location)
    return Response(replies.response(order, record.result), 200, {"Location": location}, XML)
