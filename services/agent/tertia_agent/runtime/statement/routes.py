"""The site API's route for the statement."""

from collections.abc import Iterable
from typing import Annotated

from fastapi import Query

from tertia_agent.runtime.agent import Agent
from tertia_agent.runtime.statement.account import NoAnswerError, OwnStatement, SiteAccount
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.settlement import Period
from tertia_shared.web.app import Api
from tertia_shared.web.ids import PathId
from tertia_shared.web.problems import ProblemError, documented


def add_statement_route(app: Api, agents: Iterable[Agent]) -> None:
    accounts = {agent.id: SiteAccount(agent) for agent in agents}

    @app.get(
        "/v1/sites/{id}/settlement",
        tags=["site"],
        responses=documented(
            {404: "This process has no such site.", 503: "The coordinator does not answer."}
        ),
    )
    async def get_settlement(id: PathId, period: Annotated[Period, Query()]) -> OwnStatement:
        """The site's pay for each activation, beside its cost. The cost never leaves the site."""
        if id not in accounts:
            raise ProblemError.at(404, "id", "this process has no such site")
        try:
            return await accounts[id].statement(period)
        except NoAnswerError as error:
            raise ProblemError(503, str(error), headers={"Retry-After": "30"}) from None
        except InputError as error:
            raise ProblemError(500, str(error)) from None
