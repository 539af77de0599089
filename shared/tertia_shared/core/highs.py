"""HiGHS's array interface, for matrices with the same number of entries in every row or column."""

from collections.abc import Mapping
from typing import TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike

from tertia_shared.core.arrays import Floats, Ints

Options: TypeAlias = Mapping[str, bool | int | float | str]


class OptionError(RuntimeError):
    """This version of HiGHS lacks an option, or does not take that value for it."""


def new_highs(options: Options | None = None) -> highspy.Highs:
    """A silent instance on one thread: HiGHS refuses to run if the thread count ever changes."""
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    set_options(highs, {"output_flag": False, "threads": 1, **(options or {})})
    return highs


def set_options(highs: highspy.Highs, options: Options) -> None:
    """Raises `OptionError` for an option that HiGHS refuses, which HiGHS itself would pass over."""
    for name, given in options.items():
        value = max(float(given), 0.0) if name == "time_limit" else given  # A deadline may have passed.
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise OptionError(f"HiGHS {highs.version()} refuses the option {name} = {value!r}")


def add_rows(
    highs: highspy.Highs, columns: Ints, weights: Floats, lower: ArrayLike, upper: ArrayLike
) -> None:
    """Add a constraint for each row of `columns` and `weights`."""
    count, width = columns.shape
    bounds = np.full(count, lower, dtype=float), np.full(count, upper, dtype=float)
    highs.addRows(count, *bounds, columns.size, np.arange(count) * width, columns.ravel(), weights.ravel())


def add_columns(
    highs: highspy.Highs, rows: Ints, weights: Floats, cost: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Ints:
    """Add a variable for each row of `rows` and `weights`, and return their columns."""
    (count, width), first = rows.shape, highs.getNumCol()
    costs, lowers, uppers = (np.full(count, values, dtype=float) for values in (cost, lower, upper))
    highs.addCols(
        count, costs, lowers, uppers, rows.size, np.arange(count) * width, rows.ravel(), weights.ravel()
    )
    return first + np.arange(count)


def add_variables(
    highs: highspy.Highs, count: int, cost: ArrayLike, lower: ArrayLike, upper: ArrayLike
) -> Ints:
    """Add variables that are in no row yet, and return their columns."""
    return add_columns(highs, np.empty((count, 0), np.int64), np.empty((count, 0)), cost, lower, upper)


def has_solution(highs: highspy.Highs) -> bool:
    """Whether the last run left a feasible solution, be it the best or not."""
    return highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible


def run_to_optimum(highs: highspy.Highs, may_be_infeasible: bool = False) -> str | None:
    """Solve a linear program. Returns None at an optimum, and otherwise HiGHS's words for how it ended."""
    highs.run()
    status = highs.getModelStatus()
    is_refuted = may_be_infeasible and status == highspy.HighsModelStatus.kInfeasible
    if status != highspy.HighsModelStatus.kOptimal and not is_refuted:
        highs.clearSolver()  # A warm start can stall where a cold one does not.
        highs.run()
    status = highs.getModelStatus()
    return None if status == highspy.HighsModelStatus.kOptimal else highs.modelStatusToString(status)
