"""A site's MILP: for a request, with a frozen past and no lead or rebound, or afresh."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from tertia_agent.devices.base import Formulation, Horizon
from tertia_agent.milp.program import Expression, Goal, Program
from tertia_agent.milp.vector import Vector
from tertia_agent.site.plan import Plan
from tertia_agent.site.reserves import keep_reserve
from tertia_agent.site.schema import Site
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.questions import Window

PLAN_DECIMALS = 9


class SiteModel:
    """Reads a plan out of a solution of the program that a site was added to."""

    def __init__(self, program: Program, plan: Plan, free: int, parts: dict[str, Formulation]) -> None:
        self._plan, self._free = plan, free
        self._powers = {name: program.readout(part.power) for name, part in parts.items()}

    def plan(self, values: Floats) -> Plan:
        devices = {
            name: self._plan.devices[name][: self._free] + (power(values).round(PLAN_DECIMALS) + 0.0).tolist()
            for name, power in self._powers.items()
        }
        return Plan(grid=self._plan.grid, devices=devices)


def formulate_site(
    program: Program, site: Site, plan: Plan, window: Window
) -> tuple[SiteModel, list[Expression]]:
    """Add the site to the program. Also return its change of export in each slot of the window.

    The export equals the planned export plus that change (2), and elsewhere stays as planned (19).
    """
    grid = window.on(plan.grid)
    plan, horizon = plan.on(grid), Horizon(grid, grid.slot_from(window.free_from))
    powers, planned = plan.powers_kw(), plan.export_kw(site)
    parts = {device.name: device.formulate(program, horizon, powers[device.name]) for device in site.devices}
    export, inside = _export(site, parts), grid.between(window.start, window.end)
    ahead = slice(inside.start - horizon.free, inside.stop - horizon.free)
    least, most = (limit - planned[inside] for limit in site.export_range_kw)
    changes = program.vector(len(least), np.minimum(least, 0), np.maximum(most, 0))
    program.add_constraints(export - changes.placed(ahead, horizon.slots) == planned[horizon.free :])
    if site.tariff:
        site.tariff.formulate(program, grid, inside, export[ahead], planned)
        settled = np.delete(site.tariff.bill_eur(grid, planned), inside)[horizon.free :]
        program.add_cost(1.0, Vector.constant(settled))
    if site.reserves:
        for direction, owed in site.reserves.owed_kw(site.devices, horizon, powers, inside).items():
            keep_reserve(program, parts.values(), direction, owed)
    return SiteModel(program, plan, horizon.free, parts), changes.as_variables()


@dataclass(frozen=True, eq=False)
class FreshSite:
    model: SiteModel
    powers: dict[str, Vector]
    export: Vector
    """A variable for each free slot."""


def formulate_afresh(
    program: Program, site: Site, guess: Plan, free: int, fixed: Collection[str] = ()
) -> FreshSite:
    """Add the site with a free export from slot `free` on: Olivella-Rosell 2020, problem (1).

    Before that slot, and for the devices named in `fixed`, the guess is the plan.
    """
    horizon, powers, parts = Horizon(guess.grid, free, afresh=True), guess.powers_kw(), {}
    for device in site.devices:
        planned, is_fixed = powers[device.name], device.name in fixed
        parts[device.name] = device.formulate(program, replace(horizon, afresh=not is_fixed), planned)
        if is_fixed:
            program.add_constraints(parts[device.name].power == planned[free:])
    supplied, export = _export(site, parts), program.vector(horizon.slots, lower=-np.inf)
    program.add_constraints(supplied == export)
    for direction, limit in zip((-1, 1), site.export_range_kw, strict=True):
        if np.isfinite(limit):
            program.add_constraints(
                direction * export - program.add_slack(Goal.LIMIT, horizon.hours) <= abs(limit)
            )
    if site.tariff:
        site.tariff.formulate(program, guess.grid, slice(free, None), supplied, guess.export_kw(site))
    if site.reserves:
        for direction, owed in site.reserves.contracted_kw(horizon).items():
            keep_reserve(
                program, parts.values(), direction, owed, program.add_slack(Goal.RESERVE, horizon.hours)
            )
    model = SiteModel(program, guess, free, parts)
    return FreshSite(model, {name: part.power for name, part in parts.items()}, export)


def _export(site: Site, parts: dict[str, Formulation]) -> Vector:
    first, *others = (device.export_sign * parts[device.name].power for device in site.devices)
    return sum(others, first)
