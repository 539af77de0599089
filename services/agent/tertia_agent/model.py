"""A site's MILP for one request: its devices, a frozen past, and no lead or rebound."""

import numpy as np

from tertia_agent.devices.base import Horizon
from tertia_agent.milp.program import Expression, Program, Readout, total
from tertia_agent.plan import Plan
from tertia_agent.site import Site
from tertia_shared.arrays import Floats
from tertia_shared.questions import Window

PLAN_DECIMALS = 9


class SiteModel:
    """Reads a plan out of a solution of the program that `formulate_site` filled."""

    def __init__(self, plan: Plan, horizon: Horizon, powers: dict[str, Readout]) -> None:
        self._plan, self._horizon, self._powers = plan, horizon, powers

    def plan(self, values: Floats) -> Plan:
        devices = {
            name: self._plan.devices[name][: self._horizon.free]
            + (power(values).round(PLAN_DECIMALS) + 0.0).tolist()
            for name, power in self._powers.items()
        }
        return Plan(grid=self._horizon.grid, devices=devices)


def formulate_site(
    program: Program, site: Site, plan: Plan, window: Window
) -> tuple[SiteModel, list[Expression]]:
    """Add the site to the program. Also return its change of export in each slot of the window.

    The export equals the planned export plus that change (2), and elsewhere stays as planned (19).
    """
    grid = plan.grid.split(window.start)
    plan, horizon = plan.on(grid), Horizon(grid, grid.slot_from(window.free_from))
    powers = {
        device.name: device.formulate(program, horizon, plan.power_kw(device.name)) for device in site.devices
    }
    slots = range(grid.slots)[grid.between(window.start, window.end)]
    changes = dict(zip(slots, program.variables(len(slots), lower=-np.inf), strict=True))
    for ahead, planned in enumerate(plan.export_kw(site)[horizon.free :].tolist()):
        exported = total(powers[device.name][ahead] for device in site.devices if device.export_sign > 0)
        exported -= total(powers[device.name][ahead] for device in site.devices if device.export_sign < 0)
        exported -= changes.get(horizon.free + ahead, 0.0)
        program.require(exported == planned)
    model = SiteModel(plan, horizon, {name: program.readout(power) for name, power in powers.items()})
    return model, list(changes.values())
