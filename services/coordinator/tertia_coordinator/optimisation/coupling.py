"""What ties the sites together: a cost on their summed profile."""

from dataclasses import dataclass, replace

import numpy as np

from tertia_shared.core.arrays import Floats

SLACK_KW = 1e-4
"""How far outside its limits a summed profile may be and still count as inside."""
OFF_CENTRE_EUR_PER_MWH = 1e5
"""What energy away from a band's centre costs: far more than a site asks, and far less than a shortfall."""


@dataclass(frozen=True)
class Coupling:
    """A convex piecewise-linear cost of the pool's summed profile, slot by slot.

    A TSO's band is one segment whose slope is minus the price. A cap has an infinite end, and an
    imbalance cost has two segments with infinite ends. Beyond the outer knots the sum may not go.
    """

    hours: Floats
    """The length of each slot."""
    knots_kw: Floats
    """Slots × (segments + 1), rising along each row."""
    slopes_eur_per_mwh: Floats
    """Slots × segments, rising along each row."""
    is_centred: bool = False
    """Whether it has two segments, and aims at the knot between them wherever their slopes differ."""

    @classmethod
    def band(cls, hours: Floats, power_kw: Floats, tolerance: float, price_eur_per_mwh: Floats) -> "Coupling":
        """Deliver `power_kw` within a relative tolerance, and earn the price for it."""
        margin = tolerance * np.abs(power_kw)
        return cls(
            hours, np.column_stack([power_kw - margin, power_kw + margin]), -price_eur_per_mwh[:, None]
        )

    def centred(self, centre_kw: Floats) -> "Coupling":
        """This band, to be used only as far as the centre cannot be met. The penalty is exact."""
        knots = np.column_stack([self.lower_kw, centre_kw, self.upper_kw])
        penalty = OFF_CENTRE_EUR_PER_MWH + np.abs(self.slopes_eur_per_mwh)
        return Coupling(self.hours, knots, self.slopes_eur_per_mwh + penalty * [-1, 1], is_centred=True)

    def softened(self, share: float) -> "Coupling":
        """A centred band with only this share of its penalty."""
        mean = self.slopes_eur_per_mwh.mean(axis=1, keepdims=True)
        return replace(self, slopes_eur_per_mwh=mean + share * (self.slopes_eur_per_mwh - mean))

    def uncentred(self) -> "Coupling":
        """A centred band, as it was before."""
        return Coupling(self.hours, self.knots_kw[:, [0, -1]], self.softened(0).slopes_eur_per_mwh[:, :1])

    @property
    def target(self) -> "Coupling":
        """Where the sum should be: between the limits, and at the centre where there is one."""
        if not self.is_centred:
            return self
        aimed, centre_kw = np.ptp(self.slopes_eur_per_mwh, axis=1) > 0, self.knots_kw[:, 1]
        return self.with_limits(
            *(np.where(aimed, centre_kw, each) for each in (self.lower_kw, self.upper_kw))
        )

    @property
    def slots(self) -> int:
        return len(self.hours)

    @property
    def lower_kw(self) -> Floats:
        return self.knots_kw[:, 0]

    @property
    def upper_kw(self) -> Floats:
        return self.knots_kw[:, -1]

    @property
    def least_kw(self) -> Floats:
        """The allowed profile that is nearest to doing nothing."""
        return np.clip(np.zeros(self.slots), self.lower_kw, self.upper_kw)

    @property
    def eur_per_kw(self) -> Floats:
        """What a kW in each slot earns at 1 €/MWh."""
        return self.hours / 1000

    def miss_kw(self, power_kw: Floats) -> Floats:
        """How far each slot is above (positive) or below (negative) its limits."""
        return power_kw - np.clip(power_kw, self.lower_kw, self.upper_kw)

    def allows(self, power_kw: Floats) -> bool:
        return bool(np.abs(self.miss_kw(power_kw)).max() <= SLACK_KW)

    def segments_kw(self) -> tuple[Floats, Floats]:
        """Bounds on each segment's part of the power, counted from zero, for use in a linear program."""
        return self._parts_kw(self.lower_kw), self._parts_kw(self.upper_kw)

    def cost_eur(self, power_kw: Floats) -> float:
        """The cost of an allowed profile, counted from zero power."""
        return float(self.eur_per_kw @ (self._parts_kw(power_kw) * self.slopes_eur_per_mwh).sum(axis=1))

    def dual_eur(self, prices: Floats) -> Floats:
        """The least of cost(power) + price · power, for each row of prices in € per kW and slot."""
        rates = self.slopes_eur_per_mwh * self.eur_per_kw[:, None] + prices[:, :, None]
        chosen_kw = np.where(rates > 0, *self.segments_kw())
        # A price at an open-ended segment's slope gains nothing from it. HiGHS gives prices within 1e-7.
        chosen_kw[np.isinf(chosen_kw) & (np.abs(rates) < 2e-7)] = 0
        duals: Floats = (rates * chosen_kw).sum(axis=(1, 2))
        return duals

    def _parts_kw(self, power_kw: Floats) -> Floats:
        knots = self.knots_kw.copy()
        knots[:, 0], knots[:, -1] = -np.inf, np.inf
        starts, ends = knots[:, :-1], knots[:, 1:]
        parts: Floats = np.clip(power_kw[:, None], starts, ends) - np.clip(0.0, starts, ends)
        return parts

    def with_limits(self, lower_kw: Floats, upper_kw: Floats) -> "Coupling":
        """The same slopes between other outer limits."""
        knots = np.clip(self.knots_kw, lower_kw[:, None], upper_kw[:, None])
        knots[:, 0], knots[:, -1] = lower_kw, upper_kw
        return replace(self, knots_kw=knots)

    def eased(self, share: float) -> "Coupling":
        """Ask for only this share of `least_kw`."""
        least = self.least_kw
        return self.with_limits(
            np.where(least > 0, share * least, self.lower_kw),
            np.where(least < 0, share * least, self.upper_kw),
        )
