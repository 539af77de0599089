"""An agent's `hello`: it joins the pool, brings a new plan, or is declined."""

import time
from collections.abc import Callable
from typing import NamedTuple

from tertia_coordinator.agents import grid_alignment
from tertia_coordinator.agents.channel import Channel
from tertia_coordinator.agents.membership import Membership, Negotiating
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.state.ledger import Ledger
from tertia_shared.protocol import messages


class Declined(NamedTuple):
    """Why an agent may not join, and when it last asked, on the monotonic clock."""

    reason: str
    heard: float


class Joining:
    """Enters the agents that fit the pool in the ledger, and remembers those that do not."""

    def __init__(
        self,
        ledger: Ledger,
        membership: Membership,
        negotiating: Negotiating,
        channel: Channel,
        settings: CoordinatorSettings,
        on_change: Callable[[], None],
    ) -> None:
        self._ledger, self._membership, self._negotiating = ledger, membership, negotiating
        self._channel, self._settings, self._on_change = channel, settings, on_change
        self.declined: dict[str, Declined] = {}

    async def take_hello(self, agent: str, hello: messages.Hello) -> bool:
        """Returns whether the agent fits the pool."""
        ledger, is_idle = self._ledger, self._negotiating.undecided is None
        if reason := grid_alignment.objection(ledger, hello, self._settings, is_idle):
            self.declined[agent] = Declined(reason, time.monotonic())
            await self._channel.tell(agent, messages.Decline(epoch=self._channel.epoch, reason=reason))
            return False
        self.declined.pop(agent, None)
        grid_alignment.make_room(ledger, hello.grid, self._settings)
        member = ledger.members.get(agent)
        if member is None:
            ledger.join(agent, hello)
            self._membership.add(agent)
        elif ledger.has_new_plan(member, hello):
            ledger.adopt(member, hello)
            self._negotiating.give_up(agent, "its plan changed")
            self._on_change()
        return True

    def forget_silent(self) -> None:
        """A declined agent is listed only while it keeps asking."""
        recent = time.monotonic() - self._membership.lease_seconds
        self.declined = {agent: each for agent, each in self.declined.items() if each.heard > recent}
