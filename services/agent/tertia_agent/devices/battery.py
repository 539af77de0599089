"""A battery that charges or discharges, never both: La Bella 2021, (7) to (11)."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from tertia_agent.devices.base import (
    TOLERANCE,
    Amount,
    Device,
    Horizon,
    Rate,
    Size,
    first_slot,
    outside,
    slot_label,
)
from tertia_agent.milp.program import Expression, Program
from tertia_shared.arrays import Floats
from tertia_shared.grid import TimeGrid


def _a_fraction(efficiency: float) -> float:
    if not 0.01 <= efficiency <= 1:
        raise ValueError("should be a fraction from 0.01 to 1: write 0.95 for 95%")
    return efficiency


Efficiency = Annotated[float, AfterValidator(_a_fraction)]


class Battery(Device):
    """`baseline_kw` is discharge; charging is negative."""

    export_sign = 1

    type: Literal["battery"] = "battery"
    min_kwh: Amount = 0.0
    max_kwh: Size
    initial_kwh: Amount
    """The stored energy at the site's start."""
    min_final_kwh: Amount = 0.0
    """The least stored energy at the end of the plan."""
    max_charge_kw: Amount
    max_discharge_kw: Amount
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    swing_cost_eur_per_kw: Rate = 0.0
    """Paid for each change of power from one slot to the next."""

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        for field in ("min_kwh", "initial_kwh", "min_final_kwh"):
            if getattr(self, field) > self.max_kwh + TOLERANCE:
                raise ValueError(f"{field} ({getattr(self, field):g}) is above max_kwh ({self.max_kwh:g})")
        return self

    def stored_kwh(self, grid: TimeGrid, power: Floats) -> Floats:
        """The stored energy at every edge of the grid."""
        drawn = np.where(power > 0, power / self.discharge_efficiency, power * self.charge_efficiency)
        return self.initial_kwh - np.concatenate([[0.0], np.cumsum(grid.hours * drawn)])

    def formulate(self, program: Program, horizon: Horizon, planned: Floats) -> list[Expression]:
        ahead = planned[horizon.free :]
        discharge = program.variables(horizon.slots, upper=np.maximum(self.max_discharge_kw, ahead))
        charge = program.variables(horizon.slots, upper=np.maximum(self.max_charge_kw, -ahead))
        program.either(discharge, charge, ahead >= 0)
        self._track_energy(program, horizon, planned, discharge, charge)
        power = [out - into for out, into in zip(discharge, charge, strict=True)]
        self._pay_swings(program, [*planned[: horizon.free][-1:].tolist(), *power])
        return power

    def _track_energy(
        self,
        program: Program,
        horizon: Horizon,
        planned: Floats,
        discharge: list[Expression],
        charge: list[Expression],
    ) -> None:
        """stored[t + 1] = stored[t] + hours · (η_c · charge − discharge / η_d)."""
        now, *expected = self.stored_kwh(horizon.grid, planned)[horizon.free :].tolist()
        least = np.full(horizon.slots, self.min_kwh)
        least[-1] = max(self.min_kwh, self.min_final_kwh)
        stored = [
            now,
            *program.variables(
                horizon.slots, np.minimum(least, expected), np.maximum(self.max_kwh, expected)
            ),
        ]
        for slot, hours in enumerate(horizon.hours.tolist()):
            gain = (
                hours * self.charge_efficiency * charge[slot]
                - hours / self.discharge_efficiency * discharge[slot]
            )
            program.require(gain + stored[slot] == stored[slot + 1])

    def _pay_swings(self, program: Program, power: list[Expression]) -> None:
        """power[t + 1] − power[t] = rise − fall, and both are paid for."""
        if self.swing_cost_eur_per_kw == 0:
            return
        rises, falls = program.variables(len(power) - 1), program.variables(len(power) - 1)
        for slot, (rise, fall) in enumerate(zip(rises, falls, strict=True)):
            program.require(power[slot + 1] - power[slot] == rise - fall)
        program.pay(self.swing_cost_eur_per_kw, rises + falls)

    def faults(self, grid: TimeGrid, power: Floats, planned: Floats) -> Iterator[str]:
        for slot in first_slot(outside(power, -self.max_charge_kw, self.max_discharge_kw)):
            limit = "max_discharge_kw" if power[slot] > 0 else "max_charge_kw"
            yield f"{power[slot]:g} kW in {slot_label(grid, slot)} is beyond {limit} ({getattr(self, limit):g})"
        stored = self.stored_kwh(grid, power)[1:]
        losses = f"at efficiencies of {self.charge_efficiency:g} and {self.discharge_efficiency:g}"
        for slot in first_slot(outside(stored, self.min_kwh, self.max_kwh)):
            side, limit = ("above", "max_kwh") if stored[slot] > self.max_kwh else ("below", "min_kwh")
            yield (
                f"it holds {stored[slot]:g} kWh after {slot_label(grid, slot)}, {losses}, "
                f"{side} {limit} ({getattr(self, limit):g})"
            )
        if self.min_final_kwh > 0 and stored[-1] < self.min_final_kwh - TOLERANCE:
            yield f"it ends with {stored[-1]:g} kWh, {losses}, below min_final_kwh ({self.min_final_kwh:g})"

    def cost_eur(self, horizon: Horizon, power: Floats, planned: Floats) -> float:
        return self.swing_cost_eur_per_kw * float(np.abs(np.diff(power[max(horizon.free - 1, 0) :])).sum())
