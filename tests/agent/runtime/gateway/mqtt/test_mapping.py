"""A site's mapping and the settings: what they mean, and what is refused. No broker takes part."""

import json
from pathlib import Path

import numpy as np
import pytest

from tertia_agent.runtime.gateway.mqtt import quantities
from tertia_agent.runtime.gateway.mqtt.broker import Topics
from tertia_agent.runtime.gateway.mqtt.discovery import Discovery
from tertia_agent.runtime.gateway.mqtt.gathering import Gatherer
from tertia_agent.runtime.gateway.mqtt.payloads import command_payload, read_value
from tertia_agent.runtime.gateway.mqtt.quantities import Kind, Quantity, kinds_of
from tertia_agent.runtime.host import Host
from tertia_agent.settings import AgentSettings
from tertia_agent.site.mqtt_mapping import MappedCommand, MappedReading
from tertia_agent.site.plan import Plan
from tertia_agent.state.store import State, Store
from tertia_agent.state.telemetry import Measurements, Value
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import Name
from tests.support.delivery import genset, small_site

METER, LEVEL = Quantity("export_kw", None), Quantity("energy_kwh", "battery")
READING = {"field": "export_kw", "topic": "meter"}
COMMAND = {"device": "generator", "topic": "set", "release": "auto"}


def host(folder, *mappings, **settings):
    sites = {Path(f"{n}.yaml"): small_site(n, genset(), mqtt=each) for n, each in enumerate(mappings)}
    return Host(sites, AgentSettings.load(state_dir=folder, **{"mqtt_url": "127.0.0.1"} | settings))


@pytest.mark.parametrize(
    ("key", "payload", "value"),
    [
        (None, b" 1500\r\n", -1.5),
        (None, b'\xef\xbb\xbf"1.5e3"', -1.5),
        ("ENERGY.Power", b'{"ENERGY": {"Power": "250"}}', -0.25),
        ("phases.1", b'{"phases": [1, 2000]}', -2),
        ("obis.1.7.0.value", b'{"obis": {"1.7.0": {"value": -4}}}', 0.004),
    ],
)
def test_a_value_is_found_and_scaled(key, payload, value):
    assert read_value(MappedReading(**READING, key=key, scale=-0.001), payload, False) == value


@pytest.mark.parametrize(
    ("key", "payload", "cause"),
    [
        (None, b"unavailable", "'unavailable' is not a number"),
        (None, b"nan", "is not a number"),
        (None, b"1,5", "is not a number"),
        (None, b'{"power": 1}', "give the `key`"),
        ("power", b'{"power": null}', "null is not a number"),
        ("power", b'{"power": true}', "true is not a number"),
        ("power", b'{"power": 1' + b"0" * 400 + b"}", "is not a number"),
        ("power.total", b'{"power": 1}', "has no key 'power.total'"),
        ("power", b"\xff\x00\x01", "payload"),
    ],
)
def test_a_bad_value_is_never_zero(key, payload, cause):
    with pytest.raises(InputError, match=cause):
        read_value(MappedReading(**READING, key=key), payload, False)


@pytest.mark.parametrize(
    ("fields", "payloads"),
    [
        ({"scale": 1000}, ["1235", "0", "-2000", "auto"]),
        ({"scale": -1 / 0.69, "decimals": 1, "release": 0}, ["-1.8", "0", "2.9", "0"]),
        ({"scale": -1000, "positive": 0}, ["0", "0", "2000", "auto"]),
        ({"positive": "ON", "zero": False, "negative": False}, ["ON", "false", "false", "auto"]),
        ({"key": "a.b"}, [json.dumps({"a": {"b": each}}) for each in (1.235, 0, -2, "auto")]),
    ],
)
def test_commands(fields, payloads):
    command = MappedCommand(**COMMAND | fields)
    assert [command_payload(command, kw) for kw in (1.23456, -1e-6, -2.0, None)] == payloads


@pytest.mark.parametrize("seed", range(10))
def test_the_readings_keep_the_energy_of_phases_that_come_at_any_times(seed):
    rng = np.random.default_rng(seed)
    gatherer, power_kw, means = Gatherer([METER] * 3, 300), np.zeros((600, 3)), []
    for second in range(600):
        power_kw[second] = power_kw[second - 1]
        for phase in range(3):
            if second == 0 or rng.random() < 0.1:
                power_kw[second, phase] = rng.normal()
                gatherer.add(phase, second, power_kw[second, phase])
        if second % 60 == 59:
            means.append(gatherer.take(second + 1, by_time=True).values[METER])
    assert means == pytest.approx(power_kw.sum(axis=1).reshape(-1, 60).mean(axis=1))


def test_silence_is_no_reading_and_a_gap_is_not_covered():
    gatherer = Gatherer([METER, METER, LEVEL], 300)
    for source, time, value in [(0, 0, 1), (2, 10, 5), (2, 50, 6)]:
        gatherer.add(source, time, value)
    assert gatherer.take(60, by_time=True).values == {LEVEL: 6}, "one of the meter's two topics is missing"
    gatherer.add(1, 90, 2)
    gathered = gatherer.take(120, by_time=True)
    assert (gathered.values, gathered.start) == ({METER: 3}, 90)
    assert gatherer.take(180, by_time=True).values == {}
    gatherer.add(0, 1000, 7)
    gatherer.add(1, 1000, 0)
    gathered = gatherer.take(1020, by_time=True)
    assert (gathered.values, gathered.start) == ({METER: 7}, 1000)


def test_a_new_field_of_the_measurements_can_be_mapped_and_is_announced(monkeypatch):
    class Later(Measurements):
        water_c: dict[Name, Value] = {}  # noqa: RUF012
        plugged: dict[Name, bool | None] = {}  # noqa: RUF012
        series_kw: dict[Name, list[Value]] = {}  # noqa: RUF012

    kinds = kinds_of(Later)
    assert kinds.keys() - quantities.KINDS.keys() == {"water_c", "plugged"}
    assert (kinds["export_kw"], kinds["plugged"]) == (Kind(False, False), Kind(True, True))
    monkeypatch.setattr(quantities, "KINDS", kinds)
    readings = [{"field": field, "device": "generator", "topic": field} for field in ("water_c", "plugged")]
    site = small_site("a", genset(), mqtt={"readings": readings})
    assert not [*quantities.mapping_problems(site.mqtt, site)]
    assert [read_value(site.mqtt.readings[1], each, True) for each in (b"ON", b"false")] == [True, False]
    *_, (_, water), (topic, _) = Discovery("ha", Topics("t", "a"), site, site.mqtt).messages.items()
    assert (json.loads(water)["unit_of_measurement"], topic.split("/")[1]) == ("°C", "binary_sensor")


@pytest.mark.parametrize(
    ("mapping", "cause"),
    [
        ({"readings": [READING | {"field": "export_w"}]}, r"0.yaml: .*\.field: .*did you mean 'export_kw'"),
        ({"readings": [READING | {"field": "power_kw"}]}, r"readings\[0\].device: is missing"),
        ({"readings": [READING | {"topic": "meter/#"}]}, "without the wildcards"),
        ({"readings": [READING | {"scale": 0}]}, "scale: should not be 0"),
        ({"readings": [READING, READING]}, "is given twice"),
        ({"commands": [COMMAND | {"device": "generater"}]}, "did you mean 'generator'"),
        ({"commands": [{"device": "generator", "topic": "set"}]}, "release: is missing"),
        ({"commands": [COMMAND | {"release": None}]}, "release: should be a number, text"),
        ({"readings": [READING], "commands": [COMMAND | {"topic": "meter"}]}, "read its own command"),
    ],
)
async def test_a_bad_mapping_stops_the_start(tmp_path, mapping, cause):
    with pytest.raises(InputError, match=cause):
        host(tmp_path, mapping)


async def test_two_sites_cannot_command_one_topic(tmp_path):
    with pytest.raises(InputError, match=r"1\.yaml: .* is also the topic of device 'generator' in 0\.yaml"):
        host(tmp_path, {"commands": [COMMAND]}, {"commands": [COMMAND]})


@pytest.mark.parametrize(
    ("settings", "variable"),
    [
        ({"mqtt_url": "http://me:secret@127.0.0.1"}, "URL"),
        ({"mqtt_url": "mqtt://me:secret/x@127.0.0.1"}, "URL"),
        ({"mqtt_url": "mqtt://me:12#secret@127.0.0.1"}, "URL"),
        ({"mqtt_password": "secret"}, "USER"),
        ({"mqtt_ca_file": __file__}, "CA_FILE"),
        ({"mqtt_ca_file": __file__, "mqtt_url": "mqtts://me:secret@127.0.0.1"}, "CA_FILE"),
        ({"mqtt_prefix": "a/#"}, "PREFIX"),
    ],
)
async def test_a_bad_setting_is_named_and_its_password_is_not(tmp_path, settings, variable):
    with pytest.raises(InputError, match=f"^TERTIA_MQTT_{variable}: ") as error:
        host(tmp_path, None, **settings)
    assert "secret" not in str(error.value)


def test_the_mapping_is_never_stored(tmp_path):
    site = small_site("a", genset(), mqtt={"readings": [READING | {"topic": "cellar/meter"}]})
    store = Store(tmp_path, site)
    store.save(State(plan=Plan.baseline(site), site=site))
    assert site.mqtt.readings
    assert b"generator" in store.path.read_bytes()
    assert b"cellar" not in store.path.read_bytes()
