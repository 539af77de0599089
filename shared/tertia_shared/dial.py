"""One attempt to reach the broker."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

import nats.errors
from nats.aio.client import Client

from tertia_shared.errors import InputError
from tertia_shared.settings import Settings
from tertia_shared.subjects import Role


class BusError(Exception):
    """The broker cannot be reached, or cannot take a message."""


class AccessRefusedError(BusError, InputError):
    """The broker or the registrar does not accept who we say we are."""


async def hang_up(client: Client) -> None:
    with suppress(Exception):
        await asyncio.wait_for(client.close(), 2)


class Dialer:
    def __init__(self, settings: Settings, role: Role, agent_id: str | None) -> None:
        if not settings.nats_url:
            raise InputError("TERTIA_NATS_URL: not set; it names the broker, like nats://127.0.0.1:4222")
        self._settings = settings
        self.name = f"{role} {agent_id}" if agent_id else str(role)
        self.where = ", ".join(url.rpartition("@")[2] for url in settings.nats_url)
        self.ping_seconds = 20 if role is Role.AGENT else 5

    async def dial(self, on_close: Callable[[], None], on_error: Callable[[Exception], None]) -> Client:
        async def closed() -> None:
            on_close()

        async def failed(error: Exception) -> None:
            on_error(error)

        client = Client()
        try:
            await client.connect(
                self._settings.nats_url,
                name=self.name,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                connect_timeout=10,
                ping_interval=self.ping_seconds,
                closed_cb=closed,
                error_cb=failed,
            )
        except (nats.errors.Error, OSError) as error:
            raise BusError(f"no answer from the broker at {self.where}") from error
        return client
