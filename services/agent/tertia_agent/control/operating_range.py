"""What a site can do at one moment: its devices' envelopes, within its own limits and reserves."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from tertia_agent.control.estimation.estimator import Estimator, Store
from tertia_agent.control.merit_order import MeritOrder
from tertia_agent.control.ramps import along_ramps
from tertia_agent.devices.base import DOWN, UP, Envelope, Horizon, OperatingPoint
from tertia_agent.devices.parts.forecast import ForecastDevice
from tertia_agent.fields.limits import TOLERANCE
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_shared.core.arrays import Floats
from tertia_shared.protocol.messages import Target

_WORTH_HOURS = 12
"""Stored energy is valued at the mean of what the meter pays or charges over this long."""


class OperatingRange:
    """Without a target, it holds only the plan, as far as the devices can follow that."""

    def __init__(
        self, site: Site, plan: Plan, estimator: Estimator, now: datetime, target: Target | None
    ) -> None:
        self._site, self._plan, self._slot = site, plan, plan.grid.slot_at(now)
        minute = now.timestamp() / 60
        self._rates = _rates_eur_per_kwh(site, plan) if target else np.zeros((2, plan.grid.slots))
        self._physical = self._envelopes(estimator, now, self._worth(now) if target else 0.0)
        self._stuck = estimator.stuck_now(minute) if target else {}
        believed = self._physical
        if target and target.ramp_minutes:
            believed = along_ramps(
                site,
                plan,
                self._slot,
                believed,
                minute // 1 + 0.5,
                target.ramp_minutes,
                target.switch_delay_minutes,
            )
        self._ramped = believed
        believed = believed | {
            name: Envelope(each.measured_kw, each.measured_kw, each.measured_kw)
            for name, each in self._stuck.items()
            if name in believed
        }
        self._order = MeritOrder(site.devices, believed, estimator.bias_kw(minute))

    @property
    def preferred_export_kw(self) -> float:
        return self._order.export_kw

    def export_range_kw(self) -> tuple[float, float]:
        """The least and the most, for the rest of the slot."""
        order, reserves, grid = self._order, self._site.reserves, self._plan.grid
        owed = {UP: 0.0, DOWN: 0.0}
        if reserves and not reserves.usable_in_window:
            owed = {
                way: float(kw[0]) for way, kw in reserves.contracted_kw(Horizon(grid, self._slot)).items()
            }
        ends = [order.export_kw + way * max(order.room_kw(way) - owed[way], 0.0) for way in (DOWN, UP)]
        least, most = (min(max(limit, ends[0]), ends[1]) for limit in self._site.export_range_kw)
        return least, most

    def reach_kw(self, prices_eur_per_mwh: list[float]) -> list[float]:
        """The least export, the best one at each of these prices on top of the tariff, and the most."""
        least, most = self.export_range_kw()
        tariff = float(self._rates[int(self._order.export_kw < 0), self._slot])
        best = (self._order.best_export_kw(tariff + price / 1000) for price in prices_eur_per_mwh)
        return [least, *(min(max(kw, least), most) for kw in best), most]

    def powers_kw(self, export_kw: float) -> dict[str, float]:
        return self._order.powers_kw(export_kw)

    def setpoints_kw(self, powers_kw: dict[str, float]) -> dict[str, float | None]:
        """A device that does not follow keeps its last setpoint, so that its recovery shows."""
        setpoints: dict[str, float | None] = {}
        for device in self._site.devices:
            name, each = device.name, self._ramped[device.name]
            kw = powers_kw[name]
            if name in self._stuck:
                kw = min(max(self._stuck[name].asked_kw, each.least_kw), each.most_kw)
            setpoints[name] = round(kw, 6) + 0.0
            if isinstance(device, ForecastDevice) and kw >= each.uncurtailed_kw - TOLERANCE:
                planned_kw = self._plan.devices[name][self._slot]
                is_curtailed = planned_kw < device.forecast(self._plan.grid)[self._slot] - TOLERANCE
                keeps_limit = is_curtailed and kw <= planned_kw + TOLERANCE
                setpoints[name] = round(planned_kw, 6) + 0.0 if keeps_limit else None
        return setpoints

    def _envelopes(self, estimator: Estimator, now: datetime, worth: float) -> dict[str, Envelope]:
        plan, grid, slot, minute = self._plan, self._plan.grid, self._slot, now.timestamp() / 60
        hours, envelopes = (grid.edges[slot + 1] - now) / timedelta(hours=1), {}
        for device in self._site.devices:
            at = OperatingPoint(grid, slot, hours, plan.power_kw(device.name), worth)
            if isinstance(device, Store):
                at = replace(at, level=estimator.level(device, plan, minute))
            elif isinstance(device, ForecastDevice):
                at = replace(at, uncurtailed_kw=estimator.uncurtailed_kw(device, grid, slot, minute))
            envelopes[device.name] = device.envelope(at)
        return envelopes

    def _worth(self, now: datetime) -> float:
        grid, (sell, buy) = self._plan.grid, self._rates
        later = slice(self._slot, max(grid.slot_from(now + timedelta(hours=_WORTH_HOURS)), self._slot + 1))
        export_kw = self._plan.export_kw(self._site)
        rates = np.where(export_kw > TOLERANCE, sell, np.where(export_kw < -TOLERANCE, buy, (sell + buy) / 2))
        return float(np.average(rates[later], weights=grid.hours[later]))


def _rates_eur_per_kwh(site: Site, plan: Plan) -> Floats:
    """In each slot, what a kWh sold earns, and what one bought costs."""
    grid, ones = plan.grid, np.ones(plan.grid.slots)
    if site.tariff is None:
        return np.zeros((2, grid.slots))
    return np.array([-site.tariff.bill_eur(grid, ones), site.tariff.bill_eur(grid, -ones)]) / grid.hours
