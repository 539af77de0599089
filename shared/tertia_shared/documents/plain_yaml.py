"""YAML as plain data, with the scalars of YAML 1.2.

PyYAML's own loaders follow YAML 1.1, where `no` is false, `010` is 8, `7:30` is 450 and `1e3` is text.
They also keep the last of two equal keys and expand aliases without limit. So only its parser is used.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from tertia_shared.core.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 1_000_000

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.inf|\.nan", re.IGNORECASE)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TEXT_KEYS = ("id", "name", "zone")
"""Their values stay as typed: the site `007` is not the site `7`. Only a plain null is none."""
_STANDARD_TAG = "tag:yaml.org,2002:"
_TAGS = {None, "!"} | {
    _STANDARD_TAG + name for name in ("str", "int", "float", "bool", "null", "timestamp", "seq", "map")
}


def parse_yaml(text: str, source: str) -> Any:
    events = yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    try:
        documents = [document for document in _Builder(events, source).documents() if document is not None]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = "".join(text.splitlines()[line : line + 1]).lstrip(" ").startswith("\t")
        cause = "indent with spaces, not tabs" if tabbed else error.problem
        if ":\xa0" in text:
            line, cause = text.count("\n", 0, text.index(":\xa0")), "a no-break space follows the colon"
        raise InputError(f"{source}: line {line + 1}: not valid YAML: {cause}") from None
    except yaml.YAMLError as error:
        raise InputError(f"{source}: not valid YAML: {str(error).splitlines()[0]}") from None
    if not documents:
        raise InputError(f"{source}: is empty")
    if len(documents) > 1:
        raise InputError(f"{source}: holds {len(documents)} documents, divided by ---; a file holds one")
    return documents[0]


class _Builder:
    """Builds plain values from the YAML parser's events."""

    def __init__(self, events: Iterator[Any], source: str) -> None:
        self._events = events
        self._source = source
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0

    def documents(self) -> Iterator[Any]:
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                yield self._value(next(self._events), 0)

    def _value(self, event: Any, depth: int, as_text: bool = False) -> Any:
        if depth > MAX_DEPTH:
            raise self._error(event, "is nested too deeply")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} names no earlier anchor")
            value, size = self._anchors[event.anchor]
            self._count(event, size)
            return value
        if event.tag not in _TAGS:
            raise self._error(event, f"the tag {event.tag!r} is not supported")
        before = self._values
        self._count(event, 1)
        if isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(depth + 1)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, depth + 1) for item in self._until(yaml.SequenceEndEvent)]
        elif as_text or event.style or event.tag == _STANDARD_TAG + "str":
            value = event.value
        else:
            value = _scalar(event.value)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for event in self._until(yaml.MappingEndEvent):
            key = self._value(event, depth, as_text=True)
            if not isinstance(key, str):
                raise self._error(event, "a field's name should be text")
            if key in fields:
                raise self._error(event, f"{key[:80]!r} is given twice")
            value = next(self._events)
            fields[key] = self._value(value, depth, as_text=key in _TEXT_KEYS and not _is_null(value))
        merged = fields.pop("<<", [])
        for base in merged if isinstance(merged, list) else [merged]:
            if not isinstance(base, dict):
                raise InputError(f"{self._source}: << should merge a set of fields")
            fields = base | fields
        return fields

    def _until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self._events), end):
            yield event

    def _count(self, event: Any, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._error(event, f"holds more than {MAX_VALUES:,} values")

    def _error(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self._source}: line {event.start_mark.line + 1}: {cause}")


def _is_null(event: Any) -> bool:
    return isinstance(event, yaml.ScalarEvent) and _WORDS.get(event.value.lower(), "") is None


def _scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return _WORDS.get(text.lower(), text)
