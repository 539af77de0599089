"""A building with its heat pump."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from tertia_agent.devices.heat.balance import HeatBalance
from tertia_agent.devices.heat.heat_pump import HeatPump
from tertia_agent.devices.heat.thermal_store import ThermalStore
from tertia_agent.fields.limits import Size
from tertia_agent.fields.profiles import Profile, Unit, per_slot
from tertia_shared.core.time_grid import TimeGrid

DESIGN_INSIDE_C = 20.0
CAPACITY_KJ_PER_K_M2 = {"light": 110.0, "medium": 165.0, "heavy": 260.0}
"""By floor area, as in the classes of ISO 13790."""


class Building(ThermalStore, HeatPump):
    """Rooms that a heat pump keeps warm. `baseline_kw` is its consumption."""

    profile_units: ClassVar[dict[str, Unit]] = (
        ThermalStore.profile_units | HeatPump.profile_units | {"gains_kw": "kW"}
    )
    state_fields = ThermalStore.state_fields | HeatPump.state_fields
    plausible_c = (-20.0, 45.0)

    type: Literal["heat_pump"] = "heat_pump"
    cop: Annotated[float, Field(ge=0.3, le=15)]
    """From its data sheet: the heat per kWh, at `cop_at_c` and `supply_c`."""
    outside_c: Profile
    """The forecast of the outside temperature."""
    design_heat_kw: Size
    """The heat that holds 20 °C inside at `design_outside_c`, with no gains: the installer's heat load."""
    design_outside_c: float = Field(default=-10.0, ge=-60, le=15)
    floor_m2: Size | None = None
    """The heated floor area."""
    construction: Literal["light", "medium", "heavy"] = "medium"
    """Timber is light, and concrete or solid brick is heavy."""
    time_constant_hours: float | None = Field(default=None, ge=0.5, le=1e4)
    """In place of those two: unheated, the building loses 63% of its lead over the outside in this time."""
    gains_kw: Profile = 0.0
    """The heat from people, appliances and the sun."""

    @model_validator(mode="after")
    def _has_a_mass(self) -> Self:
        if (self.floor_m2 is None) == (self.time_constant_hours is None):
            raise ValueError(
                "needs either floor_m2 or time_constant_hours, which tell how much heat it holds"
            )
        if self.floor_m2 and self.design_heat_kw > self.floor_m2:
            raise ValueError(
                f"design_heat_kw ({self.design_heat_kw:g}) is too much for {self.floor_m2:g} m²; is it in kW?"
            )
        return self

    def balance(self, grid: TimeGrid) -> HeatBalance:
        loss = self.design_heat_kw / (DESIGN_INSIDE_C - self.design_outside_c)
        if self.floor_m2:
            capacity = self.floor_m2 * CAPACITY_KJ_PER_K_M2[self.construction] / 3600
        else:
            capacity = loss * (self.time_constant_hours or 0.0)
        outside, gains = per_slot(self.outside_c, grid), per_slot(self.gains_kw, grid)
        return HeatBalance(capacity, loss, grid.hours, outside, gains, self.heat_per_kw(grid))
