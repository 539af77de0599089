"""A site as its file describes it, with its series files read."""

import datetime as dt
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from tertia_agent.devices import AnyDevice
from tertia_agent.devices.base import Horizon
from tertia_agent.devices.battery import Battery
from tertia_agent.devices.generator import Generator
from tertia_agent.devices.loads.timed import TimedDevice
from tertia_agent.devices.parts.meter import Connection
from tertia_agent.devices.peak_charge import PeakCharge, month_of
from tertia_agent.devices.renewable import Renewable
from tertia_agent.devices.shared_limits import Inverter, SharedLimit, shared_limits
from tertia_agent.fields import calendar
from tertia_agent.fields.daily_table import table_on
from tertia_agent.fields.profiles import Change, Profile, Unit, check_unit, not_negative, with_gaps
from tertia_agent.fields.recurrence import Recurrence
from tertia_agent.site.mqtt_mapping import MqttMapping
from tertia_agent.site.reserves import Reserves, reserve_violations
from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError
from tertia_shared.core.schema import FormatVersion, LocalTime, Name, Schema, Time, Zone
from tertia_shared.core.suggestions import did_you_mean
from tertia_shared.core.time_grid import MAX_SLOTS, TimeGrid
from tertia_shared.series import SeriesFile, find_zone

MAX_DEVICES = 200
_NO_START = dt.datetime.min.replace(tzinfo=dt.UTC)
_TIME_FIELDS = {field for kind in TimedDevice.__subclasses__() for field in kind.window_fields}
_NOT_NEGATIVE = {*Connection.profile_units, "tariff.fees_eur_per_kwh"}
_MEANT_MINUTES = {23: 60, 24: 60, 25: 60, 48: 30}
"""So many values are most likely one day, in slots of this length."""


class Planning(Schema):
    """What a site knows once its baselines are its own work."""

    self_planned: list[str]
    """The devices that seek the cheapest day. The others follow their file's baseline."""
    notes: list[str]
    splits: tuple[Time, ...] = ()
    """The baselines have a value for each part of a split slot."""
    uncommitted_kw: list[float] | None = None
    """The export without commitments in each whole slot, once the baselines have taken those in."""
    followed_kw: dict[str, list[float]] = Field(default={})
    """The file's baselines in each whole slot, from then on. They tell when the file has changed one."""
    limits_from: Time | None = None
    """The slots before this were planned under another version of the file."""
    rolls: bool = False
    """Whether the plan was made with a look past its end."""
    stalled: str | None = None
    """Why the site cannot plan any further."""
    peak_kw: float = 0.0
    """The highest import in the slots of this month that the plan has dropped, if the tariff charges it."""
    posted_limits: dict[str, dict[Time, float]] = Field(default={})
    """The meter's limits as the site was sent them, by field and by a slot's start."""


class Site(Connection):
    """One prosumer behind one meter."""

    version: FormatVersion = 1
    """The version of this file format."""
    id: Name
    zone: Zone | None = None
    """The part of the grid that the site is in, for requests that concern only one."""
    disclose_costs: bool = True
    """False declines to give flexibility functions, whose points disclose costs."""
    timezone: str | None = Field(default=None, max_length=80)
    """Like Europe/Berlin. It sets the length of a day, and serves series files that name no zone."""
    start: LocalTime = Field(default_factory=lambda: _NO_START)
    """The start of the first slot. It defaults to the first midnight in the site's series files."""
    slot_minutes: int = Field(default=15, ge=1, le=1440)
    slots: int | None = Field(default=None, ge=1, le=MAX_SLOTS)
    """It defaults to the length of the site's lists, and with none to one day."""
    reserves: Reserves | None = None
    devices: list[AnyDevice] = Field(min_length=1, max_length=MAX_DEVICES)
    inverters: list[Inverter] = Field(default_factory=list, max_length=MAX_DEVICES)
    """Limits that several devices share."""
    mqtt: MqttMapping | None = Field(default=None, exclude=True, repr=False)
    """The site's own MQTT topics. They are read from the file at each start, and never stored."""
    planning: SkipJsonSchema[Planning | None] = None
    doubts: SkipJsonSchema[tuple[str, ...]] = Field(default=(), exclude=True)
    """About its slots' length, and the stamps, unit or time zone of its series files, as last read."""

    @property
    def tzinfo(self) -> dt.tzinfo:
        return find_zone(self.timezone) if self.timezone else self.start.tzinfo or dt.UTC

    @property
    def grid(self) -> TimeGrid:
        """Without splits."""
        slots = self.slots or len(self.devices[0].baseline_kw)
        return TimeGrid(start=self.start, slot_minutes=self.slot_minutes, whole_slots=slots)

    @property
    def baseline_grid(self) -> TimeGrid:
        splits = self.planning.splits if self.planning else ()
        return self.grid.model_copy(update={"splits": splits}) if splits else self.grid

    @property
    def has_baseline(self) -> bool:
        """Whether the devices' baselines are a checked plan. One that only repeats the file's day is not."""
        checked = self.planning is not None or not any(device.recurrence for device in self.devices)
        return checked and all(device.baseline_kw for device in self.devices)

    @property
    def carried(self) -> bool:
        """Whether the baselines may hold commitments."""
        return self.planning is not None and self.planning.uncommitted_kw is not None

    @property
    def rolls(self) -> bool:
        """Whether further days follow the plan."""
        own = self.devices[0].recurrence
        return bool(self.planning and (self.planning.rolls or (own and own.grid != self.grid)))

    @property
    def shared_limits(self) -> list[SharedLimit]:
        return shared_limits(self.devices, self.inverters)

    def limit_kw(self, field: str, grid: TimeGrid) -> Floats:
        """The lower of the file's and the posted one."""
        limit = super().limit_kw(field, grid)
        if self.planning and (posted := self.planning.posted_limits.get(field)):
            whole = grid.whole()
            sent = np.array([posted.get(start, np.inf) for start in whole.edges[:-1]])
            limit = np.minimum(limit, sent[grid.parents(whole)])
        return limit

    def peak_charge(self, grid: TimeGrid) -> PeakCharge | None:
        """On the site's own slots, split or not. The file's peak counts in the month of its first plan."""
        if not (self.tariff and self.tariff.peak_eur_per_kw):
            return None
        own, zone = self.devices[0].recurrence, self.tzinfo
        began = (own.since or own.grid.start) if own else self.start
        given_kw = self.tariff.peak_so_far_kw * (month_of(began, zone) == month_of(grid.start, zone))
        so_far_kw = max(given_kw, self.planning.peak_kw if self.planning else 0.0)
        return PeakCharge(self.tariff.peak_eur_per_kw, so_far_kw, grid, zone)

    def notes(self) -> list[str]:
        """What the site's owner should know: doubts about files, rounded fields, and targets out of reach."""
        grid = self.grid
        rounded = [f"device {each.name!r}: {note}" for each in self.devices for note in each.notes(grid)]
        planned = [*self.planning.notes, self.planning.stalled] if self.planning else []
        return [note for note in (*self.doubts, *rounded, *planned) if note]

    def with_stall(self, cause: str | None) -> Self:
        """With a note of why it cannot plan any further, or with none."""
        planning = self.planning or Planning(self_planned=[], notes=[])
        return self.model_copy(update={"planning": planning.model_copy(update={"stalled": cause})})

    def with_profiles(self, change: Change, place: str = "") -> Self:
        devices = [device.with_profiles(change, f"devices[{device.name}].") for device in self.devices]
        site = super().with_profiles(change, place)
        unchanged = all(new is old for new, old in zip(devices, self.devices, strict=True))
        return site if unchanged else site.model_copy(update={"devices": devices})

    def meter_violations(
        self, grid: TimeGrid, powers: dict[str, Floats], accepted_kw: Floats | float = 0.0
    ) -> Iterator[str]:
        """Name each limit at the meter that these schedules break, and the devices that do it."""
        is_posted = self.planning and self.planning.posted_limits
        if self.max_import_kw is None and self.max_export_kw is None and not is_posted:
            return
        exports = {device.name: device.export_sign * powers[device.name] for device in self.devices}
        for slot, violation in self.exchange_violations(
            grid, np.sum(list(exports.values()), axis=0), accepted_kw
        ):
            largest = sorted(exports, key=lambda name: -abs(exports[name][slot]))[:5]
            flows = [(name, float(exports[name][slot].round(3))) for name in largest]
            shares = [f"{name!r} {'gives' if kw > 0 else 'takes'} {abs(kw):g} kW" for name, kw in flows if kw]
            yield f"{violation}: device {', '.join(shares)}"

    def shared_violations(
        self, grid: TimeGrid, powers: dict[str, Floats], accepted: dict[str, Floats] | None = None
    ) -> Iterator[str]:
        """Name each limit shared by devices that these schedules break by more than the `accepted` ones."""
        for limit in self.shared_limits:
            yield from limit.violations(grid, powers, limit.net_kw(accepted) if accepted else 0.0)

    @field_validator("timezone")
    @classmethod
    def _a_known_zone(cls, name: str | None) -> str | None:
        try:
            return name if name is None or find_zone(name) else None
        except InputError as error:
            raise ValueError(str(error)) from None

    @field_validator("start", mode="before")
    @classmethod
    def _on_the_sites_clock(cls, start: Any, info: ValidationInfo) -> Any:
        return _with_offset(start, info.data.get("timezone"))

    @field_validator("devices", mode="before")
    @classmethod
    def _devices_on_the_sites_clock(cls, devices: Any, info: ValidationInfo) -> Any:
        if not (isinstance(devices, list) and (zone := info.data.get("timezone"))):
            return devices
        return [
            device | {field: _with_offset(device[field], zone) for field in _TIME_FIELDS & device.keys()}
            if isinstance(device, dict)
            else device
            for device in devices
        ]

    @field_validator("devices", mode="before")
    @classmethod
    def _name_by_type(cls, devices: Any) -> Any:
        """Call a device with no name `battery`, the next one `battery-2`, and so on."""
        if not isinstance(devices, list):
            return devices
        seen: Counter[str] = Counter()
        named = []
        for device in devices:
            if (
                isinstance(device, dict)
                and "name" not in device
                and isinstance(kind := device.get("type"), str)
            ):
                seen[kind] += 1
                device = {**device, "name": kind if seen[kind] == 1 else f"{kind}-{seen[kind]}"}
            named.append(device)
        return named

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        name, count = Counter(device.name for device in self.devices).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{count} devices have the name {name!r}")
        return self

    @model_validator(mode="after")
    def _shared_limits_fit(self) -> Self:
        names = [device.name for device in self.devices]
        for index, inverter in enumerate(self.inverters):
            for name in inverter.devices:
                if name not in names:
                    raise ValueError(
                        f"inverters[{index}].devices: no device is called {name!r}{did_you_mean(name, names)}"
                    )
        for limit in self.shared_limits if self.reserves else ():
            holders = [each.name for each in limit.devices if isinstance(each, Battery | Generator)]
            if holders and (limit.max_kw or (self.reserves and self.reserves.down_kw)):
                cause = "is behind one of the inverters" if limit.max_kw else "has grid_charging: false"
                raise ValueError(f"reserves cannot be counted at a site whose device {holders[0]!r} {cause}")
        return self

    @model_validator(mode="after")
    def _settle(self, info: ValidationInfo) -> Self:
        """Fill in the slots, read the files and check the baselines.

        A `grid` in the context moves it. With `gaps`, a slot for which the file has no value gets NaN.
        """
        profiles, context = self.profiles(), info.context or {}
        if self.start == _NO_START:
            vars(self)["start"] = self._default_start(profiles)
        vars(self)["slots"] = self._count_slots(profiles)
        vars(self)["doubts"] = self.doubts or self._doubts()
        vars(self)["devices"] = [self._with_first_day(device) for device in self.devices]
        if (asked := context.get("grid")) or profiles or context.get("gaps"):
            own = Recurrence(grid=self.grid, timezone=self.timezone)
            vars(self).update(vars(self._on(asked or own.grid, own, context.get("gaps", False))))
        if not self.carried and (self.planning or not self.devices[0].recurrence):
            for violation in self._baseline_violations():
                raise ValueError(violation)
        return self

    def _doubts(self) -> tuple[str, ...]:
        found: list[str] = []
        if not {"slot_minutes", "planning"} & self.model_fields_set and self.slots in _MEANT_MINUTES:
            found.append(
                f"slot_minutes is not given, so {self.slots} values cover only {self.grid.hours.sum():g} "
                f"hours; write slot_minutes: {_MEANT_MINUTES[self.grid.slots]} if they are a day"
            )

        def note(place: str, profile: Profile, unit: Unit) -> Profile:
            if isinstance(profile, SeriesFile):
                with suppress(InputError):  # whoever needs the values reports it
                    found.extend(f"{place}: {doubt}" for doubt in profile.doubts(unit, self.timezone))
            return profile

        self.with_profiles(note)
        for each in self.devices:
            if isinstance(each, Renewable) and each.history_kw:
                note(f"devices[{each.name}].history_kw", each.history_kw, "kW")
        return tuple(found)

    def _with_first_day(self, device: AnyDevice) -> AnyDevice:
        if not isinstance(device, TimedDevice) or not device.is_daily or device.first_day:
            return device
        midnight = dt.datetime.combine(self.start.astimezone(self.tzinfo).date(), dt.time(), self.tzinfo)
        day = Recurrence(
            grid=TimeGrid(start=midnight, slot_minutes=1440, whole_slots=1), timezone=self.timezone
        )
        return device.model_copy(update={"first_day": day})

    def _default_start(self, profiles: dict[str, Profile]) -> dt.datetime:
        files = [profile for profile in profiles.values() if isinstance(profile, SeriesFile)]
        past = [each.history_kw for each in self.devices if isinstance(each, Renewable) and each.history_kw]
        if not files and not past:
            raise ValueError("start is missing, and no series file gives one")
        try:
            series = [file.read(self.timezone) for file in files or past]
        except InputError as error:
            raise ValueError(str(error)) from None
        find = calendar.first_common_day if files else calendar.day_after
        start = find(series, find_zone(self.timezone) if self.timezone else None)
        return dt.datetime.fromisoformat(start.isoformat())

    def _count_slots(self, profiles: dict[str, Profile]) -> int:
        splits = len(self.planning.splits) if self.planning else 0
        lengths = {
            f"devices[{device.name}].baseline_kw": len(device.baseline_kw) - splits
            for device in self.devices
            if device.baseline_kw
        } | {place: len(profile) for place, profile in profiles.items() if isinstance(profile, list)}
        if not lengths:
            return self.slots or calendar.slots_in_a_day(self.start, self.tzinfo, self.slot_minutes)
        first, slots = ("the site", self.slots) if self.slots else next(iter(lengths.items()))
        for place, length in lengths.items():
            if length != slots:
                raise ValueError(f"{place} has {length} values, but {first} has {slots}")
        return slots

    def _on(self, grid: TimeGrid, recurrence: Recurrence, gaps: bool) -> Self:
        """With its files read for these slots, and its lists repeated to fill them."""
        if grid.slot_minutes != self.slot_minutes:
            raise ValueError(
                f"slot_minutes is {self.slot_minutes}, but the plan's slots have {grid.slot_minutes}"
            )

        def repeated(values: list[float]) -> list[float]:
            slots = np.array(values)[recurrence.sources(grid)]
            if gaps:  # A file that has moved on says nothing of the slots before its own.
                slots[: grid.slot_from(recurrence.grid.start)] = np.nan
            return list(slots.tolist())

        def fill(place: str, profile: Profile, unit: Unit) -> Profile:
            try:
                if isinstance(profile, SeriesFile) and gaps:
                    profile = with_gaps(profile.read(self.timezone), grid, unit).tolist()
                elif isinstance(profile, SeriesFile):
                    profile = profile.read(self.timezone).on(grid, unit).tolist()
                elif isinstance(profile, dict):
                    profile = table_on(profile, grid, self.tzinfo).tolist()
                elif isinstance(profile, list) and grid != recurrence.grid:
                    profile = repeated(profile)
                check_unit(np.array(not_negative(profile) if place in _NOT_NEGATIVE else profile), unit)
            except (InputError, ValueError) as error:
                raise ValueError(f"{place}: {error}") from None
            return profile

        site = self.with_profiles(fill)
        if grid == recurrence.grid and not gaps:
            return site
        devices = []
        for device in site.devices:
            baseline = device.baseline_kw and repeated(device.baseline_kw)
            devices.append(device.model_copy(update={"baseline_kw": baseline, "recurrence": recurrence}))
        return site.model_copy(update={"devices": devices, **self.placed_on(grid)})

    def placed_on(self, grid: TimeGrid) -> dict[str, Any]:
        """The fields that give a site these slots."""
        start = dt.datetime.fromisoformat(grid.start.astimezone(self.tzinfo).isoformat())
        return {"start": start, "slots": grid.whole_slots}

    def _baseline_violations(self) -> Iterator[str]:
        grid = self.baseline_grid
        powers = {device.name: np.array(device.baseline_kw) for device in self.devices if device.baseline_kw}
        for device in self.devices:
            if (baseline := powers.get(device.name)) is not None:
                missed = () if self.planning else device.shortfalls(grid, baseline)
                for violation in (*device.violations(grid, baseline, baseline), *missed):
                    yield f"device {device.name!r}: baseline_kw breaks a limit: {violation}"
        if self.has_baseline:
            violations = [*self.meter_violations(grid, powers), *self.shared_violations(grid, powers)]
            if self.reserves and not self.planning:
                day = Horizon(grid, 0)
                violations += reserve_violations(self.devices, day, powers, self.reserves.contracted_kw(day))
            yield from (f"the baseline breaks a limit: {violation}" for violation in violations)


def _with_offset(time: Any, zone: str | None) -> Any:
    """With a timezone, a date or a time with no offset will do."""
    if zone and isinstance(time, str):
        with suppress(ValueError):
            if (parsed := dt.datetime.fromisoformat(time)).tzinfo is None:
                return parsed.replace(tzinfo=find_zone(zone)).isoformat()
    return time
