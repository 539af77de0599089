"""What the agents say, passed on to the part that it concerns."""

from collections.abc import Awaitable

from tertia_coordinator.agents.joining import Joining
from tertia_coordinator.agents.membership import Membership
from tertia_coordinator.agents.recovery import Recovery
from tertia_coordinator.agents.rollover import Rollover
from tertia_coordinator.delivery.supervisor import DeliverySupervisor
from tertia_coordinator.dispatch.two_phase_commit import TwoPhaseCommit
from tertia_coordinator.settlement.settler import Settler
from tertia_coordinator.state.views import Counters
from tertia_shared.protocol import messages, subjects
from tertia_shared.transport.bus import Message

_REPLIES = frozenset({"answer", "flexibility", "prepared", "unable"})


class Inbox:
    """Decodes each message from an agent and routes it. What cannot be used is counted and dropped."""

    def __init__(
        self,
        membership: Membership,
        joining: Joining,
        recovery: Recovery,
        rollover: Rollover,
        two_phase: TwoPhaseCommit,
        delivery: DeliverySupervisor,
        settler: Settler,
        counters: Counters,
    ) -> None:
        self._membership, self._joining, self._recovery = membership, joining, recovery
        self._rollover, self._two_phase, self._counters = rollover, two_phase, counters
        self._delivery, self._settler = delivery, settler

    def hear(self, message: Message) -> Awaitable[None] | None:
        _, _, token, kind = message.subject.split(".")
        agent = subjects.unescape(token)
        try:
            said = messages.decode(kind, message.data)
        except ValueError:
            self._counters.bad_messages += 1
            if kind in _REPLIES:
                self._two_phase.give_up(agent, "its answer was malformed, or not finite")
            return None
        if isinstance(said, messages.Reply):
            self._membership.alive(agent)
            self._two_phase.receive(agent, said, len(message.data))
        elif isinstance(said, messages.Reading):
            self._counters.bad_messages += not self._delivery.on_reading(agent, said)
        elif isinstance(said, messages.Committed):
            self._recovery.on_committed(agent, said)
        elif isinstance(said, messages.Stalled):
            self._rollover.on_stalled(agent)
        elif isinstance(said, messages.Here) and _is_name(agent, token):
            return self._on_report(agent, said)
        elif isinstance(said, messages.StatementQuery) and _is_name(agent, token):
            return self._settler.answer(agent, said)
        else:
            self._counters.bad_messages += 1
        return None

    async def _on_report(self, agent: str, report: messages.Here) -> None:
        if isinstance(report, messages.Hello):
            self._rollover.on_hello(agent, report)
        if not isinstance(report, messages.Hello) or await self._joining.take_hello(agent, report):
            await self._recovery.on_report(agent, report)
            await self._delivery.on_report(agent, report)


def _is_name(agent: str, token: str) -> bool:
    return (
        subjects.escape(agent) == token
        and len(agent) <= 80
        and agent.isprintable()
        and agent == agent.strip()
    )
