"""The routes for statements."""

from typing import Annotated, Literal

from fastapi import Header, Query, Response

from tertia_coordinator.settlement.settler import Settler
from tertia_coordinator.settlement.statements import ActivationStatement, Statement, as_csv
from tertia_shared.core.schema import Name, Schema
from tertia_shared.protocol.settlement import Period
from tertia_shared.web.app import Api
from tertia_shared.web.ids import PathId
from tertia_shared.web.problems import ProblemError, documented


class StatementParameters(Period):
    """The query of a call for a statement."""

    site: Name | None = None
    """Of the sites, show only this one, with its line of each activation."""
    format: Literal["json", "csv"] | None = None
    """By default JSON, unless the header `Accept` asks for `text/csv`."""


class Revisions(Schema):
    """Every statement that an activation has had."""

    revisions: list[ActivationStatement]
    """Oldest first. The last one counts."""


def add_settlement_routes(app: Api, settler: Settler) -> None:
    @app.get(
        "/v1/settlement",
        tags=["settlement"],
        response_model=Statement,
        responses={200: {"content": {"text/csv": {"schema": {"type": "string"}}}}},
    )
    async def get_settlement(
        asked: Annotated[StatementParameters, Query()],
        accept: Annotated[str, Header(include_in_schema=False)] = "",
    ) -> Response:
        """What each activation earned, what each site is paid, and what the aggregator keeps."""
        statement = settler.statement(asked.start, asked.end, asked.site)
        if asked.format == "csv" or (asked.format is None and accept.startswith("text/csv")):
            headers = {"Content-Disposition": 'attachment; filename="settlement.csv"'}
            return Response(as_csv(statement), media_type="text/csv", headers=headers)
        return Response(statement.model_dump_json(), media_type="application/json")

    @app.get(
        "/v1/settlement/{id}",
        tags=["settlement"],
        responses=documented({404: "Unknown id, or it has no statement yet."}),
    )
    async def get_revisions(id: PathId) -> Revisions:
        """An activation's statement with each site's line, and its earlier revisions."""
        if not (revisions := settler.revisions(id)):
            raise ProblemError.at(404, "id", "no activation with this id has ended and been settled")
        return Revisions(revisions=revisions)
