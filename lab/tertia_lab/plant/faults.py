"""The ways in which a plant can be told to fail."""

import datetime as dt
import math
import random
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

from tertia_shared.core.errors import InputError
from tertia_shared.core.suggestions import did_you_mean

if TYPE_CHECKING:
    from tertia_lab.plant.physics import Plant

DEVICE_KINDS = ("deaf", "tripped", "away")
KINDS = (*DEVICE_KINDS, "slow", "silent", "late", "noisy", "sparse", "meter-only")
AMOUNTS = {"slow": ("seconds", 60.0), "late": ("seconds", 120.0), "noisy": ("kw", 0.1)}
"""For the kinds that have a size: the option that sets it, and its default."""
LARGEST_AMOUNT = 86_400.0


@dataclass(frozen=True)
class Fault:
    """One way to fail, with the sites and the time that it applies to. docs/plant.md lists the kinds."""

    kind: str
    site: str = "*"
    """An id, or a pattern with `*`."""
    device: str = "*"
    """A name or a type, or a pattern with `*`."""
    share: float = 1.0
    """Of the sites that match."""
    start: dt.datetime | dt.time | None = None
    """A time of day means its next occurrence. A time with no offset is on the site's clock."""
    end: dt.datetime | dt.time | None = None
    amount: float | None = None

    @property
    def size(self) -> float:
        return AMOUNTS.get(self.kind, ("", 0.0))[1] if self.amount is None else self.amount

    def interval(self, now: dt.datetime, zone: dt.tzinfo) -> tuple[float, float]:
        """In seconds since 1970, for a plant whose clock is at `now`."""
        start = now if self.start is None else _next(self.start, now, zone)
        return start.timestamp(), math.inf if self.end is None else _next(self.end, start, zone).timestamp()


def parse_fault(text: str) -> Fault:
    """From text like `deaf,device=battery,share=0.2,from=19:05`. Raises `InputError`."""
    kind, *options = (part.strip() for part in text.split(","))
    if kind not in KINDS:
        hint = did_you_mean(kind, KINDS) or f"; the kinds are {', '.join(KINDS)}"
        raise InputError(f"--fault: {kind!r} is no kind of fault{hint}")
    known = {"site": "site", "share": "share", "from": "start", "until": "end"}
    known |= {"device": "device"} if kind in DEVICE_KINDS else {}
    known |= {AMOUNTS[kind][0]: "amount"} if kind in AMOUNTS else {}
    fields: dict[str, Any] = {}
    for option in filter(None, options):
        name, _, value = (part.strip() for part in option.partition("="))
        if name not in known or not value:
            raise InputError(
                f"--fault {kind}: {option!r} should be NAME=VALUE, with one of {', '.join(known)} as its name"
            )
        try:
            fields[known[name]] = _value(known[name], value)
        except ValueError as error:
            raise InputError(f"--fault {kind}: {name}: {error}, not {value!r}") from None
    return Fault(kind, **fields)


def assign_faults(plants: Sequence["Plant"], faults: Sequence[Fault], seed: int = 0) -> None:
    """Give each fault to its share of the plants that match it, and to one at least."""
    for number, fault in enumerate(faults):
        matching = [plant for plant in plants if plant.id == fault.site or fnmatchcase(plant.id, fault.site)]
        if not matching:
            hint = did_you_mean(fault.site, [plant.id for plant in plants])
            raise InputError(f"--fault {fault.kind}: site: no site is called {fault.site!r}{hint}")
        owners = [plant for plant in matching if plant.devices_like(fault.device)]
        if not owners:
            hint = did_you_mean(fault.device, {name for plant in matching for name in plant.devices})
            where = "no site has a" if fault.site == "*" else f"{fault.site} has no"
            raise InputError(f"--fault {fault.kind}: device: {where} device called {fault.device!r}{hint}")
        count = max(round(fault.share * len(owners)), 1)
        for plant in random.Random(f"{seed}/{number}").sample(owners, count):
            plant.fail(fault)


def _value(field: str, text: str) -> object:
    if field in ("start", "end"):
        for parse in (dt.time.fromisoformat, dt.datetime.fromisoformat):
            with suppress(ValueError):
                time = parse(text.zfill(5))
                if isinstance(time, dt.time) or 1970 < time.year < 2200:
                    return time
        raise ValueError("should be a time like 19:05 or 2021-06-15T19:05")
    if field in ("share", "amount"):
        most = 1.0 if field == "share" else LARGEST_AMOUNT
        with suppress(ValueError):
            if 0 < float(text) <= most:
                return float(text)
        raise ValueError(f"should be a number above 0 and at most {most:g}")
    return text


def _next(time: dt.datetime | dt.time, after: dt.datetime, zone: dt.tzinfo) -> dt.datetime:
    if isinstance(time, dt.datetime):
        return time if time.tzinfo else time.replace(tzinfo=zone)
    zone = time.tzinfo or zone
    today = dt.datetime.combine(after.astimezone(zone).date(), time, zone)
    return today if today >= after else today + dt.timedelta(days=1)
