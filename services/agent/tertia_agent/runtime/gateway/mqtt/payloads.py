"""The payloads of mapped topics, in both directions."""

import json
import math
from contextlib import suppress
from typing import Any

from tertia_agent.site.mqtt_mapping import MappedCommand, MappedReading
from tertia_shared import documents
from tertia_shared.core.errors import InputError

_FLAGS = dict.fromkeys(("true", "on", "yes", "1"), True) | dict.fromkeys(("false", "off", "no", "0"), False)


def read_value(reading: MappedReading, payload: bytes, is_flag: bool) -> float:
    """In the field's unit. Raises `InputError`."""
    text = documents.decode(payload, "payload").strip()
    value = _find(documents.parse_json(text, "payload"), reading.key) if reading.key else text.strip('"')
    if is_flag:
        if (flag := _FLAGS.get(str(value).lower())) is None:
            raise InputError(f"{_show(value)} is not true or false")
        return flag
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            if math.isfinite(number := float(value) * reading.scale):
                return number
    hint = "; give the `key` of the value" if str(value).startswith(("{", "[")) else ""
    raise InputError(f"{_show(value)} is not a number{hint}")


def _find(data: Any, key: str) -> Any:
    """A dot leads into an object or a list. It may also be part of a name, as in a meter's `1.7.0`."""
    parts = key.split(".")
    while parts:
        inner = {str(index): item for index, item in enumerate(data)} if isinstance(data, list) else data
        lengths = range(len(parts), 0, -1) if isinstance(inner, dict) else ()
        if not (length := next((n for n in lengths if ".".join(parts[:n]) in inner), 0)):
            raise InputError(f"has no key {key!r}")
        data, parts = inner[".".join(parts[:length])], parts[length:]
    return data


def _show(value: Any) -> str:
    text = repr(value) if isinstance(value, str) else json.dumps(value)
    return text if len(text) <= 60 else text[:57] + "..."


def command_payload(command: MappedCommand, setpoint_kw: float | None) -> str:
    """With no setpoint, it hands the device back."""
    value = command.release if setpoint_kw is None else _command_value(command, round(setpoint_kw, 3))
    for part in reversed(command.key.split(".") if command.key else ()):
        value = {part: value}
    return value if isinstance(value, str) else json.dumps(value)


def _command_value(command: MappedCommand, kw: float) -> Any:
    word = command.positive if kw > 0 else command.negative if kw < 0 else command.zero
    if word is not None:
        return word
    number = round(kw * command.scale, 9 if command.decimals is None else command.decimals)
    return int(number) if number.is_integer() else number  # Many devices read no "1500.0".
