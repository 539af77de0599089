"""A mixed-integer program, stated in PuLP and handed to HiGHS as arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from itertools import chain
from typing import Any

import highspy
import numpy as np
import pulp
from numpy.typing import ArrayLike

from tertia_agent.milp.vector import Expression, Rows, Vector
from tertia_shared.core.arrays import Bools, Floats, Ints

__all__ = ["Expression", "Goal", "Program", "Readout", "Switches", "total"]

TIE_EUR_PER_KWH = 1e-4
_NAMES = pulp.LpProblem("site")


class Goal(Enum):
    """What a best-effort program may give up, and what a kWh of it weighs against the dearest real cost."""

    FOLLOW = 20
    """Run a device as its file's baseline says."""
    RECOVER = 100
    """Bring a store that was measured outside its band back into it."""
    RESERVE = 1_000
    COMMITMENT = 10_000
    TARGET = 100_000
    """Deliver the energy that the site's owner asked for."""
    LIMIT = 1_000_000
    """Keep the meter's limits. A file whose own slots cannot is refused; a running site says so."""


@dataclass(frozen=True)
class Switches:
    """A program's discrete decisions."""

    integers: Ints
    """The columns that must be whole numbers."""
    pairs: Ints
    """Pairs of columns of which at most one may be above zero."""
    families: Ints
    """For each pair, the call of `Program.add_complementarity` that made it."""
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
    """Collects the variables, constraints and costs of a MILP.

    It takes single PuLP expressions, or a `Vector` of them. Only with `best_effort` do goals count.
    """

    def __init__(self, best_effort: bool = False) -> None:
        self._best_effort = best_effort
        self._variables: list[Expression] = []
        # By id, because PuLP computes a variable's hash and name in Python.
        self._columns: dict[int, int] = {}
        self._lower: list[float] = []
        self._upper: list[float] = []
        self._constraints: list[tuple[Readout, int]] = []
        """Bodies, each with the sense in which it compares with zero."""
        self._costs: list[Expression] = []
        self._goals: list[Expression] = []
        self._integers: dict[int, float] = {}
        self._pairs: list[Ints] = []

    def variables(self, count: int, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf) -> list[Expression]:
        columns = range(len(self._variables), len(self._variables) + count)
        variables = list(map(_variable, columns))
        self._variables += variables
        self._columns.update(zip(map(id, variables), columns, strict=True))
        self._lower += np.full(count, lower, dtype=float).tolist()
        self._upper += np.full(count, upper, dtype=float).tolist()
        return variables

    def vector(self, count: int, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf) -> Vector:
        return Vector.of(self.variables(count, lower, upper))

    def integers(
        self, planned: ArrayLike, upper: ArrayLike = 1.0, exact: Bools | bool = True
    ) -> list[Expression]:
        """Whole numbers from zero, one for each value that they have in the current plan.

        Those that are not `exact` are relaxed.
        """
        values = np.asarray(planned, dtype=float)
        variables = self.variables(len(values), 0.0, upper)
        whole = np.full(len(values), exact)
        self._integers.update(
            zip(self.columns(variables)[whole].tolist(), values[whole].tolist(), strict=True)
        )
        return variables

    def add_complementarity(
        self, firsts: Vector, seconds: Vector, planned_firsts: Bools, exact: Bools | bool = True
    ) -> None:
        """Allow only one of each pair of bounded variables above zero. A variable can be in one pair only.

        Most solutions keep to this unasked, so the solver adds the binaries only after one that does not.
        Pairs that are not `exact` never get any, and keep only to the convex hull.
        """
        one, other = self.columns(firsts.as_variables()), self.columns(seconds.as_variables())
        most_one, most_other = (np.array([self._upper[c] for c in side.tolist()]) for side in (one, other))
        exclusive = (most_one > 0) & (most_other > 0)
        most_one, most_other = most_one[exclusive], most_other[exclusive]
        self.add_constraints(firsts[exclusive] + most_one / most_other * seconds[exclusive] <= most_one)
        family = np.full(len(one), len(self._pairs))
        self._pairs.append(np.column_stack([one, other, family, planned_firsts])[exclusive & exact])

    def add_constraints(self, *constraints: Any) -> None:
        """Add PuLP constraints, or comparisons of vectors."""
        for each in constraints:
            body = (
                self.readout(each.body)
                if isinstance(each, Rows)
                else self._read([each.expr], [each.constant])
            )
            self._constraints.append((body, each.sense))

    def add_cost(self, rates: ArrayLike, amounts: Vector | Sequence[Expression]) -> None:
        """Add rate · amount to the cost, for each amount."""
        each = np.full(len(amounts), rates, dtype=float)
        if isinstance(amounts, Vector):
            self._costs += (each * amounts).sum().expressions()
        else:
            self._costs.append(
                total(rate * amount for rate, amount in zip(each.tolist(), amounts, strict=True))
            )

    def add_penalty(self, goal: Goal, amounts: Vector) -> None:
        """Penalise these amounts, in kWh, as shortfalls of a goal. Only a best-effort program does."""
        if self._best_effort:
            self._goals += (goal.value * amounts).sum().expressions()

    def add_slack(self, goal: Goal, kwh_per_unit: Floats) -> Vector:
        """Slack by which constraints may miss a goal. It is zero unless this program is best-effort."""
        if not self._best_effort:
            return Vector.constant(np.zeros(len(kwh_per_unit)))
        slack = self.vector(len(kwh_per_unit))
        self.add_penalty(goal, kwh_per_unit * slack)
        return slack

    def break_ties(self, amounts: Vector) -> None:
        """Of equally cheap plans, prefer one with fewer of these kWh."""
        if self._best_effort:
            self.add_cost(TIE_EUR_PER_KWH, amounts)

    def span(self, amounts: Vector) -> tuple[Floats, Floats]:
        """The least and the most that the variables' own bounds allow for each amount."""
        terms = self.readout(amounts)
        bounds = np.array([(self._lower[c], self._upper[c]) for c in terms.columns.tolist()]).reshape(-1, 2)
        ends = np.sort(terms.weights[:, None] * bounds)
        least, most = (np.bincount(terms.rows, end, minlength=len(amounts)) for end in ends.T)
        return terms.constants + least, terms.constants + most

    def columns(self, variables: Iterable[Expression]) -> Ints:
        return np.fromiter(map(self._columns.__getitem__, map(id, variables)), np.int64)

    def readout(self, amounts: Vector | Sequence[Expression]) -> Readout:
        if isinstance(amounts, Vector):
            used = np.nonzero(amounts.weights)
            columns = self.columns(amounts.variables[used].tolist())
            return Readout(amounts.constants, used[1], columns, amounts.weights[used])
        expressions = [pulp.LpAffineExpression(amount) for amount in amounts]
        return self._read(expressions, [expression.constant for expression in expressions])

    def _read(self, expressions: Sequence[Expression], constants: Sequence[float]) -> Readout:
        return Readout(
            np.array(constants, dtype=float),
            np.repeat(np.arange(len(expressions)), np.fromiter(map(len, expressions), np.int64)),
            self.columns(chain.from_iterable(expressions)),
            np.fromiter(chain.from_iterable(map(dict.values, expressions)), float),
        )

    def switches(self) -> Switches:
        pairs = np.concatenate([np.empty((0, 4), dtype=np.int64), *self._pairs])
        return Switches(
            integers=np.array(list(self._integers), dtype=np.int64),
            pairs=pairs[:, :2],
            families=pairs[:, 2],
            planned_integers=np.array(list(self._integers.values()), dtype=float),
            planned_firsts=pairs[:, 3].astype(bool),
        )

    def relaxation(self) -> highspy.HighsLp:
        lp, body = highspy.HighsLp(), _stacked([body for body, _ in self._constraints], len(self._variables))
        lp.num_col_, lp.num_row_ = len(self._variables), len(body.constants)
        lp.col_lower_, lp.col_upper_ = self._lower, self._upper
        costs, offset = self._sum(self._costs)
        if self._goals:
            costs = costs + max(np.abs(costs).max(), 1.0) * self._sum(self._goals)[0]
        lp.col_cost_, lp.offset_ = costs, offset
        senses = np.array([sense for rows, sense in self._constraints for _ in range(len(rows.constants))])
        lp.row_lower_ = np.where(senses == pulp.LpConstraintLE, -np.inf, -body.constants).tolist()
        lp.row_upper_ = np.where(senses == pulp.LpConstraintGE, np.inf, -body.constants).tolist()
        matrix = lp.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_ = np.searchsorted(body.rows, np.arange(lp.num_row_ + 1)).tolist()
        matrix.index_, matrix.value_ = body.columns.tolist(), body.weights.tolist()
        return lp

    def _sum(self, expressions: Sequence[Expression]) -> tuple[Floats, float]:
        terms = self._read(expressions, [expression.constant for expression in expressions])
        costs = np.bincount(terms.columns, terms.weights, minlength=len(self._variables))
        return costs.astype(float), float(terms.constants.sum())


def _stacked(parts: Sequence[Readout], width: int) -> Readout:
    """One below the other, with the terms in order and a single one for each row and column."""
    firsts = np.cumsum([0, *(len(part.constants) for part in parts)])
    places = [(first + part.rows) * width + part.columns for first, part in zip(firsts, parts, strict=False)]
    cells, cell_of = np.unique(np.concatenate([np.empty(0, np.int64), *places]), return_inverse=True)
    weights = np.bincount(cell_of, np.concatenate([[], *(part.weights for part in parts)])).astype(float)
    constants = np.concatenate([[], *(part.constants for part in parts)])
    cells = cells[weights != 0]
    return Readout(constants, cells // width, cells % width, weights[weights != 0])


@lru_cache(maxsize=16_384)  # Enough for a home with its look-ahead. A larger program misses every time.
def _variable(column: int) -> Expression:
    """Only a name, since each program keeps its own bounds. So all programs of a process can share it."""
    return _NAMES.add_variable(f"x{column}")


def total(expressions: Iterable[Expression]) -> Expression:
    return pulp.lpSum(expressions)
