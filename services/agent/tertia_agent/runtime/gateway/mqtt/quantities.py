"""What a topic can be mapped to: each field of `Measurements` that holds numbers, or true and false."""

from collections.abc import Iterator, Mapping
from types import NoneType
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from tertia_agent.site.mqtt_mapping import MappedReading, MqttMapping
from tertia_agent.site.schema import Site
from tertia_agent.state.telemetry import Measurements
from tertia_shared.core.suggestions import did_you_mean
from tertia_shared.documents import Problem, validate


class Kind(NamedTuple):
    """What a field of `Measurements` holds."""

    by_device: bool
    is_flag: bool


class Quantity(NamedTuple):
    """One value in `Measurements`."""

    field: str
    device: str | None

    @classmethod
    def of(cls, reading: MappedReading) -> "Quantity":
        return cls(reading.field, reading.device)

    @property
    def is_mean(self) -> bool:
        """A power is the mean since its last reading. Anything else is a state, of which the last counts."""
        return self.field.endswith("_kw")

    @property
    def is_flag(self) -> bool:
        return KINDS[self.field].is_flag

    def __str__(self) -> str:
        return f"{self.field}.{self.device}" if self.device else self.field


def kinds_of(model: type[Measurements]) -> dict[str, Kind]:
    kinds = {}
    for name, field in model.model_fields.items():
        by_device = get_origin(field.annotation) is dict
        types = _plain_types(get_args(field.annotation)[1] if by_device else field.annotation)
        if types in ({float}, {bool}):
            kinds[name] = Kind(by_device, types == {bool})
    return kinds


def _plain_types(annotation: Any) -> set[Any]:
    if get_origin(annotation) is Annotated:
        return _plain_types(get_args(annotation)[0])
    if get_origin(annotation) in (list, dict) or not get_args(annotation):
        return {annotation} - {NoneType}
    return set().union(*map(_plain_types, get_args(annotation)))


KINDS = kinds_of(Measurements)


def measurements(values: Mapping[Quantity, float], **fields: Any) -> Measurements:
    """Raises `InputError`."""
    for (field, device), value in values.items():
        fields[field] = fields.get(field, {}) | {device: value} if device else value
    return validate(Measurements, fields, "body")


def mapping_problems(mapping: MqttMapping, site: Site) -> Iterator[Problem]:
    names = [device.name for device in site.devices]
    read, commanded = [each.device for each in mapping.readings], [each.device for each in mapping.commands]
    for part, named in (("readings", read), ("commands", commanded)):
        for index, name in enumerate(named):
            if name and name not in names:
                cause = f"no device is called {name!r}{did_you_mean(name, names)}"
                yield Problem(f"mqtt.{part}[{index}].device", cause)
    for index, reading in enumerate(mapping.readings):
        place, field = f"mqtt.readings[{index}]", reading.field
        if field not in KINDS:
            yield Problem(f"{place}.field", f"{field!r} is not a reading{did_you_mean(field, KINDS)}")
        elif KINDS[field].by_device != bool(reading.device):
            cause = f"{field} has no device" if reading.device else f"is missing, and {field} needs one"
            yield Problem(f"{place}.device", cause)
        elif reading in mapping.readings[:index]:
            yield Problem(place, "is given twice, and would count twice")
