"""The base of every file format and message, and the field types that they share."""

from datetime import UTC, datetime
from typing import Annotated, Literal, Self
from unicodedata import name as character_name
from unicodedata import normalize

from pydantic import AfterValidator, AwareDatetime, BaseModel, BeforeValidator, ConfigDict, Field


class Schema(BaseModel):
    """Immutable, finite, and closed: a misspelt field is an error, not a silent default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True, defer_build=True
    )

    @classmethod
    def received(cls, data: bytes) -> Self:
        """Read JSON from another process. That may be a later release, so unknown fields are ignored."""
        return cls.model_validate_json(data, extra="ignore")


def not_newer(version: object) -> object:
    if isinstance(version, str) and version.isdecimal():
        version = int(version)
    if isinstance(version, int) and version > 1:
        raise ValueError(f"is {version}, which needs a newer Tertia; this one reads version 1")
    return version


def _not_a_bare_number(value: object) -> object:
    if isinstance(value, int | float) or (isinstance(value, str) and value.replace(".", "").isdigit()):
        raise ValueError("should be an ISO 8601 time with an offset, like 2021-03-02T07:00:00+01:00")
    return value


def _in_range(time: datetime) -> datetime:
    if not 1970 < time.year < 2200:
        raise ValueError("should lie between the years 1971 and 2199")
    return time


def _printable(text: str) -> str:
    if not text.isprintable():
        at, odd = next((at, char) for at, char in enumerate(text, 1) if not char.isprintable())
        called = character_name(odd, "control character").lower()
        raise ValueError(f"should be printable text, but character {at} is U+{ord(odd):04X} ({called})")
    if text != text.strip():
        raise ValueError("should be printable text with no space at either end")
    return text


FormatVersion = Annotated[Literal[1], BeforeValidator(not_newer)]
"""The field `version` of a stored format that is still in its first."""

LocalTime = Annotated[AwareDatetime, BeforeValidator(_not_a_bare_number), AfterValidator(_in_range)]
"""A time that keeps the offset it was written with."""

Time = Annotated[LocalTime, AfterValidator(lambda time: time.astimezone(UTC))]
"""A time, held in UTC."""

Name = Annotated[
    str, Field(min_length=1, max_length=80, coerce_numbers_to_str=True), AfterValidator(_printable)
]
"""An id or name that a user chose. Escape it before it goes into a subject or a path."""

Zone = Annotated[Name, AfterValidator(lambda name: normalize("NFC", name))]
"""Different people type it into sites and requests, and their systems store accents in different ways."""
