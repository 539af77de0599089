"""What the lines above and below a table say of its units and its time zone."""

import re
from collections.abc import Sequence
from datetime import tzinfo
from itertools import pairwise

from tertia_shared.series.notation.cells import Row
from tertia_shared.series.notation.names import listing, show
from tertia_shared.series.notation.options import Doubt
from tertia_shared.series.notation.units import Unit, bracketed_unit, exact_unit, unit_in
from tertia_shared.series.notation.zones import zone_in

ZONE_LABEL = re.compile(
    r"time ?zone|zeitzone|fuseau|(?:time|stamp|hour)s? (?:are )?in\b|(?:times|stamps) are|zeiten in", re.I
)
_UNIT_LABEL = re.compile(
    r"\b(?:units?|einheit|unit[éeà]|unidad|eenheid|enhet"
    r"|(?:values?|werte|angaben|prices?|preise) (?:are )?in)\b(.*)",
    re.I,
)
_CLOCK = re.compile(r"(?<![+\d-])\d\d?:\d\d")


def labelled_cells(rows: Sequence[Row]) -> list[str]:
    """From a small table of facts above the data, each unit or zone with the label that stands over it."""
    return [
        f"{label}: {cell}"
        for upper, lower in pairwise(rows)
        for label, cell in zip(upper.cells, lower.cells, strict=False)
        if (_UNIT_LABEL.match(label) and exact_unit(cell)) or (ZONE_LABEL.match(label) and zone_in(cell))
    ]


class Remarks:
    """The titles, comments, legends and footers of one table. Tabs part the cells of a line."""

    def __init__(self, lines: Sequence[str], names: Sequence[str]) -> None:
        self.lines = [line[:1000] for line in lines]
        self._names = names

    def about(self, name: str) -> str:
        """What a legend says of a column, as in `P: power (W)` or `Units: time in UTC, P in W`."""
        key = re.escape(name)
        entry = re.compile(rf"^[#/\s]*{key}(?: ?[:=\t]| - )\s*(.+)|[,;:\t] *{key} (in [^,;\t]+)", re.I)
        texts = (match[1] or match[2] for line in self.lines if name and (match := entry.search(line)))
        # "Power: 5 kW" and "Date: 2024-01-31 10:00 UTC" are facts, and no legend.
        return next((text for text in texts if not re.match(r"-?[\d.,:/ -]+(?![\d.,:/ -])(?<!-)", text)), "")

    def unit(self, name: str, notes: list[str]) -> Unit | None:
        """From the column's legend, or else a line like `Unit: kWh`, or else a title."""
        if legend := self.about(name):
            if unit := bracketed_unit(legend) or unit_in(legend):
                return unit
            if legend.endswith((")", "]")):
                return None  # a unit, but of something else
        lines = [line for line in self.lines if not self._is_legend(line)]
        labelled = [match[1] for line in lines if (match := _UNIT_LABEL.search(line))]
        found = {
            unit: text for text in labelled for part in re.split("[,;\t]", text) if (unit := unit_in(part))
        }
        if len(found) == 1:
            return next(iter(found))
        titles = (line for line in lines if "\t" not in line)
        found = found or {unit: line for line in titles if (unit := bracketed_unit(line))}
        if not found:
            return None
        unit, line = next(iter(found.items()))
        cause = f"the remarks name {listing([each.name for each in found])}" if len(found) > 1 else ""
        cause = cause or f"only the line {show(line)} names a unit"
        notes.append(Doubt(f"{cause}, and {unit.name} was taken; set `unit` to confirm or correct it"))
        return unit

    def zone(self, names: Sequence[str]) -> tzinfo | None:
        """From the legend of these columns of times, or else a line like `Time zone: UTC`."""
        texts = [*map(self.about, names), *filter(ZONE_LABEL.search, self.lines)]
        return next(filter(None, map(zone_in, texts)), None)

    def mentioned_zone(self) -> tzinfo | None:
        """A zone that may be the table's. One beside a time of day only tells when the file was made."""
        return next(filter(None, (zone_in(line) for line in self.lines if not _CLOCK.search(line))), None)

    def _is_legend(self, line: str) -> bool:
        key, colon, _ = line.lstrip("#/ ").partition(":")
        return bool(colon) and key in self._names and not _UNIT_LABEL.match(key)
