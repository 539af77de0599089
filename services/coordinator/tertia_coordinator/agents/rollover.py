"""Day after day: keep the agents' plans ahead of the clock, and the pool's grid in step with them."""

import asyncio
import logging
from datetime import UTC, datetime, timedelta

from tertia_coordinator.agents.channel import Channel
from tertia_coordinator.agents.membership import Membership
from tertia_coordinator.requests import admission
from tertia_coordinator.requests.activation_order import ActivationOrder
from tertia_coordinator.requests.admission import RejectedError
from tertia_coordinator.settings import CoordinatorSettings
from tertia_coordinator.state.ledger import Ledger, Member
from tertia_shared.core.time_grid import MAX_SLOTS
from tertia_shared.protocol.messages import PlanAhead
from tertia_shared.protocol.request import Request

log = logging.getLogger(__name__)

LONGEST_NOTICE = timedelta(hours=48)
"""A window may end this long after the clock."""
LONGEST_JUMP = timedelta(days=7)
"""A simulated clock may be moved this far past the plan's end at once."""
_TICK_SECONDS = 0.05
_RESEND_TICKS = 40
_PATIENCE = 6
"""In agent timeouts, since a day's plan is a larger problem than a round's."""


def _hour_after(time: datetime) -> datetime:
    return time.astimezone(UTC).replace(minute=0, second=0, microsecond=0) + timedelta(hours=1)


class Rollover:
    """Does nothing unless the settings roll the plan over."""

    def __init__(
        self, ledger: Ledger, membership: Membership, channel: Channel, settings: CoordinatorSettings
    ) -> None:
        self._ledger, self._membership, self._channel, self._settings = ledger, membership, channel, settings
        self._checked: object = None
        self._tried: dict[str, tuple[datetime, datetime]] = {}
        """For each agent that could not plan: until when it was asked to, and when to ask again."""
        self._waiting: dict[str, Member] = {}

    def read_clock(self) -> None:
        if self._settings.on_wall_clock and self._ledger.grid:
            self._ledger.now = datetime.now(UTC)

    async def keep_ahead(self) -> None:
        if self._settings.rolls_over and self._ledger.now:
            hour = _hour_after(self._ledger.now)
            if self._checked != (state := (hour, self._membership.arrivals)):
                self._checked = state
                await self._plan_until(hour + timedelta(hours=self._settings.plan_ahead_hours - 1))

    async def make_room(self, request: Request) -> None:
        """Have the agents plan as far as a completed request needs, unless it will be rejected anyway."""
        grid, now = self._ledger.clock
        assert request.issued_at
        assert request.end
        if not self._settings.rolls_over or request.issued_at > grid.end + LONGEST_JUMP:
            return
        now = max(now, request.issued_at)
        if request.end > now + LONGEST_NOTICE:
            raise RejectedError(
                f"the window ends more than {LONGEST_NOTICE / timedelta(hours=1):g} hours ahead"
            )
        start = max(grid.start, now - (now - grid.start) % grid.step)
        splits = tuple(each for each in grid.splits if each > start)
        ahead = grid.model_copy(update={"start": start, "whole_slots": MAX_SLOTS, "splits": splits})
        if request.bids:
            ActivationOrder(request, ahead, now)
        else:
            admission.admit(request, ahead, now)
        self._ledger.now = now
        await self.keep_ahead()
        await self._plan_until(request.end)

    def on_stalled(self, agent: str) -> None:
        if member := self._waiting.pop(agent, None):
            log.warning(
                "agent %s cannot plan beyond %s; its own log says why", agent, member.until.isoformat()
            )

    async def _plan_until(self, until: datetime) -> None:
        _, now = self._ledger.clock

        def is_due(member: Member) -> bool:
            asked, again = self._tried.get(member.id, (now, now))
            return member.until < until and (asked < until or again <= now)

        behind = [member for member in self._membership.present() if is_due(member)]
        self._waiting = {member.id: member for member in behind}
        order = PlanAhead(epoch=self._channel.epoch, now=now, wall=self._settings.on_wall_clock, until=until)
        quiet = 0
        while self._waiting and quiet * _TICK_SECONDS < _PATIENCE * self._settings.agent_timeout_seconds:
            if quiet % _RESEND_TICKS == 0 and (quiet or len(self._waiting) == len(behind)):
                for agent in list(self._waiting):
                    await self._channel.tell(agent, order)
            count = len(self._waiting)
            await asyncio.sleep(_TICK_SECONDS + count / 10_000)
            self._waiting = {
                agent: member
                for agent, member in self._waiting.items()
                if member.until < until and not member.lost
            }
            quiet = quiet + 1 if len(self._waiting) == count else 0
        self._waiting = {}
        for member in behind:
            self._tried.pop(member.id, None)
            if member.until < until and not member.lost:
                self._tried[member.id] = until, _hour_after(now)
