"""Keeps each site connected to the MQTT broker, for good."""

import asyncio
import logging
import random
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack
from pathlib import Path

from aiomqtt import Client, MqttError, Will

from tertia_agent.runtime.gateway.mqtt.broker import ANSWER_SECONDS, Broker, Topics, publish
from tertia_agent.runtime.gateway.mqtt.discovery import Discovery
from tertia_agent.runtime.gateway.mqtt.inbox import Inbox
from tertia_agent.runtime.gateway.mqtt.outbox import Outbox
from tertia_agent.runtime.gateway.mqtt.payloads import command_payload
from tertia_agent.runtime.gateway.mqtt.quantities import mapping_problems
from tertia_agent.runtime.gateway.site_gateway import SiteGateway
from tertia_agent.settings import AgentSettings
from tertia_agent.site.mqtt_mapping import MqttMapping
from tertia_agent.site.schema import Site
from tertia_shared.documents import DocumentError, Problem

log = logging.getLogger(__name__)

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 15.0


class Link:
    """One site on the broker.

    A connection has only one will. So the site has one for its status, and each mapped command has one
    whose will is its release: the broker then hands the devices back for an agent that has died.
    """

    def __init__(self, site: Site, gateway: SiteGateway, broker: Broker, settings: AgentSettings) -> None:
        self._id, self._gateway, self._broker = site.id, gateway, broker
        self._mapping = mapping = site.mqtt or MqttMapping()
        self._topics = topics = Topics(settings.mqtt_prefix, site.id)
        self._inbox = Inbox(gateway, topics, mapping)
        prefix = settings.mqtt_discovery_prefix
        self._discovery = None if prefix.lower() == "off" else Discovery(prefix, topics, site, mapping)
        self._trouble: str | None = None

    async def run(self) -> None:
        """Until cancelled, and then it hands the devices back."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._inbox.run())
            group.create_task(self._stay_connected())

    async def _stay_connected(self) -> None:
        pause = _FIRST_PAUSE_SECONDS
        while True:
            began = time.monotonic()
            # Through `gather`, an error while it ends cannot hide that we were cancelled.
            (error,) = await asyncio.gather(self._serve(), return_exceptions=True)
            self._complain(error)
            self._inbox.gatherer.forget()
            if time.monotonic() - began > 2 * _LONGEST_PAUSE_SECONDS:
                pause = _FIRST_PAUSE_SECONDS
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)

    async def _serve(self) -> None:
        wills = [Will(self._topics.status, "offline", qos=1, retain=True)] + [
            Will(command.topic, command_payload(command, None), qos=1) for command in self._mapping.commands
        ]
        async with AsyncExitStack() as stack:
            clients = [
                await stack.enter_async_context(self._broker.connect(f"{self._topics.root}/{index}", will))
                for index, will in enumerate(wills)
            ]
            outbox = Outbox(self._gateway, self._topics, self._mapping, self._inbox, clients)
            stack.push_async_callback(outbox.say_farewell)
            async with asyncio.TaskGroup() as group:
                for client in clients:
                    group.create_task(self._listen(client))
                await self._introduce(clients[0])
                log.info(
                    "site %s is on the MQTT broker %s, under %s", self._id, self._broker, self._topics.root
                )
                self._trouble = None
                await outbox.run()

    async def _introduce(self, client: Client) -> None:
        topics = self._inbox.topics
        if self._discovery:
            topics.append(self._discovery.filter)
        async with asyncio.timeout(ANSWER_SECONDS):
            answers = await client.subscribe([(topic, 1) for topic in topics])
        for topic, answer in zip(topics, answers, strict=False):
            if getattr(answer, "is_failure", False):
                log.error("site %s: the MQTT broker does not let it read %s", self._id, topic)
        for topic, config in self._discovery.messages.items() if self._discovery else ():
            await publish(client, topic, config, retain=True)

    async def _listen(self, client: Client) -> None:
        """Raises `MqttError` when the connection is lost."""
        async for message in client.messages:
            topic = message.topic.value
            if not (self._discovery and message.topic.matches(self._discovery.filter)):
                self._inbox.receive(topic, message.payload, message.retain)
            elif message.retain and topic not in self._discovery.messages:
                await publish(client, topic, "", retain=True)  # It has left the site's file.

    def _complain(self, error: BaseException | None) -> None:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        trouble = "it does not answer" if isinstance(error, TimeoutError) else str(error)
        if trouble.startswith(("Disconnected", "[code:4]")):
            trouble = "the connection was lost"
        if trouble != self._trouble:
            self._trouble = trouble
            text = "site %s is not on the MQTT broker %s, and keeps trying: %s"
            fault = None if isinstance(error, MqttError | OSError) else error
            log.warning(text, self._id, self._broker, trouble, exc_info=fault)


def open_links(
    sites: Mapping[Path, Site], gateways: Mapping[str, SiteGateway], settings: AgentSettings
) -> list[Link]:
    """Raises `InputError` for a bad setting or mapping. Nothing is connected yet."""
    broker = Broker(settings)
    commanded: dict[tuple[str, str | None], str] = {}
    for file, site in sites.items():
        if site.mqtt is None:
            continue
        problems = [*mapping_problems(site.mqtt, site)]
        for index, command in enumerate(site.mqtt.commands):
            if other := commanded.get((command.topic, command.key)):
                problems.append(Problem(f"mqtt.commands[{index}].topic", f"is also the topic of {other}"))
            commanded[command.topic, command.key] = f"device {command.device!r} in {file}"
        if problems:
            raise DocumentError(str(file), problems)
    return [Link(site, gateways[site.id], broker, settings) for site in sites.values()]
