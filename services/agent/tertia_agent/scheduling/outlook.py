"""What a site plans from: its file's description and series, under what it has been told and has learned.

An *outlook* is the site as its file describes it, on the slots to be planned, with NaN where a series has no
value. It holds nothing that the site has learned, so a change in the file always shows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, TypeAlias

import numpy as np

from tertia_agent.devices import AnyDevice
from tertia_agent.devices.parts.forecast import ForecastDevice
from tertia_agent.fields.profiles import Profile, Unit, per_slot
from tertia_agent.fields.recurrence import Recurrence
from tertia_agent.scheduling.day_ahead import rebased, self_planned
from tertia_agent.site.plan import Plan, baseline_export_kw
from tertia_agent.site.schema import Planning, Site
from tertia_agent.site.slicing import grid_between
from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError

Posted: TypeAlias = Mapping[str, Mapping[datetime, float]]
"""Forecasts and prices that the site was sent: by a profile's place in the file, then by a slot's start."""

_SAME = 1e-9
_NOT_DESCRIPTION = {"baseline_kw", "recurrence", "first_day", "continues"}


@dataclass(frozen=True, eq=False)
class Resumed:
    """An outlook that has taken over a site's past and state, and can be planned."""

    site: Site
    guess: Plan
    edits: list[str]
    """The fields and devices in which the file differs from what the site had planned with."""
    new_series: list[str]
    """The profiles and baselines that differ in a slot that was planned and can still change."""


def forecast_place(device: str) -> str:
    return f"devices[{device}].forecast_kw"


def series_of(site: Site) -> dict[str, Floats]:
    """Every profile by its place, with a value for each whole slot."""
    grid = site.grid
    return {place: per_slot(profile, grid) for place, profile in _with_forecasts(site).profiles().items()}


def carried(site: Site, plan: Plan) -> Site:
    """The site with the plan as its baselines. It remembers its file's, and its uncommitted export."""
    own = self_planned(site)
    planning = site.planning or Planning(self_planned=own, notes=[])
    if not site.carried:
        followed = {device.name: device.baseline_kw for device in site.devices if device.name not in own}
        uncommitted = baseline_export_kw(site, site.grid).tolist()
        planning = planning.model_copy(update={"uncommitted_kw": uncommitted, "followed_kw": followed})
    return rebased(_recurring(site, _origin(site)), plan, planning)


def unplanned(outlook: Site, since: datetime) -> Site:
    """The outlook with a mere guess for its baselines, which may break any limit until it is planned."""
    site = _recurring(outlook, since)
    powers = {each.name: each.baseline_kw or each.first_guess(site.grid) for each in site.devices}
    guess = Plan(
        grid=site.grid, devices={name: np.nan_to_num(power).tolist() for name, power in powers.items()}
    )
    return rebased(site, guess, Planning(self_planned=self_planned(site), notes=[]))


def resume(
    old: Site, outlook: Site, posted: Posted, free: int, end: datetime, needed_from: datetime, distrust: bool
) -> Resumed:
    """`old` is `carried`, and stands until its slot `free`. Every series needs values up to `end`.

    With `distrust`, the old plan may not fit any device.
    """
    assert old.planning is not None
    if outlook.id != old.id:
        raise InputError(f"id: is now {outlook.id!r}, but this agent is {old.id!r}")
    plan = Plan.baseline(old)
    grid, first = (
        grid_between(plan.grid, plan.grid.start, outlook.grid.end),
        old.grid.slot_from(plan.grid.edges[free]),
    )
    before = {device.name: device for device in old.devices}
    site, new_series = _with_series(old, outlook, posted, first, needed_from, end)
    site = _recurring(site, _origin(old))

    def predecessor(device: AnyDevice) -> Any:
        found = before.get(device.name)
        return found if found and found.type == device.type else None

    devices = [
        device.resumed(found, plan.grid, plan.power_kw(device.name), free)
        if (found := predecessor(device))
        else device
        for device in site.devices
    ]
    site = site.model_copy(update={"devices": devices})
    edits = _edits(old, site)
    own = [
        device.name
        for device in devices
        if device.name in self_planned(outlook) or forecast_place(device.name) in posted
    ]
    guess, followed = {}, {}
    for device in devices:
        place, power = f"devices[{device.name}]", np.zeros(grid.slots)
        known = plan.grid.slots if predecessor(device) else 0
        power[:known] = plan.power_kw(device.name) if known else 0.0
        is_edited = distrust or any(edit == place or edit.startswith(f"{place}.") for edit in edits)
        if device.name in own:
            if device.name in old.planning.followed_kw and forecast_place(device.name) not in posted:
                new_series.append(f"{place}.baseline_kw")
            if is_edited or grid.slots > known or device.name not in old.planning.self_planned:
                power = device.resumed_guess(grid, power, free, known)
        else:
            usual, changed = _followed(old, outlook, device.name, first)
            if changed[: old.grid.slots].any():
                new_series.append(f"{place}.baseline_kw")
            changed |= is_edited or forecast_place(device.name) in new_series
            parents = grid.parents(grid.whole())
            power[free:] = np.where(changed[parents], usual[parents], power)[free:]
            followed[device.name] = usual.tolist()
        guess[device.name] = power.tolist()

    planning = old.planning.model_copy(
        update={"self_planned": own, "followed_kw": followed, "posted_limits": _posted_limits(old, posted)}
    )
    resumed = Plan(grid=grid, devices=guess)
    return Resumed(rebased(site, resumed, planning), resumed, edits, new_series)


def _posted_limits(old: Site, posted: Posted) -> dict[str, dict[datetime, float]]:
    """They are kept beside the file's limits, since the lower of the two counts."""
    known, limits = old.planning.posted_limits if old.planning else {}, {}
    for field in Site.profile_units:
        sent = {**known.get(field, {}), **posted.get(field, {})}
        if coming := {start: kw for start, kw in sent.items() if start >= old.grid.start}:
            limits[field] = coming
    return limits


def _followed(old: Site, outlook: Site, name: str, first: int) -> tuple[Floats, Any]:
    """A device's baseline by the file, and the whole slots in which the plan has not followed that one."""
    assert old.planning is not None
    if outlook.carried and outlook.planning:
        written = outlook.planning.followed_kw.get(name)
    else:
        written = next(device.baseline_kw for device in outlook.devices if device.name == name)
    planned = Plan.baseline(old).devices.get(name)
    planned_kw = (
        np.array(planned)[old.grid.parents(old.baseline_grid)] if planned else np.zeros(old.grid.slots)
    )
    usual = np.array(written) if written else planned_kw.copy()
    known, changed = old.grid.slots, np.ones(len(usual), dtype=bool)
    # A released store does not say what it followed, and is taken to have followed this.
    earlier = old.planning.followed_kw.get(
        name, planned_kw if name in old.planning.self_planned else usual[:known]
    )
    usual[:known] = np.where(
        np.isnan(usual[:known]), np.where(np.isnan(earlier), planned_kw, earlier), usual[:known]
    )
    changed[:known] = np.abs(usual[:known] - earlier) > _SAME
    changed[:first] = False
    return np.nan_to_num(usual), changed


def _with_series(
    old: Site, outlook: Site, posted: Posted, first: int, needed_from: datetime, end: datetime
) -> tuple[Site, list[str]]:
    """Posted values come first, then the file's, then those already planned with. The past stays.

    A slot that is still empty repeats the day before, but only outside the slots that are to be published.
    """
    grid, planned_with, changed = outlook.grid, series_of(old), []
    needed = grid.between(max(needed_from, grid.edges[first]), end)

    def merged(place: str, profile: Profile, _: Unit) -> Profile:
        values = per_slot(profile, grid)
        for start, value in () if place in Site.profile_units else posted.get(place, {}).items():
            if 0 <= (slot := (start - grid.start) // grid.step) < grid.slots:
                values[slot] = value
        if (before := planned_with.get(place)) is not None:
            known = values[: len(before)]
            np.copyto(known, before, where=np.isnan(known) | (np.arange(len(before)) < first))
            if np.abs(known - before).max() > _SAME:
                changed.append(place)
        missing = np.isnan(values)
        if missing[needed].any() or missing.all():
            since = grid.edges[needed.start + int(np.append(missing[needed], True).argmax())]
            raise InputError(f"{place}: has no value from {since.isoformat()}")
        day = max(timedelta(days=1) // grid.step, 1)
        for slot in np.flatnonzero(missing).tolist():
            values[slot] = values[slot - day] if slot >= day else values[~missing].mean()
        return list(values.tolist())

    return _with_forecasts(outlook).with_profiles(merged), changed


def _with_forecasts(site: Site) -> Site:
    """A forecast that is the mean of scenarios is written out, so that a posted one can replace it."""
    devices = [
        device.model_copy(update={"forecast_kw": device.forecast(site.grid).tolist()})
        if isinstance(device, ForecastDevice) and device.forecast_kw is None
        else device
        for device in site.devices
    ]
    return site.model_copy(update={"devices": devices})


def _edits(old: Site, new: Site) -> list[str]:
    before, after = _description(old), _description(new)
    places = [place for place in before | after if before.get(place) != after.get(place)]
    whole = [place for place in places if place.endswith("]")]
    return [place for place in places if not any(place.startswith(f"{each}.") for each in whole)]


def _description(site: Site) -> dict[str, Any]:
    """What the file says apart from series and baselines, by place."""
    site = _with_forecasts(site).with_profiles(lambda *_: -1.0)  # No constant limit or fee is this.
    fields = site.model_dump(exclude={"devices", "planning", "start", "slots"})
    for device in site.devices:
        own = device.model_dump(exclude={*_NOT_DESCRIPTION, *device.state_fields})
        fields[f"devices[{device.name}]"] = own.pop("type")
        fields |= {f"devices[{device.name}].{field}": value for field, value in own.items()}
    return fields


def _origin(site: Site) -> datetime:
    own = site.devices[0].recurrence
    return (own.since or min(own.grid.start, site.grid.start)) if own else site.grid.start


def _recurring(site: Site, since: datetime) -> Site:
    own = site.devices[0].recurrence or Recurrence(grid=site.grid, timezone=site.timezone)
    own = own.model_copy(update={"since": since})
    return site.model_copy(update={"devices": [device.recurring(own) for device in site.devices]})
