"""From the times that rows state to their starts in UTC."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from tertia_shared.core.arrays import Floats
from tertia_shared.core.errors import InputError
from tertia_shared.series.notation.cells import Row
from tertia_shared.series.notation.names import show
from tertia_shared.series.notation.options import Doubt, StampSide
from tertia_shared.series.notation.zones import DAY, SEASONS, offsets_at
from tertia_shared.series.tables.timing import Times


def usual_step(walls: Sequence[int]) -> int:
    steps = Counter(later - earlier for earlier, later in pairwise(sorted(set(walls))))
    return steps.most_common(1)[0][0] if steps else 0


def marks_ends(times: Times, given: StampSide | None, notes: list[str]) -> bool:
    """Whether each time is the end of its interval, as meters often have it."""
    if times.counted or any(times.lengths):
        return False
    if given:
        return given == "end"
    seconds = {clock.seconds for clock in times.clocks}
    if times.named_as_end or (DAY in seconds and 0 not in seconds):
        notes.append(Doubt("each time was read as the end of its interval; set `stamps` to end or start"))
        return True
    step = usual_step(times.walls)
    if 0 < step <= 3600 and min(times.walls) % DAY == step and max(times.walls) % DAY == 0:
        doubt = (
            f"the times run from {step // 3600:02}:{step // 60 % 60:02} to midnight, as if each marks the end"
            " of its interval; set `stamps` to end or start"
        )
        if times.clocks[0].offset is None:
            raise InputError(doubt)
        notes.append(Doubt(f"{doubt}. They were read as starts"))
    return False


def ends_as_instants(times: Times) -> Times:
    """Some meters label an interval with its start plus the step, even where the clock jumps.

    Such an end, like 02:00 in spring, is given the offset that holds just before it.
    """
    if (zone := times.zone) is None:
        return times
    counts = Counter(times.walls)
    passes = {wall: offsets_at(wall, zone) for wall in counts}
    before = {wall: offsets_at(wall - 1, zone) for wall in counts}
    if not any(
        (first < second and before[wall][0] == before[wall][1])
        or (first == second and counts[wall] > 1 and before[wall][0] > before[wall][1])
        for wall, (first, second) in passes.items()
    ):
        return times
    clocks, seen = list(times.clocks), Counter[int]()
    for index in _oldest_first(times):
        wall, clock = times.walls[index], clocks[index]
        first, second = before[wall]
        offset = None if first < second else second if seen[wall] else first
        clocks[index] = clock if clock.offset is not None else clock._replace(offset=offset)
        seen[wall] += 1
    return replace(times, clocks=clocks)


def utc_offsets(times: Times, rows: Sequence[Row], values: Floats, notes: list[str]) -> list[int | None]:
    """Each row's offset from UTC; None for a filler row in an hour that the clock skips."""
    offsets = [clock.offset for clock in times.clocks]
    local = [index for index in _oldest_first(times) if offsets[index] is None]
    if not local:
        return offsets

    def place(index: int) -> str:
        written = " ".join(rows[index].at(column) for column in times.columns)
        return f"line {rows[index].line}: {show(written)}" if written else "`start`"

    if (zone := times.zone) is None:
        raise InputError(f"{place(min(local))} has no time zone; set `timezone`, like Europe/Berlin or UTC")
    repeats: Counter[int] = Counter()
    first_seen: dict[int, int] = {}
    for index in local:
        wall, season = times.walls[index], times.clocks[index].season
        first, second = offsets_at(wall, zone)
        if first == second:
            offsets[index] = first
        elif first > second:
            offsets[index] = second if (SEASONS[season][1] if season else repeats[wall] % 2) else first
            repeats[wall] += 1
            if not season:
                first_seen.setdefault(wall, index)
        elif abs(values[index]) > 0:
            raise InputError(
                f"{place(index)} does not exist in {zone}, where the clock skips it; if the file ignores"
                f" summer time, set `timezone` to a fixed offset, like {_spell_offset(first)}"
            )
    if once := [index for wall, index in first_seen.items() if repeats[wall] == 1]:
        notes.append(
            Doubt(
                f"{place(once[0])} comes twice in {zone}, but once in the file, and was read as the first;"
                " if the file ignores summer time, set `timezone` to its fixed offset"
            )
        )
    return offsets


def _oldest_first(times: Times) -> range:
    rows = range(len(times.walls))
    falls = sum(later < earlier for earlier, later in pairwise(times.walls))
    return rows[::-1] if 2 * falls > len(rows) else rows


def _spell_offset(seconds: int) -> str:
    return f"{'-' if seconds < 0 else '+'}{abs(seconds) // 3600:02}:{abs(seconds) // 60 % 60:02}"
