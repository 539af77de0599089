"""The agent's side of enrolment: it names its id and public key, and gets a JWT for that key.

The join token never travels. The application carries a code that only its holders can compute.
"""

import asyncio
import hmac
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import ClassVar, Literal

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from tertia_shared.core.schema import Name, Schema
from tertia_shared.protocol import subjects
from tertia_shared.transport.auth.keys import Key
from tertia_shared.transport.connect import (
    AccessRefusedError,
    BusError,
    Dialer,
    Endpoint,
    UnknownUserError,
    hang_up,
)

_ANSWER_SECONDS = 5.0
_AT_ONCE = 100


def proof(token: str, agent_id: str, public_key: str) -> str:
    return hmac.new(token.encode(), f"tertia-join 1 {public_key} {agent_id}".encode(), "sha256").hexdigest()


class Application(Schema):
    """An agent's request to enrol its public key, with proof that it holds the join token."""

    version: Literal[1] = 1
    id: Name
    public_key: str
    proof: str

    def is_made_with(self, token: str) -> bool:
        return hmac.compare_digest(self.proof.encode(), proof(token, self.id, self.public_key).encode())


class Decision(Schema):
    """Sealed for the applicant's key, since anybody in the lobby can listen."""

    id: str
    jwt: str = ""
    refusal: str = ""


class _Lobby:
    """A connection without credentials, shared by the agents of a process that enrol at the same time."""

    _open: ClassVar[dict[object, "_Lobby"]] = {}

    def __init__(self, endpoint: Endpoint) -> None:
        self._dialer = Dialer(endpoint, "an applicant", anonymous=True)
        self._client = Client()
        self._dialing = asyncio.Lock()
        self._seats = asyncio.Semaphore(_AT_ONCE)
        self._visitors = 0

    @classmethod
    @asynccontextmanager
    async def visit(cls, endpoint: Endpoint) -> AsyncIterator[Client]:
        address = asyncio.get_running_loop(), endpoint
        lobby = cls._open.get(address) or cls._open.setdefault(address, cls(endpoint))
        lobby._visitors += 1
        try:
            async with lobby._seats:
                async with lobby._dialing:
                    if not lobby._client.is_connected:
                        lobby._client = await lobby._dialer.dial()
                yield lobby._client
        finally:
            lobby._visitors -= 1
            if not lobby._visitors:
                del cls._open[address]
                await hang_up(lobby._client)


async def enrol(endpoint: Endpoint, token: str, agent_id: str, key: Key) -> str:
    """The agent's JWT. Asking again with the same id and key is harmless."""
    answers: asyncio.Queue[Decision] = asyncio.Queue()

    async def receive(message: Msg) -> None:
        decision = Decision.received(key.unseal(message.data))
        if decision.id == agent_id:
            answers.put_nowait(decision)

    application = Application(id=agent_id, public_key=key.public, proof=proof(token, agent_id, key.public))
    try:
        async with _Lobby.visit(endpoint) as client:
            subscription = await client.subscribe(subjects.join_answer(key.public), cb=receive)
            try:
                await client.publish(subjects.JOIN, application.model_dump_json().encode())
                decision = await asyncio.wait_for(answers.get(), _ANSWER_SECONDS)
            finally:
                with suppress(nats.errors.Error):
                    await subscription.unsubscribe()
    except TimeoutError:
        raise BusError(f"no registrar answers at {endpoint}; is `tertia broker` running?") from None
    except UnknownUserError:
        raise AccessRefusedError(f"the broker at {endpoint} has no lobby to enrol in") from None
    if not decision.jwt:
        raise AccessRefusedError(f"agent {agent_id!r} cannot enrol: {decision.refusal}")
    return decision.jwt
