"""Planning again on a measurement or a forecast."""

from datetime import datetime

import numpy as np

from tertia_agent.devices.base import Device
from tertia_agent.scheduling import rolling_horizon
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_agent.state.store import State
from tertia_agent.state.telemetry import (
    FRESH_FORECAST,
    FRESH_MEASUREMENT,
    Forecasts,
    Measurements,
    fresh_time,
    refusal,
)
from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import Schema, Time
from tertia_shared.core.time_grid import TimeGrid

_PLAUSIBLE_EXCESS = 1.5


class Shortfall(Schema):
    """A slot in which the site cannot keep its commitments."""

    start: Time
    end: Time
    power_kw: float
    """The export that was promised, less the one now planned."""


class Replan(Schema):
    """What came of a measurement or forecast."""

    revision: int
    commitments_kept: bool
    shortfalls: list[Shortfall]
    """The coordinator hears of these, and has other sites cover them."""
    notes: list[str]


def take_in(
    telemetry: Measurements | Forecasts, now: datetime, site: Site, state: State
) -> tuple[dict[str, object], list[Shortfall]]:
    """Plan again from the next slot. Returns the changes to the state. Blocks, and raises `InputError`."""
    plan = state.in_force
    free_from = plan.grid.edges[min(plan.grid.slot_at(now) + 1, plan.grid.slots)]
    if isinstance(telemetry, Measurements):
        time = fresh_time(
            "time", telemetry.time, now, FRESH_MEASUREMENT, [*telemetry.energy_kwh], state.measured_at
        )
        for device in site.devices:
            _check_energy(device, telemetry.energy_kwh.get(device.name, 0.0))
        measured = {
            name: rolling_horizon.Measurement(time, kwh) for name, kwh in telemetry.energy_kwh.items()
        }
        replanned = rolling_horizon.replan(site, plan, free_from, measured=measured)
        noted = {"measured_at": state.measured_at | dict.fromkeys(measured, time)}
    else:
        names = [*telemetry.power_kw, *telemetry.prices]
        time = fresh_time("issued_at", telemetry.issued_at, now, FRESH_FORECAST, names, state.forecast_at)
        power_kw = {
            name: _on(site.grid, telemetry.start, values) for name, values in telemetry.power_kw.items()
        }
        prices = {
            str(name): _on(site.grid, telemetry.start, values) for name, values in telemetry.prices.items()
        }
        replanned = rolling_horizon.replan(site, plan, free_from, forecasts_kw=power_kw, prices=prices)
        noted = {"forecast_at": state.forecast_at | dict.fromkeys(names, time)}
    edges = plan.grid.edges
    shortfalls = [
        Shortfall(start=edges[slot], end=edges[slot + 1], power_kw=round(replanned.shortfall_kw[slot], 6))
        for slot in np.flatnonzero(replanned.shortfall_kw)
    ]
    return {"site": replanned.site, "plan": Plan.baseline(replanned.site), **noted}, shortfalls


def _check_energy(device: Device, kwh: float) -> None:
    """A little beyond a limit is a true state, and is kept. Far beyond it is a wrong unit."""
    most_kwh = _PLAUSIBLE_EXCESS * getattr(device, "max_kwh", np.inf)
    if not 0 <= kwh <= most_kwh:
        raise refusal(f"energy_kwh.{device.name}", f"{kwh:g} cannot be right for this device; is it in kWh?")


def _on(grid: TimeGrid, start: datetime, values: list[float | None]) -> Floats:
    """What lies outside the plan is left out."""
    offset, rest = divmod(start - grid.start, grid.step)
    if rest:
        raise refusal("start", f"is off the grid of {grid.slot_minutes}-minute slots")
    slots = offset + np.arange(len(values))
    inside = (slots >= 0) & (slots < grid.slots)
    if not inside.any():
        raise refusal(
            "start", f"the values miss the plan, from {grid.start.isoformat()} to {grid.end.isoformat()}"
        )
    series = np.full(grid.slots, np.nan)
    series[slots[inside]] = np.array(values, dtype=float)[inside]
    return series
