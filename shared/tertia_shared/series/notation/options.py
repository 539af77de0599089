"""What a user may say about a file that does not say it itself."""

from datetime import date, datetime
from typing import Annotated, Literal

from pydantic import Field, field_validator

from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import Schema
from tertia_shared.series.notation.units import UNIT_EXAMPLES, exact_unit
from tertia_shared.series.notation.zones import find_zone

Label = Annotated[str, Field(min_length=1, max_length=300, coerce_numbers_to_str=True)]
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
StampSide = Literal["start", "end"]


class Doubt(str):
    """A note on a guess that changes the numbers if it is wrong. Whoever reads the file must show it."""

    __slots__ = ()


class Options(Schema):
    """How to read a series. Each is needed only where the file leaves it open."""

    column: Label | None = None
    """The values' column, or an XML document's series: its name, a part of the name, or its number."""
    timezone: Label | None = None
    """The zone of times that state none: a name like Europe/Berlin, or a fixed offset like +01:00."""
    unit: Label | None = None
    """The unit of the values as written, like kW, kWh, EUR/MWh or ct/kWh."""
    scale: float = Field(default=1.0, ge=-1e9, le=1e9)
    """A factor on every value: an exchange rate, a plant's peak power, or -1."""
    rows: Label | None = None
    """Read only the rows that hold this text. `Area=FI, Sequence=1` names the columns too."""
    sheet: Label | None = None
    """The workbook's sheet."""
    time_column: Label | None = None
    """The column of times."""
    date_order: DateOrder | None = None
    """The order of day, month and year in a date like 01/02/2024."""
    decimal: DecimalMark | None = None
    """The decimal mark in a number like 1.234."""
    stamps: StampSide | None = None
    """Whether a time marks the start or the end of its interval."""
    cumulative: bool | None = None
    """Whether the values are a meter's running total."""
    start: datetime | None = None
    """The start of the first row, in a file without dates."""
    step_minutes: float | None = Field(default=None, ge=1 / 60, le=527_040)
    """How long a value lasts, unless the next comes sooner."""
    encoding: Label | None = None
    """The code page of a text file that is not Unicode, like cp1250."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            if name:
                find_zone(name)
        except InputError as error:
            raise ValueError(str(error)) from None
        return name

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, name: str | None) -> str | None:
        if name and not exact_unit(name):
            raise ValueError(f"{name!r} is not a known unit; write one like {UNIT_EXAMPLES}")
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            b"test".decode(name or "utf-8", errors="replace")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not a known encoding; write one like cp1250") from None
        return name

    @field_validator("start", mode="before")
    @classmethod
    def _iso_time(cls, value: object) -> datetime | None:
        if value is None:
            return None
        try:
            time = datetime.fromisoformat(value.isoformat() if isinstance(value, date) else str(value))
        except ValueError:
            raise ValueError("should be a date or time like 2024-06-28 or 2024-06-28T00:00+02:00") from None
        if not 1970 < time.year < 2200:
            raise ValueError("should lie between the years 1971 and 2199")
        return time
