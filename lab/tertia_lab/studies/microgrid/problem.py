"""A whole microgrid: problem (13), what any schedules cost in it, and its solution in one MILP."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tertia_agent.devices.grid_connection import GridConnection
from tertia_agent.microgrid.peer import Report
from tertia_agent.microgrid.unit import Unit
from tertia_agent.site.plan import Plan
from tertia_coordinator.studies.microgrid import imbalance_coupling
from tertia_lab.central import CentralSolution, solve_central
from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import Schema
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.studies.recourse import Recourse, both_ways

FIRST_STEP_SHARE = 0.2
"""By default, a first step moves up to this share of a usual unit's power along an edge."""


class Standing(Schema):
    """What the units' schedules came to after so many rounds. An imbalance is positive in surplus."""

    round: int
    cost_eur: float
    recourse_cost_eur: float
    mean_imbalance_kw: float
    worst_shortage_kw: float
    worst_surplus_kw: float
    allocation_error_kw: float | None
    """How far the allocations' sum is from h, at most."""


@dataclass(frozen=True, eq=False)
class Microgrid:
    """The two-stage problem: the units, and what their imbalance costs."""

    units: Sequence[Unit]
    recourse: Recourse

    @property
    def ids(self) -> list[str]:
        return [unit.id for unit in self.units]

    @property
    def grid(self) -> TimeGrid:
        return self.units[0].site.grid

    @property
    def connections(self) -> list[str]:
        """The units that trade with the utility."""
        return [
            unit.id
            for unit in self.units
            if any(isinstance(each, GridConnection) for each in unit.site.devices)
        ]

    @cached_property
    def baseline_imbalance_kw(self) -> Floats:
        """The paper's b."""
        return self.imbalance_kw([unit.baseline for unit in self.units])

    def imbalance_kw(self, plans: Sequence[Plan]) -> Floats:
        """Scenarios × slots."""
        exports = [unit.export_kw(plan) for unit, plan in zip(self.units, plans, strict=True)]
        imbalance_kw: Floats = np.sum(exports, axis=0)
        return imbalance_kw

    def cost_eur(self, plans: Sequence[Plan]) -> float:
        """By arithmetic on the schedules, with the expected recourse."""
        own_eur = sum(unit.cost_eur(plan) for unit, plan in zip(self.units, plans, strict=True))
        return own_eur + self.recourse.expected_eur(self.imbalance_kw(plans), self.grid.hours)

    def history(self, reports: Sequence[Report]) -> list[Standing]:
        history, whole = [], -both_ways(self.baseline_imbalance_kw).ravel()
        for snapshots in zip(*(report.snapshots for report in reports), strict=True):
            plans = [snapshot.plan for snapshot in snapshots]
            allocations = [each.allocation_kw for each in snapshots if each.allocation_kw]
            imbalance_kw = self.imbalance_kw(plans)
            standing = Standing(
                round=snapshots[0].round,
                cost_eur=self.cost_eur(plans),
                recourse_cost_eur=self.recourse.expected_eur(imbalance_kw, self.grid.hours),
                mean_imbalance_kw=imbalance_kw.mean(),
                worst_shortage_kw=(-imbalance_kw).max(initial=0),
                worst_surplus_kw=imbalance_kw.max(initial=0),
                allocation_error_kw=np.abs(np.sum(allocations, axis=0) - whole).max()
                if allocations
                else None,
            )
            history.append(standing)
        return history

    def solve_central(self, time_limit_seconds: float) -> CentralSolution:
        coupling = imbalance_coupling(self.recourse, self.baseline_imbalance_kw, self.grid.hours)
        sites, baselines = [unit.site for unit in self.units], [unit.baseline for unit in self.units]
        return solve_central(sites, baselines, self.units[0].window, coupling, time_limit_seconds)

    def usual_first_step(self) -> float:
        """In kW² per €. It follows the units' size and the costs, which no fixed number can."""
        peaks_kw = sorted(
            peak for unit in self.units if (peak := np.abs(unit.export_kw(unit.baseline)).max())
        )
        usual_kw = peaks_kw[(len(peaks_kw) - 1) // 2] if peaks_kw else 1.0
        dearest = self.recourse.weights(len(self.baseline_imbalance_kw), self.grid.hours).max()
        return float(f"{FIRST_STEP_SHARE * usual_kw / dearest:.2g}")
