"""A cold room or a freezer, with its compressor."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from tertia_agent.devices.heat.balance import Celsius, HeatBalance
from tertia_agent.devices.heat.heat_pump import HeatPump
from tertia_agent.devices.heat.thermal_store import ThermalStore
from tertia_agent.fields.limits import Size
from tertia_agent.fields.profiles import Profile, Unit, per_slot
from tertia_shared.core.time_grid import TimeGrid


class ColdStore(ThermalStore, HeatPump):
    """Goods that a compressor keeps cold. `baseline_kw` is its consumption."""

    warms = -1
    profile_units: ClassVar[dict[str, Unit]] = (
        ThermalStore.profile_units | HeatPump.profile_units | {"gains_kw": "kW"}
    )
    state_fields = ThermalStore.state_fields | HeatPump.state_fields
    plausible_c = (-90.0, 35.0)

    type: Literal["cold_store"] = "cold_store"
    cop: Annotated[float, Field(ge=0.3, le=15)]
    """From its data sheet: the heat that it removes per kWh, at `cop_at_c` and `supply_c`."""
    cop_at_c: Celsius = 32.0
    """The outside temperature for which `cop` is given."""
    supply_c: Celsius
    """The temperature of the evaporator."""
    outside_c: Profile
    """The forecast of the outside temperature."""
    design_cooling_kw: Size
    """The heat that comes in through the walls, between `design_outside_c` and `design_inside_c`."""
    design_inside_c: Celsius
    design_outside_c: Celsius = 32.0
    warming_k_per_hour: float = Field(ge=1e-3, le=20)
    """How fast that heat warms the goods while the compressor is off."""
    gains_kw: Profile = 0.0
    """The heat from doors, fans, lights and fresh goods."""

    @model_validator(mode="after")
    def _is_colder_inside(self) -> Self:
        if self.design_inside_c > self.design_outside_c - 1:
            raise ValueError(
                f"design_inside_c ({self.design_inside_c:g}) should be below "
                f"design_outside_c ({self.design_outside_c:g})"
            )
        return self

    def balance(self, grid: TimeGrid) -> HeatBalance:
        capacity = self.design_cooling_kw / self.warming_k_per_hour
        loss = self.design_cooling_kw / (self.design_outside_c - self.design_inside_c)
        outside, gains = per_slot(self.outside_c, grid), per_slot(self.gains_kw, grid)
        return HeatBalance(capacity, loss, grid.hours, outside, gains, self.heat_per_kw(grid))
