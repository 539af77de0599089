import asyncio
import json
import shutil

import pytest

from tertia.launcher import System
from tertia_lab.examples import pool_documents
from tertia_shared.protocol import subjects
from tertia_shared.transport import jetstream
from tertia_shared.transport.auth.identity import dialer_for
from tertia_shared.transport.bus import Role, connect
from tertia_shared.transport.connect import Dialer, Endpoint, UnknownUserError
from tests.support.broker import Cluster, until


@pytest.fixture
def broker(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


async def leader_of_requests(cluster):
    async with await connect(cluster.settings(Role.COORDINATOR), Role.COORDINATOR) as bus:
        stream = await bus.client.jetstream(timeout=60).stream_info(subjects.REQUEST_STREAM)
    assert stream.config.num_replicas == 3
    return cluster.nodes[int(stream.cluster.leader.removeprefix("node-"))]


async def test_a_cluster_rides_out_the_loss_of_the_node_that_leads(broker, bus_for, operator):
    tso, coordinator = await bus_for(Role.TSO), await bus_for(Role.COORDINATOR)
    doomed, requests, heard = await bus_for(Role.AGENT, "doomed"), [], []
    old_pass = dialer_for(broker.settings(Role.AGENT), Role.AGENT, "doomed").credentials
    await coordinator.subscribe(subjects.from_agent(), heard.append)
    await jetstream.send(tso, jetstream.REQUESTS, b"before", timeout=90)
    lost = broker.nodes.index(await leader_of_requests(broker))
    broker.nodes[lost].kill()

    async def handle(message):
        requests.append(message.data)

    reader = asyncio.create_task(jetstream.consume(coordinator, jetstream.REQUESTS, handle))
    await jetstream.send(tso, jetstream.REQUESTS, b"after", timeout=90)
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


def test_the_whole_system_serves_a_request_posted_as_a_node_dies(broker, tmp_path):
    (pool := tmp_path / "pool").mkdir()
    (access := tmp_path / "access").mkdir()
    for document in pool_documents("paper", 3, seed=1):
        (pool / f"{document['id']}.json").write_text(json.dumps(document))
    for file in broker.state_dir.glob("access/*/*"):
        shutil.copy(file, access)
    environment = broker.environment(Role.AGENT) | {"TERTIA_CREDENTIALS_DIR": str(access)}
    with System(pool, agents_per_host=3, environment=environment) as system:
        asyncio.run(leader_of_requests(broker)).kill()
        request = {"start": "2021-03-02T07:00:00+01:00", "power_kw": 20}
        result = system.tso_api.post("/v1/requests?wait=true", json=request, timeout=200).json()
        assert result["status"] == "fulfilled", result
        assert system.coordinator_api.get("/v1/agents").json()["count"] == 3
