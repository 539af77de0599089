"""The second stage: what shortage and surplus cost once the weather is known. Camisa, (13)."""

import numpy as np
from pydantic import Field

from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import Schema


class Recourse(Schema):
    """Scenarios are equally likely. An imbalance is the units' summed export, scenarios × slots."""

    shortage_eur_per_kwh: float = Field(default=0.4, gt=0)
    surplus_eur_per_kwh: float = Field(default=0.1, ge=0)

    def weights(self, scenarios: int, hours: Floats) -> Floats:
        """The paper's d in € per kW: shortage and surplus × scenarios × slots."""
        rates = np.array([self.shortage_eur_per_kwh, self.surplus_eur_per_kwh])
        weights: Floats = rates[:, None, None] * np.tile(hours / scenarios, (scenarios, 1))
        return weights

    def expected_eur(self, imbalance_kw: Floats, hours: Floats) -> float:
        return float((self.weights(len(imbalance_kw), hours) * both_ways(imbalance_kw).clip(0)).sum())


def both_ways(export_kw: Floats) -> Floats:
    """The rows of (14): how far this export is short, and how far it is in surplus."""
    return np.stack([-export_kw, export_kw])
