"""Tanks of hot water: one that electricity heats, and the buffer of a CHP unit."""

from abc import abstractmethod
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tertia_agent.devices.generator import Generator
from tertia_agent.devices.heat.balance import Celsius, HeatBalance
from tertia_agent.devices.heat.heat_pump import HeatPump
from tertia_agent.devices.heat.thermal_store import ThermalStore
from tertia_agent.fields.limits import Size
from tertia_agent.fields.profiles import Actual, Profile, Unit, per_slot
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid

WATER_KWH_PER_LITRE_K = 4.186 / 3600
LABEL_DIFFERENCE_K = 45.0
"""A tank's standing loss is stated for water this much warmer than the room."""
_USUAL_LOSS_W = 8.0
"""Times litres^0.4, which gives 67 W for 200 litres."""


class Tank(ThermalStore):
    """Water that is taken to be fully mixed."""

    plausible_c = (0.0, 110.0)

    litres: float = Field(ge=5, le=1e8)
    standing_loss_w: float | None = Field(default=None, ge=1, le=1e7)
    """From its energy label. It defaults to what is usual for its size."""
    room_c: Celsius = 18.0
    """The temperature around it."""

    @abstractmethod
    def drawn_kw(self, grid: TimeGrid) -> Floats:
        """The heat that its users take."""

    @property
    def loss_kw_per_k(self) -> float:
        return float(self.standing_loss_w or _USUAL_LOSS_W * self.litres**0.4) / 1000 / LABEL_DIFFERENCE_K

    def _heated_by(self, grid: TimeGrid, heat_per_kw: Floats) -> HeatBalance:
        capacity, room = self.litres * WATER_KWH_PER_LITRE_K, np.full(grid.slots, self.room_c)
        return HeatBalance(capacity, self.loss_kw_per_k, grid.hours, room, -self.drawn_kw(grid), heat_per_kw)


class HotWaterTank(Tank, HeatPump):
    """A tank with a heating element or a heat pump. `baseline_kw` is its consumption."""

    profile_units: ClassVar[dict[str, Unit]] = (
        Tank.profile_units | HeatPump.profile_units | {"draw_litres_per_hour": "l/h"}
    )
    state_fields = Tank.state_fields | HeatPump.state_fields

    type: Literal["hot_water_tank"] = "hot_water_tank"
    supply_c: Celsius = 55.0
    """The temperature of the water that its heat pump makes."""
    draw_litres_per_hour: Profile = 0.0
    """The water that is used at `tap_c`, like {07:00: 120, 07:30: 0} for 60 litres each morning."""
    actual_draw_litres_per_hour: Actual | None = Field(default=None, exclude=True, repr=False)
    """What really happens, at any resolution. Only a simulated plant reads it."""
    tap_c: Celsius = 40.0
    mains_c: Celsius = 10.0
    """The temperature of the cold water."""

    @model_validator(mode="after")
    def _taps_are_warm(self) -> Self:
        if self.tap_c <= self.mains_c:
            raise ValueError(f"tap_c ({self.tap_c:g}) should be above mains_c ({self.mains_c:g})")
        return self

    def drawn_kw(self, grid: TimeGrid) -> Floats:
        return per_slot(self.draw_litres_per_hour, grid) * WATER_KWH_PER_LITRE_K * (self.tap_c - self.mains_c)

    def balance(self, grid: TimeGrid) -> HeatBalance:
        return self._heated_by(grid, self.heat_per_kw(grid))


class Chp(Tank, Generator):
    """A generator whose heat must go into a buffer tank. `baseline_kw` is its production."""

    profile_units: ClassVar[dict[str, Unit]] = Tank.profile_units | {"draw_kw": "kW"}

    type: Literal["chp"] = "chp"  # type: ignore[assignment]
    heat_kw: Size
    """The heat that it makes at `max_kw`. At less power it makes less in proportion."""
    draw_kw: Profile
    """The heat that the site takes from the tank."""
    actual_draw_kw: Actual | None = Field(default=None, exclude=True, repr=False)
    """What really happens, at any resolution. Only a simulated plant reads it."""
    boiler_eur_per_kwh: float | None = Field(default=None, gt=0, le=5)
    """The price of heat from a boiler that holds `min_c` by itself. Without it, the generator must."""

    @property
    def backup_eur_per_kwh(self) -> float | None:
        return self.boiler_eur_per_kwh

    def drawn_kw(self, grid: TimeGrid) -> Floats:
        return per_slot(self.draw_kw, grid)

    def balance(self, grid: TimeGrid) -> HeatBalance:
        return self._heated_by(grid, np.full(grid.slots, self.heat_kw / self.max_kw))
