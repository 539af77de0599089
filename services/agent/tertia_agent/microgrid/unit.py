"""A site as a unit of a microgrid: its baseline, and what that exports in each scenario."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from pydantic import Field

from tertia_agent.devices.renewable import Renewable
from tertia_agent.microgrid.generator_network import HOURS, GeneratorNetwork
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.load_site import read_site
from tertia_agent.site.history import DAY_MINUTES, whole_days
from tertia_agent.site.plan import Plan, change_violations, plan_cost_eur, plan_violations
from tertia_agent.site.schema import Site
from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import Schema
from tertia_shared.protocol.questions import Window

log = logging.getLogger(__name__)


class Draw(Schema):
    """How scenarios come from history files. All units use the same, so that they share their weather."""

    scenarios: int = Field(default=5, ge=1)
    seed: int = Field(default=0, ge=0)
    gans: dict[str, Path] = Field(default_factory=dict)
    """A trained generator for `solar` or `wind`, in place of resampling."""


@dataclass(frozen=True, eq=False)
class Unit:
    """One member of a microgrid: a site, with its scenarios of the weather."""

    site: Site
    weather_kw: Floats
    """Scenarios × slots: how far its sun and wind are above their forecast."""

    @property
    def id(self) -> str:
        return self.site.id

    @cached_property
    def baseline(self) -> Plan:
        """What it would do alone. Decisions are changes against this."""
        return Plan.baseline(self.site)

    @cached_property
    def window(self) -> Window:
        grid = self.site.grid
        return Window(free_from=grid.start, start=grid.start, end=grid.end)

    def export_kw(self, plan: Plan) -> Floats:
        """Scenarios × slots. For the baseline this is the unit's own part of the paper's b."""
        return plan.export_kw(self.site) + self.weather_kw

    def cost_eur(self, plan: Plan) -> float:
        return plan_cost_eur(self.site, self.baseline, plan, self.window)

    def violations(self, plan: Plan) -> list[str]:
        return plan_violations(self.site, plan) or change_violations(
            self.site, self.baseline, plan, self.window
        )


def load_unit(path: Path, draw: Draw, site: Site | None = None) -> Unit:
    """`site` is the file's, for a caller that has already read it."""
    site = site or read_site(path)
    try:
        unit = make_unit(site, draw)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for note in unit.site.notes():
        log.warning("%s: %s", path, note)
    return unit


def make_unit(site: Site, draw: Draw) -> Unit:
    grid, devices = site.grid, list(site.devices)
    weather_kw = np.zeros((draw.scenarios, grid.slots))
    for index, device in enumerate(devices):
        if isinstance(device, Renewable) and (device.scenarios_kw or device.history_kw):
            _check_independent(site, device)
            scenarios = _scenarios(site, device, draw)
            forecast = scenarios.mean(axis=0)
            weather_kw += scenarios - forecast
            # What is not known cannot be curtailed in advance. The cost of surplus stands for that.
            fixed = {"forecast_kw": forecast.tolist(), "baseline_kw": [], "curtailable": False}
            devices[index] = device.model_copy(update=fixed)
    return Unit(with_baseline(site.model_copy(update={"devices": devices})), weather_kw)


def _check_independent(site: Site, device: Renewable) -> None:
    """A unit decides before its weather is known, so no limit or peak of its own may depend on that."""
    fields = [
        "inverters" if limit.max_kw else "grid_charging: false"
        for limit in site.shared_limits
        if any(each.name == device.name for each in limit.devices)
    ]
    for field in fields + ["tariff.peak_eur_per_kw"] * bool(site.peak_charge(site.grid)):
        raise InputError(
            f"a microgrid cannot honour {field} in every scenario of device {device.name!r}; "
            "leave it out, or give the device only a forecast_kw"
        )


def _scenarios(site: Site, device: Renewable, draw: Draw) -> Floats:
    grid = site.grid
    if device.scenarios_kw:
        if len(device.scenarios_kw) != draw.scenarios:
            raise InputError(
                f"devices[{device.name}].scenarios_kw: has {len(device.scenarios_kw)} scenarios,"
                f" but the microgrid has {draw.scenarios}; all units need the same number"
            )
        return device.scenarios(grid)
    assert device.history_kw
    # Many units scale one file, which is then read only once.
    history = device.history_kw.model_copy(update={"scale": 1.0}).read(site.timezone).to("kW")
    history = replace(history, values=device.history_kw.scale * history.values)
    start = grid.start.astimezone(site.tzinfo)
    days = whole_days(history, site.tzinfo, start.time(), grid.slot_minutes, grid.slots).in_season(
        start.date()
    )
    if (model := draw.gans.get(device.type)) is None:
        return days.resample(draw.scenarios, draw.seed)
    minutes = 60 * start.hour + start.minute + np.arange(grid.slots * grid.slot_minutes)
    count = int(minutes[-1]) // DAY_MINUTES + 1
    seed = 2 * draw.seed + (device.type == "wind")
    hourly = _network(model).days(draw.scenarios * count, seed).reshape(draw.scenarios, count * HOURS)
    shares: Floats = hourly[:, minutes // 60].reshape(draw.scenarios, grid.slots, -1).mean(axis=2)
    return (days.peak * shares).round(6)


_network = lru_cache(maxsize=2)(GeneratorNetwork.load)
