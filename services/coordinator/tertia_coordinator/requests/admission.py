"""A request against the pool's clock and grid. Nothing here has state."""

from dataclasses import dataclass
from datetime import datetime
from uuid import uuid4

import numpy as np

from tertia_coordinator.optimisation.coupling import SLACK_KW, Coupling
from tertia_coordinator.requests.terms import refusal
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.questions import Window
from tertia_shared.protocol.request import MAX_WINDOW_SLOTS, MethodName, Request, Result

_TERMS = (
    "start",
    "end",
    "tolerance",
    "price_eur_per_mwh",
    "zone",
    "priority",
    "allow_rebound",
    "max_peak_kw",
    "aim",
    "ramp_minutes",
    "one_way",
)


class RejectedError(Exception):
    """The request cannot be served as stated. The text is the result's reason."""


@dataclass(frozen=True)
class Admitted:
    """A request that the clock and the grid allow, with its window and band."""

    request: Request
    """With every default filled in."""
    now: datetime
    """The pool's clock once this request has moved it."""
    window: Window
    slots: slice
    requested_kw: Floats
    coupling: Coupling


def complete(request: Request, grid: TimeGrid, now: datetime, method: MethodName = "pricing") -> Request:
    """Fill in the request's defaults."""
    issued_at = request.issued_at or now
    start = request.start or _edge(grid, max(issued_at, now), 1)
    filled = {
        "id": request.id or uuid4().hex[:12],
        "issued_at": issued_at,
        "start": start,
        "end": request.end or _edge(grid, start, request.listed_slots or 1),
        "method": request.method or method,
    }
    return request.model_copy(update=filled)


def _edge(grid: TimeGrid, time: datetime, later: int) -> datetime:
    """The start of the slot that is `later` slots after the one holding `time`, even outside the plan."""
    slot = grid.slot_at(time)
    if slot >= 0 and slot + later <= grid.slots:
        return grid.edges[slot + later].astimezone(time.tzinfo)
    return time - (time - grid.start) % grid.step + later * grid.step


def free_from(grid: TimeGrid, now: datetime) -> datetime:
    """The start of the first slot that can still change."""
    return grid.edges[min(grid.slot_at(now) + 1, grid.slots)]


def admit(request: Request, grid: TimeGrid, now: datetime, method: MethodName = "pricing") -> Admitted:
    """Raises `RejectedError` for a request that the clock or the grid rules out."""
    request = complete(request, grid, now, method)
    assert request.issued_at
    assert request.start
    assert request.end
    now = max(now, request.issued_at)
    _check_window(request.start, request.end, grid, now)
    slots = grid.between(request.start, request.end)
    hours = grid.hours[slots]
    if len(hours) > MAX_WINDOW_SLOTS:
        raise RejectedError(f"the window has {len(hours)} slots, and the limit is {MAX_WINDOW_SLOTS}")
    if request.listed_slots not in (None, len(hours)):
        field = "power_kw" if isinstance(request.power_kw, list) else "price_eur_per_mwh"
        raise RejectedError(f"{field} has {request.listed_slots} values for a window of {len(hours)} slots")
    if reason := refusal(request):
        raise RejectedError(reason)
    window = Window(free_from=free_from(grid, now), start=request.start, end=request.end, splits=grid.splits)
    power_kw, band = per_slot(request.power_kw, len(hours)), band_of(request, hours)
    if request.offer_only:  # What is offered in full must be there in full.
        band = band.with_limits(
            np.where(power_kw > 0, power_kw, band.lower_kw), np.where(power_kw < 0, power_kw, band.upper_kw)
        )
    return Admitted(request, now, window, slots, power_kw, band)


def accepting(request: Request, offer: Result | None, accepted_by: str | None) -> Request:
    """The request on the terms of the offer that it accepts. Raises `RejectedError` if it cannot."""
    name = f"offer {request.accepts!r}"
    if offer is None or offer.offered_kw is None or offer.request is None:
        raise RejectedError(f"there is no {name}" + (f": that request is {offer.status}" if offer else ""))
    if accepted_by:
        raise RejectedError(f"{name} is already accepted, by request {accepted_by!r}")
    terms = {field: getattr(offer.request, field) for field in _TERMS}
    for field, value in terms.items():
        if getattr(request, field) not in (value, Request.model_fields[field].default):
            raise RejectedError(f"{field} differs from that of {name}; leave it out")
    offered_kw = np.array(offer.offered_kw)
    power_kw = per_slot(request.power_kw, len(offered_kw))
    if len(power_kw) != len(offered_kw):
        raise RejectedError(f"power_kw has {len(power_kw)} values, but {name} has {len(offered_kw)}")
    for slot in np.flatnonzero(np.abs(power_kw - towards(power_kw, offered_kw)) > SLACK_KW):
        raise RejectedError(
            f"{power_kw[slot]:,.6g} kW is not part of the {offered_kw[slot]:,.6g} kW of {name} "
            f"in slot {slot + 1} of the window"
        )
    return request.model_copy(update=terms | {"method": request.method or offer.method})


def towards(power_kw: Floats, aim_kw: Floats) -> Floats:
    """The part of the power that lies between zero and the aim."""
    return np.clip(power_kw, np.minimum(aim_kw, 0), np.maximum(aim_kw, 0))


def band_of(request: Request, hours: Floats) -> Coupling:
    power_kw, prices = (per_slot(each, len(hours)) for each in (request.power_kw, request.price_eur_per_mwh))
    band = Coupling.band(hours, power_kw, request.tolerance, prices)
    return band.centred(power_kw) if request.aim == "centre" else band


def per_slot(values: float | list[float], slots: int) -> Floats:
    return np.array(values, dtype=np.float64) if isinstance(values, list) else np.full(slots, values)


def _check_window(start: datetime, end: datetime, grid: TimeGrid, now: datetime) -> None:
    def shown(time: datetime) -> str:
        return time.astimezone(start.tzinfo).isoformat()

    if end <= now:
        raise RejectedError(f"the window is in the past: it ends at {shown(end)}, and it is {shown(now)}")
    if start < grid.start or end > grid.end or start >= grid.end:
        raise RejectedError(
            f"the window from {shown(start)} to {shown(end)} is outside the plan, "
            f"which runs from {shown(grid.start)} to {shown(grid.end)}"
        )
    for field, time in (("start", start), ("end", end)):
        if not grid.is_edge(time):
            slot = grid.slot_at(time)
            raise RejectedError(
                f"{field} {shown(time)} is off the grid of {grid.slot_minutes}-minute slots: "
                f"the nearest boundaries are {shown(grid.edges[slot])} and {shown(grid.edges[slot + 1])}"
            )
    if start < free_from(grid, now) or end <= start:
        raise RejectedError(
            f"the window starts in the past or in the running slot: it is {shown(now)}, "
            f"so nothing before {shown(free_from(grid, now))} can change"
        )
