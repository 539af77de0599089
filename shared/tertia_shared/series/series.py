"""Values over intervals of time, and their means over a plan's slots."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.series.notation.options import Doubt
from tertia_shared.series.notation.units import UNIT_EXAMPLES, Unit, exact_unit
from tertia_shared.series.notation.zones import spell, utc

log = logging.getLogger(__name__)

USUAL_EUR_PER_MWH = (1.5, 3000.0)
"""A file whose highest price is below the first, or whose median is above the second, has another unit."""
LIKE_CENTS_EUR_PER_MWH = 50.0
"""Prices with no unit that all lie below this may be in ct/kWh."""
LIKE_WATTS_KW = 500.0
"""Powers with no unit that reach this may be in W."""

_UNCONVERTED = ("capacity price", "other")


@dataclass(frozen=True, eq=False)
class Series:
    """The intervals rise and never overlap. There may be gaps between them."""

    source: str
    name: str
    starts: Ints
    """In seconds since 1970, UTC."""
    ends: Ints
    values: Floats
    """NaN where the file has no value."""
    unit: Unit | None
    offsets: Ints
    """How many seconds the file's own clock is ahead of UTC."""
    notes: tuple[str, ...] = ()
    """What the reader assumed or left out."""

    @property
    def start(self) -> datetime:
        return utc(self.starts[0])

    @property
    def end(self) -> datetime:
        return utc(self.ends[-1])

    @property
    def step_minutes(self) -> float:
        """The most common length of an interval."""
        lengths, counts = np.unique(self.ends - self.starts, return_counts=True)
        return float(lengths[counts.argmax()] / 60)

    @property
    def doubts(self) -> list[str]:
        """The notes that the user must see, each with the file's name. `to` adds those on the unit."""
        return [f"{self.source}: {note}" for note in self.notes if isinstance(note, Doubt)]

    def log_doubts(self) -> "Series":
        """For a reader that has no notes of its own to put them in."""
        for doubt in self.doubts:
            _warn_once(doubt)
        return self

    def holes(self) -> list[tuple[int, int]]:
        """The stretches between the start and the end that have no value."""
        known = ~np.isnan(self.values)
        begins = np.append(self.starts[0], self.ends[known])
        ends = np.append(self.starts[known], self.ends[-1])
        return list(zip(begins[begins < ends].tolist(), ends[begins < ends].tolist(), strict=True))

    def to(self, unit: str) -> "Series":
        """In another unit. A series that states none is taken to be in this one, if it looks so."""
        wanted = exact_unit(unit)
        if wanted is None:
            raise InputError(f"{unit!r} is not a known unit; write one like {UNIT_EXAMPLES}")
        have = self.unit or wanted
        if have.kind == "money" and wanted.kind == "price" and have.currency == wanted.currency:
            have = wanted if have.factor == 1 else replace(wanted, factor=1000 * have.factor)  # cents buy kWh
        hours = (self.ends - self.starts) / 3600
        per_kind = {("energy", "power"): 1 / hours, ("power", "energy"): hours}.get((have.kind, wanted.kind))
        if have.currency and wanted.currency and have.currency != wanted.currency:
            money, _, per = have.name.partition("/")
            result = f"{wanted.currency}/{per}" if per else f"{wanted.currency}/MWh or {wanted.currency}/kWh"
            raise InputError(
                f"{self.source}: is in {have.name}, not {wanted.currency}; set `scale` to the worth of"
                f" 1 {money} in {wanted.currency}, and `unit` to {result}"
            )
        if have != wanted and per_kind is None and (have.kind != wanted.kind or have.kind in _UNCONVERTED):
            what = ", a price of capacity" if have.kind == "capacity price" else ""
            raise InputError(
                f"{self.source}: {self.name!r} is in {have.name}{what}, which cannot become {wanted.name};"
                " choose another `column` or file. Only if the file's unit is wrong, correct it with `unit`"
            )
        values = self.values if have.factor == wanted.factor else self.values * have.factor / wanted.factor
        converted = replace(self, values=values if per_kind is None else values * per_kind, unit=wanted)
        return replace(converted, notes=(*self.notes, *self._unit_notes(converted.values, wanted)))

    def _unit_notes(self, converted: Floats, wanted: Unit) -> Iterator[str]:
        is_stated = self.unit is not None and self.unit.kind != "money"
        sizes = np.abs(converted[~np.isnan(converted)]) * wanted.factor
        taken = f"it states no unit, and is taken as {wanted.name}"
        is_in_euros = wanted.kind == "price" and wanted.currency == "EUR"
        least, most = USUAL_EUR_PER_MWH
        if is_in_euros and (0 < sizes.max() < least or np.median(sizes) > most):
            doubt = f"prices around {np.median(sizes) / wanted.factor:.4g} {wanted.name} are unlikely"
            if not is_stated:
                raise InputError(
                    f"{self.source}: {doubt}, and it states no unit; set `unit` to EUR/MWh, EUR/kWh or ct/kWh"
                )
            yield Doubt(f"{doubt}; check its unit")
        elif is_stated:
            return
        elif is_in_euros and wanted.factor == 1 and 0 < sizes.max() < LIKE_CENTS_EUR_PER_MWH:
            yield Doubt(f"{taken}; set `unit` to {wanted.name}, or to ct/kWh if it holds cents")
        elif wanted.kind == "power":
            others = ["to W if it holds watts"] * bool(wanted.factor == 1 and sizes.max() >= LIKE_WATTS_KW)
            others += [f"to {wanted.name}h if it holds the energy of each interval"] * (
                self.step_minutes != 60
            )
            yield Doubt(", or ".join([f"{taken}; set `unit` to {wanted.name}", *others])) if others else taken
        else:
            yield taken

    def on(self, grid: TimeGrid | Sequence[datetime], unit: str | None = None) -> Floats:
        """The mean over each slot, or the sum if the unit is one of energy. Every moment needs a value."""
        series = self.to(unit) if unit else self
        times = grid.edges if isinstance(grid, TimeGrid) else grid
        edges = np.array([round(time.timestamp()) for time in times], dtype=np.int64)
        bounds = np.concatenate([self.starts, self.ends])
        cuts = np.union1d(edges, bounds[(edges[0] < bounds) & (bounds < edges[-1])])
        rows = np.maximum(np.searchsorted(self.starts, cuts[:-1], side="right") - 1, 0)
        known = (
            (self.starts[rows] <= cuts[:-1]) & (cuts[:-1] < self.ends[rows]) & ~np.isnan(self.values[rows])
        )
        if not known.all():
            first = int(known.argmin())
            last = first + int(np.append(known[first:], True).argmax())
            raise InputError(
                f"{self.source}: has no value from {spell(cuts[first])} to {spell(cuts[last])};"
                f" the file runs from {spell(self.starts[0])} to {spell(self.ends[-1])}"
            )
        slots = np.searchsorted(edges, cuts[:-1], side="right") - 1
        is_energy = series.unit is not None and series.unit.kind == "energy"
        whole = (self.ends - self.starts)[rows] if is_energy else np.diff(edges)[slots]
        shares = series.values[rows] * (np.diff(cuts) / whole)
        return np.bincount(slots, shares, len(edges) - 1).astype(np.float64)


_warned: set[str] = set()


def _warn_once(text: str) -> None:
    """A file may be read several times, or have many columns."""
    if text not in _warned:
        _warned.add(text)
        log.warning("%s", text)
