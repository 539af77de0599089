"""A node that is frozen keeps its connections open and answers nothing, as after a power cut."""

import asyncio
import signal
import time
from contextlib import contextmanager

import pytest

from tertia_coordinator.agents.membership import LOST_CALLS
from tertia_coordinator.settings import CoordinatorSettings
from tertia_shared.protocol import subjects
from tertia_shared.transport import liveness
from tertia_shared.transport.bus import Role, connect
from tests.support.broker import Cluster, until
from tests.support.rig import Rig

TICK = 0.05


@pytest.fixture
def quick(monkeypatch):
    monkeypatch.setattr(liveness, "TICK_SECONDS", TICK)


@contextmanager
def frozen(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


def port_of(bus):
    return bus.client.connected_url.port if bus.is_connected else None


@pytest.mark.usefixtures("quick")
async def test_clients_leave_a_frozen_node(tmp_path):
    with Cluster(tmp_path) as cluster:
        buses = []
        try:
            while len(buses) < 6 or len(set(map(port_of, buses))) < 3:
                buses.append(await connect(cluster.settings(Role.AGENT), Role.AGENT, f"a{len(buses)}"))
            node = cluster.nodes[0]
            stranded = [bus for bus in buses if port_of(bus) == node.port]
            with frozen(node):
                # Far too soon for nats-py's own pings, which take a minute.
                await until(lambda: all(port_of(bus) not in (None, node.port) for bus in stranded), 30)
                buses.append(
                    coordinator := await connect(cluster.settings(Role.COORDINATOR), Role.COORDINATOR)
                )
                heard = []
                await coordinator.subscribe(subjects.from_agent(), heard.append)
                name = f"a{buses.index(stranded[0])}"
                async with asyncio.timeout(30):
                    while not heard:
                        await stranded[0].publish(subjects.from_agent(name, "here"), b"")
                        await asyncio.sleep(TICK)
        finally:
            for bus in buses:
                await bus.close()


@pytest.mark.usefixtures("quick")
async def test_a_quiet_bus_a_stalled_client_and_a_stalled_host_end_no_connection(broker, bus_for):
    bus = await bus_for(Role.AGENT, "a")
    connection = bus.client
    await asyncio.sleep(30 * TICK)
    time.sleep(20 * TICK)
    with frozen(broker):
        await asyncio.sleep(30 * TICK)
    await asyncio.sleep(10 * TICK)
    assert await bus.flush(60)
    assert bus.client is connection


async def test_a_new_client_passes_over_a_silent_node(broker):
    silent = await asyncio.start_server(lambda *_: None, "127.0.0.1", 0)
    urls = [f"nats://127.0.0.1:{silent.sockets[0].getsockname()[1]}", broker.url]
    try:
        assert {await liveness.responsive_node(urls, 60) for _ in range(5)} == {broker.url}
        assert await liveness.responsive_node(urls[:1], 0.1) is None
    finally:
        silent.close()


@pytest.mark.slow
@pytest.mark.usefixtures("few_rounds")
@pytest.mark.parametrize("victim", ["coordinator", "agent"])
async def test_a_commitment_outlasts_a_frozen_node_at_the_default_settings(tmp_path, sites, victim):
    heartbeat = CoordinatorSettings().heartbeat_seconds
    with Cluster(tmp_path) as cluster:
        async with Rig(cluster, tmp_path, sites, heartbeat_seconds=heartbeat) as rig:
            assert (await rig.serve(rig.request("up", 30))).status == "fulfilled"
            bus = rig.coordinator._bus if victim == "coordinator" else rig.agent(sites[0].id)._bus
            [node] = [node for node in cluster.nodes if node.port == port_of(bus)]
            with frozen(node):
                began = time.monotonic()
                await until(lambda: port_of(bus) not in (None, node.port))
                print(f"the {victim} had another node after {time.monotonic() - began:.1f} s")
                while time.monotonic() - began < (LOST_CALLS + 2) * heartbeat:
                    assert all(rig.agent(site.id).joined for site in sites)
                    await asyncio.sleep(0.1)
                assert (await rig.serve(rig.request("down", -20, hour=18))).status == "fulfilled"
            assert rig.coordinator.counters.agents_lost == 0
            assert not any(result.incidents for result in rig.published)
            rig.assert_books_balance()
