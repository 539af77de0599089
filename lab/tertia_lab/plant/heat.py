"""Buildings, tanks, cold stores and CHP units, in small steps of time and with their own thermostats."""

import math

from tertia_agent.devices.heat.building import CAPACITY_KJ_PER_K_M2, DESIGN_INSIDE_C, Building
from tertia_agent.devices.heat.cold_store import ColdStore
from tertia_agent.devices.heat.heat_pump import LEAST_LIFT_K
from tertia_agent.devices.heat.tank import WATER_KWH_PER_LITRE_K, Chp, HotWaterTank
from tertia_agent.devices.heat.thermal_store import ThermalStore
from tertia_agent.fields.limits import TOLERANCE
from tertia_agent.site.schema import Site
from tertia_lab.plant.devices import GeneratorModel, Model
from tertia_lab.plant.signals import Step, signal, utc
from tertia_shared.core.errors import InputError

_LEAST_GUARD_K, _GUARD_SHARE = 1.0, 0.1
"""This far outside its band, a thermostat overrules the setpoint."""
_SETTLING_HOURS = 0.5


class ThermalModel(Model):
    """A body at one temperature, with a thermostat that aims at the middle of the band."""

    def __init__(self, device: ThermalStore, site: Site, kwh_per_k: float, loss_kw_per_k: float) -> None:
        self._label, self._max_kw = f"site {site.id}: devices[{device.name}]", device.max_kw
        self._kwh_per_k, self._loss_kw_per_k = kwh_per_k, loss_kw_per_k
        self._signals = {
            field: [
                signal(each, site, unit)
                for each in (getattr(device, f"actual_{field}", None), getattr(device, field))
                if each is not None
            ]
            for field, unit in device.profile_units.items()
        }
        first = Step(start := site.start.timestamp(), start + 1, 1 / 3600, 0, 0.0)
        self.celsius = sum(self._band(first)) / 2 if device.initial_c is None else device.initial_c

    def measurements(self, time: float) -> dict[str, float | bool]:
        return {"temperature_c": round(self.celsius, 3)}

    def _read(self, field: str, step: Step) -> float:
        """What really happens, or else the forecast."""
        for each in self._signals[field]:
            if not math.isnan(value := each.mean(step)):
                return value
        raise InputError(f"{self._label}.{field}: has no value at {utc(step.start).isoformat()}")

    def _band(self, step: Step) -> tuple[float, float]:
        return self._read("min_c", step), self._read("max_c", step)

    def _wanted_kw(self, step: Step, setpoint_kw: float | None, free_kw: float, heat_per_kw: float) -> float:
        """`free_kw` is the heat that flows in while the machine is off."""
        least, most = self._band(step)
        guard = max(_LEAST_GUARD_K, _GUARD_SHARE * (most - least))
        if setpoint_kw is None or not least - guard < self.celsius < most + guard:
            heat_kw = ((least + most) / 2 - self.celsius) * self._kwh_per_k / _SETTLING_HOURS - free_kw
            setpoint_kw = heat_kw / heat_per_kw
        return min(max(setpoint_kw, 0.0), self._max_kw)

    def _warm(self, step: Step, heat_kw: float) -> None:
        self.celsius += heat_kw * step.hours / self._kwh_per_k


class HeatPumpModel(ThermalModel):
    """A building, a tank or a cold store. Below half of its least load, the machine stops."""

    state = ("celsius", "is_on", "switched_at")

    def __init__(self, device: Building | ColdStore | HotWaterTank, site: Site) -> None:
        super().__init__(device, site, *_capacity_and_loss(device))
        self._device, self.switched_at = device, 0.0
        self.is_on: bool | None = None

    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        device, free_kw, heat_per_kw = self._device, self._free_kw(step), self._heat_per_kw(step)
        wanted = self._wanted_kw(step, setpoint_kw, free_kw, heat_per_kw)
        is_on = wanted > max(device.min_kw / 2, TOLERANCE)
        least_minutes = device.min_up_minutes if self.is_on else device.min_down_minutes
        if is_on != self.is_on and step.start >= self.switched_at + 60 * least_minutes:
            self.is_on, self.switched_at = is_on, 0.0 if self.is_on is None else step.start
        kw = max(wanted, device.min_kw) if self.is_on else 0.0
        self._warm(step, free_kw + heat_per_kw * kw)
        return kw

    def trip(self, step: Step) -> None:
        if self.is_on:
            self.is_on, self.switched_at = False, step.start
        self._warm(step, self._free_kw(step))

    def _free_kw(self, step: Step) -> float:
        if not isinstance(device := self._device, HotWaterTank):
            loss_kw = self._loss_kw_per_k * (self.celsius - self._read("outside_c", step))
            return self._read("gains_kw", step) - loss_kw
        # Water that is too cold for the tap comes out as it is.
        rise_k = max(min(device.tap_c, self.celsius) - device.mains_c, 0.0)
        drawn_kw = self._read("draw_litres_per_hour", step) * WATER_KWH_PER_LITRE_K * rise_k
        return -drawn_kw - self._loss_kw_per_k * (self.celsius - device.room_c)

    def _heat_per_kw(self, step: Step) -> float:
        if (device := self._device).cop is None:
            return 1.0
        source_c = self._read("outside_c" if device.source_c is None else "source_c", step)
        rated, lift = (device.warms * (device.supply_c - each) for each in (device.cop_at_c, source_c))
        return device.warms * device.cop * max(rated, LEAST_LIFT_K) / max(lift, LEAST_LIFT_K)


class ChpModel(ThermalModel):
    """A generator that heats a tank. By its own rule it follows the demand for heat."""

    state = ("celsius", "kw", "switched_at")

    def __init__(self, device: Chp, site: Site) -> None:
        super().__init__(device, site, device.litres * WATER_KWH_PER_LITRE_K, device.loss_kw_per_k)
        self._device, self._engine = device, GeneratorModel(device, site)
        self.kw, self.switched_at = self._engine.kw, self._engine.switched_at

    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        engine, heat_per_kw = self._engine, self._device.heat_kw / self._device.max_kw
        engine.kw, engine.switched_at = self.kw, self.switched_at
        kw = engine.run(step, self._wanted_kw(step, setpoint_kw, self._free_kw(step), heat_per_kw), others_kw)
        self.kw, self.switched_at = engine.kw, engine.switched_at
        self._pass(step, heat_per_kw * kw)
        return kw

    def trip(self, step: Step) -> None:
        self.kw, self.switched_at = 0.0, step.start if self.kw else self.switched_at
        self._pass(step, 0.0)

    def _free_kw(self, step: Step) -> float:
        return -self._read("draw_kw", step) - self._loss_kw_per_k * (self.celsius - self._device.room_c)

    def _pass(self, step: Step, heat_kw: float) -> None:
        self._warm(step, heat_kw + self._free_kw(step))
        floor_c = self._read("min_c", step) if self._device.boiler_eur_per_kwh else self._device.room_c
        self.celsius = max(self.celsius, floor_c)


def _capacity_and_loss(device: Building | ColdStore | HotWaterTank) -> tuple[float, float]:
    if isinstance(device, HotWaterTank):
        return device.litres * WATER_KWH_PER_LITRE_K, device.loss_kw_per_k
    if isinstance(device, ColdStore):
        kw = device.design_cooling_kw
        return kw / device.warming_k_per_hour, kw / (device.design_outside_c - device.design_inside_c)
    loss = device.design_heat_kw / (DESIGN_INSIDE_C - device.design_outside_c)
    by_area = (device.floor_m2 or 0.0) * CAPACITY_KJ_PER_K_M2[device.construction] / 3600
    return by_area or loss * (device.time_constant_hours or 0.0), loss
