"""What the broker lets each party do. Whatever is not listed here, it refuses."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from tertia_shared.protocol import subjects
from tertia_shared.protocol.subjects import Role


@dataclass(frozen=True)
class Permissions:
    """The subjects that a user of the broker may use, and its limits."""

    publish: tuple[str, ...] = ()
    subscribe: tuple[str, ...] = ()
    payload_bytes: int = -1
    """The largest message. Here and below, -1 sets no limit of our own."""
    subscriptions: int = -1

    def as_claims(self) -> dict[str, Any]:
        def rule(allowed: tuple[str, ...]) -> dict[str, list[str]]:
            # To NATS an empty list of allowed subjects means that all are.
            return {"allow": list(allowed)} if allowed else {"deny": [">"]}

        limits = {"subs": self.subscriptions, "data": -1, "payload": self.payload_bytes}
        return {"type": "user", "pub": rule(self.publish), "sub": rule(self.subscribe), **limits}


Policy = Callable[[str], Permissions | None]
"""An agent's permissions from its id, or None if no such agent may join."""


def inbox(role: Role) -> str:
    """Where JetStream answers a role. Agents have no inbox, and no use of JetStream."""
    return f"_INBOX_{role}"


def pool_member(agent_id: str) -> Permissions:
    return Permissions(
        publish=(subjects.from_agent(agent_id),),
        subscribe=(subjects.to_agent(agent_id), subjects.to_pool()),
    )


def neighbours_only(graph: Mapping[str, Collection[str]]) -> Policy:
    """Each agent of the graph may send to those that it lists, and read what is sent to it."""

    def policy(agent_id: str) -> Permissions | None:
        if agent_id not in graph:
            return None
        return Permissions(
            publish=tuple(subjects.between_peers(agent_id, other) for other in sorted(graph[agent_id])),
            subscribe=(subjects.between_peers(None, agent_id),),
        )

    return policy


SERVICES = {
    Role.COORDINATOR: Permissions(
        publish=(subjects.to_pool(), subjects.to_agent(), subjects.to_tso(), "$JS.>", "$KV.>"),
        subscribe=(subjects.EVERYTHING, f"{inbox(Role.COORDINATOR)}.>"),
    ),
    Role.TSO: Permissions(
        publish=(
            subjects.from_tso(),
            "$JS.API.STREAM.INFO.*",
            "$JS.API.CONSUMER.INFO.*.*",
            f"$JS.API.CONSUMER.MSG.NEXT.{subjects.RESULT_STREAM}.*",
            # A server writes an acknowledgement's subject with or without a domain and an account.
            f"$JS.ACK.{subjects.RESULT_STREAM}.>",
            f"$JS.ACK.*.*.{subjects.RESULT_STREAM}.>",
        ),
        subscribe=(subjects.to_tso(), f"{inbox(Role.TSO)}.>"),
    ),
    Role.OBSERVER: Permissions(subscribe=(subjects.EVERYTHING,)),
}

APPLICANT = Permissions(
    publish=(subjects.JOIN,), subscribe=(subjects.join_answer(),), payload_bytes=2048, subscriptions=200
)
"""Whoever connects without credentials. It lands in the lobby, an account apart from Tertia's."""
REGISTRAR = Permissions(publish=(subjects.join_answer(),), subscribe=(subjects.JOIN,))
STREAM_MAKER = Permissions(publish=("$JS.API.>",), subscribe=("_INBOX.>",))
SYSTEM = Permissions(publish=("$SYS.REQ.CLAIMS.UPDATE",), subscribe=("_INBOX.>",))
