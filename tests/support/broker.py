"""Fixtures around a real nats-server."""

import asyncio
import time

import pytest

from tertia_shared.broker.local import Broker
from tertia_shared.bus import connect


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
