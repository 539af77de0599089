"""Choosing one series among the rows of several, and saying which choices there are."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise

from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.names import choose, has_word, listing, show, words
from tertia_shared.series.notation.stamps import periods_per_day
from tertia_shared.series.notation.units import unit_in
from tertia_shared.series.tables.layout import Layout

MOST_REGISTERS = 50

_SUBJECTS = frozenset(
    words("id entity sensor meter device series channel name topic customer home house site")
)


def only_rows(layout: Layout, wanted: str) -> Layout:
    rows = layout.rows
    for condition in re.split(r",(?=[^,=]*=)", wanted):
        name, _, text = (part.strip() for part in condition.rpartition("="))
        columns = [choose(name, column_names(layout), "rows")] if name else layout.columns("text")
        labels = list(dict.fromkeys(row.at(column) for column in columns for row in rows))
        if not (fitting := _fitting(text, labels)):
            choices = f"choose from {listing(labels)}" if labels else "name the column too, like Area=FI"
            raise InputError(f"`rows` {show(condition)} matches nothing; {choices}")
        rows = [row for row in rows if any(row.at(column) in fitting for column in columns)]
    return replace(layout, rows=rows)


def column_names(layout: Layout) -> list[str]:
    return [name or f"column {column + 1}" for column, name in enumerate(layout.names)]


def _fitting(text: str, labels: Collection[str]) -> set[str]:
    """The labels that fit best: exactly, as A+ differs from A-; but for spelling; or in part."""
    if text in labels:
        return {text}
    key = " ".join(words(text))
    keys = {label: " ".join(words(label)) for label in labels}
    same = {label for label in labels if keys[label] == key}
    return same or {label for label in labels if f" {key} " in f" {keys[label]} "}


def refuse_parts_of_a_day(name: str, labels: Collection[str]) -> None:
    """Beside dates alone, these labels may tell the time. One of them must not stand for the whole day."""
    numbers = [re.findall(r"\d+", label) for label in labels]
    if len(labels) < 2 or not all(numbers) or has_word(f"{name} {next(iter(labels))}", _SUBJECTS):
        return
    are_ranges = all(len(pair) == 2 for pair in numbers) and sum(
        (int(end[:3]) - int(start[:3])) % 24 for start, end in numbers
    ) in (24, 25)
    if are_ranges or periods_per_day(len(labels)):
        raise InputError(
            f"the dates have no time of day, and {listing(list(labels)[:3])} and so on look like parts of"
            " a day; each is no series of its own. Write them as times, like 13:00 or 13:00 - 14:00"
        )


def label_columns(layout: Layout, taken: Collection[int]) -> list[int]:
    """The columns that may say which series a row belongs to."""
    return [
        column
        for column, kind in enumerate(layout.kinds)
        if column not in taken
        and (
            kind == "text"
            or (not unit_in(layout.names[column]) and all(row.at(column).isdigit() for row in layout.rows))
        )
    ]


def telling_column(layout: Layout, columns: Sequence[int], times: Sequence[int]) -> int | None:
    """The one that best sets apart the rows of one time, with few more labels than there are such rows."""
    most = max(Counter(times).values())
    ranks = []
    for column in columns:
        labels = [row.at(column) for row in layout.rows]
        count = len(set(labels))
        if count < len(labels) and (layout.kinds[column] == "text" or count <= 2 * most):
            ranks.append((count > 3 * most, -len(set(zip(labels, times, strict=True))), count, column))
    return min(ranks)[-1] if ranks else None


def interleaved_column(layout: Layout, times: Sequence[int]) -> int | None:
    """In a log of changes, two series seldom share a time. Their labels still cover the same stretch."""
    for column in layout.columns("text"):
        labels = [row.at(column) for row in layout.rows]
        by_label = _times_by_label(labels, times)
        spans = sorted((min(each), max(each)) for each in by_label.values())
        overlap = any(later[0] < earlier[1] for earlier, later in pairwise(spans))
        in_blocks = sum(one != other for one, other in pairwise(labels)) < len(by_label)
        if overlap and (in_blocks or has_word(layout.names[column], _SUBJECTS)):
            return column
    return None


def rows_advice(layout: Layout, column: int, times: Sequence[int], given: str | None, on_a_grid: bool) -> str:
    """Each choice is a whole series, and includes what `rows` has chosen already."""
    by_label = _times_by_label([row.at(column) for row in layout.rows], times)
    choices = {label: label for label in by_label}
    if on_a_grid and len(by_label) <= MOST_REGISTERS:
        # Labels that share a word and never a time, like a day and a night register, are one series.
        shared = {word: _fitting(word, by_label) for label in by_label for word in re.findall(r"\w+", label)}
        for word, labels in sorted(shared.items(), key=lambda item: len(item[1])):
            parts = [by_label[label] for label in labels]
            if len(parts) > 1 and len(set().union(*parts)) == sum(map(len, parts)):
                choices |= dict.fromkeys(labels, word)
    prefix = f"{given}, " * bool(given) + column_names(layout)[column]
    named = listing([f"{prefix}={choice}" for choice in dict.fromkeys(choices.values())], shorten=False)
    return f"the file holds several series, so set `rows` to one of {named}"


def _times_by_label(labels: Sequence[str], times: Sequence[int]) -> dict[str, set[int]]:
    found = defaultdict(set)
    for label, time in zip(labels, times, strict=True):
        found[label].add(time)
    return found
