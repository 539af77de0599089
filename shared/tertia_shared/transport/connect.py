"""One attempt to reach the broker. Trying again is the business of `bus`."""

import asyncio
import logging
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Self

import nats.errors
from nats.aio.client import Client

from tertia_shared.core.errors import InputError
from tertia_shared.core.settings import Settings
from tertia_shared.transport.auth.keys import Credentials
from tertia_shared.transport.liveness import NodeWatch, responsive_node
from tertia_shared.transport.nats_patches import WireClient

_HANDSHAKE_SECONDS = 10


class BusError(Exception):
    """The broker cannot be reached, or cannot take a message."""


class AccessRefusedError(BusError, InputError):
    """We and the broker do not trust each other, and trying again will not help."""


class UnknownUserError(AccessRefusedError):
    """The broker wants credentials, or other ones."""


@dataclass(frozen=True)
class Endpoint:
    """Where a broker is, and how to be sure that it is ours."""

    urls: tuple[str, ...]
    ca_file: Path | None = None
    pinned: bool = False
    """`ca_file` is the broker's own certificate, which is then good under any host name."""

    @classmethod
    def of(cls, settings: Settings) -> Self:
        if not settings.nats_url:
            raise InputError("TERTIA_NATS_URL: not set; it names the broker, like nats://127.0.0.1:4222")
        return cls(tuple(settings.nats_url), settings.tls_ca_file)

    def __str__(self) -> str:
        """Without the password that a URL may hold."""
        return ", ".join(url.partition("://")[2].rpartition("@")[2] for url in self.urls)


def _is_news(record: logging.LogRecord) -> bool:
    """The way that nats-py turns TLS on makes asyncio warn, harmlessly, whenever a connection closes."""
    return "from eof_received() has no effect" not in str(record.msg)


@cache
def _tls(endpoint: Endpoint) -> ssl.SSLContext | None:
    if endpoint.ca_file is None and not any(url.startswith("tls:") for url in endpoint.urls):
        return None
    try:
        context = ssl.create_default_context(cafile=endpoint.ca_file)
    except OSError:
        raise InputError(f"{endpoint.ca_file}: not a readable certificate in PEM format") from None
    logging.getLogger("asyncio").addFilter(_is_news)
    if endpoint.pinned:
        context.check_hostname = False
        context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


async def hang_up(client: Client) -> None:
    with suppress(Exception):
        async with asyncio.timeout(2):
            await client.close()


def stop_if_cancelled() -> None:
    """For loops around nats-py, whose `wait_for` can swallow a cancellation on Python 3.11."""
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError


@dataclass
class Dialer:
    """Opens connections to the broker for one party, with its credentials."""

    endpoint: Endpoint
    name: str
    credentials: Credentials | None = None
    inbox: str = "_INBOX"
    ping_seconds: int = 5
    """Three of these in silence end a connection. `liveness` finds a silent node sooner."""
    anonymous: bool = False
    """Show no credentials even to a broker that asks for them."""

    async def dial(
        self,
        on_close: Callable[[], None] = lambda: None,
        on_error: Callable[[Exception], None] = lambda _: None,
    ) -> WireClient:
        is_made = False

        async def closed() -> None:
            if is_made:  # A failed attempt is not the end of the connection that follows it.
                on_close()

        async def failed(error: Exception) -> None:
            on_error(error)

        def no_proof(nonce: str) -> bytes:
            # A broker that challenges us would put us in its lobby, where nothing works but enrolling.
            raise nats.errors.AuthorizationError

        proof: dict[str, Any] = {}
        if credentials := self.credentials:
            proof = {"user_jwt_cb": credentials.jwt.encode, "signature_cb": credentials.key.sign_nonce}
        elif not self.anonymous and not any("@" in url for url in self.endpoint.urls):
            proof = {"signature_cb": no_proof}
        urls = self.endpoint.urls
        url = urls[0] if len(urls) == 1 else await responsive_node(urls, _HANDSHAKE_SECONDS)
        if url is None:
            raise self._explain(TimeoutError())
        client = WireClient()
        try:
            await client.connect(
                [url],
                name=self.name,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                connect_timeout=_HANDSHAKE_SECONDS,
                ping_interval=self.ping_seconds,
                inbox_prefix=self.inbox,
                tls=_tls(self.endpoint),
                closed_cb=closed,
                error_cb=failed,
                **proof,
            )
        except BaseException as error:
            await hang_up(client)
            if isinstance(error, nats.errors.Error | OSError):
                raise self._explain(error) from error
            raise
        is_made = True
        NodeWatch.add(client, url, urls)
        return client

    def _explain(self, error: Exception) -> BusError:
        broker = f"the broker at {self.endpoint}"
        if isinstance(error, ssl.SSLCertVerificationError):
            cause = f"{error.verify_message}; see TERTIA_NATS_URL and TERTIA_TLS_CA_FILE"
            return AccessRefusedError(f"{broker} has a certificate that we cannot trust: {cause}")
        if isinstance(error, nats.errors.SecureConnWantedError):
            return AccessRefusedError(f"{broker} offers no TLS, which the settings ask for")
        if (
            not isinstance(error, nats.errors.AuthorizationError)
            and "authorization violation" not in str(error).lower()
        ):
            return BusError(f"no answer from {broker}")
        if self.credentials:
            return UnknownUserError(f"{broker} does not accept the credentials of {self.name}")
        return UnknownUserError(f"{broker} asks {self.name} for credentials; set TERTIA_CREDENTIALS_DIR")
