"""Which sites a request may move: its zone, less what requests of higher priority have claimed."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import replace

import numpy as np

from tertia_coordinator.dispatch.two_phase_commit import Job
from tertia_coordinator.optimisation.coupling import Coupling
from tertia_coordinator.requests import rebound, terms
from tertia_coordinator.requests.admission import Admitted, RejectedError
from tertia_coordinator.requests.ramps import ramped_slots
from tertia_coordinator.state.commitment import Commitment
from tertia_coordinator.state.ledger import NOISE_KW, Ledger, Member
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.questions import Window
from tertia_shared.protocol.request import Incident, Request


def eligible(ledger: Ledger, request: Request, window: Window, requested_kw: Floats) -> frozenset[str]:
    """Raises `RejectedError` if the request has no site to move."""
    members = _in_zone(ledger, request)
    planned = [each for each in members if each.until >= window.end]
    if members and not planned:
        raise RejectedError(f"no site has a plan that reaches {window.end.isoformat()}")
    planned = [each for each in planned if not each.is_unreliable]
    grid, _ = ledger.grid_and_now
    return frozenset(each.id for each in _unopposed(ledger, request, planned, grid, window, requested_kw))


def check_ahead(ledger: Ledger, admitted: Admitted, grid: TimeGrid) -> None:
    """Raises `RejectedError` if the request would have no site to move even if all had planned this grid."""
    request = admitted.request
    _unopposed(ledger, request, _in_zone(ledger, request), grid, admitted.window, admitted.requested_kw)


def _in_zone(ledger: Ledger, request: Request) -> list[Member]:
    members = [each for each in ledger.members.values() if request.zone in (None, each.zone)]
    if request.zone and not members:
        raise RejectedError(f"no site is in zone {request.zone!r}")
    return members


def _unopposed(
    ledger: Ledger,
    request: Request,
    members: list[Member],
    grid: TimeGrid,
    window: Window,
    requested_kw: Floats,
) -> list[Member]:
    """Those that no request of higher priority asks the other way. `grid` may reach beyond the ledger's."""
    ours, finer = ledger.grid_and_now[0], window.on(grid)
    slots = finer.parents(ours)[finer.between(window.start, window.end)]
    known = (slots >= 0) & (slots < ours.slots)
    for other in ledger.commitments.values():
        if other.request.priority > request.priority and members:
            if (other.on_grid(ours, other.requested_kw)[slots[known]] * requested_kw[known] < 0).any():
                members = [each for each in members if other.request.zone not in (None, each.zone)]
            if not members:
                raise RejectedError(
                    f"it would work against request {other.id!r}, which has a higher priority"
                )
    return members


def job_for(
    ledger: Ledger,
    request: Request,
    method: str,
    agents: frozenset[str],
    window: Window,
    band: Coupling,
    requested_kw: Floats,
    shares_kw: Mapping[str, Floats],
) -> Job:
    """The job that meets the band on top of the shares that agents already have of the request.

    Rebound keeps clear of other commitments on these sites, of bids, and of slots that they have not planned.
    """
    assert request.id
    ours, _ = ledger.grid_and_now
    grid, band = window.on(ours), less(band, sum(shares_kw.values(), np.zeros(band.slots)))
    wide, coupling = window, band
    if request.allow_rebound and agents:
        taken = rebound.taken_by((each.result for each in ledger.commitments.values()), request, grid)
        bid = np.zeros(grid.slots, dtype=bool)
        if ledger.bids_until:  # The rebound waits until after the bids, whatever else lies among them.
            bid[ramped_slots(grid, window.end, ledger.bids_until.last, request.ramp_minutes)] = True
            bid[: grid.slot_from(window.end)] = False
            taken &= ~bid
            taken[: grid.slot_from(min(window.start, ledger.bids_until.last))] = True
        taken[grid.slot_from(min(ledger.members[agent].until for agent in agents)) :] = True
        plan_kw = ledger.totals_kw(request.zone)[1][grid.parents(ours)]
        wide, coupling = rebound.widen(request, grid, window, band, plan_kw, taken, bid)
    lead = grid.slot_from(window.start) - grid.slot_from(wide.start)
    windows = {}
    if request.one_way:
        around = lead, coupling.slots - lead - band.slots
        direction = np.pad(requested_kw, around)
        windows = {
            agent: terms.one_way(wide, direction, np.pad(kw, around)) for agent, kw in shares_kw.items()
        }
        wide = terms.one_way(wide, direction)
    others = (each for each in ledger.members.values() if each.id not in agents and not each.lost)
    private = request.zone is not None or any(others)
    delivery = slice(lead, lead + band.slots)
    return Job(request.id, method, wide, coupling, agents, private, delivery, windows=windows)


def _outranked(
    ledger: Ledger, request: Request, agents: Container[str], slots: slice
) -> Iterator[tuple[Commitment, dict[str, Floats]]]:
    """Each commitment of lower priority, with these agents' shares of it in these slots."""
    grid, _ = ledger.grid_and_now
    for other in ledger.commitments.values():
        if other.request.priority < request.priority:
            shares = {agent: other.on_grid(grid, kw)[slots] for agent, kw in other.shares_of(agents).items()}
            if any(np.abs(share).max() > NOISE_KW for share in shares.values()):
                yield other, shares


def inheritance_kw(
    ledger: Ledger, request: Request, agents: Container[str], slots: slice
) -> dict[str, Floats]:
    """What each agent delivers to requests of lower priority. This request is served as if it came first."""
    inherited: dict[str, Floats] = {}
    for _, shares in _outranked(ledger, request, agents, slots):
        for agent, share in shares.items():
            inherited[agent] = inherited.get(agent, 0.0) + share
    return inherited


def inherit(ledger: Ledger, heir: Commitment, agents: Container[str]) -> None:
    """Book those shares to the new commitment. The old ones then lack them, and are dispatched again."""
    grid, _ = ledger.grid_and_now
    slots = heir.slots(grid)
    for other, shares in _outranked(ledger, heir.request, agents, slots):
        for agent, share in shares.items():
            heir.add(agent, share)
            other.add(agent, -heir.on_grid(grid, share)[other.slots(grid)])
        detail = f"request {heir.id!r} has a higher priority, and took the shares of {len(shares)} agents"
        start = grid.edges[max(slots.start, other.slots(grid).start)]
        ledger.report(other, Incident(kind="displaced", detail=detail, start=start))


def less(band: Coupling, power_kw: Floats) -> Coupling:
    """What the band still asks for when this much is already delivered."""
    return replace(band, knots_kw=band.knots_kw - power_kw[:, None])
