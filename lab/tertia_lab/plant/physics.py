"""One simulated site: its controller, its devices and its meter. Nothing here knows of HTTP."""

import math
import random
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Self

from tertia_agent.fields.daily_table import is_daily_table
from tertia_agent.scheduling.load_site import read_site
from tertia_agent.site.default_forecast import with_usual_forecasts
from tertia_agent.site.schema import Site
from tertia_lab.plant import devices, heat
from tertia_lab.plant.faults import DEVICE_KINDS, Fault
from tertia_lab.plant.signals import Calendar, Step, utc
from tertia_shared import documents
from tertia_shared.core.errors import InputError
from tertia_shared.series import SeriesFile

DELAY_SECONDS = 5.0
LONGEST_STEP_SECONDS = 60.0
_DIGITS = 6

MODELS: dict[str, Callable[[Any, Site], devices.Model]] = {
    "battery": devices.BatteryModel,
    "chp": heat.ChpModel,
    "cold_store": heat.HeatPumpModel,
    "ev_charger": devices.EvModel,
    "generator": devices.GeneratorModel,
    "grid_connection": devices.GridConnectionModel,
    "heat_pump": heat.HeatPumpModel,
    "hot_water_tank": heat.HeatPumpModel,
    "load": devices.ForecastModel,
    "programmable_load": devices.ProgrammableModel,
    "shiftable_load": devices.ShiftableModel,
    "solar": devices.ForecastModel,
    "wind": devices.ForecastModel,
}
"""By the device's `type`."""


@dataclass(frozen=True, slots=True)
class _Command:
    """Setpoints, and the time in which they hold."""

    start: float
    end: float
    devices_kw: Mapping[str, float | None]
    is_plan: bool = False


@dataclass(frozen=True)
class _Failure:
    """A fault as it applies to one plant."""

    start: float
    end: float
    fault: Fault
    devices: list[str]


_OWN_RULES = _Command(0.0, math.inf, {})


class Plant:
    """A simulated site. Each minute, `follow` the live setpoints, `advance`, and post the `readings`.

    It begins at `start`, or else at the site's own, with the stored energy that the file gives.
    """

    def __init__(
        self,
        site: Site,
        start: datetime | None = None,
        *,
        delay_seconds: float = DELAY_SECONDS,
        seed: int = 0,
    ) -> None:
        self.id, self.delay_seconds = site.id, delay_seconds
        models = {device.name: MODELS[device.type](device, site) for device in site.devices}
        self.devices = dict(sorted(models.items(), key=lambda item: item[1].watches_meter))
        self.exported_kwh = 0.0
        """The meter's true count since the plant was made, whatever it has reported."""
        self._signs = {device.name: device.export_sign for device in site.devices}
        self._wiring = devices.Wiring(site)
        self._types = {device.name: device.type for device in site.devices}
        self._zone, self._calendar = site.tzinfo, Calendar(site)
        self._time = self._read_at = (start or site.start).timestamp()
        self._unread_kwh = dict.fromkeys(self.devices, 0.0)
        self._command, self._coming = _OWN_RULES, deque[_Command]()
        self._failures: list[_Failure] = []
        self._unsent = deque[tuple[float, dict[str, Any]]]()
        self._noise = random.Random(f"{seed}/{site.id}")

    @classmethod
    def from_file(cls, path: Path, start: datetime | None = None, **options: Any) -> Self:
        """Raises `InputError`, with the file and the cause."""
        site = read_site(path)
        try:
            return cls(_with_forecast_files(with_usual_forecasts(site), path), start, **options)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @property
    def time(self) -> datetime:
        return utc(self._time)

    def slot_end(self) -> datetime:
        return utc(self._calendar.slot_end(self._time))

    def follow(
        self, devices_kw: Mapping[str, float | None], valid_until: datetime, heard: datetime | None = None
    ) -> None:
        """Take the live setpoints, now or at the later time `heard`. They act after the plant's delay."""
        start = max(heard.timestamp(), self._time) if heard else self._time
        slow = self._active("slow")
        start += slow.size if slow else self.delay_seconds
        while self._coming and self._coming[-1].start >= start:
            self._coming.pop()
        self._coming.append(_Command(start, valid_until.timestamp(), devices_kw))

    def follow_plan(self, devices_kw: Mapping[str, float], end: datetime) -> None:
        """Take a slot of the plan, at once. This is for time that a simulated clock has skipped."""
        self._coming.clear()
        self._command = _Command(self._time, end.timestamp(), devices_kw, is_plan=True)

    def advance(self, until: datetime) -> float:
        """Run until then, and return the true mean export. Raises `InputError` past a series file's end."""
        begin, end, before_kwh = self._time, until.timestamp(), self.exported_kwh
        while (time := self._time) < end:
            while self._coming and self._coming[0].start <= time:
                self._command = self._coming.popleft()
            if self._command.end <= time:
                self._command = _OWN_RULES
            stop = min(end, time + LONGEST_STEP_SECONDS, self._command.end)
            if self._coming:
                stop = min(stop, self._coming[0].start)
            for failure in self._failures:
                stop = min([stop, *(edge for edge in (failure.start, failure.end) if edge > time)])
            self._run(self._calendar.step(time, stop))
        return 3600 * (self.exported_kwh - before_kwh) / (end - begin) if end > begin else 0.0

    def readings(self) -> list[dict[str, Any]]:
        """Read the meters, and return the bodies for `POST /measurements` that are due: as a rule, one."""
        now = self._time
        is_slot_edge = self._calendar.slot_end(now - 0.5) == now
        if (
            now > self._read_at
            and not self._active("silent")
            and (is_slot_edge or not self._active("sparse"))
        ):
            late = self._active("late")
            self._unsent.append((now + (late.size if late else 0.0), self._read_meters()))
        due = []
        while self._unsent and self._unsent[0][0] <= now:
            due.append(self._unsent.popleft()[1])
        return due

    def fail(self, fault: Fault) -> None:
        """Add a fault. Its `site` and `share` are for `assign_faults`, and do not count here."""
        start, end = fault.interval(self.time, self._zone)
        if end <= start and fault.start:
            raise InputError(f"--fault {fault.kind}: until: should be later than from")
        self._failures.append(_Failure(start, end, fault, self.devices_like(fault.device)))

    def devices_like(self, pattern: str) -> list[str]:
        """Those with this name or type, or whose name fits this pattern."""
        return [
            name
            for name, kind in self._types.items()
            if pattern in (name, kind) or fnmatchcase(name, pattern)
        ]

    def state(self) -> dict[str, dict[str, Any]]:
        """What the devices hold, as JSON can store it."""
        return {name: {key: getattr(each, key) for key in each.state} for name, each in self.devices.items()}

    def restart(self, time: datetime, state: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        """Go to another time without running, with no setpoints and, if given, another state."""
        self._time = self._read_at = time.timestamp()
        self._unread_kwh = dict.fromkeys(self.devices, 0.0)
        self._command = _OWN_RULES
        self._coming.clear()
        for name, model in self.devices.items():
            saved = (state or {}).get(name, {})
            vars(model).update({key: saved[key] for key in model.state if key in saved})

    def _run(self, step: Step) -> None:
        command, export_kw, exports = self._command, 0.0, dict[str, float]()
        broken = self._broken_devices() if self._failures else {}
        for name, model in self.devices.items():
            setpoint = command.devices_kw.get(name)
            if name in broken:
                if broken[name] != "deaf":
                    (model.trip if broken[name] == "tripped" else model.leave)(step)
                    continue
                setpoint = None
            elif command.is_plan and setpoint is not None:
                setpoint = model.setpoint_from_plan(step, setpoint)
            if name in self._wiring.batteries:
                setpoint = self._wiring.allowed_kw(name, setpoint, exports)
            exports[name] = self._signs[name] * model.run(step, setpoint, export_kw)
            export_kw += exports[name]
        self._wiring.clip(exports)
        for name, kw in exports.items():
            self._unread_kwh[name] += self._signs[name] * kw * step.hours
        self.exported_kwh += sum(exports.values()) * step.hours
        self._time = step.end

    def _broken_devices(self) -> dict[str, str]:
        return {
            name: kind
            for kind in DEVICE_KINDS
            for failure in self._failures
            if failure.fault.kind == kind and failure.start <= self._time < failure.end
            for name in failure.devices
            if kind != "away" or self._types[name] == "ev_charger"
        }

    def _active(self, kind: str) -> Fault | None:
        for failure in self._failures:
            if failure.fault.kind == kind and failure.start <= self._time < failure.end:
                return failure.fault
        return None

    def _read_meters(self) -> dict[str, Any]:
        hours = (self._time - self._read_at) / 3600
        power_kw = {name: kwh / hours for name, kwh in self._unread_kwh.items()}
        export_kw = sum(self._signs[name] * kw for name, kw in power_kw.items())
        self._read_at, self._unread_kwh = self._time, dict.fromkeys(self.devices, 0.0)
        if noisy := self._active("noisy"):
            export_kw = self._noise.gauss(export_kw, noisy.size)
            power_kw = {name: self._noise.gauss(kw, noisy.size) for name, kw in power_kw.items()}
        body: dict[str, Any] = {"time": self.time.isoformat(), "export_kw": round(export_kw, _DIGITS)}
        if not self._active("meter-only"):
            body["power_kw"] = {name: round(kw, _DIGITS) for name, kw in power_kw.items()}
            for name, model in self.devices.items():
                for field, value in model.measurements(self._time).items():
                    body.setdefault(field, {})[name] = value
        return body


def _with_forecast_files(site: Site, path: Path) -> Site:
    """A site holds only its first day of a series file, and a plant needs the later ones too."""
    found = []
    for device, written in zip(site.devices, documents.read(path)["devices"], strict=True):
        files = {
            field: SeriesFile.model_validate(given, context={"folder": path.parent})
            for field in device.profile_units
            if isinstance(given := written.get(field), dict | str)
            and not is_daily_table(given)
            and isinstance(getattr(device, field), list)
        }
        found.append(device.model_copy(update=files))
    return site.model_copy(update={"devices": found})
