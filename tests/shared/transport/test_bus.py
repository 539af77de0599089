import asyncio

import pytest

from tertia_shared.broker.local import Broker
from tertia_shared.broker.server import Server
from tertia_shared.core.errors import InputError
from tertia_shared.core.settings import Settings
from tertia_shared.protocol import subjects
from tertia_shared.transport import bus as bus_module
from tertia_shared.transport import jetstream
from tertia_shared.transport.bus import BusError, Role, connect
from tests.support.broker import free_port, until


async def test_a_restart_of_the_broker_keeps_subscriptions_handlers_and_waiting_messages(broker, bus_for):
    coordinator = await bus_for(Role.COORDINATOR)
    started, finished, reconnections, go_on = [], [], [], asyncio.Event()

    async def slow(message):
        started.append(message.data)
        await go_on.wait()
        finished.append(message.data)

    coordinator.on_reconnect(lambda: reconnections.append(True))
    await coordinator.subscribe(subjects.to_pool(), slow)
    await coordinator.publish(subjects.to_pool("ask"), b"before")
    await until(lambda: started)
    broker.kill()
    await until(lambda: not coordinator.is_connected)
    await coordinator.publish(subjects.to_pool("ask"), b"during")
    broker.start()
    await until(lambda: reconnections)
    await coordinator.publish(subjects.to_pool("ask"), b"after")
    go_on.set()
    await until(lambda: len(finished) == 3)
    assert finished == [b"before", b"during", b"after"]


async def test_a_sender_that_never_pauses_reconnects_once(broker, bus_for):
    bus, reconnections, heard = await bus_for(Role.COORDINATOR), [], []
    bus.on_reconnect(lambda: reconnections.append(True))
    await bus.subscribe(subjects.to_pool("last"), heard.append)
    broker.kill()
    broker.start()
    async with asyncio.timeout(60):
        while not heard:
            await bus.publish(subjects.to_pool("last" if reconnections else "ask"), b"")
            await asyncio.sleep(0)
    assert len(reconnections) == 1


async def test_what_cannot_be_sent_raises_and_leaves_the_bus_usable(broker, bus_for, monkeypatch):
    bus, heard = await bus_for(Role.COORDINATOR), []
    await bus.subscribe(subjects.to_pool(), heard.append)
    with pytest.raises(BusError, match="the broker takes 8388608"):
        await bus.publish(subjects.to_pool("ask"), bytes(9 << 20))
    await bus.publish(subjects.to_pool("ask"), bytes(2 << 20))
    await until(lambda: heard)
    broker.kill()
    await until(lambda: not bus.is_connected)
    monkeypatch.setattr(bus_module, "OUTBOX_BYTES", 10)
    with pytest.raises(BusError, match="the broker is away"):
        await bus.publish(subjects.to_pool("ask"), bytes(11))


async def test_a_burst_arrives_whole_and_in_order_past_a_handler_that_raises(bus_for):
    coordinator, agent = await bus_for(Role.COORDINATOR), await bus_for(Role.AGENT, "Hof 1.*>ä")
    tapped, heard, others = [], [], []
    await coordinator.tap(lambda subject, data: tapped.append(subject))
    await coordinator.subscribe(subjects.from_agent(), lambda message: heard.append(int(message.data)))
    await coordinator.subscribe(subjects.from_agent(kind="hello"), others.append)
    await coordinator.flush()
    await agent.publish(subjects.from_agent("Hof 1.*>ä", "hello"), b"not a number")
    for number in range(20_000):
        await agent.publish(subjects.from_agent("Hof 1.*>ä", "answer"), b"%d" % number)
    await until(lambda: len(heard) == 20_000)
    assert heard == list(range(20_000))
    assert len(tapped) == 20_001
    assert [(message.sender, message.kind) for message in others] == [("Hof 1.*>ä", "hello")]


async def test_requests_survive_a_crash_and_come_again_in_order_until_handled(broker, bus_for):
    tso, seen = await bus_for(Role.TSO), []
    for data in (b"1", b"2"):
        await jetstream.send(tso, jetstream.REQUESTS, data)
    broker.kill()
    with pytest.raises(BusError, match="did not store"):
        await jetstream.send(tso, jetstream.REQUESTS, b"lost", timeout=0.1)
    broker.start()

    async def handle(message):
        seen.append(message.data)
        if len(seen) == 1:
            raise RuntimeError("the first try fails")

    reader = asyncio.create_task(
        jetstream.consume(await bus_for(Role.COORDINATOR), jetstream.REQUESTS, handle)
    )
    await until(lambda: b"2" in seen)
    reader.cancel()
    assert seen == [b"1", b"1", b"2"]


async def test_a_plain_server_of_the_users_own_needs_no_credentials(tmp_path):
    server = Server(tmp_path)
    server.start({"jetstream": {"store_dir": str(tmp_path)}})
    try:
        settings, results = Settings(nats_url=f"127.0.0.1:{server.port}", state_dir=tmp_path), asyncio.Queue()
        async with (
            await connect(settings, Role.AGENT, "a") as agent,
            await connect(settings, Role.TSO) as tso,
        ):
            await jetstream.send(tso, jetstream.RESULTS, b"done", timeout=60)
            reader = asyncio.create_task(jetstream.consume(tso, jetstream.RESULTS, results.put))
            assert (await results.get()).data == b"done"
            reader.cancel()
            assert await agent.flush()
    finally:
        server.stop()


async def test_an_absent_broker_is_named_without_its_password():
    port = free_port()
    with pytest.raises(BusError, match=f"no answer from the broker at 127.0.0.1:{port}$"):
        await connect(Settings(nats_url=f"nats://me:hunter2@127.0.0.1:{port}"), Role.TSO, timeout=0.2)


@pytest.mark.parametrize(
    ("config", "reason"),
    [({"no_such": 1}, "unknown field .no_such"), ({"operator": "x" * 100_000}, "error parsing operator JWT")],
)
def test_a_server_that_cannot_start_says_why_in_few_words(tmp_path, config, reason):
    with pytest.raises(BusError, match=reason) as raised:
        Server(tmp_path).start(config)
    assert len(str(raised.value)) < 1000


def test_a_server_that_was_killed_says_so(broker):
    broker.kill()
    assert "ended by signal 9" in broker.server.last_words()


def test_a_second_broker_is_refused_the_folder_and_the_port(broker, tmp_path):
    with pytest.raises(InputError, match="another broker is using this folder"):
        Broker(broker.state_dir).start()
    with pytest.raises(BusError, match="address already in use"):
        Broker(tmp_path / 'a "folder" with $ and ä', port=broker.port).start()
    assert broker.is_running
