"""A request against the pool's clock and grid, and a delivery against the request. Nothing here has state."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any
from uuid import uuid4

import numpy as np

from tertia_coordinator.coupling import SLACK_KW, Coupling
from tertia_shared.activation import MAX_WINDOW_SLOTS, MethodName, Request, Result, Status
from tertia_shared.arrays import Floats
from tertia_shared.grid import TimeGrid
from tertia_shared.questions import POWER_DECIMALS, Window

_ROUNDING_KW = 1e-5
"""What each site's solver may add to the error of the sum."""
_BAND_ONLY_METHODS = ("tightening", "flexibility")
_TERMS = (
    "start",
    "end",
    "tolerance",
    "price_eur_per_mwh",
    "zone",
    "priority",
    "allow_rebound",
    "max_peak_kw",
)


class RejectedError(Exception):
    """The request cannot be served as stated. The text is the result's reason."""


@dataclass(frozen=True)
class Admitted:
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
    if request.allow_rebound and request.method in _BAND_ONLY_METHODS:
        raise RejectedError(f"method {request.method} knows no rebound; use pricing")
    window = Window(free_from=free_from(grid, now), start=request.start, end=request.end, splits=grid.splits)
    power_kw, band = _per_slot(request.power_kw, len(hours)), band_of(request, hours)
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
    power_kw = _per_slot(request.power_kw, len(offered_kw))
    if len(power_kw) != len(offered_kw):
        raise RejectedError(f"power_kw has {len(power_kw)} values, but {name} has {len(offered_kw)}")
    for slot in np.flatnonzero(np.abs(power_kw - _towards(power_kw, offered_kw)) > SLACK_KW):
        raise RejectedError(
            f"{power_kw[slot]:,.6g} kW is not part of the {offered_kw[slot]:,.6g} kW of {name} "
            f"in slot {slot + 1} of the window"
        )
    return request.model_copy(update=terms | {"method": request.method or offer.method})


def _towards(power_kw: Floats, aim_kw: Floats) -> Floats:
    """The part of the power that lies between zero and the aim."""
    return np.clip(power_kw, np.minimum(aim_kw, 0), np.maximum(aim_kw, 0))


def band_of(request: Request, hours: Floats) -> Coupling:
    power_kw, prices = (_per_slot(each, len(hours)) for each in (request.power_kw, request.price_eur_per_mwh))
    return Coupling.band(hours, power_kw, request.tolerance, prices)


def _per_slot(values: float | list[float], slots: int) -> Floats:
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


def rounded(power_kw: Floats) -> list[float]:
    values: list[float] = (np.round(power_kw, POWER_DECIMALS) + 0.0).tolist()  # Adding zero clears -0.0.
    return values


def missed_kw(band: Coupling, delivered_kw: Floats, sites: int) -> Floats:
    """How far each slot is outside the band, with the solvers' rounding taken as zero."""
    miss = band.miss_kw(delivered_kw)
    return np.where(np.abs(miss) > SLACK_KW + _ROUNDING_KW * sites, miss, 0.0)


def shortfall_kwh(band: Coupling, delivered_kw: Floats, sites: int) -> float:
    return float(np.abs(missed_kw(band, delivered_kw, sites)) @ band.hours)


def verdict(band: Coupling, delivered_kw: Floats, sites: int, cause: str | None) -> tuple[Status, str | None]:
    """The status and reason of a commitment."""
    miss = missed_kw(band, delivered_kw, sites)
    if not miss.any():
        return "fulfilled", None
    amount = (
        f"outside the band in {np.count_nonzero(miss)} of {band.slots} slots, "
        f"by up to {np.abs(miss).max():,.6g} kW"
    )
    return "partial", f"{cause}; {amount}" if cause else amount


def served(admitted: Admitted, delivered_kw: Floats, sites: int, cause: str | None, **fields: Any) -> Result:
    """The result of a request that the agents commit to, or offer to. `fields` has `seconds` at least."""
    status, reason = verdict(admitted.coupling, delivered_kw, sites, cause)
    if admitted.request.offer_only:
        offered_kw = _towards(delivered_kw, admitted.requested_kw) if reason else admitted.requested_kw
        fields["offered_kw"] = rounded(offered_kw)
        status, delivered_kw = "offered", np.zeros(len(delivered_kw))
        reason = reason and f"the pool offers less than was asked: {cause or reason}"
    return _result(admitted.request, status, reason, admitted.requested_kw, delivered_kw, fields)


def unserved(request: Request, grid: TimeGrid | None, status: Status, reason: str, **fields: Any) -> Result:
    """The result of a completed request that changed nothing. `fields` has `seconds` at least."""
    slots = request.listed_slots or 1
    if grid and request.start and request.end:
        slots = max(0, max(0, grid.slot_at(request.end)) - max(0, grid.slot_at(request.start)))
    return _result(request, status, reason, _per_slot(request.power_kw, slots), np.zeros(slots), fields)


def _result(
    request: Request,
    status: Status,
    reason: str | None,
    requested_kw: Floats,
    delivered_kw: Floats,
    fields: dict[str, Any],
) -> Result:
    assert request.id
    assert request.method
    # Defaults beside times at the ends of their range could fall outside it, or leave an empty window.
    try:
        Request.model_validate(dict(request) | {"start": _in_utc(request.start), "end": _in_utc(request.end)})
        Request.model_validate(dict(request))
    except ValueError:
        request = request.model_copy(update={"start": None, "end": None})
    return Result(
        id=request.id,
        method=request.method,
        status=status,
        reason=reason,
        start=request.start,
        end=request.end,
        requested_kw=rounded(requested_kw),
        delivered_kw=rounded(delivered_kw),
        request=request,
        **fields,
    )


def _in_utc(time: datetime | None) -> datetime | None:
    return time and time.astimezone(UTC)
