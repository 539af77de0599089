"""A pool's folder. Nothing here opens a site file: that is for the site's agent."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tertia_shared.core.errors import InputError
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.documents import SUFFIXES
from tertia_shared.documents.site_files import claim_id, is_site_file

MAX_SITES = 100_000

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SiteEntry:
    """What an agent tells of the file that it was given."""

    file: Path
    id: str
    grid: TimeGrid


def site_files(folder: Path) -> list[Path]:
    """The JSON and YAML files directly in the folder, by name. Other files may be data that they refer to."""
    try:
        entries = sorted(folder.iterdir())
    except FileNotFoundError:
        raise InputError(f"{folder}: no such folder; `tertia generate` writes an example pool") from None
    except NotADirectoryError:
        raise InputError(f"{folder}: is a file; a pool is a folder with one file per site") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    files = []
    for entry in entries:
        if is_site_file(entry):
            files.append(entry)
        elif not entry.name.startswith(".") and Path(entry.stem).suffix.lower() in SUFFIXES:
            log.warning("%s is left out: a site file's name ends in .json, .yaml or .yml", entry)
    if not files:
        hint = f"; did you mean {folder / 'pool'}?" if (folder / "pool").is_dir() else ""
        raise InputError(f"{folder}: the pool is empty: it holds no .json, .yaml or .yml file{hint}")
    if len(files) > MAX_SITES:
        raise InputError(f"{folder}: holds {len(files):,} sites, more than the limit of {MAX_SITES:,}")
    return files


def check_sites(entries: Sequence[SiteEntry]) -> None:
    """Sites make a pool if their ids differ and their time grids agree."""
    files: dict[str, Path] = {}
    for entry in entries:
        claim_id(files, entry.id, entry.file)
    usual = Counter(entry.grid for entry in entries).most_common(1)[0][0]
    example = next(entry.file for entry in entries if entry.grid == usual)
    for entry in entries:
        if entry.grid != usual:
            field, own, other = _difference(entry.grid, usual)
            raise InputError(
                f"{entry.file}: {field}: is {own}, but {other} in {example};"
                " the sites of a pool share one time grid"
            )


def _difference(grid: TimeGrid, usual: TimeGrid) -> tuple[str, str, str]:
    if grid.start != usual.start:
        return "start", grid.start.isoformat(), usual.start.isoformat()
    if grid.slot_minutes != usual.slot_minutes:
        return "slot_minutes", str(grid.slot_minutes), str(usual.slot_minutes)
    return "baseline_kw", f"{grid.slots} slots long", str(usual.slots)
