"""A table's column as a series."""

import numpy as np

from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.names import choose, has_word, listing, matches, show, words
from tertia_shared.series.notation.numbers import mark_shown_by, read_numbers
from tertia_shared.series.notation.options import Options
from tertia_shared.series.notation.units import Unit, bracketed_unit, exact_unit, unit_in
from tertia_shared.series.notation.zones import spell
from tertia_shared.series.series import Series
from tertia_shared.series.tables import selection
from tertia_shared.series.tables.instants import ends_as_instants, marks_ends, utc_offsets
from tertia_shared.series.tables.intervals import are_regular, lengths_of, steadied
from tertia_shared.series.tables.layout import Layout, sample
from tertia_shared.series.tables.timing import is_smard, read_times

_IDS = frozenset(words("id no nr index row ean mpan nmi cups serial postcode status quality flag sequence"))
_UNIT_NAMES = frozenset(words("unit units einheit unite unidad eenheid enhet uom currency"))


class Table:
    """Times are read once, however many columns are asked for."""

    def __init__(self, layout: Layout, options: Options, default_zone: str | None, notes: list[str]) -> None:
        self._names = selection.column_names(layout)
        self.options = options = _as_meant(layout, options)
        self._whole, self._notes = layout, notes
        self._layout = selection.only_rows(layout, options.rows) if options.rows else layout
        self._times = read_times(self._layout, options, default_zone, notes)
        self._at_ends = not options.cumulative and marks_ends(self._times, options.stamps, notes)
        if self._at_ends:
            self._times = ends_as_instants(self._times)
        numbers = [column for column in layout.columns("number") if column not in self._times.columns]
        cells = (row.at(column) for row in sample(layout.rows) for column in numbers[:20])
        is_german_smard = is_smard(layout) and "datum" in words(" ".join(layout.names))
        self._likely_mark = mark_shown_by(cells) or ("comma" if is_german_smard else None)
        self.value_columns = [column for column in numbers if not self._is_label(column)] or numbers
        if not options.step_minutes and not any(clock.seconds for clock in self._times.clocks):
            self._refuse_unread_times_of_day()

    def _refuse_unread_times_of_day(self) -> None:
        whole = self._whole
        selection.refuse_parts_of_a_day("", [whole.names[column] for column in self.value_columns])
        if len(set(self._times.walls)) < len(whole.rows):
            for column in selection.label_columns(whole, self._times.columns):
                labels = dict.fromkeys(row.at(column) for row in whole.rows)
                if len(labels) * len(set(self._times.walls)) <= 2 * len(whole.rows):  # on most days
                    selection.refuse_parts_of_a_day(whole.names[column], labels)

    def chosen_column(self) -> int:
        if self.options.column:
            return choose(self.options.column, self._names, "column", self.value_columns)
        if not self.value_columns:
            first = self._layout.rows[0]
            raise InputError(f"has no column of numbers; line {first.line} holds {listing(first.cells)}")
        if len(self.value_columns) > 1:
            names = listing([self._names[column] for column in self.value_columns])
            raise InputError(
                f"has {len(self.value_columns)} columns of values; set `column` to one of {names}"
            )
        return self.value_columns[0]

    def series(self, column: int) -> Series:
        layout, times, notes = self._layout, self._times, list(self._notes)
        values, unit = read_numbers(
            layout.rows, column, self.options.decimal, self._likely_mark, layout.separator
        )
        found = utc_offsets(times, layout.rows, values, notes)
        offsets = np.array([offset or 0 for offset in found], dtype=np.int64)
        instants = steadied(np.array(times.walls, dtype=np.int64) - offsets)
        real = np.flatnonzero([offset is not None for offset in found])
        if np.isnan(values[real]).all():
            raise InputError(f"column {show(self._names[column])} has no values")
        kept = self._once_each(real, instants, values, column, notes)
        if not are_regular(instants[kept]) or len({clock.fraction for clock in times.clocks}) > 1:
            label = selection.interleaved_column(layout, instants.tolist())
            if label is not None:
                raise InputError(
                    selection.rows_advice(layout, label, instants.tolist(), self.options.rows, False)
                )
        instants, step = instants[kept], self.options.step_minutes
        stated = np.array([length or 0 for length in times.lengths], dtype=np.int64)[kept]
        if self._at_ends:
            starts, ends = instants - lengths_of(-instants[::-1], stated, step)[::-1], instants
        else:
            starts, ends = instants, instants + lengths_of(instants, stated, step)
        unit = self._unit(column, unit, [] if self.options.unit else notes)
        return Series("", self._names[column], starts, ends, values[kept], unit, offsets[kept], tuple(notes))

    def _is_label(self, column: int) -> bool:
        """Whether a column of numbers counts the rows, or names the meter or the series."""
        name, cells = self._layout.names[column], [row.at(column) for row in self._layout.rows[:50]]
        if unit_in(name) or not all(cell.isdigit() for cell in cells):
            return False
        counts_up = any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))
        is_long_constant = len(set(cells)) == 1 and len(cells[0]) >= 6
        if has_word(name, _IDS) or is_long_constant or (counts_up and name in ("", "#")):
            return True
        if len(set(cells)) == 1 and f"{self._names[column]}={cells[0]}" in (self.options.rows or ""):
            return True
        # Times repeat, and a few numbers tell their rows apart.
        labels, walls = [row.at(column) for row in self._layout.rows], self._times.walls
        times, pairs = len(set(walls)), len(set(zip(labels, walls, strict=True)))
        return pairs > 1.5 * times and len(set(labels)) * times < 1.5 * pairs and times > 1

    def _once_each(self, rows: Ints, instants: Ints, values: Floats, column: int, notes: list[str]) -> Ints:
        """The rows in order of time. Of several in one second the last counts, and equal times must agree."""
        fractions = np.array([clock.fraction for clock in self._times.clocks])
        labels = self._layout.columns("text")
        order = rows[np.lexsort((np.isnan(values[rows]), -fractions[rows], instants[rows]))]
        repeats = np.flatnonzero(np.diff(instants[order]) == 0) + 1
        for kept, other in zip(order[repeats - 1], order[repeats], strict=True):
            is_change = fractions[kept] != fractions[other] and all(
                self._layout.rows[kept].at(label) == self._layout.rows[other].at(label) for label in labels
            )
            if not is_change and values[kept] != values[other] and not np.isnan(values[other]):
                raise InputError(self._contradiction(kept, other, instants, column))
        if len(repeats):
            line = self._layout.rows[order[repeats[0]]].line
            notes.append(f"line {line}: repeats the time of another row; {len(repeats)} such were left out")
        return np.delete(order, repeats)

    def _contradiction(self, earlier: int, later: int, instants: Ints, column: int) -> str:
        layout = self._layout
        one, other = layout.rows[earlier], layout.rows[later]
        values = f"{one.at(column)} and {other.at(column)}"
        cause = f"lines {one.line} and {other.line} give {values} for {spell(instants[later])}"
        labels = selection.label_columns(layout, [column, *self._times.columns])
        labels = [label for label in labels if one.at(label) != other.at(label)]
        if (label := selection.telling_column(layout, labels, instants.tolist())) is not None:
            return (
                f"{cause}; {selection.rows_advice(layout, label, instants.tolist(), self.options.rows, True)}"
            )
        if not any(clock.seconds for clock in self._times.clocks):
            return f"{cause}; the dates have no time of day"
        if self._times.clocks[later].offset is None and 0 < abs(other.line - one.line) <= 60:
            return f"{cause}; delete one, or if the clock went back then, set `timezone` to the local zone"
        return f"{cause}; delete one of them"

    def _unit(self, column: int, in_cells: Unit | None, notes: list[str]) -> Unit | None:
        layout = self._layout
        named = _unit_of_name(layout.names[column])
        if in_cells and (in_cells.kind != "money" or not named):
            return in_cells
        for other in layout.columns("text"):
            if has_word(layout.names[other], _UNIT_NAMES):
                units = {unit for row in layout.rows if (unit := unit_in(row.at(other)))}
                if len(units) > 1:
                    names = listing(sorted(unit.name for unit in units))
                    raise InputError(f"its rows are in different units; set `rows` to one of {names}")
                named = _combined(named, units.pop()) if units else named
        for other in [] if named else layout.columns("text"):
            label = layout.rows[0].at(other)
            if (named := bracketed_unit(label)) and all(row.at(other) == label for row in layout.rows):
                return named
            named = None
        return named or layout.remarks.unit(layout.names[column], notes)


def _unit_of_name(name: str) -> Unit | None:
    """A power or energy in brackets at the end comes before a unit in the words, as in `air at 5 °C [kW]`."""
    last = bracketed_unit(name) if name.endswith(("]", ")")) else None
    whole = unit_in(name)
    return last if last and last.kind in ("power", "energy") and whole and not whole.currency else whole


def _as_meant(layout: Layout, options: Options) -> Options:
    """Users call a series a column or a row, whichever way the table lies."""
    if options.column and not options.rows and not matches(options.column, layout.names):
        labels = {row.at(column) for column in layout.columns("text") for row in layout.rows}
        if matches(options.column, sorted(labels)):
            return options.model_copy(update={"rows": options.column, "column": None})
    is_name = options.rows and "=" not in options.rows and matches(options.rows, layout.names)
    if is_name and not options.column and "text" not in layout.kinds:
        return options.model_copy(update={"column": options.rows, "rows": None})
    return options


def _combined(in_header: Unit | None, in_rows: Unit) -> Unit | None:
    """ENTSO-E heads a column EUR/MWh or Currency/MWh, and names the real currency in every row."""
    if in_header and in_header.kind == "price" and in_rows.kind == "money":
        if in_header.currency == in_rows.currency:
            return in_header
        return exact_unit(f"{in_rows.name}/{in_header.name.partition('/')[2]}")
    return in_header or in_rows
