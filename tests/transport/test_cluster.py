import asyncio

import pytest

from tertia_shared import durable, subjects
from tertia_shared.access.identity import dialer_for
from tertia_shared.bus import Role
from tertia_shared.dial import Dialer, Endpoint, UnknownUserError
from tests.support.broker import Cluster, until


@pytest.fixture
def broker(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


async def test_a_cluster_rides_out_the_loss_of_the_node_that_leads(broker, bus_for, operator):
    tso, coordinator = await bus_for(Role.TSO), await bus_for(Role.COORDINATOR)
    doomed, requests, heard = await bus_for(Role.AGENT, "doomed"), [], []
    old_pass = dialer_for(broker.settings(Role.AGENT), Role.AGENT, "doomed").credentials
    await coordinator.subscribe(subjects.from_agent(), heard.append)
    await durable.send(tso, durable.REQUESTS, b"before", timeout=90)
    stream = await coordinator.client.jetstream(timeout=60).stream_info(subjects.REQUEST_STREAM)
    assert stream.config.num_replicas == 3
    lost = int(stream.cluster.leader.removeprefix("node-"))
    broker.nodes[lost].kill()

    async def handle(message):
        requests.append(message.data)

    reader = asyncio.create_task(durable.consume(coordinator, durable.REQUESTS, handle))
    await durable.send(tso, durable.REQUESTS, b"after", timeout=90)
    await until(lambda: b"after" in requests, 90)
    reader.cancel()
    assert list(dict.fromkeys(requests)) == [b"before", b"after"]

    newcomer = await bus_for(Role.AGENT, "newcomer")
    await newcomer.publish(subjects.from_agent("newcomer", "hello"), b"")
    await until(lambda: heard)

    await until(lambda: doomed.is_connected)
    await operator("revoke", "doomed")
    await until(lambda: not doomed.is_connected)
    broker.start_node(lost)
    at_returned_node = Dialer(Endpoint((broker.endpoint.urls[lost],)), "doomed", old_pass)

    async def knock_until_refused():
        for _ in range(600):
            await (await at_returned_node.dial()).close()
            await asyncio.sleep(0.1)

    with pytest.raises(UnknownUserError):
        await knock_until_refused()
