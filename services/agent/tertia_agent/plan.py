"""A schedule for every device of a site, and the arithmetic that checks and costs it."""

import numpy as np

from tertia_agent.devices.base import TOLERANCE, Horizon, first_slot, slot_label
from tertia_agent.site import Site
from tertia_shared.arrays import Floats
from tertia_shared.grid import TimeGrid
from tertia_shared.questions import Window
from tertia_shared.schema import Schema


class Plan(Schema):
    grid: TimeGrid
    devices: dict[str, list[float]]
    """Each device's power in every slot, signed as its `baseline_kw` is."""

    @classmethod
    def baseline(cls, site: Site) -> "Plan":
        return cls(grid=site.grid, devices={device.name: device.baseline_kw for device in site.devices})

    def power_kw(self, name: str) -> Floats:
        return np.array(self.devices[name])

    def export_kw(self, site: Site) -> Floats:
        """What the site's meter shows."""
        export: Floats = np.sum(
            [device.export_sign * self.power_kw(device.name) for device in site.devices], axis=0
        )
        return export

    def on(self, grid: TimeGrid) -> "Plan":
        """The same plan on a grid with more splits."""
        if grid == self.grid:
            return self
        parents = grid.parents(self.grid)
        return Plan(grid=grid, devices={name: self.power_kw(name)[parents].tolist() for name in self.devices})


def plan_faults(site: Site, plan: Plan) -> list[str]:
    """Every limit of the site that the plan breaks. The texts are private to the site."""
    if set(plan.devices) != {device.name for device in site.devices}:
        return ["the plan is for other devices"]
    if plan.grid.whole() != site.grid or any(
        len(power) != plan.grid.slots for power in plan.devices.values()
    ):
        return ["the plan is for other slots"]
    baseline = Plan.baseline(site).on(plan.grid)
    return [
        f"device {device.name!r}: {fault}"
        for device in site.devices
        for fault in device.faults(plan.grid, plan.power_kw(device.name), baseline.power_kw(device.name))
    ]


def change_faults(site: Site, before: Plan, after: Plan, window: Window) -> list[str]:
    """Every way in which `after` rewrites the past, or leads or rebounds outside the window."""
    grid, before = after.grid, before.on(after.grid)
    past = grid.slot_from(window.free_from)
    faults = [
        f"device {name!r}: it changes {slot_label(grid, slot)}, which is past"
        for name in after.devices
        for slot in first_slot(np.abs(after.power_kw(name) - before.power_kw(name))[:past] > TOLERANCE)
    ]
    moved = np.abs(after.export_kw(site) - before.export_kw(site)) > TOLERANCE
    moved[grid.between(window.start, window.end)] = False
    return faults + [
        f"the export changes in {slot_label(grid, slot)}, outside the window" for slot in first_slot(moved)
    ]


def plan_cost_eur(site: Site, before: Plan, after: Plan, window: Window) -> float:
    """The site's own cost of `after`, from the first free slot to the end, before any payment."""
    before = before.on(after.grid)
    horizon = Horizon(after.grid, after.grid.slot_from(window.free_from))
    return sum(
        device.cost_eur(horizon, after.power_kw(device.name), before.power_kw(device.name))
        for device in site.devices
    )
