"""A real mosquitto on loopback, and a site's side of it."""

import asyncio
import getpass
import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import asynccontextmanager

import aiomqtt
import pytest

from tests.support.broker import free_port, until


def program(name):
    if not (path := shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs the program {name}")
    return path


class Mosquitto:
    """It keeps nothing on disk, so a restart loses the retained messages."""

    def __init__(self, folder, *options):
        self.port, self._config = free_port(), folder / "mosquitto.conf"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        lines = [f"user {getpass.getuser()}", "set_tcp_nodelay true", f"listener {self.port} 127.0.0.1"]
        self._config.write_text("\n".join([*lines, *(options or ["allow_anonymous true"]), ""]))

    def __enter__(self):
        self._process = subprocess.Popen(
            [program("mosquitto"), "-c", self._config], stderr=subprocess.DEVNULL
        )
        while self._process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return self
            time.sleep(0.01)
        raise AssertionError("mosquitto did not start")

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    start, kill = __enter__, __exit__

    @asynccontextmanager
    async def peer(self, **options):
        """A client that hears every topic."""
        async with aiomqtt.Client("127.0.0.1", self.port, timeout=60, **options) as client:
            peer = Peer(client)
            listening = asyncio.create_task(peer.listen())
            await client.subscribe("#")
            try:
                yield peer
            finally:
                listening.cancel()
                await asyncio.gather(listening, return_exceptions=True)

    async def retained(self):
        """What a new subscriber gets, by topic."""
        async with self.peer() as peer:
            await peer.send("end", "of the retained messages")
            await until(lambda: peer.heard("end"))
            return {each.topic.value: each.payload.decode() for each in peer.messages if each.retain}


class Peer:
    """Stands for a site's devices, or its controller."""

    def __init__(self, client):
        self._client, self.messages = client, []

    async def listen(self):
        async for message in self._client.messages:
            self.messages.append(message)

    async def send(self, topic, payload, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        await self._client.publish(topic, payload, qos=1, retain=retain)

    def heard(self, topic):
        return [each.payload.decode() for each in self.messages if each.topic.value == topic]

    async def last_is(self, topic, payload):
        await until(lambda: self.heard(topic)[-1:] == [payload])

    async def json(self, topic, where=lambda body: True):
        """The last body on this topic, once that is as wanted."""
        found = await until(lambda: [body for body in map(json.loads, self.heard(topic)[-1:]) if where(body)])
        return found[0]
