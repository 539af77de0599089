"""What a site's controller reads: the plan in force, from the running slot on."""

from datetime import datetime, timedelta
from typing import Literal

from tertia_agent.site.plan import baseline_export_kw
from tertia_agent.site.schema import Site
from tertia_agent.state.store import State
from tertia_agent.state.telemetry import (
    FRESH_FORECAST,
    FRESH_MEASUREMENT,
)
from tertia_shared.core.schema import Schema, Time


class Setpoint(Schema):
    """What the plan says for one slot."""

    start: Time
    end: Time
    devices_kw: dict[str, float]
    """Signed as each device's `baseline_kw` is."""
    export_kw: float
    committed_kw: float
    """The part of the export that is promised to requests."""


class Live(Schema):
    """What a controller follows: the plan, with the ramp and the corrections."""

    devices_kw: dict[str, float | None]
    """From now on. For solar, wind and a load it is an upper limit. Null leaves a device alone."""
    export_kw: float
    """What the meter should read."""
    valid_until: Time
    """After this, the controller goes back to its own rules."""


class Age(Schema):
    """When a measurement or forecast was made, and whether that is too long ago."""

    time: Time
    age_seconds: float
    stale: bool


class Setpoints(Schema):
    """A site's plan as its controller reads it."""

    site: str
    now: Time
    state: Literal["in_pool", "alone", "fallback"]
    """`alone` hears no coordinator. `fallback` has, for that reason, suspended its commitments."""
    revision: int
    live: Live | None
    """Null once the plan has run out."""
    slots: list[Setpoint]
    """From the running slot on. Empty once the plan has run out."""
    measurements: dict[str, Age]
    forecasts: dict[str, Age]
    notes: list[str]


def setpoints(
    site: Site,
    state: State,
    now: datetime,
    slots: int,
    joined: bool,
    live: Live | None,
    measured_at: dict[str, datetime],
) -> Setpoints:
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
        live=live,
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
        measurements=ages(state.measured_at | measured_at, FRESH_MEASUREMENT),
        forecasts=ages(state.forecast_at, FRESH_FORECAST),
        notes=site.notes(),
    )
