"""A request's way to its result, which is the same whoever dispatches it. New terms of a request go here."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from math import isfinite
from typing import Any, Protocol

from tertia_coordinator.requests import admission, rebound, results, terms
from tertia_coordinator.requests.activation_order import ActivationOrder
from tertia_coordinator.requests.admission import Admitted, RejectedError
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.questions import Window
from tertia_shared.protocol.request import MethodName, Request, Result, Terms


class Records(Protocol):
    """The earlier results, among which a request finds the offer that it accepts."""

    def result(self, request: str) -> Result | None: ...

    def acceptance(self, offer: str) -> str | None:
        """The request that took up this offer."""


@dataclass(frozen=True)
class Delivery:
    """What a method found for an admitted request."""

    window: Window
    """The request's own, or a wider one with rebound."""
    power_kw: Floats
    """The sites' summed change in each slot of that window."""
    sites: int
    cause: str | None
    """Why it is outside the band, if it is."""
    gap_bound_eur: float | None
    inherited_kw: Floats | float = 0.0
    """What the request takes over from those of lower priority, in each slot of its own window."""


class RequestFlow:
    """The steps around one request's dispatch: `complete`, `admit`, then `served` or `failed`.

    The first two raise `RejectedError`, which `rejected` turns into the result. No step changes the pool.
    """

    def __init__(
        self,
        request: Request,
        method: MethodName,
        grid_and_now: Callable[[], tuple[TimeGrid, datetime]],
        pool_terms: Terms,
    ) -> None:
        self._pool_terms = pool_terms
        self.request, self._method, self._grid_and_now = request, method, grid_and_now
        self.admitted: Admitted
        self.order: ActivationOrder | None = None
        """Set by `admit` if the request is an activation order."""

    def complete(self, records: Records) -> Request:
        """Take the terms of the offer that the request accepts, or an order's, and fill in the defaults."""
        if self.request.order_terms and not self.request.bids:
            raise RejectedError(terms.ONLY_FOR_ORDERS)
        if (offer := self.request.accepts) is not None:
            self.request = admission.accepting(self.request, records.result(offer), records.acceptance(offer))
        self.request = admission.complete(self.request, *self._grid_and_now(), self._method)
        if self.request.bids:
            self.request = terms.of_order(self.request, self._pool_terms)
        return self.request

    def admit(self, grid: TimeGrid | None = None) -> Admitted:
        """Judge the request on the pool's grid, or on one that the pool may come to have."""
        own, now = self._grid_and_now()
        grid = grid or own
        self.order = ActivationOrder(self.request, grid, now) if self.request.bids else None
        self.admitted = self.order.admitted if self.order else admission.admit(self.request, grid, now)
        return self.admitted

    def rejected(self, error: RejectedError, **fields: Any) -> Result:
        grid, now = self._grid_and_now()
        request = admission.complete(self.request, grid, now, self._method)
        return results.unserved(request, grid, "rejected", str(error), **fields)

    def failed(self, error: Exception, **fields: Any) -> Result:
        grid, _ = self._grid_and_now()
        return self._conclude(results.unserved(self.admitted.request, grid, "failed", str(error), **fields))

    def served(self, delivery: Delivery, **fields: Any) -> Result:
        grid, _ = self._grid_and_now()
        power_kw, around = rebound.separate(grid, self.admitted.window, delivery.window, delivery.power_kw)
        if delivery.gap_bound_eur is not None and isfinite(delivery.gap_bound_eur):
            fields["gap_bound_eur"] = float(delivery.gap_bound_eur)
        power_kw = power_kw + delivery.inherited_kw
        return self._conclude(
            results.served(self.admitted, power_kw, delivery.sites, delivery.cause, rebound=around, **fields)
        )

    def _conclude(self, result: Result) -> Result:
        return self.order.conclude(result) if self.order else result
