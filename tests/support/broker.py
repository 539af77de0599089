"""Fixtures around a real nats-server."""

import asyncio
import socket
import time
from contextlib import ExitStack, closing

import pytest

from tertia_shared.broker.authority import Authority
from tertia_shared.broker.local import Broker, remember_endpoint, server_config
from tertia_shared.broker.registrar import Registrar
from tertia_shared.broker.server import Server
from tertia_shared.core.settings import Settings
from tertia_shared.transport.bus import Role, connect
from tertia_shared.transport.connect import Endpoint


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture
def broker(tmp_path):
    """A broker of the test's own, with permissions on and empty streams."""
    with Broker(tmp_path / "broker") as running:
        yield running


@pytest.fixture
async def bus_for(broker):
    """`await bus_for(Role.AGENT, "a")` connects to `broker`, and closes when the test ends."""
    opened = []

    async def open_bus(role, agent_id=None):
        opened.append(await connect(broker.settings(role), role, agent_id, timeout=60))
        return opened[-1]

    yield open_bus
    for bus in opened:
        await bus.close()


async def until(condition, timeout=60):
    """Wait until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"not within {timeout} s"
        await asyncio.sleep(0.01)
    return value


class Cluster:
    """Three nodes that trust Tertia's keys, and a registrar, as an operator would set them up."""

    def __init__(self, folder):
        self.state_dir = folder / "broker"
        self.nodes = [Server(folder / f"node-{index}") for index in range(3)]
        self._routes = [free_port() for _ in self.nodes]
        self._stack = ExitStack()
        # What a node is configured with is printed once, and knows nothing of later revocations.
        with closing(Authority(self.state_dir, create=True)) as authority:
            authority.export_access()
            self._access = {role: authority.access_dir(role) for role in Role}
            self._configs = [server_config(authority, str(node.folder)) for node in self.nodes]

    @property
    def endpoint(self):
        return Endpoint(tuple(f"nats://127.0.0.1:{node.port}" for node in self.nodes))

    def environment(self, role):
        return {
            "TERTIA_NATS_URL": ",".join(self.endpoint.urls),
            "TERTIA_CREDENTIALS_DIR": str(self._access[role]),
        }

    def settings(self, role, state_dir=None):
        return Settings.from_environment(self.environment(role), state_dir=state_dir or self.state_dir / role)

    def start_node(self, index):
        routes = [f"nats-route://127.0.0.1:{port}" for port in self._routes]
        cluster = {"name": "tertia", "listen": f"127.0.0.1:{self._routes[index]}", "routes": routes}
        self.nodes[index].start(self._configs[index] | {"server_name": f"node-{index}", "cluster": cluster})

    def __enter__(self):
        with ExitStack() as stack:
            for index, node in enumerate(self.nodes):
                stack.callback(node.kill)
                self.start_node(index)
            remember_endpoint(self.state_dir, self.endpoint)
            registrar = Registrar(self.state_dir, self.endpoint)
            stack.callback(registrar.stop)
            registrar.wait_until_ready(120)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()
