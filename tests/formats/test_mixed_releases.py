"""A coordinator and agents of different releases on one bus."""

import json

import pytest

from tertia_agent.site.schema import Site
from tertia_shared.protocol import messages, subjects
from tertia_shared.transport.bus import Role, encode
from tests.support.broker import until
from tests.support.command import genset_site
from tests.support.rig import Rig


def with_new_fields(data):
    """In every object, however deep."""
    return json.dumps(json.loads(data, object_hook=lambda fields: fields | {"novelty": [1]})).encode()


@pytest.fixture
async def rig(broker, tmp_path):
    async with Rig(broker, tmp_path, [Site.model_validate(genset_site("a", 0.1))]) as running:
        yield running


async def test_unknown_fields_and_kinds_are_ignored_both_ways(rig):
    rig.intercept(
        "a",
        incoming=lambda message: message._replace(data=with_new_fields(message.data)),
        outgoing=lambda payload: with_new_fields(encode(payload)),
    )
    await (await rig.connect(Role.COORDINATOR)).publish(subjects.to_pool("novelty"), b"{}")
    await rig.agent("a")._bus.publish(subjects.from_agent("a", "novelty"), b"{}")
    result = await rig.serve(rig.request("up", 10, hour=1, hours=0.25))
    assert (result.status, result.incidents) == ("fulfilled", [])
    assert rig.coordinator.counters.bad_messages == 1


async def test_an_agent_with_a_newer_protocol_is_declined_and_told_why(rig, monkeypatch, caplog):
    monkeypatch.setattr(messages, "PROTOCOL", messages.PROTOCOL + 1)  # The coordinator has its own copy.
    await rig.stop_agent("a")
    rig.start_agent("a")
    await until(lambda: "upgrade the coordinator" in caplog.text)
    assert rig.states() == {"a": "declined"}


def test_a_request_with_an_unknown_term_is_not_read():
    with pytest.raises(ValueError, match="novelty"):
        messages.decode("request", with_new_fields('{"power_kw": 1}'))
