"""pydantic's verdict on a document, in the words of the person who wrote it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from tertia_shared.core.errors import InputError
from tertia_shared.core.suggestions import closest, did_you_mean

SHOWN_PROBLEMS = 5
EXAMINED_ERRORS = 100

Model = TypeVar("Model", bound=BaseModel)
Place: TypeAlias = tuple[str | int, ...]

_A_TIME = "should be an ISO 8601 time with an offset, like 2021-03-02T07:00:00+01:00"
_FIELDS = "should be a set of named fields"
_CAUSES = {
    "datetime_from_date_parsing": _A_TIME,
    "datetime_parsing": _A_TIME,
    "datetime_type": _A_TIME,
    "timezone_aware": "should end in an offset from UTC, like +01:00 or Z",
    "float_parsing": "should be a plain number, like 1200.5",
    "float_type": "should be a number",
    "int_from_float": "should be a whole number",
    "int_parsing": "should be a whole number",
    "int_type": "should be a whole number",
    "list_type": "should be a list",
    "tuple_type": "should be a list",
    "string_type": "should be text",
    "dict_type": _FIELDS,
    "model_attributes_type": _FIELDS,
    "model_type": _FIELDS,
}


@dataclass(frozen=True)
class Problem:
    """One thing that is wrong in a user's document."""

    field: str
    """Like `devices[roof].max_kw`. Empty where the document as a whole is at fault."""
    cause: str

    def __str__(self) -> str:
        return f"{self.field}: {self.cause}" if self.field else self.cause


class DocumentError(InputError):
    """A document that is well formed, but does not fit its model."""

    def __init__(self, source: str, problems: Sequence[Problem]) -> None:
        super().__init__(source, problems)
        self.source = source
        self.problems = problems

    def __str__(self) -> str:
        lines = [f"{self.source}: {problem}" for problem in self.problems[:SHOWN_PROBLEMS]]
        if len(self.problems) > SHOWN_PROBLEMS:
            lines.append(f"{self.source}: and more")
        return "\n".join(lines)


def validate(model: type[Model], data: Any, source: str, context: Mapping[str, Any] | None = None) -> Model:
    if isinstance(data, dict):
        # Editors find a file's JSON Schema by this key.
        data = {key: value for key, value in data.items() if key != "$schema"}
    try:
        document = model.model_validate(data, context=context)
    except ValidationError as error:
        raise DocumentError(source, _problems(model, data, error)) from None
    if places := list(_booleans_read_as_numbers(data, document, ())):
        cause = "should be a number, not true or false"
        raise DocumentError(source, [Problem(_spell(place, data), cause) for place in places])
    return document


def _problems(model: type[BaseModel], data: Any, error: ValidationError) -> list[Problem]:
    placed = [(_place(details, data), details) for details in error.errors()[:EXAMINED_ERRORS]]
    # The other fields of another version would only mislead.
    placed = [(place, details) for place, details in placed if _is_version(details)] or placed
    causes: dict[Place, str] = {}
    meant: set[Place] = set()
    for place, details in placed:
        if _is_other_branch(place, details, placed):
            continue
        if details["type"] == "extra_forbidden" and place:
            match = _meant_field(model, _at(data, place[:-1]), str(place[-1]))
            meant.add((*place[:-1], match or ""))
            causes[place] = "is not a known field" + (f"; did you mean {match!r}?" if match else "")
        else:
            causes.setdefault(place, _cause(details))
    return [Problem(_spell(place, data), cause) for place, cause in causes.items() if place not in meant]


def _is_version(details: ErrorDetails) -> bool:
    return details["loc"] == ("version",) and details["type"] == "value_error"


def _place(details: ErrorDetails, data: Any) -> Place:
    """An error's location without the labels that pydantic adds for the branches of a union."""
    place: list[str | int] = []
    for part in details["loc"]:
        in_list = isinstance(data, list) and isinstance(part, int) and part < len(data)
        if in_list or (isinstance(data, dict) and part in data):
            place.append(part)
            data = data[part]
    if details["type"] == "missing":
        place.append(details["loc"][-1])
    elif details["type"].startswith("union_tag"):
        place.append(details["ctx"]["discriminator"].strip("'"))
    return tuple(place)


def _is_other_branch(place: Place, details: ErrorDetails, placed: list[tuple[Place, ErrorDetails]]) -> bool:
    """Whether this only says that a value is not of a type which its writer did not mean."""
    if details["type"] == "too_short":  # pydantic counts only the valid items
        return any(len(other) > len(place) and other[: len(place)] == place for other, _ in placed)
    return details["type"].endswith("_type") and any(
        other[: len(place)] == place and (other != place or not rival["type"].endswith("_type"))
        for other, rival in placed
    )


def _cause(details: ErrorDetails) -> str:
    kind, value, context = details["type"], details["input"], details.get("ctx", {})
    if kind in ("missing", "union_tag_not_found"):
        return "is missing"
    if kind == "union_tag_invalid":
        tags = [tag.strip("' ") for tag in context["expected_tags"].split(",")]
        return f"{_show(context['tag'])} is not known{did_you_mean(context['tag'], tags)}"
    if kind == "too_short" and context["min_length"] == 1:
        return "should not be empty"
    if kind == "value_error":
        return str(context["error"])
    cause = _CAUSES.get(kind) or details["msg"].removeprefix("Input ").replace(" after validation", "")
    cause = cause[0].lower() + cause[1:]
    return cause if kind.startswith("too_") else f"{cause}, not {_show(value)}"


def _show(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a set of fields"
    text = "empty" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _spell(place: Place, data: Any) -> str:
    """Items that have a name go by it."""
    text = ""
    for depth, part in enumerate(place):
        if isinstance(part, int):
            item = _at(data, place[: depth + 1])
            name = item.get("name") if isinstance(item, dict) else None
            text += f"[{_plain(name) if isinstance(name, str) and name else part}]"
        else:
            text += f".{_plain(part)}"
    return text.removeprefix(".")


def _plain(name: str) -> str:
    return name if name.isprintable() and name == name.strip() and 0 < len(name) <= 80 else _show(name)


def _at(data: Any, place: Place) -> Any:
    try:
        for part in place:
            data = data[part]
    except LookupError:
        return None
    return data


def _meant_field(model: type[BaseModel], siblings: Any, unknown: str) -> str | None:
    def likeness(inner: type[BaseModel]) -> tuple[bool, int]:
        fields = inner.model_fields
        same_type = "type" in fields and siblings.get("type") in get_args(fields["type"].annotation)
        return same_type, len(siblings.keys() & fields.keys())

    if not isinstance(siblings, dict):
        return None
    likeliest = max(_models_within(model, []), key=likeness)
    return closest(unknown, [name for name in likeliest.model_fields if name not in siblings])


def _models_within(annotation: Any, found: list[type[BaseModel]]) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel) and annotation not in found:
        found.append(annotation)
        for field in annotation.model_fields.values():
            _models_within(field.annotation, found)
    for argument in get_args(annotation):
        _models_within(argument, found)
    return found


def _booleans_read_as_numbers(data: Any, parsed: Any, place: Place) -> Iterator[Place]:
    """pydantic reads `true` as 1. Its strict mode would also refuse "800", which is harmless."""
    if isinstance(data, bool):
        if isinstance(parsed, int | float) and not isinstance(parsed, bool):
            yield place
    elif isinstance(data, dict) and isinstance(parsed, BaseModel):
        for key, value in data.items():
            yield from _booleans_read_as_numbers(value, getattr(parsed, key, None), (*place, key))
    elif isinstance(data, list) and isinstance(parsed, Sequence) and {bool, dict} & set(map(type, data)):
        for index, (item, parsed_item) in enumerate(zip(data, parsed, strict=False)):
            yield from _booleans_read_as_numbers(item, parsed_item, (*place, index))
