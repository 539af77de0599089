"""What a site's plant has cost it, with bids and without: its own cost model, on what really happened."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from tertia_agent.devices.base import Device, Horizon
from tertia_agent.devices.battery import Battery
from tertia_agent.devices.grid_connection import GridConnection
from tertia_agent.devices.heat.thermal_store import ThermalStore
from tertia_agent.devices.loads.ev_charger import EvCharger
from tertia_agent.devices.parts.energy_storage import EnergyStore
from tertia_agent.devices.peak_charge import month_of
from tertia_agent.site.schema import Site
from tertia_lab.studies.backtest.scenario import Outlooks, Scenario
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.market.rules import QUARTER


class Recording:
    """What one plant did, in each of the scenario's steps."""

    def __init__(self, scenario: Scenario, devices: Sequence[str]) -> None:
        self._start, self._step, self._until = scenario.start, scenario.step, scenario.start
        steps = (scenario.end - scenario.start) // scenario.step
        self.power_kw = {name: np.zeros(steps) for name in devices}
        self.level = {name: np.zeros(steps) for name in devices}
        """At each step's end: the stored energy in kWh, or a thermal store's temperature in °C."""

    def add(self, until: datetime, reading: dict[str, Any]) -> None:
        """A plant's next reading, which lies within one step."""
        step, share = (self._until - self._start) // self._step, (until - self._until) / self._step
        levels = reading.get("energy_kwh", {}) | reading.get("temperature_c", {})
        for name, kw in reading["power_kw"].items():
            self.power_kw[name][step] += share * kw
            self.level[name][step] = levels.get(name, 0.0)
        self._until = until


@dataclass(frozen=True, eq=False)
class Account:
    """One site in one run. Money and throughput have a value for each day, and the rest for each quarter."""

    bill_eur: Floats
    wear_eur: Floats
    """All costs of its batteries."""
    running_eur: Floats
    """Those of its other devices, such as fuel."""
    stored_eur: Floats
    """What its stored energy is worth at the day's end."""
    discharged_kwh: Floats
    export_kw: Floats
    stored_kwh: Floats


@dataclass(frozen=True, eq=False)
class SiteAccounts:
    """One site in both runs."""

    id: str
    with_bids: Account
    without_bids: Account
    battery_kwh: float
    has_tariff: bool
    refused: list[str]
    """Why its agent did not take a reading, for each such reading."""


def account(outlooks: Outlooks, scenario: Scenario, run: Recording, usual: Recording) -> Account:
    """A load that charges for being moved is compared with its `usual` run."""
    days, state, peaks_kw = [], dict[str, dict[str, Any]](), dict[int, float]()
    for start, end in pairwise(scenario.day_edges):
        site, grid = outlooks.true(scenario.grid(start, end)), _in_steps(scenario, start, end)
        first = (start - scenario.start) // scenario.step
        steps = slice(first, first + (end - start) // scenario.step)
        export_kw, wear, running, discharged = np.zeros(grid.slots), 0.0, 0.0, 0.0
        # One slot more, since a device tells its state only at the start of a slot.
        longer = _in_steps(scenario, start, end + scenario.step)
        for device, later in zip(site.devices, outlooks.true(longer.whole()).devices, strict=True):
            carried = state.get(device.name, {}) | {"continues": True}
            device, later = device.model_copy(update=carried), later.model_copy(update=carried)
            power, planned = (_padded(each.power_kw[device.name][steps], grid) for each in (run, usual))
            export_kw += device.export_sign * power
            cost = device.cost_eur(
                Horizon(grid, 0), power, power if isinstance(device, EnergyStore | ThermalStore) else planned
            )
            if isinstance(device, Battery):
                wear, discharged = wear + cost, discharged + float(grid.hours @ power.clip(0))
            else:
                running += cost
            if end < scenario.end:
                state[device.name] = _state_after(later, longer, power, run.level[device.name][steps][-1])
        count = steps.stop - steps.start
        bill = float(site.tariff.bill_eur(grid, export_kw)[:count].sum()) if site.tariff else 0.0
        if charge := site.peak_charge(grid):
            month = month_of(start, site.tzinfo)
            charge = replace(charge, so_far_kw=max(charge.so_far_kw, peaks_kw.get(month, 0.0)))
            bill, peaks_kw[month] = bill + charge.cost_eur(export_kw), float(charge.peaks_kw(export_kw)[0])
        days.append((bill, wear, running, discharged, steps.stop - 1))
    bill_eur, wear_eur, running_eur, discharged_kwh, last_steps = np.array(days).T
    per_quarter, worth = QUARTER // scenario.step, _worth_eur(site)
    stored_eur = sum((each * run.level[name] for name, each in worth.items()), np.zeros(steps.stop))
    stores = (each.name for each in site.devices if isinstance(each, EnergyStore))
    stored_kwh = sum((run.level[name] for name in stores), np.zeros(steps.stop))
    export = np.sum([each.export_sign * run.power_kw[each.name] for each in site.devices], axis=0)
    return Account(
        bill_eur=bill_eur,
        wear_eur=wear_eur,
        running_eur=running_eur,
        stored_eur=stored_eur[last_steps.astype(int)],
        discharged_kwh=discharged_kwh,
        export_kw=export.reshape(-1, per_quarter).mean(axis=1),
        stored_kwh=stored_kwh[per_quarter - 1 :: per_quarter],
    )


def _in_steps(scenario: Scenario, start: datetime, end: datetime) -> TimeGrid:
    """Slots longer than a quarter hour are split, as orders split them."""
    grid = scenario.grid(start, end)
    times = (start + number * scenario.step for number in range((grid.end - start) // scenario.step))
    return grid.model_copy(update={"splits": tuple(each for each in times if not grid.is_edge(each))})


def _padded(power: Floats, grid: TimeGrid) -> Floats:
    return np.pad(power, (0, grid.slots - len(power)))


def _state_after(device: Device, longer: TimeGrid, power: Floats, stored_kwh: float) -> dict[str, Any]:
    state = device.state_at(longer, _padded(power, longer), len(power))
    return state | {"known_kwh": {}, "initial_kwh": stored_kwh} if isinstance(device, Battery) else state


def _worth_eur(site: Site) -> dict[str, float]:
    """What a kWh or a kelvin of each store saves later, at the day's mean prices."""
    tariffs = [site.tariff, *(each.tariff for each in site.devices if isinstance(each, GridConnection))]
    prices = [np.mean(each.prices_eur_per_kwh(site.grid), axis=1) for each in tariffs if each]
    buy, sell = prices[0].tolist() if prices else (0.0, 0.0)
    worth = {}
    for device in site.devices:
        if isinstance(device, Battery):
            worth[device.name] = (buy + sell) / 2 * device.discharge_efficiency
        elif isinstance(device, EvCharger):
            worth[device.name] = buy / device.efficiency
        elif isinstance(device, ThermalStore):
            balance = device.balance(site.grid)
            bought = buy / float(balance.heat_per_kw.mean())  # A cold store's is negative.
            heat_eur_per_kwh = (device.backup_eur_per_kwh or 0.0) if device.export_sign > 0 else bought
            worth[device.name] = balance.capacity_kwh_per_k * heat_eur_per_kwh
    return worth
