"""What a site posts to its own agent. None of it crosses the bus as it is."""

from datetime import datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from tertia_agent.fields.profiles import COLDEST_C
from tertia_shared.core.schema import Name, Schema, Time
from tertia_shared.core.time_grid import MAX_SLOTS
from tertia_shared.documents import DocumentError, Problem

FRESH_MEASUREMENT = timedelta(hours=1)
FRESH_FORECAST = timedelta(hours=24)
CLOCK_SKEW = timedelta(minutes=1)
HOTTEST_OUTSIDE_C = 60.0

Value = Annotated[float, Field(ge=-1e8, le=1e8, strict=True)]
Values = Annotated[list[Value | None], Field(min_length=1, max_length=MAX_SLOTS)]
Limits = Annotated[list[Annotated[Value, Field(ge=0)] | None], Field(min_length=1, max_length=MAX_SLOTS)]
TariffField = Literal["buy_eur_per_kwh", "sell_eur_per_kwh"]


class Measurements(Schema):
    """What the site's instruments read."""

    time: Time | None = None
    """When they were taken. The pool's clock if absent."""
    export_kw: Value | None = None
    """The mean at the meter since the last reading, up to `time`. Import is negative."""
    power_kw: dict[Name, Value] = Field(default={})
    """The same by device, signed as its `baseline_kw` is."""
    energy_kwh: dict[Name, Value] = Field(default={})
    """By device: the energy in a battery, or that a vehicle has been given since it arrived."""
    temperature_c: dict[Name, Value] = Field(default={})
    """By device: the temperature of a building, a tank or a cold store."""
    connected: dict[Name, Annotated[bool, Field(strict=True)]] = Field(default={})
    """By charger: whether a vehicle is plugged in. It holds until the next one is posted."""
    departure: dict[Name, Time] = Field(default={})
    """By charger: when the vehicle that is there, or else the next one, will leave."""
    energy_due_kwh: dict[Name, Annotated[Value, Field(ge=0)]] = Field(default={})
    """By charger: what that vehicle is to be given, from its arrival to its departure."""

    @property
    def vehicles(self) -> set[str]:
        """The chargers whose visits it speaks of."""
        return {*self.connected, *self.departure, *self.energy_due_kwh}

    @property
    def levels(self) -> dict[str, float]:
        """What each store holds, in its own unit."""
        return self.energy_kwh | self.temperature_c

    def place_of(self, store: str) -> str:
        return f"{'temperature_c' if store in self.temperature_c else 'energy_kwh'}.{store}"

    @property
    def has_powers(self) -> bool:
        return self.export_kw is not None or bool(self.power_kw)

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.has_powers or self.levels or self.vehicles):
            raise ValueError(
                "needs export_kw, power_kw, energy_kwh, temperature_c, connected, departure or energy_due_kwh"
            )
        return self


class Forecasts(Schema):
    """Each series has a value for each slot from `start`. A null leaves the old value."""

    issued_at: Time | None = None
    """When they were made. The pool's clock if absent."""
    start: Time
    power_kw: dict[Name, Values] = Field(default={})
    """By device: a load's consumption, or the output of solar or wind."""
    prices: dict[TariffField, Values] = Field(default={})
    outside_c: Values | None = None
    """The outside temperature, for every device that has `outside_c`."""
    max_import_kw: Limits | None = None
    """A limit at the meter, such as a grid operator sets. The lower of this and the file's counts."""
    max_export_kw: Limits | None = None

    @property
    def limits(self) -> dict[str, list[float | None]]:
        given = {"max_import_kw": self.max_import_kw, "max_export_kw": self.max_export_kw}
        return {field: values for field, values in given.items() if values}

    @field_validator("outside_c")
    @classmethod
    def _is_weather(cls, values: list[float | None] | None) -> list[float | None] | None:
        for value in values or ():
            if value is not None and not COLDEST_C <= value <= HOTTEST_OUTSIDE_C:
                raise ValueError(f"{value:g} cannot be right for the outside air; is it in °C?")
        return values

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.power_kw or self.prices or self.outside_c or self.limits):
            raise ValueError("needs power_kw, prices, outside_c, max_import_kw or max_export_kw")
        return self


def refusal(field: str, cause: str) -> DocumentError:
    return DocumentError("body", [Problem(field, cause)])


def fresh_time(
    field: str,
    time: datetime | None,
    now: datetime,
    fresh: timedelta,
    names: list[str],
    last: dict[str, datetime],
) -> datetime:
    time = time or now
    if time > now + CLOCK_SKEW:
        raise refusal(field, f"is in the future: the pool's clock is at {now.isoformat()}")
    if now - time > fresh:
        raise refusal(field, f"is stale: it is {now - time} old, and the limit is {fresh}")
    for name in names:
        if name in last and time < last[name]:
            raise refusal(field, f"is older than the last for {name!r}, of {last[name].isoformat()}")
    return min(time, now)
