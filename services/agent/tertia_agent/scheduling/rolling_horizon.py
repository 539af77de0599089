"""Day after day: a site plans the next day, drops the past, and re-plans on telemetry.

Each function returns a site whose baselines are the continued plan, commitments included, and which
needs no file. `baseline_export_kw` keeps telling what its meter would show without the commitments.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from tertia_agent.devices.parts.energy_storage import EnergyStore
from tertia_agent.devices.parts.forecast import ForecastDevice
from tertia_agent.devices.parts.meter import Tariff
from tertia_agent.fields.calendar import slots_in_a_day
from tertia_agent.fields.limits import TOLERANCE
from tertia_agent.fields.profiles import Profile, Unit, check_unit, per_slot
from tertia_agent.fields.recurrence import Recurrence
from tertia_agent.scheduling.day_ahead import PlanningProblem, plan_afresh, rebased, self_planned
from tertia_agent.site.plan import Plan, baseline_export_kw
from tertia_agent.site.schema import Planning, Site
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.errors import InputError
from tertia_shared.core.suggestions import did_you_mean
from tertia_shared.core.time_grid import MAX_SLOTS, TimeGrid


@dataclass(frozen=True)
class Measurement:
    """A reading of a device's level of energy."""

    time: datetime
    kwh: float
    """The energy in a battery, or that a vehicle has been given since it arrived."""


@dataclass(frozen=True, eq=False)
class Replanned:
    """A site with its new plan, and how far that misses its commitments."""

    site: Site
    shortfall_kw: Floats
    """The export that was promised less the one now planned, in every held slot of the plan. Elsewhere 0."""


def next_day(site: Site) -> TimeGrid:
    """The day after the site's last slot, by its own clock."""
    end = site.grid.end
    slots = slots_in_a_day(end, site.tzinfo, site.slot_minutes)
    return TimeGrid(start=end, slot_minutes=site.slot_minutes, whole_slots=slots)


def extend(site: Site, plan: Plan, ahead: Site) -> Site:
    """Plan further slots from where `plan` ends, and leave its own as they are.

    `ahead` is the site's file, read for those slots. It gives their series and baselines; limits stay.
    """
    old, new = site.grid, ahead.grid
    if (new.start, new.slot_minutes) != (old.end, old.slot_minutes):
        raise InputError(f"site {site.id!r}: the next slots should start at {old.end.isoformat()}")
    if old.slots + new.slots > MAX_SLOTS:
        raise InputError(f"site {site.id!r}: a plan can have at most {MAX_SLOTS} slots")
    later = ahead.profiles() | {
        f"devices[{device.name}].forecast_kw": device.forecast(new).tolist()
        for device in ahead.devices
        if isinstance(device, ForecastDevice)
    }
    if site.profiles().keys() - later.keys() or _kinds(ahead) != _kinds(site):
        raise InputError(f"site {site.id!r}: its file now has other devices or series than its plan")

    def join(place: str, profile: Profile, _: Unit) -> Profile:
        return [*per_slot(profile, old).tolist(), *per_slot(later[place], new).tolist()]

    grid = plan.grid.model_copy(update={"whole_slots": old.slots + new.slots})
    guesses = Plan.first_guess(ahead).devices
    guess = Plan(grid=grid, devices={name: power + guesses[name] for name, power in plan.devices.items()})
    longer = _recurring(site).with_profiles(join)
    longer = plan_afresh(PlanningProblem(longer, guess, plan.grid.slots, self_planned(ahead)))
    added = Plan.baseline(longer).export_kw(longer)[plan.grid.slots :]
    return _with_uncommitted(longer, np.append(baseline_export_kw(site, old), added))


def trim(site: Site, plan: Plan, start: datetime) -> Site:
    """Drop the whole slots that end by `start`. The devices keep the state that they reach there."""
    whole = site.grid
    dropped = int(np.clip(whole.slot_at(start), 0, whole.slots - 1))
    start = whole.edges[dropped]
    first = plan.grid.slot_at(start)
    grid = TimeGrid(
        start=start,
        slot_minutes=whole.slot_minutes,
        whole_slots=whole.slots - dropped,
        splits=tuple(time for time in plan.grid.splits if time > start),
    )
    shorter = _recurring(site)
    if first:
        devices = [
            device.model_copy(update=device.state_at(plan.grid, plan.power_kw(device.name), first))
            for device in shorter.devices
        ]
        shorter = shorter.model_copy(update={"devices": devices}).with_profiles(
            lambda _, profile, __: profile[dropped:] if isinstance(profile, list) else profile
        )
    rest = Plan(grid=grid, devices={name: power[first:] for name, power in plan.devices.items()})
    planning = site.planning or Planning(self_planned=[], notes=[])
    return _with_uncommitted(rebased(shorter, rest, planning), baseline_export_kw(site, whole)[dropped:])


def replan(
    site: Site,
    plan: Plan,
    free_from: datetime,
    measured: Mapping[str, Measurement] | None = None,
    forecasts_kw: Mapping[str, Floats] | None = None,
    prices: Mapping[str, Floats] | None = None,
    held: Bools | None = None,
) -> Replanned:
    """Plan again from `free_from`, and keep the export in the `held` slots as nearly as the limits allow.

    Measurements and forecasts go by device name, and prices by the tariff's field. A series has a value
    for each whole slot, with NaN where the old one stands. By default, the committed slots are held.
    """
    grid, whole, free = plan.grid, site.grid, plan.grid.slot_from(free_from)
    if free >= grid.slots:
        raise InputError(f"site {site.id!r}: its plan has no slot left to change")
    updated = _with_measurements(_recurring(site), plan, free, measured or {})
    updated = _with_series(updated, whole.slot_from(grid.edges[free]), forecasts_kw or {}, prices or {})

    promised, parents = plan.export_kw(site), grid.parents(whole)
    if held is None:
        held = np.abs(promised - baseline_export_kw(site, grid)) > TOLERANCE
    # The baseline has one value for a whole slot, so it cannot follow the parts of a split one.
    held = (held | (np.bincount(parents) > 1)[parents]) & (np.arange(grid.slots) >= free)
    replanned = list(dict.fromkeys([*self_planned(site), *(forecasts_kw or {})]))
    updated = plan_afresh(PlanningProblem(updated, plan, free, replanned, promised_kw=promised, held=held))

    change = Plan.baseline(updated).export_kw(updated) - promised
    moved = np.bincount(parents, np.where(held, 0.0, change))
    shortfall = np.where(held & (np.abs(change) > TOLERANCE), -change, 0.0)
    return Replanned(_with_uncommitted(updated, baseline_export_kw(site, whole) + moved), shortfall)


def _with_measurements(site: Site, plan: Plan, free: int, measured: Mapping[str, Measurement]) -> Site:
    stores = {device.name: device for device in site.devices if isinstance(device, EnergyStore)}
    for name, reading in measured.items():
        if name not in stores:
            raise InputError(f"no battery or charger is called {name!r}{did_you_mean(name, stores)}")
        if not plan.grid.start <= reading.time <= plan.grid.edges[free]:
            raise InputError(f"device {name!r}: {reading.time.isoformat()} is not in the plan's past")
        try:
            stores[name] = stores[name].measured(
                plan.grid, plan.power_kw(name), reading.time, reading.kwh, free
            )
        except ValueError as error:
            raise InputError(f"device {name!r}: {error}") from None
    return site.model_copy(update={"devices": [stores.get(device.name, device) for device in site.devices]})


def _with_series(
    site: Site, first: int, forecasts: Mapping[str, Floats], prices: Mapping[str, Floats]
) -> Site:
    whole = site.grid

    def merged(place: str, old: Floats, new: Floats, unit: Unit) -> list[float]:
        known = ~np.isnan(new)
        try:
            if len(new) != whole.slots:
                raise ValueError(f"has {len(new)} values, but the plan has {whole.slots} slots")
            if known.any():
                check_unit(new[known], unit)
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
        return list(np.where(known & (np.arange(whole.slots) >= first), new, old).tolist())

    devices = {device.name: device for device in site.devices if isinstance(device, ForecastDevice)}
    for name, values in forecasts.items():
        if name not in devices:
            raise InputError(f"no device with a forecast is called {name!r}{did_you_mean(name, devices)}")
        forecast = merged(f"device {name!r}", devices[name].forecast(whole), values, "kW")
        devices[name] = devices[name].model_copy(update={"forecast_kw": forecast})

    tariff = site.tariff
    for field, values in prices.items():
        if tariff is None or field not in Tariff.profile_units or getattr(tariff, field) is None:
            raise InputError(f"the site has no tariff with {field!r}")
        old = per_slot(getattr(tariff, field), whole)
        tariff = tariff.model_copy(update={field: merged(field, old, values, "EUR/kWh")})
    renewed = [devices.get(device.name, device) for device in site.devices]
    return site.model_copy(update={"devices": renewed, "tariff": tariff})


def _kinds(site: Site) -> dict[str, str]:
    return {device.name: device.type for device in site.devices}


def _recurring(site: Site) -> Site:
    if site.devices[0].recurrence:
        return site
    recurrence = Recurrence(grid=site.grid, timezone=site.timezone)
    devices = [device.model_copy(update={"recurrence": recurrence}) for device in site.devices]
    return site.model_copy(update={"devices": devices})


def _with_uncommitted(site: Site, uncommitted_kw: Floats) -> Site:
    assert site.planning is not None
    planning = site.planning.model_copy(update={"uncommitted_kw": uncommitted_kw.tolist()})
    return site.model_copy(update={"planning": planning})
