"""What the real broker refuses. Each denial is seen twice: as its error, and as nothing arriving."""

import pytest

from tertia_shared.broker.local import Broker
from tertia_shared.core.settings import Settings
from tertia_shared.protocol import subjects
from tertia_shared.transport.auth.permissions import neighbours_only
from tertia_shared.transport.bus import AccessRefusedError, Bus, Role, connect
from tertia_shared.transport.connect import Dialer
from tests.support.broker import until

SAYS = {
    "coordinator": [
        subjects.to_pool("x"),
        subjects.to_agent("a", "x"),
        subjects.to_agent("b", "x"),
        subjects.RESULT,
    ],
    "tso": [subjects.REQUEST, subjects.CLOCK],
    "a": [subjects.from_agent("a", "x")],
    "b": [subjects.from_agent("b", "x")],
    "observer": [],
    "stranger": [],
}
ALL = [subject for said in SAYS.values() for subject in said]
HEARS = {
    "tso": [subjects.RESULT],
    "a": [subjects.to_pool("x"), subjects.to_agent("a", "x")],
    "stranger": [],
}
WILDCARDS = [">", "*.>", subjects.EVERYTHING, subjects.from_agent(), subjects.to_agent(), subjects.from_tso()]
PLUMBING = ["_INBOX.>", "_INBOX_coordinator.>", "$JS.>", "$KV.>", "$SYS.>", subjects.JOIN]


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture
async def parties(broker, bus_for):
    buses = {role.value: await bus_for(role) for role in Role if role is not Role.AGENT}
    buses |= {name: await bus_for(Role.AGENT, name) for name in "ab"}
    async with await Bus.open(Dialer(broker.endpoint, "a stranger", anonymous=True)) as stranger:
        yield buses | {"stranger": stranger}


async def settle(*buses):
    for bus in buses:
        assert await bus.flush(60)


@pytest.mark.parametrize("name", SAYS)
async def test_each_party_can_publish_only_as_itself(parties, name):
    speaker, observer, seen = parties[name], parties["observer"], []
    await observer.subscribe(subjects.EVERYTHING, lambda message: seen.append(message.subject))
    await settle(observer)
    attempts = [*ALL, subjects.between_peers("a", "b", "x")]
    for subject in attempts:
        await speaker.publish(subject, b"{}")
    await settle(speaker, observer)
    assert seen == SAYS[name]
    assert len(speaker.denials) == len(attempts) - len(SAYS[name])


@pytest.mark.parametrize("name", HEARS)
async def test_each_party_hears_only_what_is_meant_for_it(parties, name):
    listener, heard = parties[name], []
    attempts = [*ALL, *WILDCARDS, *PLUMBING]
    for subject in attempts:
        await listener.subscribe(subject, lambda message: heard.append(message.subject))
    await settle(listener)
    for speaker, said in SAYS.items():
        for subject in said:
            await parties[speaker].publish(subject, b"{}")
    await settle(*parties.values(), listener)
    assert sorted(heard) == sorted(HEARS[name])
    assert len(listener.denials) == len(attempts) - len(HEARS[name])


@pytest.mark.parametrize("name", ["a", "tso", "observer", "stranger"])
async def test_only_the_coordinator_can_read_or_change_what_is_stored(parties, name):
    requests = subjects.REQUEST_STREAM
    attempts = [
        f"$JS.API.STREAM.MSG.GET.{requests}",
        f"$JS.API.DIRECT.GET.{requests}",
        f"$JS.API.CONSUMER.MSG.NEXT.{requests}.reader",
        f"$JS.API.CONSUMER.CREATE.{requests}",
        f"$JS.API.STREAM.PURGE.{requests}",
        f"$JS.API.STREAM.DELETE.{subjects.RESULT_STREAM}",
        "$JS.API.STREAM.CREATE.copy",
        f"$JS.ACK.{requests}.reader.1.1.1.1.0",
        "$KV.TERTIA_LEADER.leader",
        "$SYS.REQ.ACCOUNT.PING.CONNZ",
        "$SYS.REQ.CLAIMS.UPDATE",
        subjects.join_answer("key"),
    ]
    for subject in attempts:
        await parties[name].publish(subject, b"{}")
    await settle(parties[name])
    assert len(parties[name].denials) == len(attempts)


async def test_an_id_that_is_a_wildcard_grants_nothing_more(bus_for):
    agent = await bus_for(Role.AGENT, "*")
    await agent.publish(subjects.from_agent("a", "x"), b"")
    await agent.subscribe(subjects.to_agent("a"), print)
    await settle(agent)
    assert len(agent.denials) == 2


@pytest.mark.parametrize("role", Role)
async def test_a_service_without_credentials_is_told_what_to_set(broker, tmp_path, role):
    with pytest.raises(AccessRefusedError, match=r"set TERTIA_(CREDENTIALS_DIR|JOIN_TOKEN)"):
        await connect(Settings(nats_url=broker.url, state_dir=tmp_path), role, "a")


async def test_another_brokers_credentials_are_refused(broker, tmp_path):
    with Broker(tmp_path) as other:
        settings = other.settings(Role.COORDINATOR).model_copy(update={"nats_url": [broker.url]})
    with pytest.raises(AccessRefusedError, match="does not accept the credentials"):
        await connect(settings, Role.COORDINATOR)


async def test_in_a_graph_only_neighbours_can_speak(tmp_path):
    graph = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}
    with Broker(tmp_path, policy=neighbours_only(graph)) as broker:
        settings, seen, at_c = broker.settings(Role.AGENT), [], []
        units = {name: await connect(settings, Role.AGENT, name) for name in graph}
        async with await connect(broker.settings(Role.OBSERVER), Role.OBSERVER) as observer:
            await observer.tap(lambda subject, _: seen.append(subjects.parse(subject).agents))
            for subject in (subjects.between_peers(None, "c"), subjects.between_peers("a", "b")):
                await units["c"].subscribe(subject, at_c.append)
            await settle(observer, units["c"])
            for name, unit in units.items():
                await unit.publish(subjects.from_agent(name, "x"), b"")
                for source in graph:
                    for target in graph:
                        await unit.publish(subjects.between_peers(source, target, "x"), name.encode())
            await settle(*units.values(), observer)
            await until(lambda: at_c)
        for unit in units.values():
            await unit.close()
        assert sorted(seen) == [("a", "b"), ("b", "a"), ("b", "c"), ("c", "b")]
        assert [(message.sender, message.data) for message in at_c] == [("b", b"b")]
        with pytest.raises(AccessRefusedError, match="no place for that id"):
            await connect(settings, Role.AGENT, "d")
