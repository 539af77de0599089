"""Solar and wind: generation that follows the weather, and may be curtailed."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from tertia_agent.devices.parts.forecast import ForecastDevice
from tertia_agent.fields.limits import Rate
from tertia_agent.fields.profiles import Change, Profile, per_slot
from tertia_agent.milp.program import TIE_EUR_PER_KWH
from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.series import SeriesFile


class Renewable(ForecastDevice):
    """Solar panels or a wind turbine. `baseline_kw` is production."""

    export_sign = 1

    type: Literal["solar", "wind"] = "solar"
    curtailable: bool = False
    curtailment_cost_eur_per_kwh: Rate = TIE_EUR_PER_KWH
    """The default only settles ties, so that nothing is curtailed for no gain."""
    scenarios_kw: list[Profile] = Field(default_factory=list, max_length=1000)
    """Equally likely outcomes. Their mean is the default forecast."""
    history_kw: SeriesFile | None = Field(default=None, exclude=True)
    """Past production, from which `tertia microgrid` and `tertia tube` draw scenarios."""

    @model_validator(mode="after")
    def _has_a_forecast(self) -> Self:
        if self.forecast_kw is None and not self.scenarios_kw:
            if self.baseline_kw:
                vars(self)["forecast_kw"] = self.baseline_kw
            elif self.history_kw is None:
                raise ValueError("needs forecast_kw: a number, a list or a file")
        return self

    @property
    def curtailment(self) -> tuple[float, float]:
        return 0.0, float(self.curtailable)

    def scenarios(self, grid: TimeGrid) -> Floats:
        """A row for each scenario. Without any, the forecast is the only one."""
        if not self.scenarios_kw:
            return super().forecast(grid)[None]
        return np.array([per_slot(scenario, grid) for scenario in self.scenarios_kw])

    def forecast(self, grid: TimeGrid) -> Floats:
        if self.forecast_kw is not None:
            return super().forecast(grid)
        mean: Floats = self.scenarios(grid).mean(axis=0)
        return mean

    def with_profiles(self, change: Change, place: str = "") -> Self:
        scenarios = [
            change(f"{place}scenarios_kw[{index}]", scenario, "kW")
            for index, scenario in enumerate(self.scenarios_kw)
        ]
        return super().with_profiles(change, place).model_copy(update={"scenarios_kw": scenarios})
