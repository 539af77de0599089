"""The base of every file format and message, and the field types that they share."""

from datetime import UTC, datetime
from typing import Annotated

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field


class Schema(BaseModel):
    """Immutable, finite, and closed: a misspelt field is an error, not a silent default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )


def _not_a_bare_number(value: object) -> object:
    if isinstance(value, int | float) or (isinstance(value, str) and value.replace(".", "").isdigit()):
        raise ValueError("should be an ISO 8601 time with an offset, like 2021-03-02T07:00:00+01:00")
    return value


def _in_range(time: datetime) -> datetime:
    if not 1970 < time.year < 2200:
        raise ValueError("should lie between the years 1971 and 2199")
    return time


def _printable(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError("should be printable text with no space at either end")
    return text


LocalTime = Annotated[AwareDatetime, BeforeValidator(_not_a_bare_number), AfterValidator(_in_range)]
"""A time that keeps the offset it was written with."""

Time = Annotated[LocalTime, AfterValidator(lambda time: time.astimezone(UTC))]
"""A time, held in UTC."""

Name = Annotated[
    str, Field(min_length=1, max_length=80, coerce_numbers_to_str=True), AfterValidator(_printable)
]
"""An id or name that a user chose. Escape it before it goes into a subject or a path."""
