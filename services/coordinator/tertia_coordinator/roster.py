"""Who is there: roll calls, and bringing each agent's plan and the ledger back into step."""

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from tertia_coordinator.ledger import NOISE_KW, Ledger, Member
from tertia_coordinator.link import Link
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.views import AgentState, AgentView, Counters
from tertia_shared import messages
from tertia_shared.grid import TimeGrid

log = logging.getLogger(__name__)

AWAY_CALLS = 2
"""An agent that misses this many roll calls is left out of new negotiations."""
LEASE_CALLS = 5
"""One that hears nothing for this many falls back."""
LOST_CALLS = 6
"""One that misses this many is lost. It is more than the lease, so the agent stops before others start."""
_REPLIES_PER_SECOND = 500


@dataclass
class _Presence:
    unanswered: int = 0
    heard: float | None = None
    in_step: bool = False
    """Whether it has shown, since it last failed, that it runs the plan in the ledger."""


class Roster:
    def __init__(
        self,
        ledger: Ledger,
        link: Link,
        settings: CoordinatorSettings,
        counters: Counters,
        on_change: Callable[[], None],
    ) -> None:
        self._ledger, self._link, self._settings = ledger, link, settings
        self._counters, self._on_change = counters, on_change
        for member in [each for each in ledger.members.values() if each.gone and not each.released_from]:
            ledger.forget(member.id)
        self._presence = {agent: _Presence() for agent in ledger.members}
        self._declined: dict[str, tuple[str, float]] = {}
        self.awaited = {agent for agent, member in ledger.members.items() if not member.lost}
        """Agents that have yet to confirm the last decision, or be found lost."""
        self.undecided: int | None = None
        """The negotiation that is under way."""
        self.last_joined = 0.0

    @property
    def heartbeat_seconds(self) -> float:
        return max(self._settings.heartbeat_seconds, len(self._presence) / _REPLIES_PER_SECOND)

    def present(self) -> list[Member]:
        members = self._ledger.members
        return [members[agent] for agent in sorted(members) if self._state(agent) == "present"]

    def unheard(self) -> int:
        """How many agents that the store knows of have neither answered nor been found lost."""
        return sum(self._presence[agent].heard is None for agent in self.awaited)

    def views(self) -> list[AgentView]:
        now = time.monotonic()
        views = [
            AgentView(
                id=agent,
                state=self._state(agent),
                revision=self._ledger.members[agent].revision,
                silent_seconds=None if presence.heard is None else round(now - presence.heard, 1),
            )
            for agent, presence in self._presence.items()
            if agent not in self._declined
        ]
        views += [
            AgentView(id=agent, state="declined", reason=reason, silent_seconds=round(now - heard, 1))
            for agent, (reason, heard) in self._declined.items()
        ]
        return sorted(views, key=lambda view: view.id)

    def _state(self, agent: str) -> AgentState:
        if self._ledger.members[agent].lost:
            return "lost"
        presence = self._presence[agent]
        return "present" if presence.in_step and presence.unanswered <= AWAY_CALLS else "away"

    async def call_roll(self) -> None:
        """Silence is counted in calls that the broker carried, so that an outage of ours loses nobody."""
        lease = LEASE_CALLS * self.heartbeat_seconds
        for agent, presence in list(self._presence.items()) if self._link.has_echoed else []:
            presence.unanswered += 1
            member = self._ledger.members.get(agent)
            if member and presence.unanswered > LOST_CALLS and not member.lost:
                self._lose(member)
            if member and presence.unanswered <= LOST_CALLS + 2 * LEASE_CALLS:
                await self._release(member)  # It may hear us although we do not hear it.
        recent = time.monotonic() - lease
        self._declined = {agent: entry for agent, entry in self._declined.items() if entry[1] > recent}
        await self._link.call_roll(
            messages.RollCall(epoch=self._link.epoch, now=self._ledger.now, lease_seconds=lease)
        )

    def _lose(self, member: Member) -> None:
        log.warning("agent %s is lost", member.id)
        self._ledger.lose(member)
        self._presence[member.id].in_step = False
        self.awaited.discard(member.id)
        self._counters.agents_lost += 1
        self._on_change()

    def doubt(self, agent: str) -> None:
        """Count on this agent only once it answers a roll call."""
        self._presence[agent].in_step = False

    def await_commit(self, agents: Iterable[str]) -> None:
        self.awaited.update(agents)

    def alive(self, agent: str) -> None:
        if (presence := self._presence.get(agent)) and agent not in self.awaited:
            presence.unanswered, presence.heard = 0, time.monotonic()

    def on_committed(self, agent: str, message: messages.Committed) -> None:
        member = self._ledger.members.get(agent)
        if member and member.revision == message.revision and not member.released_from:
            self._confirm(member)

    async def on_report(self, agent: str, report: messages.Here) -> None:
        """Whatever an agent missed, the answer to its next `here` or `hello` makes up for."""
        hello = report if isinstance(report, messages.Hello) else None
        if hello and not await self._take_hello(agent, hello):
            return
        epoch = self._link.epoch
        member = self._ledger.members.get(agent)
        if member is None:
            await self._link.tell(agent, messages.Introduce(epoch=epoch, revision=0))
            return
        decided = (report.prepared, report.revision + 1) == (member.committed, member.revision)
        if report.prepared not in (None, self.undecided) and not decided:
            await self._link.tell(agent, messages.Abort(epoch=epoch, request="", negotiation=report.prepared))
        if report.revision != member.revision and not decided:
            await self._link.tell(agent, messages.Introduce(epoch=epoch, revision=member.revision))
        else:
            await self._catch_up(member, hello, decided)

    async def _catch_up(self, member: Member, hello: messages.Hello | None, decided: bool) -> None:
        epoch, (_, now) = self._link.epoch, self._ledger.clock
        if hello and hello.fallback_from and hello.fallback_from <= now:
            # It has already stopped delivering, and cannot take up its plan in the middle.
            self.doubt(member.id)
            await self._link.tell(member.id, self._release_order(member, hello.fallback_from))
        elif member.released_from:
            await self._release(member)
        elif decided:
            commit = messages.Commit(epoch=epoch, request=member.request, negotiation=member.committed)
            await self._link.tell(member.id, commit)
            if hello:  # It has yet to be welcomed, which needs the plan that it will then have.
                await self._link.tell(member.id, messages.Introduce(epoch=epoch, revision=member.revision))
        else:
            if hello:
                lease = LEASE_CALLS * self.heartbeat_seconds
                welcome = messages.Welcome(
                    epoch=epoch, revision=member.revision, now=now, lease_seconds=lease
                )
                await self._link.tell(member.id, welcome)
            self._confirm(member)

    def _confirm(self, member: Member) -> None:
        presence = self._presence[member.id]
        changed = member.id in self.awaited or self._state(member.id) != "present"
        presence.unanswered, presence.heard, presence.in_step = 0, time.monotonic(), True
        self.awaited.discard(member.id)
        if member.lost:
            log.info("agent %s is back", member.id)
            self._ledger.recover(member)
        if changed and not self.awaited:
            self._on_change()

    async def _release(self, member: Member) -> None:
        if member.released_from:
            await self._link.tell(member.id, self._release_order(member, member.released_from))

    def _release_order(self, member: Member, start: datetime) -> messages.Release:
        return messages.Release(
            epoch=self._link.epoch,
            revision=member.revision,
            committed=member.committed,
            start=start,
            now=self._ledger.clock[1],
        )

    async def _take_hello(self, agent: str, hello: messages.Hello) -> bool:
        ledger = self._ledger
        if reason := self._objection(hello):
            self._declined[agent] = reason, time.monotonic()
            await self._link.tell(agent, messages.Decline(epoch=self._link.epoch, reason=reason))
            return False
        self._declined.pop(agent, None)
        if not self._fits(hello.grid):
            ledger.start_over(hello.grid)
            self._presence.clear()
        grid, _ = ledger.clock
        slots = slice(None) if hello.grid == grid else grid.parents(hello.grid)
        baseline_kw, plan_kw = np.array(hello.baseline_kw)[slots], np.array(hello.plan_kw)[slots]
        member = ledger.members.get(agent)
        if member is None:
            ledger.join(Member(agent, baseline_kw, plan_kw, hello.revision))
            self._presence[agent], self.last_joined = _Presence(), time.monotonic()
        elif hello.revision > member.revision or (
            # The site's file was edited while its agent was down.
            hello.revision == member.revision
            and not member.released_from
            and np.abs(baseline_kw - member.baseline_kw).max() > NOISE_KW
        ):
            ledger.adopt(member, hello.revision, baseline_kw, plan_kw)
            self._on_change()
        return True

    def _fits(self, grid: TimeGrid) -> bool:
        ours = self._ledger.grid
        return grid == ours or bool(
            ours and grid.whole() == ours.whole() and {*grid.splits} <= {*ours.splits}
        )

    def _objection(self, hello: messages.Hello) -> str | None:
        if not len(hello.baseline_kw) == len(hello.plan_kw) == hello.grid.slots:
            return "its baseline or plan does not have one value per slot"
        if np.abs([hello.baseline_kw, hello.plan_kw]).max() > self._settings.max_site_kw:
            return f"its power exceeds TERTIA_MAX_SITE_KW, which is {self._settings.max_site_kw:g}"
        ours = self._ledger.grid
        if ours is None or self._fits(hello.grid):
            return None
        if self.undecided is None and all(member.lost for member in self._ledger.members.values()):
            return None
        return f"its time grid has {_described(hello.grid)}, but the pool's has {_described(ours)}"


def _described(grid: TimeGrid) -> str:
    return f"{grid.slots} slots of {grid.slot_minutes} minutes from {grid.start.isoformat()}"
