"""Home Assistant's MQTT discovery: a device for the site, with a sensor for each value in its state."""

import json
from collections.abc import Iterator
from typing import Any

from tertia_agent.runtime.gateway.mqtt.broker import Topics, digest
from tertia_agent.runtime.gateway.mqtt.quantities import Quantity
from tertia_agent.site.mqtt_mapping import MqttMapping
from tertia_agent.site.schema import Site

_EXPIRY_SECONDS = 300
_UNITS = {"kw": ("kW", "power"), "kwh": ("kWh", "energy_storage"), "c": ("°C", "temperature")}
"""By the end of a field's name: its unit, and Home Assistant's device class."""
_DIAGNOSTIC = {"entity_category": "diagnostic"}

_Entity = tuple[str, str, tuple[str | int, ...], dict[str, Any]]
"""Its platform, its name, where its value is in the state, and its other options."""


class Discovery:
    """The retained messages that announce one site."""

    def __init__(self, prefix: str, topics: Topics, site: Site, mapping: MqttMapping) -> None:
        node = f"tertia_{digest(topics.root)}"  # An id may hold only letters, digits, _ and -.
        self.filter = f"{prefix}/+/{node}/+/config"
        """Matches what this run and earlier ones have announced."""
        self.messages: dict[str, str] = {}
        for platform, name, path, options in _entities(site, mapping):
            entity = digest(json.dumps(path))
            config = {
                "name": name,
                "unique_id": f"{node}_{entity}",
                "device": {"identifiers": [node], "name": f"Tertia {site.id}", "manufacturer": "Tertia"},
                "availability_topic": topics.status,
                "state_topic": topics.state,
                "value_template": _template(path),
                "expire_after": _EXPIRY_SECONDS,
            }
            self.messages[f"{prefix}/{platform}/{node}/{entity}/config"] = json.dumps(config | options)


def _entities(site: Site, mapping: MqttMapping) -> Iterator[_Entity]:
    for device in site.devices:
        yield "sensor", f"{device.name} setpoint", ("live", "devices_kw", device.name), _unit("kw")
    yield "sensor", "Export setpoint", ("live", "export_kw"), _unit("kw")
    yield "sensor", "Committed power", ("slots", 0, "committed_kw"), _unit("kw")
    yield "sensor", "Valid until", ("live", "valid_until"), {"device_class": "timestamp"}
    yield "sensor", "State", ("state",), {}
    yield "sensor", "Handed back", ("handed_back",), _DIAGNOSTIC
    yield "sensor", "Refused messages", ("refused",), _DIAGNOSTIC | {"state_class": "total_increasing"}
    for quantity in dict.fromkeys(map(Quantity.of, mapping.readings)):
        stem, _, unit = quantity.field.rpartition("_")
        words = (quantity.device, (stem if unit in _UNITS else quantity.field).replace("_", " "), "reading")
        name, path = " ".join(filter(None, words)), ("readings", *filter(None, quantity))
        if quantity.is_flag:
            yield "binary_sensor", name, path, _DIAGNOSTIC | {"payload_on": "True", "payload_off": "False"}
        else:
            yield "sensor", name, path, _DIAGNOSTIC | _unit(unit)


def _unit(ending: str) -> dict[str, Any]:
    if ending not in _UNITS:
        return {}
    unit, device_class = _UNITS[ending]
    return {"unit_of_measurement": unit, "device_class": device_class, "state_class": "measurement"}


def _template(path: tuple[str | int, ...]) -> str:
    """Names go in as Jinja's string literals. What is absent gives `None`, which is shown as unknown."""
    value = "value_json"
    for part in path[:-1]:
        value = f"({value}[{json.dumps(part, ensure_ascii=False)}] | default({{}}))"
    return f"{{{{ {value}.get({json.dumps(path[-1], ensure_ascii=False)}) }}}}"
