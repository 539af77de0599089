"""What the tube takes from a site's file: its battery, and its days of solar production."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tertia_agent.devices.battery import Battery
from tertia_agent.devices.renewable import Renewable
from tertia_agent.site.history import DAY_MINUTES, whole_days
from tertia_agent.site.schema import Site
from tertia_agent.tube.storage import Storage
from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError
from tertia_shared.protocol.studies.tube import TubeDays
from tertia_shared.series import Series
from tertia_shared.series.notation.zones import spell

LEAST_DAILY_RETENTION = 0.01


@dataclass(frozen=True, eq=False)
class Plant:
    """A site as the tube method sees it: its storage, and its history of production."""

    id: str
    battery: str | None
    storage: Storage
    slot_minutes: int
    utc_offset_minutes: int
    history_kwh: dict[dt.date, Floats]
    notes: tuple[str, ...] = ()

    @property
    def calendar(self) -> TubeDays:
        return TubeDays(
            slot_minutes=self.slot_minutes,
            utc_offset_minutes=self.utc_offset_minutes,
            days=sorted(self.history_kwh),
        )

    def production_kwh(self, days: Sequence[dt.date]) -> Floats:
        return np.array([self.history_kwh[day] for day in days])


def read_plant(site: Site) -> Plant:
    """Raises `InputError`, naming the field."""
    if DAY_MINUTES % site.slot_minutes:
        raise InputError(f"slot_minutes: {site.slot_minutes} does not divide a day")
    panels = [each for each in site.devices if isinstance(each, Renewable) and each.type == "solar"]
    batteries = [each for each in site.devices if isinstance(each, Battery)]
    if not panels:
        raise InputError("devices: a tube needs a `solar` device with a history_kw")
    if len(batteries) > 1:
        raise InputError(f"devices: has {len(batteries)} batteries, and a tube takes one a site; merge them")
    if site.inverters:
        raise InputError("inverters: a tube cannot keep a limit that devices share; leave it out")
    for battery in batteries:
        for field in ("grid_charging", "min_charge_kw", "min_discharge_kw"):
            if getattr(battery, field) != Battery.model_fields[field].default:
                raise InputError(
                    f"devices[{battery.name}].{field}: a tube's policy cannot honour it; leave it out"
                )
    notes = list(site.doubts)
    if site.peak_charge(site.grid) or not np.isinf(site.export_range_kw(site.grid)).all():
        notes.append("the tube takes no account of the meter's limits, or of a peak charge")
    used = {each.name for each in (*panels, *batteries)}
    if others := [repr(each.name) for each in site.devices if each.name not in used]:
        notes.append(f"the tube covers only solar and battery, and leaves out {', '.join(others)}")
    # The sun keeps no summer time.
    start = site.start.astimezone(site.tzinfo)
    offset = (start.utcoffset() or dt.timedelta()) - (start.dst() or dt.timedelta())
    histories = [_history_kwh(site, panel, dt.timezone(offset), notes) for panel in panels]
    days = set.intersection(*map(set, histories))
    return Plant(
        id=site.id,
        battery=batteries[0].name if batteries else None,
        storage=_storage(batteries[0], site.slot_minutes, notes) if batteries else Storage(),
        slot_minutes=site.slot_minutes,
        utc_offset_minutes=round(offset / dt.timedelta(minutes=1)),
        history_kwh={day: np.sum([history[day] for history in histories], axis=0) for day in days},
        notes=tuple(notes),
    )


def _storage(battery: Battery, slot_minutes: int, notes: list[str]) -> Storage:
    storage = Storage.of(battery, slot_minutes / 60)
    kept = storage.retention ** (DAY_MINUTES // slot_minutes)
    if not LEAST_DAILY_RETENTION < kept < 1:
        raise InputError(
            f"devices[{battery.name}].standing_loss_kw: {battery.standing_loss_kw:g} kW leaves"
            f" {kept:.0%} of the charge after a day, which gives no steady state to design for"
        )
    if not battery.standing_loss_kw:
        notes.append(
            f"the battery has no standing_loss_kw, and a steady state needs one, so it is taken to lose"
            f" {1 - kept:.1%} of its charge a day"
        )
    return storage


def _history_kwh(site: Site, panel: Renewable, zone: dt.tzinfo, notes: list[str]) -> dict[dt.date, Floats]:
    field = f"devices[{panel.name}].history_kw"
    if panel.history_kw is None:
        raise InputError(f"{field}: is missing; name a series file of past production")
    gaps = ""
    try:
        series = panel.history_kw.read(site.timezone).to("kW")
        gaps = _gaps(series)
        days = whole_days(series, zone, dt.time(), site.slot_minutes, DAY_MINUTES // site.slot_minutes)
    except InputError as error:
        advice = f"; it has {gaps}. If it skips the nights, write zeros for them" if gaps else ""
        raise InputError(f"{field}: {error}{advice}") from None
    if days.values.sum() <= 0:
        raise InputError(f"{field}: {series.source} shows no production; if that is negative, set scale: -1")
    if gaps:
        notes.append(f"{field} has {gaps}; days with a gap are left out, and {len(days.dates):,} remain")
    if series.step_minutes > site.slot_minutes:
        notes.append(
            f"{field} has a value every {series.step_minutes:g} minutes, so slots of {site.slot_minutes}"
            " make the sun look steadier than it is; raise slot_minutes"
        )
    return dict(zip(days.dates, days.values * site.slot_minutes / 60, strict=True))


def _gaps(series: Series) -> str:
    if not (holes := series.holes()):
        return ""
    which = "a gap" if len(holes) == 1 else f"{len(holes):,} gaps, the first"
    return f"{which} from {spell(holes[0][0])} to {spell(holes[0][1])}"
