"""A device that works between two times, which may repeat and may lie on either side of midnight."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, time
from itertools import count
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Discriminator, Tag, WithJsonSchema, model_validator
from pydantic.json_schema import SkipJsonSchema

from tertia_agent.devices.base import Device
from tertia_agent.fields.recurrence import Recurrence
from tertia_shared.core.schema import LocalTime
from tertia_shared.core.time_grid import TimeGrid

_TIME_OF_DAY = r"^(\d{1,2}):(\d\d)(?::(\d\d)(\.\d+)?)?$"


def _form(value: Any) -> str:
    is_daily = isinstance(value, time) or (isinstance(value, str) and re.match(_TIME_OF_DAY, value))
    return "a time of day" if is_daily else "a time"


def _time_of_day(value: str | time) -> time:
    if isinstance(value, time):
        return value
    try:
        return (
            time.max
            if value in ("24:00", "24:00:00")
            else time.fromisoformat(value.zfill(5 + 3 * (value.count(":") - 1)))
        )
    except ValueError:
        raise ValueError(f"should be a time of day from 00:00 to 24:00, not {value!r}") from None


DeviceTime = Annotated[
    Annotated[LocalTime, Tag("a time")]
    | Annotated[
        time,
        BeforeValidator(_time_of_day),
        WithJsonSchema({"type": "string", "pattern": _TIME_OF_DAY}),
        Tag("a time of day"),
    ],
    Discriminator(_form),
]
"""A date and time, or a time like 18:00, which means that time on each day."""


@dataclass(frozen=True)
class TimeWindow:
    """One occurrence of a device's two times."""

    opens: datetime
    closes: datetime
    next_opens: datetime | None
    """None if the times do not repeat."""


class TimedDevice(Device):
    """A device with a window of time. An end that is left out is that of the file's slots, or midnight."""

    window_fields: ClassVar[tuple[str, str]]
    """The fields that open and close the window."""
    closes_inclusive: ClassVar[bool] = False

    first_day: SkipJsonSchema[Recurrence | None] = None
    """The site sets it, if the window is given by times of day."""

    @property
    def _ends(self) -> list[datetime | time | None]:
        return [getattr(self, field) for field in self.window_fields]

    @property
    def is_daily(self) -> bool:
        return any(isinstance(end, time) for end in self._ends)

    @model_validator(mode="after")
    def _ends_agree(self) -> Self:
        (opens, closes), (first, second) = self._ends, self.window_fields
        if isinstance(opens, datetime) and isinstance(closes, datetime):
            if opens > closes:
                raise ValueError(f"{first} is after {second}")
        elif opens is not None and closes is not None and type(opens) is not type(closes):
            raise ValueError(f"{first} and {second} should both have a date, or both be a time of day")
        return self

    def recurring(self, recurrence: Recurrence) -> Self:
        day = self.first_day and self.first_day.model_copy(update={"since": recurrence.since})
        return self.model_copy(update={"recurrence": recurrence, "first_day": day})

    def windows(self, grid: TimeGrid) -> Iterator[TimeWindow]:
        """Each that opens before the grid ends, from the last one that has opened by its start."""
        opens, closes = self._first_window(grid)
        if (repeat := self.first_day or self.recurrence) is None:
            yield TimeWindow(opens, closes, None)
            return
        since = repeat.since or repeat.grid.start
        earliest = min(repeat.period_at(since), 0)
        for period in count(max(repeat.period_at(grid.start) - repeat.period_at(opens) - 1, earliest)):
            this, following = repeat.shifted(opens, period), repeat.shifted(opens, period + 1)
            if this >= grid.end:
                return
            if following > grid.start and (period >= 0 or this >= since):
                yield TimeWindow(this, min(repeat.shifted(closes, period), following), following)

    def _first_window(self, grid: TimeGrid) -> tuple[datetime, datetime]:
        first, second = self._ends
        if day := self.first_day:
            opens = day.at(first if isinstance(first, time) else time.min)
            closes = day.at(second if isinstance(second, time) else time.max)
            is_overnight = closes < opens or (closes == opens and not self.closes_inclusive)
            return opens, day.shifted(closes, int(is_overnight))
        own = self.recurrence.grid if self.recurrence else grid
        opens = first if isinstance(first, datetime) else own.start
        closes = second if isinstance(second, datetime) else own.end
        if self.recurrence and closes > self.recurrence.shifted(opens, 1):
            return self._overlong_window(opens, closes, own)
        return opens, closes

    def _overlong_window(self, opens: datetime, closes: datetime, own: TimeGrid) -> tuple[datetime, datetime]:
        """What counts of a window that would overlap its own repetition: the part in the file's slots."""
        return max(opens, own.start), min(closes, own.end)
