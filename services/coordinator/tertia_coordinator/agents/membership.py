"""Who is there: roll calls, and bringing each agent's plan and the ledger back into step."""

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from tertia_coordinator.agents import grid_alignment
from tertia_coordinator.agents.bus_pool import BusPool
from tertia_coordinator.agents.channel import Channel
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.state.ledger import Ledger, Member
from tertia_coordinator.state.views import AgentState, AgentView, Counters
from tertia_shared.protocol import messages

log = logging.getLogger(__name__)

AWAY_CALLS = 2
"""An agent that misses this many roll calls is left out of new negotiations."""
LEASE_CALLS = 5
"""One that hears nothing for this many falls back."""
LOST_CALLS = 6
"""One that misses this many is lost. It is more than the lease, so the agent stops before others start."""
_REPLIES_PER_SECOND = 200


@dataclass
class _Presence:
    unanswered: int = 0
    heard: float | None = None
    in_step: bool = False
    """Whether it has shown, since it last failed, that it runs the plan in the ledger."""


class Membership:
    def __init__(
        self,
        ledger: Ledger,
        channel: Channel,
        settings: CoordinatorSettings,
        counters: Counters,
        on_change: Callable[[], None],
    ) -> None:
        self._ledger, self._channel, self._settings = ledger, channel, settings
        self._counters, self._on_change = counters, on_change
        for member in [each for each in ledger.members.values() if each.gone and not each.released_from]:
            ledger.forget(member.id)
        self._presence = {agent: _Presence() for agent in ledger.members}
        self._declined: dict[str, tuple[str, float]] = {}
        self.awaited = {agent for agent, member in ledger.members.items() if not member.lost}
        """Agents that have yet to confirm the last decision, or be found lost."""
        self.pool: BusPool | None = None
        """The negotiation that is under way."""
        self._closed = 0
        self._arrivals_seen = 0
        self.arrivals = 0
        """Rises whenever an agent becomes present."""
        self.last_joined = 0.0

    @property
    def heartbeat_seconds(self) -> float:
        return max(self._settings.heartbeat_seconds, len(self._presence) / _REPLIES_PER_SECOND)

    def present(self) -> list[Member]:
        members = self._ledger.members
        return [members[agent] for agent in sorted(members) if self._state(agent) == "present"]

    def count_present(self) -> int:
        # Far quicker than `present`, and the same, since an agent that is lost is never in step.
        return sum(each.in_step and each.unanswered <= AWAY_CALLS for each in self._presence.values())

    def count_known(self) -> int:
        return len(self._presence.keys() | self._declined.keys())

    def has_anyone(self) -> bool:
        return any(self._state(agent) == "present" for agent in self._presence)

    def unheard(self) -> int:
        """How many agents that the store knows of have neither answered nor been found lost."""
        return sum(self._presence[agent].heard is None for agent in self.awaited)

    def views(self) -> list[AgentView]:
        now = time.monotonic()
        views = [
            AgentView(
                id=agent,
                state=self._state(agent),
                zone=self._ledger.members[agent].zone,
                planned_until=self._ledger.members[agent].until,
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
        for agent, presence in list(self._presence.items()) if self._channel.has_echoed else []:
            presence.unanswered += 1
            member = self._ledger.members.get(agent)
            if member and presence.unanswered > LOST_CALLS and not member.lost:
                self._lose(member)
            if member and presence.unanswered <= LOST_CALLS + 2 * LEASE_CALLS:
                await self._release(member)  # It may hear us although we do not hear it.
        if self.arrivals > self._arrivals_seen and self.pool is None:
            self._arrivals_seen = self.arrivals
            self._ledger.retry()
        recent = time.monotonic() - lease
        self._declined = {agent: entry for agent, entry in self._declined.items() if entry[1] > recent}
        await self._channel.call_roll(
            messages.RollCall(**self.heading(), closed=self._closed, lease_seconds=lease)
        )

    def _lose(self, member: Member) -> None:
        log.warning("agent %s is lost", member.id)
        self._ledger.lose(member)
        if self.pool:
            self.pool.give_up(member.id, "it was lost")
        self._presence[member.id].in_step = False
        self.awaited.discard(member.id)
        self._counters.agents_lost += 1
        self._on_change()

    def close_negotiation(self, left_out: Iterable[str]) -> None:
        """Those who were left out of it count as present again once they answer a roll call."""
        if self.pool:
            self._closed, self.pool = self.pool.terms.negotiation, None
        for agent in left_out:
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
        epoch = self._channel.epoch
        member = self._ledger.members.get(agent)
        if member is None:
            await self._channel.tell(agent, messages.Introduce(epoch=epoch, revision=0))
            return
        decided = (report.prepared, report.revision + 1) == (member.committed, member.revision)
        undecided = self.pool.terms.negotiation if self.pool else None
        if report.prepared not in (None, undecided) and not decided:
            await self._channel.tell(
                agent, messages.Abort(epoch=epoch, request="", negotiation=report.prepared)
            )
        if report.revision != member.revision and not decided:
            await self._channel.tell(agent, messages.Introduce(epoch=epoch, revision=member.revision))
        else:
            await self._catch_up(member, hello, decided)

    async def _catch_up(self, member: Member, hello: messages.Hello | None, decided: bool) -> None:
        epoch, (_, now) = self._channel.epoch, self._ledger.clock
        if hello and hello.fallback_from and hello.fallback_from <= now:
            # It has already stopped delivering, and cannot take up its plan in the middle.
            self._presence[member.id].in_step = False
            if self.pool:  # Or a commit and the release would both make the next revision.
                self.pool.give_up(member.id, "it had fallen back")
            await self._channel.tell(member.id, self._release_order(member, hello.fallback_from))
        elif member.released_from:
            await self._release(member)
        elif decided:
            commit = messages.Commit(**self.heading(), request=member.request, negotiation=member.committed)
            await self._channel.tell(member.id, commit)
            if hello:  # It has yet to be welcomed, which needs the plan that it will then have.
                await self._channel.tell(member.id, messages.Introduce(epoch=epoch, revision=member.revision))
        else:
            if hello:
                lease = LEASE_CALLS * self.heartbeat_seconds
                welcome = messages.Welcome(**self.heading(), revision=member.revision, lease_seconds=lease)
                await self._channel.tell(member.id, welcome)
            self._confirm(member)

    def _confirm(self, member: Member) -> None:
        presence = self._presence[member.id]
        arrives = self._state(member.id) != "present"
        changed = arrives or member.id in self.awaited
        self.arrivals += arrives
        presence.unanswered, presence.heard, presence.in_step = 0, time.monotonic(), True
        self.awaited.discard(member.id)
        if member.lost:
            log.info("agent %s is back", member.id)
            self._ledger.recover(member)
        if changed and not self.awaited:
            self._on_change()

    async def _release(self, member: Member) -> None:
        if member.released_from:
            await self._channel.tell(member.id, self._release_order(member, member.released_from))

    def _release_order(self, member: Member, start: datetime) -> messages.Release:
        return messages.Release(
            **self.heading(), revision=member.revision, committed=member.committed, start=start
        )

    def heading(self) -> dict[str, Any]:
        """The fields of an order that tells the time."""
        return {"epoch": self._channel.epoch, "now": self._ledger.now, "wall": self._settings.on_wall_clock}

    async def _take_hello(self, agent: str, hello: messages.Hello) -> bool:
        ledger = self._ledger
        if reason := grid_alignment.objection(ledger, hello, self._settings, is_idle=self.pool is None):
            self._declined[agent] = reason, time.monotonic()
            await self._channel.tell(agent, messages.Decline(epoch=self._channel.epoch, reason=reason))
            return False
        self._declined.pop(agent, None)
        grid_alignment.make_room(ledger, hello.grid, self._settings)
        if not ledger.members:
            self._presence.clear()
        member = ledger.members.get(agent)
        if member is None:
            ledger.join(agent, hello)
            self._presence[agent], self.last_joined = _Presence(), time.monotonic()
        elif ledger.is_news(member, hello):
            ledger.adopt(member, hello)
            if self.pool:
                self.pool.give_up(agent, "its plan changed")
            self._on_change()
        return True
