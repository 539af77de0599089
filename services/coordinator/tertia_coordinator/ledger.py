"""The coordinator's accounts: each agent's export, and its share of each commitment."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from tertia_coordinator import admission
from tertia_coordinator.coupling import Coupling
from tertia_shared.activation import Incident, Result
from tertia_shared.arrays import Floats
from tertia_shared.grid import TimeGrid

NOISE_KW = 1e-3
"""Less than this is the solvers' rounding."""
MAX_INCIDENTS = 2000
"""A result lists this many at most, so that it fits into a message."""


@dataclass
class Member:
    id: str
    baseline_kw: Floats
    plan_kw: Floats
    revision: int
    committed: int = 0
    """The last negotiation that it was committed to."""
    request: str = ""
    """The request that this served."""
    lost: bool = False
    released_from: datetime | None = None
    """Others cover its commitments from this time, and it has yet to confirm that it gave them up."""

    @property
    def gone(self) -> bool:
        """Lost, with no part in any delivery."""
        return self.lost and not (np.abs(self.plan_kw - self.baseline_kw) > NOISE_KW).any()


@dataclass
class Commitment:
    """A request that the pool has committed to."""

    result: Result
    shares_kw: dict[str, Floats]
    first_kw: Floats
    """What the first commit delivered."""
    cause: str | None = None
    """Why that was outside the band, if it was."""
    news: list[Incident] = field(default_factory=list)
    """What has happened since `result` was written."""
    unsettled: bool = False
    """Whether its shares or the pool have changed since it was last compared with its band."""

    def slots(self, grid: TimeGrid) -> slice:
        assert self.result.start
        assert self.result.end
        return grid.between(self.result.start, self.result.end)

    def band(self, grid: TimeGrid) -> Coupling:
        assert self.result.request
        return admission.band_of(self.result.request, grid.hours[self.slots(grid)])

    def promise(self, grid: TimeGrid) -> Coupling:
        """The band, widened to what a partial result promised."""
        band = self.band(grid)
        return band.with_limits(
            np.minimum(band.lower_kw, self.first_kw), np.maximum(band.upper_kw, self.first_kw)
        )

    @property
    def delivered_kw(self) -> Floats:
        return sum(self.shares_kw.values(), np.zeros(len(self.first_kw)))

    def add(self, agent: str, change_kw: Floats) -> None:
        share = self.shares_kw.get(agent, 0.0) + change_kw
        if share.any():
            self.shares_kw[agent] = share
        else:
            self.shares_kw.pop(agent, None)

    def misses(self, agent: str) -> bool:
        """Whether the agent was lost with a share of this, and has not returned."""
        kinds = [each.kind for each in (*self.result.incidents, *self.news) if each.agent == agent]
        return next((kind for kind in reversed(kinds) if kind != "left_out"), None) == "lost"

    def report(self, incident: Incident) -> None:
        self.news.append(incident)
        self.unsettled = True


class Ledger:
    """It notes what has changed, so that the store writes only that."""

    def __init__(self) -> None:
        self.grid: TimeGrid | None = None
        self.now: datetime | None = None
        self.members: dict[str, Member] = {}
        self.commitments: dict[str, Commitment] = {}
        """Those on the present grid, oldest first."""
        self.changed_members: set[str] = set()
        self.changed_commitments: set[str] = set()

    @property
    def clock(self) -> tuple[TimeGrid, datetime]:
        assert self.grid
        assert self.now
        return self.grid, self.now

    def start_over(self, grid: TimeGrid) -> None:
        """Begin a pool on this grid. Earlier results stay on record."""
        self.changed_members |= self.members.keys()
        self.changed_commitments |= self.commitments.keys()
        self.grid, self.now, self.members, self.commitments = grid, grid.start, {}, {}

    def join(self, member: Member) -> None:
        self.members[member.id] = member
        self.changed_members.add(member.id)
        self._try_again()

    def forget(self, agent: str) -> None:
        del self.members[agent]
        self.changed_members.add(agent)

    def commit(self, commitment: Commitment, negotiation: int, slots: slice, kw: dict[str, Floats]) -> None:
        """Book the profiles that agents have prepared for these slots, which end the commitment's window."""
        request = commitment.result.id
        padding = np.zeros(len(commitment.first_kw) - (slots.stop - slots.start))
        for agent, power_kw in kw.items():
            member = self.members[agent]
            member.plan_kw[slots] += power_kw
            member.revision += 1
            member.committed, member.request = negotiation, request
            commitment.add(agent, np.concatenate([padding, power_kw]))
        self.commitments[request] = commitment
        self.changed_members |= kw.keys()
        self.changed_commitments.add(request)

    def lose(self, member: Member) -> None:
        """Assume that the agent is back on its baseline from the next slot on."""
        grid, now = self.clock
        start = admission.free_from(grid, now)
        first = grid.slot_from(start)
        owing = bool((np.abs(member.plan_kw - member.baseline_kw)[first:] > NOISE_KW).any())
        for request, commitment in self.commitments.items():
            if (share := commitment.shares_kw.get(member.id)) is None:
                continue
            slots = commitment.slots(grid)
            rest = np.where(np.arange(slots.start, slots.stop) >= first, share, 0.0)
            if (largest := np.abs(rest).max()) > NOISE_KW:
                owing = True
                commitment.add(member.id, -rest)
                detail = f"it fell silent with a share of up to {largest:,.6g} kW still to deliver"
                since = grid.edges[max(first, slots.start)]
                commitment.report(Incident(kind="lost", agent=member.id, detail=detail, start=since))
                self.changed_commitments.add(request)
        if owing:
            member.plan_kw[first:] = member.baseline_kw[first:]
            member.released_from = start
        member.lost = True
        self.changed_members.add(member.id)

    def recover(self, member: Member) -> None:
        member.lost = False
        self.changed_members.add(member.id)
        self._try_again()

    def adopt(self, member: Member, revision: int, baseline_kw: Floats, plan_kw: Floats) -> None:
        """Take an agent's word for its plan. A surprise in a slot goes to the last commitment over it."""
        grid, _ = self.clock
        surprise = (plan_kw - baseline_kw) - (member.plan_kw - member.baseline_kw)
        surprise[np.abs(surprise) <= NOISE_KW] = 0.0
        for request, commitment in reversed(self.commitments.items()):
            slots = commitment.slots(grid)
            if surprise[slots].any():
                commitment.add(member.id, surprise[slots])
                largest = np.abs(surprise[slots]).max()
                detail = (
                    f"it is back, with a share that differs from the assumed one by up to {largest:,.6g} kW"
                )
                since = grid.edges[slots.start + int(np.flatnonzero(surprise[slots])[0])]
                surprise[slots] = 0.0
            elif commitment.misses(member.id):
                detail, since = "it is back, and has given up the rest of its share", None
            else:
                continue
            commitment.report(Incident(kind="returned", agent=member.id, detail=detail, start=since))
            self.changed_commitments.add(request)
        member.revision, member.baseline_kw, member.plan_kw = revision, baseline_kw, plan_kw
        member.released_from = None
        self.changed_members.add(member.id)

    def _try_again(self) -> None:
        """One more agent may cover what the others could not."""
        for request, commitment in self.commitments.items():
            result = commitment.result
            if result.status == "partial" and result.revision and not commitment.unsettled:
                commitment.unsettled = True
                self.changed_commitments.add(request)

    def totals_kw(self) -> tuple[Floats, Floats]:
        """The pool's baseline and plan."""
        totals = np.zeros((2, self.clock[0].slots))
        for member in self.members.values():
            if not member.gone:
                totals[0] += member.baseline_kw
                totals[1] += member.plan_kw
        return totals[0], totals[1]
