"""Rebound: a request may let the export change before and after its window, under a cap on the peak."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta

import numpy as np

from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.requests.ramps import ramped_slots
from tertia_coordinator.requests.results import rounded
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.questions import ChangeLimits, Window
from tertia_shared.protocol.request import Rebound, Request, Result

REACH = timedelta(hours=24)
"""How far from the window rebound may go."""


def taken_by(others: Iterable[Result], request: Request, grid: TimeGrid) -> Bools:
    """The slots in which the request's sites may deliver or ramp for others: rebound must keep clear."""
    taken = np.zeros(grid.slots, dtype=bool)
    for other in others:
        if other.id == request.id or not (other.is_committed and other.request and other.start and other.end):
            continue
        if request.zone is None or other.request.zone in (None, request.zone):
            taken[ramped_slots(grid, other.start, other.end, other.request.ramp_minutes)] = True
    return taken


def widen(
    request: Request,
    grid: TimeGrid,
    window: Window,
    band: Coupling,
    plan_kw: Floats,
    taken: Bools | None = None,
    skipped: Bools | None = None,
) -> tuple[Window, Coupling]:
    """The window and coupling to negotiate. Rebound earns nothing, and stops at slots that are `taken`.

    It skips the slots that the request's ramps reach into, and `skipped`: there, every site keeps its export.

    `plan_kw` is the export of the sites concerned, in every slot of the grid. The cap is (2d) and (2e) of
    Olivella-Rosell 2020, on the net export, since that is all that the meters tell.
    """
    if not request.allow_rebound:
        return window, band
    inner = grid.between(window.start, window.end)
    outer = grid.between(max(window.free_from, window.start - REACH), window.end + REACH)
    blocks = np.array([], dtype=int) if taken is None else np.flatnonzero(taken)
    first = int((blocks[blocks < inner.start] + 1).max(initial=outer.start))
    stop = int(blocks[blocks >= inner.stop].min(initial=outer.stop))
    cap = request.max_peak_kw or np.inf
    if cap == "planned":
        aim_kw = plan_kw.copy()
        aim_kw[inner] += (band.lower_kw + band.upper_kw) / 2
        cap = np.abs(aim_kw[first:stop]).max()
    ramping = np.zeros(grid.slots, dtype=bool) if skipped is None else skipped.copy()
    ramping[ramped_slots(grid, window.start, window.end, request.ramp_minutes)] = True
    ramping[inner] = False
    lower_kw, upper_kw = (np.where(ramping, 0.0, limit - plan_kw) for limit in (-cap, cap))
    segments = band.slopes_eur_per_mwh.shape[1]
    knots = np.column_stack([lower_kw, *[np.clip(0.0, lower_kw, upper_kw)] * (segments - 1), upper_kw])
    slopes = np.zeros((grid.slots, segments))
    knots[inner], slopes[inner] = band.knots_kw, band.slopes_eur_per_mwh
    room_kw = np.where(ramping[first:stop], 0.0, np.inf)
    limits = None if room_kw.all() else ChangeLimits.of(-room_kw, room_kw)
    wide = window.model_copy(update={"start": grid.edges[first], "end": grid.edges[stop], "limits": limits})
    return wide, replace(
        band, hours=grid.hours[first:stop], knots_kw=knots[first:stop], slopes_eur_per_mwh=slopes[first:stop]
    )


def separate(grid: TimeGrid, window: Window, wide: Window, power_kw: Floats) -> tuple[Floats, Rebound | None]:
    """A profile over the wide window as the delivery, and the rebound around it."""
    if (wide.start, wide.end) == (window.start, window.end):
        return power_kw, None
    grid = window.on(grid)
    spread = np.zeros(grid.slots)
    outer, inner = grid.between(wide.start, wide.end), grid.between(window.start, window.end)
    spread[outer] = power_kw
    delivered_kw = spread[inner].copy()
    spread[inner] = 0.0
    return delivered_kw, Rebound(start=wide.start, end=wide.end, power_kw=rounded(spread[outer]))
