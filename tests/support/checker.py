"""Checks what `tertia dispatch` wrote, by arithmetic on the site files. It imports nothing of the product.

It knows generators, batteries, programmable loads and shiftable loads, with the fields that `tertia generate`
gives them, and requests on the grid of slots. It refuses any other field rather than overlook a limit.
"""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

EPSILON = 1e-3
"""In kW or kWh."""


@dataclass(frozen=True)
class Report:
    """One request as its schedules show it."""

    status: str
    cost_eur: float
    """The devices' costs, less what the delivered energy earns."""
    delivered_kw: np.ndarray
    faults: list[str]


@dataclass(frozen=True)
class Timing:
    """A request on the pool's grid of slots."""

    start: datetime
    slot_length: timedelta
    request: dict

    def slot(self, time):
        return (datetime.fromisoformat(time) - self.start) // self.slot_length

    @property
    def hours(self):
        return self.slot_length / timedelta(hours=1)

    @property
    def first_free(self):
        return self.slot(self.request["issued_at"]) + 1

    @property
    def window(self):
        return slice(self.slot(self.request["start"]), self.slot(self.request["end"]))


def _rule(name, broken):
    """A fault that names the first slot in which `broken` is true, if there is one."""
    return [f"{name} in slot {slot}" for slot in np.flatnonzero(broken)[:1]]


def _outside(values, lower, upper):
    return (values < lower - EPSILON) | (values > upper + EPSILON)


def _differ(one, other):
    return np.abs(one - other) > EPSILON


# A device's function takes its power before and after the request, and its fields by name.
# It returns the faults and the cost in EUR.


def _generator(timing, old, new, *, min_kw, max_kw, min_up_minutes, min_down_minutes, cost_eur_per_kwh):
    running = _differ(new, 0)
    faults = _rule("power limit", running & _outside(new, min_kw, max_kw))
    # Only a spell between two switches has a known length.
    switches = np.flatnonzero(np.diff(running)) + 1
    for since, until in pairwise(switches):
        name, minutes = ("up", min_up_minutes) if running[since] else ("down", min_down_minutes)
        if int(until - since) * timing.slot_length < timedelta(minutes=minutes):
            faults.append(f"minimum {name} time in slot {until}")
    return faults, cost_eur_per_kwh * new[timing.first_free :].sum() * timing.hours


def _battery(
    timing,
    old,
    new,
    *,
    min_kwh,
    max_kwh,
    initial_kwh,
    max_charge_kw,
    max_discharge_kw,
    charge_efficiency,
    discharge_efficiency,
    swing_cost_eur_per_kw,
    min_final_kwh=0,
):
    inflow_kw = (-new).clip(min=0) * charge_efficiency - new.clip(min=0) / discharge_efficiency
    stored_kwh = initial_kwh + inflow_kw.cumsum() * timing.hours
    faults = _rule("power limit", _outside(new, -max_charge_kw, max_discharge_kw))
    faults += _rule("energy limit", _outside(stored_kwh, min_kwh, max_kwh))
    if stored_kwh[-1] < min_final_kwh - EPSILON:
        faults.append("final energy")
    steps_kw = np.diff(new, prepend=new[0])
    return faults, swing_cost_eur_per_kw * np.abs(steps_kw[timing.first_free :]).sum()


def _programmable_load(
    timing, old, new, *, max_kw, levels, deviation_cost_eur_per_kwh, flexible_from=None, flexible_until=None
):
    flexible = np.zeros(len(new), dtype=bool)
    flexible[slice(*(time and timing.slot(time) for time in (flexible_from, flexible_until)))] = True
    off_level = _differ(new[:, None], np.linspace(0, max_kw, levels + 1)).all(axis=1)
    faults = _rule("power level", flexible & off_level) + _rule("fixed hours", ~flexible & _differ(new, old))
    if _differ(new.sum() * timing.hours, old.sum() * timing.hours):
        faults.append("daily energy")
    return faults, deviation_cost_eur_per_kwh * np.abs(new - old).sum() * timing.hours


def _shiftable_load(timing, old, new, *, earliest_start, latest_start, shift_cost_eur_per_hour):
    used = np.flatnonzero(_differ(old, 0))
    profile = old[used[0] : used[-1] + 1]
    last_start = min(timing.slot(latest_start), len(new) - len(profile))
    for start in range(max(timing.slot(earliest_start), 0), last_start + 1):
        if not _differ(new, np.pad(profile, (start, len(new) - len(profile) - start))).any():
            return [], shift_cost_eur_per_hour * abs(start - used[0]) * timing.hours
    return ["not its profile at an allowed start"], 0.0


DEVICES = {
    "generator": (_generator, 1),
    "battery": (_battery, 1),
    "programmable_load": (_programmable_load, -1),
    "shiftable_load": (_shiftable_load, -1),
}
"""Each type's function, and what a kW of it adds to the site's export."""


def _read(path):
    return json.loads(path.read_text())


def _check_site(site, timing, before, after):
    """The faults, the devices' cost, and the change of export in every slot."""
    assert site.keys() == {"id", "start", "slot_minutes", "devices"}, f"cannot check {site.keys()}"
    faults, cost_eur, extra_kw = [], 0.0, 0.0
    for device in site["devices"]:
        fields = {key: value for key, value in device.items() if key not in ("type", "name", "baseline_kw")}
        (check, sign), name = DEVICES[device["type"]], device["name"]
        old, new = np.array(before[name], dtype=float), np.array(after[name], dtype=float)
        assert new.shape == old.shape, f"{site['id']}: {name}: not a value per slot"
        broken, eur = check(timing, old, new, **fields)
        broken += _rule("not a number", ~np.isfinite(new))
        broken += _rule("changed past", _differ(new, old)[: timing.first_free])
        faults += [f"{name}: {fault}" for fault in broken]
        cost_eur += eur
        extra_kw += sign * (new - old)
    return faults + _check_terms(timing, extra_kw), cost_eur, extra_kw


def _check_terms(timing, extra_kw):
    """Where and which way a site's export may change."""
    request, slots = timing.request, np.arange(len(extra_kw))
    direction = np.zeros(len(slots))
    direction[timing.window] = np.sign(request["power_kw"]) * request.get("one_way", False)
    distance = np.maximum(timing.window.start - slots, slots - timing.window.stop + 1)
    ramp_slots = timedelta(minutes=request.get("ramp_minutes", 0) / 2) / timing.slot_length
    rebound = _differ(extra_kw, 0) & (distance > 0)
    return (
        _rule("rebound", rebound & (not request.get("allow_rebound")))
        + _rule("rebound during a ramp", rebound & (distance - 1 < ramp_slots))
        + _rule("against the request", direction * extra_kw < -EPSILON)
    )


def _check_result(result, request, delivered_kw, changed, margin_kw):
    """Whether `result.json` tells the truth about the schedules."""
    faults, status, asked_kw = [], result["status"], np.array(request["power_kw"])
    in_band = (np.abs(delivered_kw - asked_kw) <= request["tolerance"] * np.abs(asked_kw) + margin_kw).all()
    if status in ("fulfilled", "partial"):
        if in_band != (status == "fulfilled"):
            faults.append(f"{status}, but {'inside' if in_band else 'outside'} the band")
    elif changed:
        faults.append(f"{status}, but a schedule changed")
    stated_kw = np.array(result["delivered_kw"])
    if stated_kw.shape != delivered_kw.shape or not np.allclose(stated_kw, delivered_kw, 0, margin_kw):
        faults.append("delivered_kw is not what the schedules deliver")
    return faults


def review(pool, out, requests):
    """A report for each request, given as a dictionary with all its terms, in the order of serving."""
    sites = {site["id"]: site for site in map(_read, sorted(pool.glob("*.json")))}
    [(start, minutes)] = {(site["start"], site["slot_minutes"]) for site in sites.values()}
    before = {id: {each["name"]: each["baseline_kw"] for each in sites[id]["devices"]} for id in sites}
    reports = []
    for request in requests:
        timing = Timing(datetime.fromisoformat(start), timedelta(minutes=minutes), request)
        folder = out / request["id"]
        after = {id: _read(folder / "schedules" / f"{id}.json")["devices"] for id in sites}
        faults, cost_eur, delivered_kw = [], 0.0, 0.0
        for id, site in sites.items():
            broken, eur, extra_kw = _check_site(site, timing, before[id], after[id])
            faults += [f"{id}: {fault}" for fault in broken]
            cost_eur += eur
            delivered_kw += extra_kw[timing.window]
        cost_eur -= (delivered_kw * timing.hours / 1000 * request["price_eur_per_mwh"]).sum()
        changed = any(
            _differ(np.array(after[id][name]), old).any() for id in sites for name, old in before[id].items()
        )
        result = _read(folder / "result.json")
        faults += _check_result(result, request, delivered_kw, changed, EPSILON * len(sites))
        reports.append(Report(result["status"], float(cost_eur), delivered_kw, faults))
        before = after
    return reports


def check_dispatch(pool, out, requests):
    """As `review`, but any fault fails the test."""
    reports = review(pool, out, requests)
    faults = [fault for report in reports for fault in report.faults]
    assert not faults, "\n".join(faults)
    return reports
