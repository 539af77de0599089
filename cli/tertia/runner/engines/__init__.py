"""What serves a dispatch's requests: the real system over its bus, or one MILP in the lab."""

from typing import Protocol

from tertia_agent.site.plan import Plan
from tertia_shared.protocol.request import Request, Result


class Engine(Protocol):
    """Serves requests one after another, and keeps the plans that they lead to."""

    def serve(self, request: Request, order: bytes | None = None) -> Result:
        """Serve a request that has an id and a method, starting from the plans that earlier ones left.

        `order` is the activation order that it was read from, if it was.
        """

    def plans(self) -> dict[str, Plan]:
        """Every site's current plan, by its id."""
