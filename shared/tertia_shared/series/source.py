"""A field of a site or request file that names a series file."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any

from pydantic import ValidationInfo, field_validator, model_validator

from tertia_shared.core.arrays import Floats
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.series.notation.options import Options
from tertia_shared.series.notation.units import exact_unit
from tertia_shared.series.reader import read_series
from tertia_shared.series.series import Series


class SeriesFile(Options):
    """A price or meter file, and how to read it. The path alone will do."""

    file: Path
    """Relative to the file that names it."""

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str | Path) else value

    @field_validator("file")
    @classmethod
    def _beside_its_document(cls, file: Path, info: ValidationInfo) -> Path:
        # Only the reader of local files gives a folder, so nothing from a network can name a path.
        folder = (info.context or {}).get("folder")
        if folder is None:
            raise ValueError("a file cannot be named here; give the values themselves")
        if not str(file).isprintable():
            raise ValueError(r"should be printable text; in double quotes, write / and not \ in a path")
        path = Path(folder) / (Path.home() / str(file)[2:] if str(file).startswith("~/") else file)
        # For whoever must hand the files on with their document.
        (info.context or {}).get("named_files", {})[file] = path
        return path

    def read(self, timezone: str | None = None) -> Series:
        """`timezone` serves where neither the file nor this field names one. A changed file is read anew."""
        try:
            status = self.file.stat()
        except OSError:
            return _read.__wrapped__(self, timezone, ())  # which says what is wrong
        return _read(self, timezone, (status.st_mtime_ns, status.st_size, status.st_ino))

    def on(
        self, grid: TimeGrid | Sequence[datetime], unit: str | None, timezone: str | None = None
    ) -> Floats:
        """It logs its doubts. A reader with notes of its own takes `read` and `doubts`."""
        series = self.read(timezone)
        return (series.to(unit) if unit else series).log_doubts().on(grid)

    def doubts(self, unit: str, timezone: str | None = None) -> list[str]:
        """What the user must hear of reading it in this unit."""
        return self.read(timezone).to(unit).doubts


@lru_cache(maxsize=32)
def _read(source: SeriesFile, timezone: str | None, version: tuple[int, ...]) -> Series:
    is_price = source.unit and (unit := exact_unit(source.unit)) and unit.currency
    if source.scale != 1 and not is_price:  # many sites may scale one file, which is then read once
        series = _read(source.model_copy(update={"scale": 1.0}), timezone, version)
        values = series.values * source.scale + 0.0
        values.flags.writeable = False
        return replace(series, values=values)
    options = {name: getattr(source, name) for name in Options.model_fields}
    return read_series(source.file, default_zone=timezone, **options)
