"""A running site plans again: on telemetry, on a changed file, and as its horizon grows.

It solves past the slots that it publishes, and keeps only those. The result is a site whose baselines are the
new plan, commitments included. `baseline_export_kw` keeps telling what its meter would show without those.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from tertia_agent.devices.base import LookAhead
from tertia_agent.devices.heat.thermal_store import ThermalStore
from tertia_agent.devices.parts.energy_storage import EnergyStore
from tertia_agent.fields.limits import TOLERANCE
from tertia_agent.scheduling.day_ahead import PlanningProblem, plan_afresh, self_planned
from tertia_agent.scheduling.outlook import Posted, Resumed, carried, resume
from tertia_agent.site.plan import Plan, baseline_export_kw
from tertia_agent.site.schema import Site
from tertia_agent.site.slicing import site_between
from tertia_shared.core.arrays import Bools, Floats
from tertia_shared.core.errors import InputError
from tertia_shared.core.suggestions import did_you_mean
from tertia_shared.core.time_grid import MAX_SLOTS, TimeGrid
from tertia_shared.protocol.market import BidsUntil

LOOK_AHEAD = timedelta(hours=24)
"""A daily window that opens before the published plan ends then also closes in the solve."""

Spans = Sequence[tuple[datetime, datetime]]


@dataclass(frozen=True)
class Measurement:
    """A reading of a store's level."""

    time: datetime
    level: float
    """The energy in a battery, or that a vehicle has been given since it arrived, or a temperature."""


class ReadingError(InputError):
    """A measurement that cannot be true."""

    def __init__(self, device: str, cause: str) -> None:
        super().__init__(f"device {device!r}: {cause}")
        self.device, self.cause = device, cause


@dataclass(frozen=True, eq=False)
class Situation:
    """What a new plan builds on, besides the old one."""

    free_from: datetime
    """Earlier slots stay. Only limits that the file has changed reopen the last of them."""
    outlook: Site | None = None
    """What the file says, from the plan's start to the end of the look-ahead. By default, what it said."""
    end: datetime | None = None
    """Where the published plan is to end. By default, where it does."""
    posted: Posted = field(default_factory=dict)
    held: Spans = ()
    """The export stays in these spans, as it does in the slots with a commitment."""
    now: datetime | None = None
    """A series may have gaps before this, if the site is catching up with its clock."""
    distrust: bool = False
    """Whether the old plan may break limits although the file shows no change."""
    bids_until: BidsUntil | None = None
    """How far the pool's bids reach. The site keeps back what it has offered for them."""


@dataclass(frozen=True, eq=False)
class Replanned:
    """A site with its new plan, and how far that misses its commitments."""

    site: Site
    shortfall_kw: Floats
    """The export that was promised less the one now planned, in each held slot of the old plan. Else 0."""
    edits: list[str]
    """What the site's file has changed."""


def with_look_ahead(grid: TimeGrid, end: datetime) -> TimeGrid:
    """The whole slots to solve, for a plan that begins with `grid` and is published up to `end`."""
    published = (end - grid.start) // grid.step
    if published > MAX_SLOTS:
        raise InputError(f"a plan can have at most {MAX_SLOTS} slots")
    slots = min(published - (-LOOK_AHEAD // grid.step), max(MAX_SLOTS - len(grid.splits), published))
    return TimeGrid(start=grid.start, slot_minutes=grid.slot_minutes, whole_slots=slots)


def trim(site: Site, plan: Plan, start: datetime) -> Site:
    """Drop the whole slots that end by `start`. The devices keep the state that they reach there."""
    whole = site.grid
    start = whole.edges[int(np.clip(whole.slot_at(start), 0, whole.slots - 1))]
    return site_between(carried(site, plan), plan.grid, plan.powers_kw(), start, whole.end)


def measure(site: Site, plan: Plan, free_from: datetime, readings: Mapping[str, Measurement]) -> Site:
    """The site with the plan as its baselines, and the levels that these readings lead to by `free_from`."""
    site, free = carried(site, plan), plan.grid.slot_from(free_from)
    stores = {
        device.name: device for device in site.devices if isinstance(device, EnergyStore | ThermalStore)
    }
    for name, reading in readings.items():
        if name not in stores:
            raise InputError(f"no battery or charger is called {name!r}{did_you_mean(name, stores)}")
        if not plan.grid.start <= reading.time <= free_from:
            raise InputError(f"device {name!r}: {reading.time.isoformat()} is not in the plan's past")
        try:
            stores[name] = stores[name].measured(
                plan.grid, plan.power_kw(name), reading.time, reading.level, free
            )
        except ValueError as error:
            raise ReadingError(name, str(error)) from None
    return site.model_copy(update={"devices": [stores.get(device.name, device) for device in site.devices]})


def differences(site: Site, plan: Plan, situation: Situation) -> list[str]:
    """The places in which the outlook differs from what the plan was made with."""
    resumed = _resume(carried(site, plan), situation, plan.grid.slot_from(situation.free_from))
    return resumed.edits + resumed.new_series


def replan(site: Site, plan: Plan, situation: Situation) -> Replanned:
    """Plan every slot that can still change. The held ones keep their export as nearly as they can."""
    old, grid, end = carried(site, plan), plan.grid, situation.end or plan.grid.end
    free = grid.slot_from(situation.free_from)
    resumed = _resume(old, situation, free)
    if (edits := resumed.edits) or situation.distrust:
        resumed, free = _under_new_limits(old, situation, resumed, free)
    if resumed.guess.grid.edges[free] >= end:  # Nothing is left to change. The next day starts from here.
        return Replanned(old, np.zeros(grid.slots), [])

    promised, held = plan.export_kw(old), _held(old, plan, situation.held) & (np.arange(grid.slots) >= free)
    longer, published = resumed.site, resumed.guess.grid.slot_from(end)
    looks_ahead = longer.grid.end > end
    problem = PlanningProblem(
        longer,
        resumed.guess,
        free,
        self_planned(longer),
        promised_kw=promised,
        held=held,
        published=published if looks_ahead else None,
        left_eur_per_kwh=_left_eur_per_kwh(longer, end) if looks_ahead else 0.0,
        bids_until=situation.bids_until,
    )
    new = plan_afresh(problem)
    if looks_ahead:
        new = _published(new, end)

    export = Plan.baseline(new).export_kw(new)
    change = export[: grid.slots] - promised
    # A change in a slot that is not held, even in the past by a device that is gone, is one of the baseline.
    moved_kwh = np.bincount(grid.parents(old.grid), grid.hours * np.where(held, 0.0, change))
    uncommitted = [*baseline_export_kw(old, old.grid) + moved_kwh / old.grid.hours, *export[grid.slots :]]
    new = with_planning(new, uncommitted_kw=np.array(uncommitted).tolist())
    return Replanned(new, np.where(held & (np.abs(change) > TOLERANCE), -change, 0.0), edits)


def with_planning(site: Site, **changes: object) -> Site:
    assert site.planning is not None
    return site.model_copy(update={"planning": site.planning.model_copy(update=changes)})


def _resume(old: Site, situation: Situation, free: int) -> Resumed:
    end, now = situation.end or old.grid.end, situation.now or old.grid.start
    return resume(old, situation.outlook or old, situation.posted, free, end, now, situation.distrust)


def _under_new_limits(old: Site, situation: Situation, resumed: Resumed, free: int) -> tuple[Resumed, int]:
    """The new limits hold from the running slot on. That slot is planned again only if it breaks one."""
    whole, grid = old.grid, old.baseline_grid
    start = whole.edges[whole.slot_at(grid.edges[max(free - 1, 0)])]
    if free:
        part = resumed.guess.between(start, start + whole.step)
        site = site_between(resumed.site, resumed.guess.grid, resumed.guess.powers_kw(), start, part.grid.end)
        powers = part.powers_kw()
        if any(
            [*site.meter_violations(part.grid, powers), *site.shared_violations(part.grid, powers)]
        ) or any(
            any(device.violations(part.grid, powers[device.name], powers[device.name]))
            for device in site.devices
        ):
            free = grid.slot_from(start)
            resumed = _resume(old, situation, free)
    return Resumed(with_planning(resumed.site, limits_from=start), resumed.guess, [], []), free


def _held(site: Site, plan: Plan, spans: Spans) -> Bools:
    grid, parents = plan.grid, plan.grid.parents(site.grid)
    held: Bools = np.abs(plan.export_kw(site) - baseline_export_kw(site, grid)) > TOLERANCE
    for start, end in spans:
        held[max(grid.slot_at(start), 0) : grid.slot_from(end)] = True
    # The baseline has one value for a whole slot, so it cannot follow the parts of a split one.
    held |= (np.bincount(parents) > 1)[parents]
    return held


def _prices_after(site: Site, end: datetime) -> tuple[Floats, Floats]:
    if site.tariff is None:
        return np.zeros(1), np.zeros(1)
    buy, sell = site.tariff.prices_eur_per_kwh(site.grid)
    return buy[site.grid.slot_from(end) :], sell[site.grid.slot_from(end) :]


def _left_eur_per_kwh(site: Site, end: datetime) -> float:
    """Between the mean prices of the look-ahead: worth storing a surplus for, but not buying at any price."""
    buy, sell = _prices_after(site, end)
    return max(float(np.mean(buy + np.minimum(sell, buy))) / 2, 0.0)


def _published(site: Site, end: datetime) -> Site:
    """Without the look-ahead. Each device keeps what it needs, for requests to respect what follows."""
    plan = Plan.baseline(site)
    ahead = plan.between(end, plan.grid.end)
    lacking_kw = site.export_range_kw(plan.grid)[0][plan.grid.slot_from(end) :] - ahead.export_kw(site)
    dearest, own = max(float(np.max(_prices_after(site, end))), 0.0), self_planned(site)
    shorter = site_between(site, plan.grid, plan.powers_kw(), plan.grid.start, end)
    devices = []
    for device in shorter.devices:
        power = ahead.power_kw(device.name)
        needed_kw = device.export_sign * power + lacking_kw
        devices.append(
            device.followed_by(LookAhead(ahead.grid, power, needed_kw, dearest * (device.name in own)))
        )
    return with_planning(shorter.model_copy(update={"devices": devices}), rolls=True)
