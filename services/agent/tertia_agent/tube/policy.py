"""A battery's policy as its agent keeps it, and the setpoints that follow from it."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field

from tertia_agent.devices.parts.energy_storage import PLAUSIBLE_EXCESS
from tertia_agent.fields.limits import Amount
from tertia_agent.state.store import LAYOUT, read_row, write_row
from tertia_agent.tube.model import Model
from tertia_agent.tube.plant import Plant
from tertia_agent.tube.storage import Storage
from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import FormatVersion, Schema, Time
from tertia_shared.core.sqlite import Database
from tertia_shared.core.time_grid import MAX_SLOTS

LIKELY_OVER_PEAK = 3.0


class Policy(Schema):
    """charging(k) = gains[0] · mean(k) + Σ gains[s] · (production(k − s) − mean(k − s))"""

    version: FormatVersion = 1
    battery: str | None
    """The device's name. Null at a site that has none."""
    slot_minutes: int
    utc_offset_minutes: int
    """Each day begins at midnight on this clock, all year."""
    gains: list[float]
    mean_kwh: list[float]
    peak_kwh: float
    """The highest production in a slot of the history."""
    storage: Storage

    @classmethod
    def of(cls, plant: Plant, model: Model, gains: Floats) -> Self:
        return cls(
            battery=plant.battery,
            slot_minutes=plant.slot_minutes,
            utc_offset_minutes=plant.utc_offset_minutes,
            gains=gains.tolist(),
            mean_kwh=model.mean_kwh.tolist(),
            peak_kwh=model.scale_kwh,
            storage=plant.storage,
        )


class SolarReadings(Schema):
    """The production measured so far, from which the battery's next setpoint follows."""

    start: Time
    """The start of the first slot that was measured."""
    power_kw: list[float] = Field(min_length=1, max_length=MAX_SLOTS)
    """The mean production of all the site's panels in each slot from `start`."""
    stored_kwh: Amount | None = None
    """The battery's charge after the last of them. With it, the setpoint keeps the limits on charge too."""


class BatterySetpoint(Schema):
    """For the slot after the last reading."""

    start: Time
    end: Time
    battery: str
    power_kw: float
    """Discharge at the meter; charging is negative."""
    saturated: bool
    """The policy asks for more than the battery's limits allow."""
    missing: list[Time]
    """The slots that the policy needs and that were never posted. Their production counts as the mean."""


def store_policy(store: Path, policy: Policy) -> None:
    write_row(store, "policy", policy)


def stored_policy(store: Path) -> Policy | None:
    return read_row(store, "policy", Policy, "the stored policy is damaged or newer; run `tertia tube` again")


def next_setpoint(store: Path, policy: Policy, readings: SolarReadings) -> BatterySetpoint:
    """Store the readings, and apply the policy. Raises `InputError`, and then stores nothing."""
    _check(policy, readings)
    step, hours = 60 * policy.slot_minutes, policy.slot_minutes / 60
    first = round(readings.start.timestamp())
    now = first + step * len(readings.power_kw)
    known_kw = _remember(store, dict(zip(range(first, now, step), readings.power_kw, strict=True)))
    slot = (now + 60 * policy.utc_offset_minutes) // step % len(policy.mean_kwh)
    wanted = policy.gains[0] * policy.mean_kwh[slot]
    missing: list[datetime] = []
    for lag, gain in enumerate(policy.gains[1 : slot + 1], 1):
        if (time := now - lag * step) in known_kw:
            wanted += gain * (known_kw[time] * hours - policy.mean_kwh[slot - lag])
        else:
            missing.insert(0, datetime.fromtimestamp(time, UTC))
    level = None if readings.stored_kwh is None else np.array(readings.stored_kwh)
    charging = policy.storage.saturate(np.array(wanted), level)
    return BatterySetpoint(
        start=datetime.fromtimestamp(now, UTC),
        end=datetime.fromtimestamp(now + step, UTC),
        battery=policy.battery,
        power_kw=round(-float(policy.storage.drawn(charging)) / hours, 6) + 0.0,
        saturated=bool(charging != wanted),
        missing=missing,
    )


def _check(policy: Policy, readings: SolarReadings) -> None:
    step = timedelta(minutes=policy.slot_minutes)
    if (readings.start.timestamp() + 60 * policy.utc_offset_minutes) % step.total_seconds():
        raise InputError(f"start: is not the start of a slot of {policy.slot_minutes} minutes")
    if (readings.start + len(readings.power_kw) * step + step).year >= 2200:
        raise InputError("start: is too far ahead")
    peak_kw = policy.peak_kwh * 60 / policy.slot_minutes
    for power_kw in readings.power_kw:
        if not -peak_kw / 10 <= power_kw <= LIKELY_OVER_PEAK * peak_kw:
            raise InputError(
                f"power_kw: {power_kw:g} is unlikely for panels that peaked at {peak_kw:.3g} kW;"
                " give production as positive kW"
            )
    if (readings.stored_kwh or 0) > PLAUSIBLE_EXCESS * policy.storage.max_kwh:
        raise InputError(f"stored_kwh: is far above max_kwh ({policy.storage.max_kwh:g}); give it in kWh")


def _remember(store: Path, readings_kw: dict[int, float]) -> dict[int, float]:
    """Those posted last are kept, whatever their times, so one with a wrong date displaces no others."""
    with Database(store, LAYOUT, brief=True) as database, database.transaction() as sql:
        sql.executemany("REPLACE INTO solar VALUES (?, ?)", readings_kw.items())
        latest = "SELECT rowid FROM solar ORDER BY rowid DESC LIMIT ?"
        sql.execute(f"DELETE FROM solar WHERE rowid NOT IN ({latest})", [MAX_SLOTS])
        return dict(sql.execute("SELECT start, power_kw FROM solar"))
