"""One enrolled agent sends far too much."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

import pytest

from tertia_shared.broker import authority, registrar
from tertia_shared.protocol import subjects
from tertia_shared.transport import flood
from tertia_shared.transport.bus import AccessRefusedError, Role
from tests.support.broker import until
from tests.support.rig import Rig

MOST_BYTES = 400 << 20
MOST_SECONDS = 60
LOUD = subjects.from_agent("loud", "hello").encode()


async def send_flood(bus, size):
    """As fast as the broker reads, until it hangs up or a bound is reached."""
    frame = b"PUB %b %d\r\n%b\r\n" % (LOUD, size, b"[" * size)
    chunk, writer = frame * (1 + (1 << 20) // len(frame)), bus.client._transport._io_writer
    with suppress(OSError, TimeoutError):
        async with asyncio.timeout(MOST_SECONDS):
            for _ in range(MOST_BYTES // len(chunk)):
                writer.write(chunk)
                await writer.drain()
                await asyncio.sleep(0)


@pytest.mark.usefixtures("few_rounds")
@pytest.mark.parametrize("size", [2, pytest.param(1 << 20, marks=pytest.mark.slow)])
async def test_a_request_is_served_through_a_flood_whose_sender_is_cut_off(broker, tmp_path, sites, size):
    async with Rig(broker, tmp_path, sites, heartbeat_seconds=3) as rig:
        await rig._buses[1].close()  # The rig's observer would keep all of the flood.
        loud = await rig.connect(Role.AGENT, "loud")
        flooding = asyncio.create_task(send_flood(loud, size))
        await until(lambda: rig.coordinator.counters.bad_messages)
        result = await rig.serve(rig.request("up", 30))
        await flooding
        assert (result.status, result.incidents) == ("fulfilled", [])
        assert rig.coordinator.counters.bad_messages < flood.BURST + flood.PER_SECOND * MOST_SECONDS
        await until(lambda: not loud.is_connected)
        with pytest.raises(AccessRefusedError, match="it flooded the bus"):
            await rig.connect(Role.AGENT, "loud")


async def test_a_suspension_ends_by_itself(monkeypatch, broker, bus_for):
    monkeypatch.setattr(authority, "SUSPENSION_SECONDS", 2)
    monkeypatch.setattr(registrar, "_LOOK_SECONDS", 0.1)
    coordinator, agent = await bus_for(Role.COORDINATOR), await bus_for(Role.AGENT, "Hof 1")
    connection = agent.client
    await coordinator.publish(subjects.to_agent("nobody", flood.NOTICE), b"{}")
    await coordinator.publish(subjects.to_agent("Hof 1", flood.NOTICE), b"{}")
    await until(lambda: connection.is_closed)
    await until(lambda: agent.is_connected)


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(flood, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


@pytest.mark.parametrize("command", [subjects.to_pool("ask"), subjects.to_agent("loud", "ask")])
def test_answers_are_admitted_however_fast_they_are_asked_for(clock, command):
    limits = flood.SenderLimits(pytest.fail)
    for _ in range(3 * flood.BURST):
        limits.note_sent(command)
        assert limits.admits(LOUD, 3 * flood.UNIT_BYTES)


def test_only_the_sender_of_a_flood_is_limited_and_reported(clock):
    reported = []
    limits = flood.SenderLimits(reported.append)
    assert sum(limits.admits(LOUD, 10) for _ in range(flood.BURST + flood.FLOOD)) == flood.BURST
    assert not reported
    assert not any(limits.admits(LOUD, 10) for _ in range(100))
    assert reported == ["loud"]
    assert limits.admits(subjects.from_agent("quiet", "hello").encode(), 8 << 20)
    assert limits.admits(subjects.CLOCK.encode(), 10)
    clock.now += 1
    assert sum(limits.admits(LOUD, 10) for _ in range(flood.BURST)) == flood.PER_SECOND
