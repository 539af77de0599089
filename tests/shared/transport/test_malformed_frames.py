"""The broker checks only the start of an agent's subject, and passes on the rest of its frame as it is."""

import pytest

from tertia_shared.broker.local import Broker
from tertia_shared.protocol import subjects
from tertia_shared.transport import jetstream
from tertia_shared.transport.bus import Bus, Role
from tertia_shared.transport.connect import Dialer
from tests.support.broker import until

OWN = subjects.from_agent("a", "x").encode()


def plain(subject):
    return b"PUB %b 2\r\n{}\r\n" % subject


def headed(headers):
    return b"HPUB %b %d %d\r\n%b{}\r\n" % (OWN, len(headers), len(headers) + 2, headers)


FRAMES = {
    "a subject that is not UTF-8": plain(OWN + b"\xff"),
    "a form feed in the subject": plain(OWN + b"\fy"),
    "a carriage return in the subject": plain(OWN + b"\ry"),
    "a reply subject that is not UTF-8": plain(OWN + b" \xff"),
    "a form feed in the reply subject": plain(OWN + b" y\fz"),
    "headers that end early": headed(b"N"),
    "a status that is not UTF-8": headed(b"NATS/1.0 \xff\xff\xff\r\n\r\n"),
}


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


async def send_raw(bus, frame):
    await bus.client._send_command(frame)
    await bus.client._flush_pending()
    assert await bus.flush(60)


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
async def test_the_coordinator_reads_on_after_a_malformed_frame(bus_for, frame):
    coordinator, agent, heard = await bus_for(Role.COORDINATOR), await bus_for(Role.AGENT, "a"), []
    await coordinator.subscribe(subjects.from_agent(), heard.append)
    assert await coordinator.flush(60)
    connection = coordinator.client
    await send_raw(agent, frame + plain(subjects.from_agent("a", "next").encode()))
    assert await coordinator.flush(60)
    await until(lambda: heard and heard[-1].kind == "next")
    assert [(message.sender, message.data) for message in heard] == [("a", b"{}")] * 2
    assert coordinator.client is connection


async def test_a_subject_cannot_lead_a_message_into_the_queue_of_requests(bus_for):
    coordinator, agent, heard = await bus_for(Role.COORDINATOR), await bus_for(Role.AGENT, "a"), []
    await coordinator.subscribe(subjects.from_agent(), heard.append)
    reader = await coordinator.client.jetstream().pull_subscribe_bind(
        jetstream.READER, subjects.REQUEST_STREAM
    )
    assert await coordinator.flush(60)
    await send_raw(agent, plain(OWN + b"\f%d" % reader._sub._id))
    assert await coordinator.flush(60)
    assert reader.pending_msgs == 0
    await until(lambda: heard)


async def test_agents_enrol_after_a_malformed_application(broker, bus_for, caplog):
    async with await Bus.open(Dialer(broker.endpoint, "a stranger", anonymous=True)) as stranger:
        await send_raw(stranger, plain(subjects.JOIN.encode() + b" \xff"))
    assert (await bus_for(Role.AGENT, "new")).is_connected
    assert not [record for record in caplog.records if record.name.startswith("nats")]
