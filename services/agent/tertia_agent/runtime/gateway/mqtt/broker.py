"""The site's MQTT broker, and the agent's topics on it."""

import asyncio
import math
import re
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from hashlib import sha256
from urllib.parse import unquote, urlsplit

import aiomqtt

from tertia_agent.settings import AgentSettings
from tertia_shared.core.errors import InputError

ANSWER_SECONDS = 15.0
_KEEPALIVE_SECONDS = 20
_DIALS_AT_ONCE = 4
"""Each takes a thread of the loop's executor, which the bus needs too."""
_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Topics:
    """Those of one site. Its id is one level, whatever it holds."""

    def __init__(self, prefix: str, site_id: str) -> None:
        level = re.sub(r"[/+#%]", lambda match: f"%{ord(match[0]):02X}", site_id)
        self.root = root = f"{prefix}/{level}"
        self.measurements, self.forecasts = f"{root}/measurements", f"{root}/forecasts"
        self.setpoints, self.state, self.status = f"{root}/setpoints", f"{root}/state", f"{root}/status"


class Broker:
    """Opens connections as the settings say. Raises `InputError`, which never quotes a password."""

    def __init__(self, settings: AgentSettings) -> None:
        assert settings.mqtt_url
        text = settings.mqtt_url.get_secret_value().strip()
        try:
            url = urlsplit(text if "://" in text else f"mqtt://{text}")
            self._host, self._port = url.hostname or "", url.port or _PORTS[url.scheme]
            self._host.encode("idna")
            is_plain = self._host and url.path in ("", "/") and not (url.query or url.fragment)
        except (ValueError, KeyError):
            is_plain = False
        if not is_plain or url.scheme not in _PORTS:
            raise InputError(
                "TERTIA_MQTT_URL: should be like mqtt://host:1883 or mqtts://host:8883; "
                "a password with special characters goes into TERTIA_MQTT_PASSWORD"
            )
        self._user = settings.mqtt_user or unquote(url.username or "") or None
        given = settings.mqtt_password
        self._password = given.get_secret_value() if given else unquote(url.password or "") or None
        if self._password and not self._user:
            raise InputError("TERTIA_MQTT_USER: is not set, and a password needs a user")
        if settings.mqtt_ca_file and url.scheme != "mqtts":
            raise InputError("TERTIA_MQTT_CA_FILE: is set, but only mqtts:// in TERTIA_MQTT_URL uses TLS")
        self._tls = _tls_context(settings) if url.scheme == "mqtts" else None
        self._dials = asyncio.Semaphore(_DIALS_AT_ONCE)

    def __str__(self) -> str:
        return f"{self._host}:{self._port}"

    @asynccontextmanager
    async def connect(self, name: str, will: aiomqtt.Will) -> AsyncIterator[aiomqtt.Client]:
        """A connection ends any earlier one of this `name`, whose will could otherwise come too late."""
        client = aiomqtt.Client(
            self._host,
            self._port,
            username=self._user,
            password=self._password,
            tls_context=self._tls,
            identifier=f"tertia{digest(name)}",
            will=will,
            keepalive=_KEEPALIVE_SECONDS,
            timeout=math.inf,  # Its own timeouts use `wait_for`, which can swallow a cancellation.
        )
        stack = AsyncExitStack()
        async with self._dials, asyncio.timeout(ANSWER_SECONDS):
            await stack.enter_async_context(client)
        try:
            yield client
        finally:
            async with asyncio.timeout(1):
                await stack.aclose()


async def publish(client: aiomqtt.Client, topic: str, payload: str, retain: bool = False) -> None:
    """Returns once the broker has it. Raises `MqttError` or `TimeoutError`."""
    async with asyncio.timeout(ANSWER_SECONDS):
        await client.publish(topic, payload, qos=1, retain=retain)


def digest(text: str) -> str:
    return sha256(text.encode()).hexdigest()[:16]


def _tls_context(settings: AgentSettings) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=settings.mqtt_ca_file)
    except OSError:
        raise InputError(
            f"TERTIA_MQTT_CA_FILE: {settings.mqtt_ca_file} cannot be read as a certificate in PEM format"
        ) from None
