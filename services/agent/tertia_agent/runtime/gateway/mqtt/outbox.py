"""What goes to the site: its live setpoints, its state, and the commands of mapped devices."""

import asyncio
import json
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from aiomqtt import Client, MqttError

from tertia_agent.runtime.gateway.mqtt.broker import Topics, publish
from tertia_agent.runtime.gateway.mqtt.inbox import Inbox
from tertia_agent.runtime.gateway.mqtt.payloads import command_payload
from tertia_agent.runtime.gateway.site_gateway import SiteGateway
from tertia_agent.site.mqtt_mapping import MqttMapping

log = logging.getLogger(__name__)

_SETTLE_SECONDS = 0.25
"""A new minute, its reading and its target come together, and a real device should get one command."""
_FAREWELL_SECONDS = 2.0


class Outbox:
    """Publishes for as long as one set of connections lasts: the site's, and one for each command."""

    def __init__(
        self,
        gateway: SiteGateway,
        topics: Topics,
        mapping: MqttMapping,
        inbox: Inbox,
        clients: Sequence[Client],
    ) -> None:
        self._gateway, self._topics, self._mapping, self._inbox = gateway, topics, mapping, inbox
        self._client, *self._commanders = clients
        self._sent: dict[int | str, str] = {}
        """The last payload of each of our topics, and of each command by its index."""
        self._handed_back: str | None = None

    async def run(self) -> None:
        """Until cancelled. Raises `MqttError` or `TimeoutError`."""
        gateway, repeat_at = self._gateway, 0.0
        while True:
            version = gateway.version
            state = await self._state()
            if again := time.monotonic() >= repeat_at:
                repeat_at = time.monotonic() + self._mapping.repeat_seconds
            await self._send(state, again)
            with suppress(TimeoutError):
                async with asyncio.timeout(repeat_at - time.monotonic()):
                    await gateway.changed(version)
            await asyncio.sleep(_SETTLE_SECONDS if gateway.is_on_wall_clock else 0)

    async def say_farewell(self) -> None:
        """Hands the devices back over whichever connections still work. A clean end sends no will."""
        last_words = [
            publish(client, command.topic, command_payload(command, None))
            for command, client in zip(self._mapping.commands, self._commanders, strict=True)
        ] + [
            publish(self._client, self._topics.setpoints, json.dumps(self._no_setpoints()), retain=True),
            publish(self._client, self._topics.status, "offline", retain=True),
        ]
        with suppress(MqttError, TimeoutError):
            async with asyncio.timeout(_FAREWELL_SECONDS):
                await asyncio.gather(*last_words, return_exceptions=True)

    async def _state(self) -> dict[str, Any]:
        gateway = self._gateway
        await gateway.await_correction()
        cause = self._cause_to_hand_back()
        answer = gateway.setpoints_now(1, is_followed=cause is None)
        cause = cause or (None if answer.live else "the plan has run out")
        if cause != self._handed_back:
            what = f"leaves its devices alone: {cause}" if cause else "sends setpoints"
            log.info("site %s %s", gateway.agent.id, what)
            self._handed_back = cause
        state = answer.model_dump(mode="json")
        return state | {
            "live": state["live"] or self._no_setpoints(),
            "handed_back": cause,
            "readings": gateway.readings,
            "refused": self._inbox.refused,
            "last_refusal": self._inbox.last_refusal,
        }

    def _cause_to_hand_back(self) -> str | None:
        if not self._gateway.knows_time:
            return "the pool's clock is not known yet"
        read_at, mapped = self._gateway.read_at, {each.field for each in self._mapping.readings}
        # The meter decides where there is one: an inverter may well be silent all night.
        fields = next(({each} for each in ("export_kw", "power_kw") if each in {*read_at, *mapped}), mapped)
        if not fields:
            return None
        what = " or ".join(sorted(fields))
        if not (times := [read_at[each] for each in fields if each in read_at]):
            return f"no reading of {what} has come yet"
        if (self._gateway.now - max(times)).total_seconds() > self._mapping.timeout_seconds:
            return f"no reading of {what} has come since {max(times).isoformat(timespec='seconds')}"
        return None

    def _no_setpoints(self) -> dict[str, Any]:
        names = (device.name for device in self._gateway.site.devices)
        now = self._gateway.now.isoformat().replace("+00:00", "Z")
        return {"devices_kw": dict.fromkeys(names), "export_kw": None, "valid_until": now}

    async def _send(self, state: dict[str, Any], again: bool) -> None:
        for index, command in enumerate(self._mapping.commands):
            kw = state["live"]["devices_kw"].get(command.device)
            payload = command_payload(command, kw)
            # A release is not repeated: it would override whoever has the device now.
            if self._is_news(index, payload) or (again and kw is not None):
                await publish(self._commanders[index], command.topic, payload)
        # Only `setpoints` is retained: it says itself when it expires.
        for topic, body in ((self._topics.setpoints, state["live"]), (self._topics.state, state)):
            if self._is_news(topic, payload := json.dumps(body)) or again:
                await publish(self._client, topic, payload, retain=topic == self._topics.setpoints)
        if self._is_news(self._topics.status, "online"):  # Only now is an earlier run's setpoint replaced.
            await publish(self._client, self._topics.status, "online", retain=True)

    def _is_news(self, key: int | str, payload: str) -> bool:
        last, self._sent[key] = self._sent.get(key), payload
        return payload != last
