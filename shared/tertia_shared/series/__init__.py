"""The one reader of users' price and meter files: ENTSO-E XML, and tables in CSV or xlsx.

A message writes an option as `name`, in backticks, so that a command can respell it as its flag.
"""

from tertia_shared.series.notation.options import Options
from tertia_shared.series.notation.zones import find_zone
from tertia_shared.series.reader import read_columns, read_series
from tertia_shared.series.series import Series
from tertia_shared.series.source import SeriesFile
from tertia_shared.series.tables.timing import UndatedError

__all__ = ["Options", "Series", "SeriesFile", "UndatedError", "find_zone", "read_columns", "read_series"]
