"""A linear expression for each slot, written once for all slots.

PuLP's operators copy an expression at every step. A vector only collects its variables and their weights,
which makes stating a site several times faster.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pulp
from numpy.typing import ArrayLike, NDArray

from tertia_shared.core.arrays import Bools, Floats, Ints

Expression: TypeAlias = Any
"""A number, a PuLP variable or a linear PuLP expression."""

Operand: TypeAlias = "Vector | Floats | float"
Index: TypeAlias = slice | Ints | Bools


class Vector:
    """Entry t is constants[t] + Σ_k weights[k, t] · variables[k, t]. Operators work as in numpy."""

    __slots__ = ("constants", "variables", "weights")
    __array_ufunc__ = None  # so that array * vector comes here

    def __init__(self, variables: NDArray[np.object_], weights: Floats, constants: Floats) -> None:
        self.variables, self.weights, self.constants = variables, weights, constants

    @classmethod
    def of(cls, variables: Sequence[Expression]) -> "Vector":
        count = len(variables)
        return cls(np.fromiter(variables, object, count)[None], np.ones((1, count)), np.zeros(count))

    @classmethod
    def constant(cls, values: ArrayLike) -> "Vector":
        constants = np.asarray(values, dtype=float)
        return cls(np.empty((0, len(constants)), object), np.empty((0, len(constants))), constants)

    def __len__(self) -> int:
        return len(self.constants)

    def __getitem__(self, index: Index) -> "Vector":
        return Vector(self.variables[:, index], self.weights[:, index], self.constants[index])

    def __add__(self, other: Operand) -> "Vector":
        if not isinstance(other, Vector):
            return Vector(self.variables, self.weights, self.constants + other)
        return Vector(
            np.concatenate([self.variables, other.variables]),
            np.concatenate([self.weights, other.weights]),
            self.constants + other.constants,
        )

    def __mul__(self, factor: Floats | float) -> "Vector":
        return Vector(self.variables, self.weights * factor, self.constants * factor)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Vector":
        return Vector(self.variables, -self.weights, -self.constants)

    def __sub__(self, other: Operand) -> "Vector":
        return self + -other

    def __rsub__(self, other: Floats | float) -> "Vector":
        return -self + other

    def __le__(self, other: Operand) -> "Rows":
        return Rows(self - other, pulp.LpConstraintLE)

    def __ge__(self, other: Operand) -> "Rows":
        return Rows(self - other, pulp.LpConstraintGE)

    def __eq__(self, other: Operand) -> "Rows":  # type: ignore[override]
        return Rows(self - other, pulp.LpConstraintEQ)

    def after(self, known: ArrayLike) -> "Vector":
        """These numbers, such as a device's past, and then this vector."""
        head = np.asarray(known, dtype=float)
        longer = self.placed(slice(len(head), None), len(head) + len(self))
        longer.constants[: len(head)] = head
        return longer

    def placed(self, where: Index, length: int) -> "Vector":
        """A vector of zeros with this one's entries at `where`."""
        shape = len(self.weights), length
        wide = Vector(np.empty(shape, object), np.zeros(shape), np.zeros(length))
        wide.variables[:, where], wide.weights[:, where] = self.variables, self.weights
        wide.constants[where] = self.constants
        return wide

    def steps(self) -> "Vector":
        """Each entry less the one before it."""
        return self[1:] - self[:-1]

    def tiled(self, times: int) -> "Vector":
        return self[np.arange(times * len(self)) % len(self)]

    def folded(self, length: int) -> "Vector":
        """The sum of this vector's consecutive blocks of `length` entries."""
        return Vector(
            self.variables.reshape(-1, length),
            self.weights.reshape(-1, length),
            self.constants.reshape(-1, length).sum(axis=0),
        )

    def sum(self) -> "Vector":
        return self.folded(1)

    def sums(self, first: Ints, last: Ints) -> "Vector":
        """For each pair of positions, the sum of the entries from the one to the other, both included."""
        positions = first + np.arange((last - first).max() + 1)[:, None]
        counted = (positions <= last).astype(float)
        return (self[np.minimum(positions, last).ravel()] * counted.ravel()).folded(len(first))

    def mix(self, options: Floats) -> "Vector":
        """Σ_k self[k] · options[k], for a matrix with a row for each entry."""
        count, length = options.shape
        return (self[np.repeat(np.arange(count), length)] * options.ravel()).folded(length)

    def expressions(self) -> list[Expression]:
        """A PuLP expression for each entry."""
        used = self.weights.T != 0
        terms = list(zip(self.variables.T[used].tolist(), self.weights.T[used].tolist(), strict=True))
        built, first = [], 0
        for constant, end in zip(self.constants.tolist(), used.sum(axis=1).cumsum().tolist(), strict=True):
            expression = pulp.LpAffineExpression(None, constant)
            expression.update(terms[first:end])
            if len(expression) < end - first:  # a variable comes twice, so its weights must add up
                expression.clear()
                for term in terms[first:end]:
                    expression.addterm(*term)
            built.append(expression)
            first = end
        return built

    def as_variables(self) -> list[Expression]:
        """The PuLP variables of a vector that is nothing but those."""
        (variables,) = self.variables.tolist()
        return list(variables)


@dataclass(frozen=True, eq=False)
class Rows:
    """A constraint for each entry of a vector, against zero."""

    body: Vector
    sense: int
