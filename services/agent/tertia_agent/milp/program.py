"""A mixed-integer program, stated in PuLP and handed to HiGHS as arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import highspy
import numpy as np
import pulp
from numpy.typing import ArrayLike

from tertia_shared.arrays import Bools, Floats, Ints

Expression: TypeAlias = Any
"""A number, a PuLP variable or a linear PuLP expression."""


@dataclass(frozen=True)
class Switches:
    """A program's discrete decisions."""

    integers: Ints
    """The columns that must be whole numbers."""
    pairs: Ints
    """Pairs of columns of which at most one may be above zero."""
    families: Ints
    """For each pair, the call of `Program.either` that made it."""
    planned_integers: Floats
    planned_firsts: Bools
    """Whether the current plan uses the first column of each pair."""


@dataclass(frozen=True)
class Readout:
    """Linear expressions in a form that outlives the PuLP model, which is large."""

    constants: Floats
    rows: Ints
    columns: Ints
    weights: Floats

    def __call__(self, values: Floats) -> Floats:
        terms = self.weights * values[self.columns]
        return self.constants + np.bincount(self.rows, terms, minlength=len(self.constants))


class Program:
    def __init__(self) -> None:
        self._problem = pulp.LpProblem("site")
        self._columns: dict[str, int] = {}
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._constraints: list[Any] = []
        self._costs: list[Expression] = []
        self._integers: dict[int, float] = {}
        self._pairs: list[tuple[int, int, int, bool]] = []

    def variables(self, count: int, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf) -> list[Expression]:
        first = len(self._columns)
        names = {f"x{column}": column for column in range(first, first + count)}
        self._columns |= names
        self._lower += np.broadcast_to(lower, count).tolist()
        self._upper += np.broadcast_to(upper, count).tolist()
        return [self._problem.add_variable(name) for name in names]

    def integers(self, planned: ArrayLike, upper: ArrayLike = 1.0) -> list[Expression]:
        """Whole numbers from zero, one for each value that they have in the current plan."""
        values = np.asarray(planned, dtype=float).tolist()
        variables = self.variables(len(values), 0.0, upper)
        self._integers.update(zip(self.columns(variables).tolist(), values, strict=True))
        return variables

    def either(
        self, firsts: Sequence[Expression], seconds: Sequence[Expression], planned_firsts: Bools
    ) -> None:
        """Allow only one of each pair of bounded variables above zero.

        Most solutions keep to this unasked, so the solver adds the binaries only after one that does not.
        """
        family = len(self._pairs)
        for first, second, planned in zip(firsts, seconds, planned_firsts.tolist(), strict=True):
            one, other = self._columns[first.name], self._columns[second.name]
            if self._upper[one] > 0 and self._upper[other] > 0:
                self.require(first + self._upper[one] / self._upper[other] * second <= self._upper[one])
                self._pairs.append((one, other, family, planned))

    def require(self, constraint: Any) -> None:
        """Add a linear constraint, which must have a variable in it."""
        self._constraints.append(constraint)

    def pay(self, rates: ArrayLike, amounts: Sequence[Expression]) -> None:
        """Add rate · amount to the cost, for each amount."""
        self._costs.append((np.broadcast_to(rates, len(amounts)).astype(float), amounts))

    def columns(self, variables: Iterable[Expression]) -> Ints:
        return np.array([self._columns[variable.name] for variable in variables], dtype=np.int64)

    def readout(self, expressions: Sequence[Expression]) -> Readout:
        constants, rows, columns, weights = [], [], [], []
        for row, expression in enumerate(expressions):
            constant, terms = _split(expression)
            constants.append(constant)
            for variable, weight in terms:
                rows.append(row)
                columns.append(self._columns[variable.name])
                weights.append(weight)
        return Readout(
            np.array(constants, dtype=float),
            np.array(rows, dtype=np.int64),
            np.array(columns, dtype=np.int64),
            np.array(weights, dtype=float),
        )

    def switches(self) -> Switches:
        pairs = np.array(self._pairs, dtype=np.int64).reshape(-1, 4)
        return Switches(
            integers=np.array(list(self._integers), dtype=np.int64),
            pairs=pairs[:, :2],
            families=pairs[:, 2],
            planned_integers=np.array(list(self._integers.values()), dtype=float),
            planned_firsts=pairs[:, 3].astype(bool),
        )

    def relaxation(self) -> highspy.HighsLp:
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = len(self._columns), len(self._constraints)
        lp.col_lower_, lp.col_upper_ = np.array(self._lower), np.array(self._upper)
        lp.col_cost_, lp.offset_ = self._objective()
        body = self.readout(self._constraints)
        senses = np.array([constraint.sense for constraint in self._constraints])
        lp.row_lower_ = np.where(senses == pulp.LpConstraintLE, -np.inf, -body.constants)
        lp.row_upper_ = np.where(senses == pulp.LpConstraintGE, np.inf, -body.constants)
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_ = np.searchsorted(body.rows, np.arange(lp.num_row_ + 1)).tolist()
        lp.a_matrix_.index_ = body.columns.tolist()
        lp.a_matrix_.value_ = body.weights.tolist()
        return lp

    def _objective(self) -> tuple[Floats, float]:
        costs, offset = np.zeros(len(self._columns)), 0.0
        for rates, amounts in self._costs:
            paid = self.readout(amounts)
            np.add.at(costs, paid.columns, rates[paid.rows] * paid.weights)
            offset += float(rates @ paid.constants)
        return costs, offset


def total(expressions: Iterable[Expression]) -> Expression:
    return pulp.lpSum(expressions)


def _split(expression: Expression) -> tuple[float, Iterable[tuple[Any, float]]]:
    if isinstance(expression, int | float):
        return expression, ()
    if isinstance(expression, pulp.LpVariable):
        return 0.0, ((expression, 1.0),)
    return expression.constant, expression.items()
