"""What a site and its own agent tell each other. None of it crosses the bus."""

from datetime import datetime, timedelta
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tertia_agent.devices.base import Device
from tertia_agent.scheduling import rolling_horizon
from tertia_agent.site.plan import Plan, baseline_export_kw
from tertia_agent.site.schema import Site
from tertia_agent.state.store import State
from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import Name, Schema, Time
from tertia_shared.core.time_grid import MAX_SLOTS, TimeGrid
from tertia_shared.documents import DocumentError, Problem

FRESH_MEASUREMENT = timedelta(hours=1)
FRESH_FORECAST = timedelta(hours=24)
_CLOCK_SKEW = timedelta(minutes=1)
_PLAUSIBLE_EXCESS = 1.5

Value = Annotated[float, Field(ge=-1e8, le=1e8, strict=True)]
Values = Annotated[list[Value | None], Field(min_length=1, max_length=MAX_SLOTS)]
TariffField = Literal["buy_eur_per_kwh", "sell_eur_per_kwh"]


class Measurements(Schema):
    time: Time | None = None
    """When they were taken. The pool's clock if absent."""
    energy_kwh: dict[Name, Value] = Field(min_length=1)
    """By device: the energy in a battery, or that a vehicle has been given since it arrived."""


class Forecasts(Schema):
    """Each series has a value for each slot from `start`. A null leaves the old value."""

    issued_at: Time | None = None
    """When they were made. The pool's clock if absent."""
    start: Time
    power_kw: dict[Name, Values] = Field(default={})
    """By device: a load's consumption, or the output of solar or wind."""
    prices: dict[TariffField, Values] = Field(default={})

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.power_kw or self.prices):
            raise ValueError("needs power_kw or prices")
        return self


class Setpoint(Schema):
    start: Time
    end: Time
    devices_kw: dict[str, float]
    """Signed as each device's `baseline_kw` is."""
    export_kw: float
    committed_kw: float
    """The part of the export that is promised to requests."""


class Age(Schema):
    time: Time
    age_seconds: float
    stale: bool


class Setpoints(Schema):
    site: str
    now: Time
    state: Literal["in_pool", "alone", "fallback"]
    """`alone` hears no coordinator. `fallback` has, for that reason, suspended its commitments."""
    revision: int
    slots: list[Setpoint]
    """From the running slot on. Empty once the plan has run out."""
    measurements: dict[str, Age]
    forecasts: dict[str, Age]
    notes: list[str]


class Shortfall(Schema):
    start: Time
    end: Time
    power_kw: float
    """The export that was promised, less the one now planned."""


class Replan(Schema):
    revision: int
    commitments_kept: bool
    shortfalls: list[Shortfall]
    """The coordinator hears of these, and has other sites cover them."""
    notes: list[str]


def setpoints(site: Site, state: State, now: datetime, slots: int, joined: bool) -> Setpoints:
    plan = state.in_force
    grid, export_kw = plan.grid, plan.export_kw(site)
    committed_kw = export_kw - baseline_export_kw(site, grid)
    first = max(grid.slot_at(now), 0)

    def ages(times: dict[str, datetime], fresh: timedelta) -> dict[str, Age]:
        return {
            name: Age(time=time, age_seconds=(now - time).total_seconds(), stale=now - time > fresh)
            for name, time in times.items()
        }

    return Setpoints(
        site=site.id,
        now=now,
        state="fallback" if state.fallback else "in_pool" if joined else "alone",
        revision=state.revision,
        slots=[
            Setpoint(
                start=grid.edges[slot],
                end=grid.edges[slot + 1],
                devices_kw={name: round(power[slot], 6) for name, power in plan.devices.items()},
                export_kw=round(export_kw[slot], 6) + 0.0,
                committed_kw=round(committed_kw[slot], 6) + 0.0,
            )
            for slot in range(first, min(first + slots, grid.slots))
        ],
        measurements=ages(state.measured_at, FRESH_MEASUREMENT),
        forecasts=ages(state.forecast_at, FRESH_FORECAST),
        notes=site.notes(),
    )


def take_in(
    news: Measurements | Forecasts, now: datetime, site: Site, state: State
) -> tuple[dict[str, object], list[Shortfall]]:
    """Plan again from the next slot. Returns the changes to the state. Blocks, and raises `InputError`."""
    plan = state.in_force
    free_from = plan.grid.edges[min(plan.grid.slot_at(now) + 1, plan.grid.slots)]
    if isinstance(news, Measurements):
        time = _fresh("time", news.time, now, FRESH_MEASUREMENT, [*news.energy_kwh], state.measured_at)
        for device in site.devices:
            _check_energy(device, news.energy_kwh.get(device.name, 0.0))
        measured = {name: rolling_horizon.Measurement(time, kwh) for name, kwh in news.energy_kwh.items()}
        replanned = rolling_horizon.replan(site, plan, free_from, measured=measured)
        noted = {"measured_at": state.measured_at | dict.fromkeys(measured, time)}
    else:
        names = [*news.power_kw, *news.prices]
        time = _fresh("issued_at", news.issued_at, now, FRESH_FORECAST, names, state.forecast_at)
        power_kw = {name: _on(site.grid, news.start, values) for name, values in news.power_kw.items()}
        prices = {str(name): _on(site.grid, news.start, values) for name, values in news.prices.items()}
        replanned = rolling_horizon.replan(site, plan, free_from, forecasts_kw=power_kw, prices=prices)
        noted = {"forecast_at": state.forecast_at | dict.fromkeys(names, time)}
    edges = plan.grid.edges
    shortfalls = [
        Shortfall(start=edges[slot], end=edges[slot + 1], power_kw=round(replanned.shortfall_kw[slot], 6))
        for slot in np.flatnonzero(replanned.shortfall_kw)
    ]
    return {"site": replanned.site, "plan": Plan.baseline(replanned.site), **noted}, shortfalls


def _refusal(field: str, cause: str) -> DocumentError:
    return DocumentError("body", [Problem(field, cause)])


def _check_energy(device: Device, kwh: float) -> None:
    """A little beyond a limit is a true state, and is kept. Far beyond it is a wrong unit."""
    most_kwh = _PLAUSIBLE_EXCESS * getattr(device, "max_kwh", np.inf)
    if not 0 <= kwh <= most_kwh:
        raise _refusal(f"energy_kwh.{device.name}", f"{kwh:g} cannot be right for this device; is it in kWh?")


def _fresh(
    field: str,
    time: datetime | None,
    now: datetime,
    fresh: timedelta,
    names: list[str],
    last: dict[str, datetime],
) -> datetime:
    time = time or now
    if time > now + _CLOCK_SKEW:
        raise _refusal(field, f"is in the future: the pool's clock is at {now.isoformat()}")
    if now - time > fresh:
        raise _refusal(field, f"is stale: it is {now - time} old, and the limit is {fresh}")
    for name in names:
        if name in last and time < last[name]:
            raise _refusal(field, f"is older than the last for {name!r}, of {last[name].isoformat()}")
    return min(time, now)


def _on(grid: TimeGrid, start: datetime, values: list[float | None]) -> Floats:
    """What lies outside the plan is left out."""
    offset, rest = divmod(start - grid.start, grid.step)
    if rest:
        raise _refusal("start", f"is off the grid of {grid.slot_minutes}-minute slots")
    slots = offset + np.arange(len(values))
    inside = (slots >= 0) & (slots < grid.slots)
    if not inside.any():
        raise _refusal(
            "start", f"the values miss the plan, from {grid.start.isoformat()} to {grid.end.isoformat()}"
        )
    series = np.full(grid.slots, np.nan)
    series[slots[inside]] = np.array(values, dtype=float)[inside]
    return series
