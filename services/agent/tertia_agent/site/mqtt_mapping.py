"""The `mqtt` block of a site's file: which of the site's own topics carry its readings and commands."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from tertia_shared.core.schema import Name, Schema


def _topic(text: str) -> str:
    if "+" in text or "#" in text:
        raise ValueError("should be one topic, without the wildcards + and #")
    if not text.isprintable() or text != text.strip():
        raise ValueError("should be printable text with no space at either end")
    return text


def _not_zero(scale: float) -> float:
    if not scale:
        raise ValueError("should not be 0")
    return scale


def _word(value: Any) -> Any:
    """Unlike a union, this keeps 1, 1.0 and true apart, and has one error."""
    if not isinstance(value, str | int | float) or (isinstance(value, float) and value - value):
        raise ValueError("should be a number, text, true or false")
    return value


Topic = Annotated[
    str, Field(min_length=1, max_length=1000, coerce_numbers_to_str=True), AfterValidator(_topic)
]
Key = Annotated[str, Field(min_length=1, max_length=200, coerce_numbers_to_str=True)]
Scale = Annotated[float, Field(ge=-1e9, le=1e9), AfterValidator(_not_zero)]
Word = Annotated[Any, PlainValidator(_word, json_schema_input_type=str | float | bool)]


class MappedReading(Schema):
    """A topic on which an instrument already publishes. Several for one field and device are added up."""

    field: Name
    """A field of the site API's measurements, like `export_kw`."""
    device: Name | None = None
    """For a field that is given by device."""
    topic: Topic
    key: Key | None = None
    """Where the value is in a JSON payload, like `ENERGY.Power`. Without it, the payload is the value."""
    scale: Scale = 1.0
    """The value times this is in the field's unit and sign."""


class MappedCommand(Schema):
    """A topic on which a device already takes its setpoint."""

    device: Name
    topic: Topic
    key: Key | None = None
    """Sends JSON, with the value under this key."""
    scale: Scale = 1.0
    """The setpoint in kW times this is sent."""
    decimals: int | None = Field(default=None, ge=0, le=9)
    """Rounds what is sent."""
    release: Word
    """What hands the device back to its own rules."""
    positive: Word | None = None
    """Sent in place of a setpoint above zero, as for a switch or a mode."""
    zero: Word | None = None
    negative: Word | None = None


class MqttMapping(Schema):
    """How a site's agent uses the topics that the site already has."""

    readings: list[MappedReading] = Field(default=[], max_length=1000)
    commands: list[MappedCommand] = Field(default=[], max_length=100)
    timeout_seconds: float = Field(default=300.0, ge=120, le=3600)
    """After this long with no reading, the devices are handed back."""
    repeat_seconds: float = Field(default=30.0, ge=1, le=120)
    """How often setpoints and commands are sent again, for a device that has a watchdog."""

    @model_validator(mode="after")
    def _no_echo(self) -> Self:
        for topic in {each.topic for each in self.readings} & {each.topic for each in self.commands}:
            raise ValueError(f"{topic!r} is a reading and a command, so the agent would read its own command")
        return self
