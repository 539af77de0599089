"""A request's terms: which method serves which, what an order takes from the pool, and `one_way`."""

from typing import Any

import numpy as np

from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.questions import ChangeLimits, Window
from tertia_shared.protocol.request import Request, Terms

ONLY_FOR_ORDERS = "order_terms: only an activation order in XML has them; set the request's own fields"

_UNSERVED: dict[str | None, dict[str, tuple[object, str]]] = {
    "tightening": {
        "allow_rebound": (True, "knows no rebound"),
        "aim": ("centre", "stops anywhere in the band, so it cannot aim at the centre"),
    },
    "flexibility": {"allow_rebound": (True, "knows no rebound")},
}
"""For a method, the value of each term that it cannot serve, and why."""


def refusal(request: Request) -> str | None:
    """Why the request's method cannot serve its terms, if it cannot."""
    for term, (value, why) in _UNSERVED.get(request.method, {}).items():
        if getattr(request, term) == value:
            return f"method {request.method} {why}; use pricing"
    return None


def of_order(order: Request, pool_terms: Terms) -> Request:
    """The order on its own terms, and else on those of the pool's that its method can serve."""
    terms: dict[str, Any] = pool_terms.model_dump(
        exclude_none=True, exclude=set(_UNSERVED.get(order.method, {}))
    )
    own = order.order_terms or Terms()
    return order.model_copy(update=terms | own.model_dump(exclude_none=True))


def one_way(window: Window, direction: Floats, share_kw: Floats | float = 0.0) -> Window:
    """The window of a site that may go only in this direction, which has a value for each slot.

    It may still give back the share of the request that it has. Zero is no direction.
    """
    lower_kw, upper_kw = window.limits_kw(len(direction))
    lower_kw = np.where(direction > 0, np.minimum(-share_kw, 0.0), lower_kw)
    upper_kw = np.where(direction < 0, np.maximum(-share_kw, 0.0), upper_kw)
    return window.model_copy(update={"limits": ChangeLimits.of(lower_kw, upper_kw)})
