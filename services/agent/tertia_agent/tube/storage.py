"""The paper's battery: (1) to (4). Charging is positive, and is measured at the cells."""

import math
from typing import Self

import numpy as np

from tertia_agent.devices.battery import Battery
from tertia_shared.core.arrays import Floats
from tertia_shared.core.schema import Schema

PAPER_DECAY_PER_HOUR = -6 * math.log(0.9993)


class Storage(Schema):
    """The defaults stand for a site with no battery."""

    retention: float = 0.9993
    """The share of the charge that is left after a slot: a."""
    min_kwh: float = 0.0
    max_kwh: float = 0.0
    max_in_kwh: float = 0.0
    max_out_kwh: float = 0.0
    loss_in: float = 0.0
    """η_u while charging."""
    loss_out: float = 0.0

    @classmethod
    def of(cls, battery: Battery, hours: float) -> Self:
        """The standing loss is taken as the self-discharge halfway between the limits."""
        decay = 2 * battery.standing_loss_kw / (battery.min_kwh + battery.max_kwh) or PAPER_DECAY_PER_HOUR
        return cls(
            retention=math.exp(-decay * hours),
            min_kwh=battery.min_kwh,
            max_kwh=battery.max_kwh,
            max_in_kwh=battery.max_charge_kw * hours * battery.charge_efficiency,
            max_out_kwh=battery.max_discharge_kw * hours / battery.discharge_efficiency,
            loss_in=1 / battery.charge_efficiency - 1,
            loss_out=1 - battery.discharge_efficiency,
        )

    @property
    def middle_kwh(self) -> float:
        return (self.min_kwh + self.max_kwh) / 2

    def loss_rates(self, charging: Floats) -> Floats:
        return np.where(charging > 0, self.loss_in, -self.loss_out)

    def losses(self, charging: Floats) -> Floats:
        return np.maximum(self.loss_in * charging, -self.loss_out * charging)

    def drawn(self, charging: Floats) -> Floats:
        """What the battery takes at the meter."""
        return charging + self.losses(charging)

    def decay(self, slots: int) -> Floats:
        """What is left of the day's first charge at each edge of its slots."""
        return self.retention ** np.arange(slots + 1.0)

    def levels(self, start: Floats, charging: Floats) -> Floats:
        """(1): the charge at each edge of the slots, which are the last axis."""
        decay = self.decay(charging.shape[-1])
        levels = np.concatenate([start[..., None], charging / decay[1:]], axis=-1).cumsum(axis=-1)
        levels *= decay
        return levels

    def saturate(self, charging: Floats, level: Floats | None) -> Floats:
        """The nearest to one slot's `charging` that the limits allow. The limits on power come first."""
        if level is not None:
            left = self.retention * level
            charging = np.minimum(np.maximum(charging, self.min_kwh - left), self.max_kwh - left)
        return np.minimum(np.maximum(charging, -self.max_out_kwh), self.max_in_kwh)
