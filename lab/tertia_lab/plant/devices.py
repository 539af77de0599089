"""The physics of each type of device. A new type is one class, and one line in `physics.MODELS`.

The equations are written here a second time, so that an error in the agent's model shows at the meter.
"""

import logging
import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from typing import ClassVar

from tertia_agent.devices.base import Device
from tertia_agent.devices.battery import Battery
from tertia_agent.devices.generator import Generator
from tertia_agent.devices.grid_connection import GridConnection
from tertia_agent.devices.loads.ev_charger import EvCharger
from tertia_agent.devices.loads.programmable_load import ProgrammableLoad
from tertia_agent.devices.loads.shiftable_load import ShiftableLoad
from tertia_agent.devices.parts.forecast import ForecastDevice
from tertia_agent.devices.renewable import Renewable
from tertia_agent.fields.limits import TOLERANCE
from tertia_agent.fields.recurrence import Recurrence
from tertia_agent.site.schema import Site
from tertia_lab.plant.signals import Repeated, Step, signal, utc
from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import MAX_SLOTS, TimeGrid

log = logging.getLogger(__name__)


class Model(ABC):
    """One simulated device. Its power is signed as its `baseline_kw` is."""

    state: ClassVar[tuple[str, ...]] = ()
    """The attributes that a restart must keep."""
    watches_meter: ClassVar[bool] = False
    """Whether its own rule depends on the other devices, so that it runs after them."""

    @abstractmethod
    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        """Its mean power in the step. With no setpoint it follows its own rule.

        `others_kw` is the export of the devices that have already run in this step.
        """

    def trip(self, step: Step) -> None:
        """Pass the step with no power."""
        return

    def leave(self, step: Step) -> None:
        """Pass the step away from the site. Only a vehicle can."""
        return

    def setpoint_from_plan(self, step: Step, planned_kw: float) -> float | None:
        return planned_kw

    def measurements(self, time: float) -> dict[str, float | bool]:
        """What it reports besides its power, by the field of `POST /measurements`."""
        return {}


class ForecastModel(Model):
    """A load, solar or wind: `actual_kw`, less what a setpoint may curtail."""

    def __init__(self, device: ForecastDevice, site: Site) -> None:
        self._label = f"site {site.id}: devices[{device.name}]"
        forecast = device.forecast(site.grid).tolist() if device.forecast_kw is None else device.forecast_kw
        self._forecast = signal(forecast, site)
        self._actual = self._forecast if device.actual_kw is None else signal(device.actual_kw, site)
        self._least, self._most = device.curtailment
        self._has_warned = False

    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        if math.isnan(free := self._actual.mean(step)):
            free = self._fill_gap(step)
        if free <= 0:
            return free
        highest = free * (1 - self._least)
        return highest if setpoint_kw is None else min(max(setpoint_kw, free * (1 - self._most)), highest)

    def setpoint_from_plan(self, step: Step, planned_kw: float) -> float | None:
        """A plan that equals the forecast is no limit."""
        whole_kw = self._forecast.mean(step) * (1 - self._least)
        return planned_kw if planned_kw < whole_kw - TOLERANCE else None

    def _fill_gap(self, step: Step) -> float:
        when = utc(step.start).isoformat()
        if math.isnan(forecast := self._forecast.mean(step)):
            raise InputError(f"{self._label}: neither actual_kw nor forecast_kw has a value at {when}")
        if not self._has_warned:
            self._has_warned = True
            log.warning("%s.actual_kw: has no value at %s; the forecast fills its gaps", self._label, when)
        return forecast


class BatteryModel(Model):
    """A battery. By its own rule it keeps the meter at zero, as a home's battery does."""

    state = ("kwh",)
    watches_meter = True

    def __init__(self, device: Battery, site: Site) -> None:
        self._device, self.kwh = device, device.initial_kwh
        most_kw = max(device.max_charge_kw, device.max_discharge_kw)
        points = [(point.kw, point.efficiency) for point in device.inverter_curve] or [(most_kw + 1, 1.0)]
        points.append((points[-1][0] + most_kw + 1, points[-1][1]))
        self._site_kw = [0.0, *(kw for kw, _ in points)]
        self._drawn_kw = [0.0, *(kw / (inverter * device.discharge_efficiency) for kw, inverter in points)]
        self._stored_kw = [0.0, *(kw * inverter * device.charge_efficiency for kw, inverter in points)]

    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        device, wanted = self._device, -others_kw if setpoint_kw is None else setpoint_kw
        self.trip(step)
        if wanted > 0:
            sign, cells, most, margin = 1, self._drawn_kw, device.max_discharge_kw, self.kwh - device.min_kwh
        else:
            sign, cells, most, margin = -1, self._stored_kw, device.max_charge_kw, device.max_kwh - self.kwh
        least = device.min_discharge_kw if wanted > 0 else device.min_charge_kw
        if margin <= 0 or not wanted or abs(wanted) < least - TOLERANCE:
            return 0.0
        power = min(abs(wanted), most, _interpolate(margin / step.hours, cells, self._site_kw))
        if device.taper_minutes:
            power = min(power, 60 * margin / device.taper_minutes)
        self.kwh -= sign * step.hours * _interpolate(power, self._site_kw, cells)
        return sign * power

    def trip(self, step: Step) -> None:
        self.kwh = max(self.kwh - self._device.standing_loss_kw * step.hours, 0.0)

    def measurements(self, time: float) -> dict[str, float | bool]:
        return {"energy_kwh": max(self.kwh, 0.0)}


class Wiring:
    """What holds a site's batteries and panels together: its inverters, and no charging from the grid.

    Each `exports` has the devices that have run in this step so far.
    """

    def __init__(self, site: Site) -> None:
        self._inverters = site.inverters
        self._panels = [each.name for each in site.devices if isinstance(each, Renewable)]
        self._producers = [each.name for each in site.devices if isinstance(each, Renewable | Generator)]
        batteries = [each for each in site.devices if isinstance(each, Battery)]
        self._off_grid = [each.name for each in batteries if not each.grid_charging]
        shared = {name for each in site.inverters for name in each.devices} | {*self._off_grid}
        self.batteries = {each.name for each in batteries} & shared

    def allowed_kw(self, battery: str, setpoint_kw: float | None, exports: dict[str, float]) -> float:
        wanted = -sum(exports.values()) if setpoint_kw is None else setpoint_kw
        for inverter in self._inverters:
            if battery in inverter.devices:
                others = sum(exports.get(name, 0.0) for name in inverter.devices)
                least, most = min(-inverter.max_kw - others, 0.0), max(inverter.max_kw - others, 0.0)
                wanted = min(max(wanted, least), most)
        if battery in self._off_grid:
            own = sum(max(exports.get(name, 0.0), 0.0) for name in self._producers)
            wanted = max(wanted, min(-own - sum(exports.get(name, 0.0) for name in self._off_grid), 0.0))
        return wanted

    def clip(self, exports: dict[str, float]) -> None:
        """What the batteries have not taken, and an inverter cannot pass, is not produced."""
        for inverter in self._inverters:
            for name in self._panels:
                if name in inverter.devices and name in exports:
                    excess = sum(exports.get(each, 0.0) for each in inverter.devices) - inverter.max_kw
                    exports[name] -= max(min(excess, exports[name]), 0.0)


class EvModel(Model):
    """A vehicle that comes and goes each day. By its own rule it charges at full power."""

    state = ("kwh", "arrival", "departure")

    def __init__(self, device: EvCharger, site: Site) -> None:
        self._device = device.recurring(Recurrence(grid=site.grid, timezone=site.timezone))
        self.kwh = 0.0
        """Given since it arrived."""
        self.arrival = self.departure = self._away_until = 0.0

    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        self._find_visit(step.start)
        hours = (min(step.end, self.departure) - max(step.start, self.arrival)) / 3600
        if hours <= 0:
            return 0.0
        device = self._device
        wanted = device.max_charge_kw if setpoint_kw is None else setpoint_kw
        if wanted < 0:
            spare_kwh = max(self.kwh + device.spare_kwh, 0.0)
            kwh = -min(hours * min(-wanted, device.max_discharge_kw), spare_kwh * device.efficiency)
            self.kwh += kwh / device.efficiency
        elif wanted >= device.min_charge_kw - TOLERANCE:
            room_kwh = max(max(device.room_kwh, device.energy_kwh) - self.kwh, 0.0)
            kwh = min(hours * min(wanted, device.max_charge_kw), room_kwh / device.efficiency)
            self.kwh += kwh * device.efficiency
        else:
            return 0.0
        return kwh / step.hours

    def measurements(self, time: float) -> dict[str, float | bool]:
        self._find_visit(time)
        if self.arrival <= time and time > self._away_until:
            return {"energy_kwh": self.kwh, "connected": True}
        return {"connected": False}

    def leave(self, step: Step) -> None:
        self.kwh, self._away_until = 0.0, step.end

    def _find_visit(self, time: float) -> None:
        """The one under way, or else the next."""
        if time < self.departure:
            return
        later = TimeGrid(start=utc(time), slot_minutes=1440, whole_slots=MAX_SLOTS)
        stay = next(each for each in self._device.windows(later) if each.closes > later.start)
        self.arrival, self.departure, self.kwh = stay.opens.timestamp(), stay.closes.timestamp(), 0.0


class GeneratorModel(Model):
    """A generator with a ramp, and least times on and off. By its own rule it runs only if it must."""

    state = ("kw", "switched_at")

    def __init__(self, device: Generator, site: Site) -> None:
        self._device, self.kw = device, device.initial_kw
        minutes = device.initial_minutes
        self.switched_at = site.start.timestamp() - 60 * minutes if minutes else 0.0

    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        device, wanted = self._device, setpoint_kw or 0.0
        is_on = device.must_run or wanted > max(device.min_kw / 2, TOLERANCE)
        if self.kw is not None and is_on != (was_on := device.must_run or self.kw > 0):
            least_minutes = device.min_up_minutes if was_on else device.min_down_minutes
            if step.start < self.switched_at + 60 * least_minutes:
                is_on = was_on
            else:
                self.switched_at = step.start
        if not is_on:
            self.kw = 0.0
            return 0.0
        target = min(max(wanted, device.min_kw, TOLERANCE), device.max_kw)
        if self.kw is None or device.ramp_kw_per_hour is None:
            self.kw = target
            return target
        before, reach = max(self.kw, device.min_kw, TOLERANCE), device.ramp_kw_per_hour * step.hours
        change = min(max(target - before, -reach), reach)
        self.kw = before + change
        return self.kw - change / 2 * (abs(change) / reach if reach else 0.0)

    def trip(self, step: Step) -> None:
        if self.kw:
            self.switched_at = step.start
        self.kw = 0.0


class ProgrammableModel(Model):
    """A load that runs at the level nearest to its setpoint. By its own rule it keeps its usual hours."""

    def __init__(self, device: ProgrammableLoad, site: Site) -> None:
        self._device, self._usual = device, Repeated(_usual_kw(device, site), site)

    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        device, usual = self._device, self._usual.mean(step)
        # Outside its flexible hours, a baseline need not be one of the levels.
        if setpoint_kw is None or abs(setpoint_kw - usual) <= TOLERANCE:
            return usual
        return device.step_kw * min(max(round(setpoint_kw / device.step_kw), 0), device.levels)


class ShiftableModel(Model):
    """A batch, which a setpoint can start but not stop. By its own rule it starts at its usual time."""

    state = ("started_at", "last_period", "is_ready")

    def __init__(self, device: ShiftableLoad, site: Site) -> None:
        usual = _usual_kw(device, site)
        running = [slot for slot, kw in enumerate(usual) if kw > TOLERANCE]
        self._run_kw = usual[running[0] : running[-1] + 1] if device.baseline_kw else device.run_kw
        self._usual, self._slot_seconds = Repeated(usual, site), 60 * site.slot_minutes
        self.started_at, self.is_ready = 0.0, True
        self.last_period: int | None = None

    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        if step.start >= self.started_at + self._slot_seconds * len(self._run_kw):
            is_new_day = step.period != self.last_period
            wanted = self._usual.mean(step) * is_new_day if setpoint_kw is None else setpoint_kw
            if wanted <= TOLERANCE:
                self.is_ready = True
            # A setpoint that outlasts the run does not start a second one.
            if wanted <= TOLERANCE or not self.is_ready:
                return 0.0
            self.started_at, self.last_period, self.is_ready = step.start, step.period, False
        begin, end = ((time - self.started_at) / self._slot_seconds for time in (step.start, step.end))
        slots = range(int(begin), min(math.ceil(end), len(self._run_kw)))
        return sum(self._run_kw[at] * (min(end, at + 1) - max(begin, at)) for at in slots) / (end - begin)

    def trip(self, step: Step) -> None:
        self.started_at = 0.0


class GridConnectionModel(Model):
    """A microgrid's link to the utility. By its own rule it covers the other units."""

    watches_meter = True

    def __init__(self, device: GridConnection, site: Site) -> None:
        self._device = device

    def run(self, step: Step, setpoint_kw: float | None, others_kw: float) -> float:
        wanted = -others_kw if setpoint_kw is None else setpoint_kw
        return min(max(wanted, -self._device.max_export_kw), self._device.max_import_kw)


def _usual_kw(device: Device, site: Site) -> list[float]:
    return device.baseline_kw or device.first_guess(site.grid).tolist()


def _interpolate(x: float, xs: list[float], ys: list[float]) -> float:
    """Linear between the points, and beyond the last. For one value this is far quicker than numpy."""
    right = min(bisect_right(xs, x), len(xs) - 1)
    return ys[right - 1] + (x - xs[right - 1]) * (ys[right] - ys[right - 1]) / (xs[right] - xs[right - 1])
