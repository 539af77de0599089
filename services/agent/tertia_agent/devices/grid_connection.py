"""A microgrid's connection to the utility, as one of its units: Camisa and Notarstefano, (7) and (8)."""

from collections.abc import Iterator
from typing import Literal

from pydantic import field_validator

from tertia_agent.devices.base import Device, Formulation, Horizon
from tertia_agent.devices.parts.meter import Connection, Tariff
from tertia_agent.fields.limits import Amount
from tertia_agent.milp.program import Program
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid


class GridConnection(Device, Connection):
    """A microgrid's link to the utility. `baseline_kw` is import, which supplies the other units."""

    export_sign = 1

    type: Literal["grid_connection"] = "grid_connection"
    tariff: Tariff
    max_import_kw: Amount
    max_export_kw: Amount

    @field_validator("tariff")
    @classmethod
    def _has_no_peak_charge(cls, tariff: Tariff) -> Tariff:
        if tariff.peak_eur_per_kw:
            raise ValueError("a grid_connection cannot have peak_eur_per_kw; only a site's own tariff can")
        return tariff

    def formulate(self, program: Program, horizon: Horizon, planned: Floats) -> Formulation:
        """−max_export_kw ≤ power ≤ max_import_kw, at the tariff: Camisa and Notarstefano, (7) and (8)."""
        ahead = planned[horizon.free :]
        power = program.vector(
            horizon.slots,
            horizon.at_least(-self.max_export_kw, ahead),
            horizon.at_most(self.max_import_kw, ahead),
        )
        self.tariff.formulate(
            program, horizon.grid, slice(horizon.free, None), -power, -planned, horizon.exact
        )
        return Formulation(power)

    def largest_kw(self, grid: TimeGrid, planned: Floats) -> float:
        return max(self.max_import_kw, self.max_export_kw)

    def violations(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[str]:
        return (violation for _, violation in self.exchange_violations(grid, -power))

    def cost_eur(self, horizon: Horizon, power: Floats, planned: Floats) -> float:
        return float(self.tariff.bill_eur(horizon.grid, -power)[horizon.free :].sum())
