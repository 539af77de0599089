"""Consumption that follows a forecast: critical as it stands, or curtailable within a share."""

from typing import Literal, Self

from pydantic import model_validator

from tertia_agent.devices.parts.forecast import ForecastDevice
from tertia_agent.fields.limits import Share


class Load(ForecastDevice):
    """A load with a forecast. `baseline_kw` is consumption. Curtailed energy is not made up for."""

    export_sign = -1

    type: Literal["load"] = "load"
    min_curtailment: Share = 0.0
    max_curtailment: Share = 0.0
    """The largest share of the forecast that may go unserved."""

    @model_validator(mode="after")
    def _fields_agree(self) -> Self:
        if self.min_curtailment > self.max_curtailment:
            raise ValueError("min_curtailment is above max_curtailment")
        if self.forecast_kw is None:
            if not self.baseline_kw:
                raise ValueError("needs forecast_kw: a number, a list or a file")
            vars(self)["forecast_kw"] = self.baseline_kw
        return self

    @property
    def curtailment(self) -> tuple[float, float]:
        return self.min_curtailment, self.max_curtailment
