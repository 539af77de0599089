"""How each role proves who it is. With nothing to show, it tries a broker that asks for nothing."""

import asyncio
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import TypeVar

from tertia_shared.core.errors import InputError
from tertia_shared.core.settings import Settings
from tertia_shared.protocol import subjects
from tertia_shared.protocol.subjects import Role
from tertia_shared.transport.auth.enrolment import enrol
from tertia_shared.transport.auth.keys import Credentials, Key, write_secret
from tertia_shared.transport.auth.permissions import inbox
from tertia_shared.transport.connect import AccessRefusedError, Dialer, Endpoint, UnknownUserError
from tertia_shared.transport.nats_patches import WireClient

T = TypeVar("T")

_AGENT_PING_SECONDS = 20
_agents_hosted = count()


def access_file(role: Role) -> str:
    """The name of what a role needs in its `TERTIA_CREDENTIALS_DIR`."""
    return "join.token" if role is Role.AGENT else f"{role}.creds"


def _read(path: Path, parse: Callable[[str], T]) -> T:
    try:
        return parse(path.read_text(encoding="utf-8-sig", errors="replace"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _parse_seed(text: str) -> Key:
    try:
        return Key(text.strip())
    except ValueError:
        raise ValueError("is damaged: it should hold the seed of a NATS key") from None


class AgentDialer(Dialer):
    """Makes the agent's key once, and enrols it whenever the broker does not know it."""

    def __init__(self, settings: Settings, agent_id: str) -> None:
        # In a process with thousands of agents the later ones ping more rarely, or pings would fill it.
        ping_seconds = max(_AGENT_PING_SECONDS, next(_agents_hosted) // 20)
        super().__init__(Endpoint.of(settings), f"agent {agent_id}", ping_seconds=ping_seconds)
        self._settings = settings
        self._id = agent_id
        stem = settings.state_dir / "keys" / subjects.file_name(agent_id)
        self._seed_file, self._jwt_file = stem.with_suffix(".seed"), stem.with_suffix(".jwt")
        if self._seed_file.exists() and self._jwt_file.exists() and (jwt := _read(self._jwt_file, str.strip)):
            self.credentials = Credentials(jwt, _read(self._seed_file, _parse_seed))

    async def dial(
        self,
        on_close: Callable[[], None] = lambda: None,
        on_error: Callable[[Exception], None] = lambda _: None,
    ) -> WireClient:
        if self.credentials or self._join_token() is None:
            try:
                return await super().dial(on_close, on_error)
            except UnknownUserError:
                pass
        await self._enrol()
        return await super().dial(on_close, on_error)

    def _join_token(self) -> str | None:
        if self._settings.join_token:
            return self._settings.join_token.get_secret_value()
        folder = self._settings.credentials_dir
        if folder and (path := folder / access_file(Role.AGENT)).exists():
            return _read(path, str.strip)
        return None

    async def _enrol(self) -> None:
        # A key that is enrolled needs no token to have its JWT renewed.
        if (token := self._join_token()) is None and not self.credentials:
            raise AccessRefusedError(
                f"the broker at {self.endpoint} does not know agent {self._id!r};"
                " to enrol it, set TERTIA_JOIN_TOKEN"
            )
        if self._seed_file.exists():
            key = _read(self._seed_file, _parse_seed)
        else:
            # On disk first: an id that is enrolled with a lost key stays locked until an operator frees it.
            key = Key.new()
            await asyncio.to_thread(write_secret, self._seed_file, key.seed)
        jwt = await enrol(self.endpoint, token or "", self._id, key)
        self._jwt_file.write_text(jwt)  # No secret, and enrolling again replaces one that is lost.
        self.credentials = Credentials(jwt, key)


def dialer_for(settings: Settings, role: Role, agent_id: str | None = None) -> Dialer:
    if role is Role.AGENT:
        if agent_id is None:
            raise ValueError("an agent connects under its id")
        return AgentDialer(settings, agent_id)
    credentials = None
    if folder := settings.credentials_dir:
        path, stand_in = folder / access_file(role), folder / access_file(Role.COORDINATOR)
        if role is Role.OBSERVER and not path.exists() and stand_in.exists():
            path = stand_in
        credentials = _read(path, Credentials.from_file)
    return Dialer(Endpoint.of(settings), f"the {role}", credentials, inbox(role))
