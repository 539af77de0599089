"""A site's Gaussian model of the sun, and its battery under a policy: (9) and (16) to (18).

A policy's `gains` are c_γ and then c_ϑ for each lag. Everything but the losses is linear in them.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from tertia_agent.tube.storage import Storage
from tertia_shared.core.arrays import Floats


class Stream(IntEnum):
    """Independent draws from one seed."""

    DESIGN = 0
    VALIDATION = 1
    SIMULATION = 2


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Sampled days of a site's deviation from its mean production."""

    deviation_kwh: Floats
    """Scenarios × slots: d."""
    start_terms: Floats
    """Scenarios × gains. Its product with the gains is the day's first charge, by (18)."""


class Model:
    """The factor S is the centred history itself, so S Sᵀ is the sample covariance.

    Sites that weigh the same days with the same normal draws therefore get the fleet's joint Gaussian,
    with all correlation between them, and none needs another's history.
    """

    def __init__(self, storage: Storage, production_kwh: Floats, lags: int) -> None:
        self.storage, self.lags = storage, lags
        self.mean_kwh: Floats = production_kwh.mean(axis=0)
        self.slots = len(self.mean_kwh)
        self.scale_kwh = float(np.abs(production_kwh).max()) or 1.0
        self._factor = (production_kwh - self.mean_kwh) / np.sqrt(len(production_kwh) - 1)
        decay = storage.decay(self.slots)
        self.daily_retention, self._retention_to_end = float(decay[-1]), decay[-2::-1]

    def charging(self, gains: Floats, deviation_kwh: Floats) -> Floats:
        """(9), for scenarios × slots. Lags that reach back into yesterday count as zero."""
        charging = np.tile(gains[0] * self.mean_kwh, (len(deviation_kwh), 1))
        for lag, gain in enumerate(gains[1:], 1):
            charging[:, lag:] += gain * deviation_kwh[:, :-lag]
        return charging

    def reference_kwh(self, gains: Floats) -> Floats:
        return self.mean_kwh * float(1 - gains[0])

    def steady_mean_kwh(self, gains: Floats) -> float:
        """(16)"""
        return float(gains[0] * self._retention_to_end @ self.mean_kwh / (1 - self.daily_retention))

    def steady_variance(self, gains: Floats) -> float:
        """(17)"""
        return float(np.square(self._spread() @ gains[1:]).sum())

    def moments_after(self, gains: Floats, start_kwh: float, days: int) -> tuple[float, float]:
        """The mean and variance of the charge, by (12), this many days after a known start."""
        left = self.daily_retention**days
        mean = left * start_kwh + (1 - left) * self.steady_mean_kwh(gains)
        return mean, (1 - left**2) * self.steady_variance(gains)

    def draw(self, count: int, seed: int, stream: Stream) -> Scenarios:
        today, past = np.random.default_rng([seed, stream]).standard_normal((2, count, len(self._factor)))
        steady = np.full(count, self.steady_mean_kwh(np.ones(1)))
        return Scenarios(today @ self._factor, np.column_stack([steady, past @ self._spread()]))

    def _spread(self) -> Floats:
        """Days × lags: bᵀϑS / √(1 − a^2k) for a gain of one on each lag."""
        spread = np.zeros((len(self._factor), self.lags))
        for lag in range(1, self.lags + 1):
            spread[:, lag - 1] = self._factor[:, :-lag] @ self._retention_to_end[lag:]
        return spread / float(np.sqrt(1 - self.daily_retention**2))
