"""The tube's half-width, c₀ + c₁ · the fleet's mean production."""

from dataclasses import dataclass

import highspy
import numpy as np

from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.core.highs import add_rows, new_highs, run_to_optimum


class TubeError(Exception):
    """The input was good, but the design could not be finished."""


@dataclass(frozen=True, eq=False)
class Tube:
    """The band around the fleet's reference export, within which its real export should stay."""

    constant_kwh: float
    share: float
    mean_kwh: Floats

    @property
    def half_width_kwh(self) -> Floats:
        return self.constant_kwh + self.share * self.mean_kwh

    @property
    def size_kwh(self) -> float:
        """The objective of (19), which is half of the tube's area."""
        return float(self.half_width_kwh.sum())


class WidthProgram:
    """An LP that minimises the tube's size, with c₀ and c₁ as its first two columns.

    Its energies are in units of `scale_kwh`, so that tolerances mean the same for roofs and for solar farms.
    """

    def __init__(self, mean_kwh: Floats) -> None:
        self.mean_kwh, self.scale_kwh = mean_kwh, float(mean_kwh.max())
        self.highs = new_highs({"presolve": "off"})
        self.highs.addVars(2, np.zeros(2), np.full(2, np.inf))
        costs = np.array([len(mean_kwh), mean_kwh.sum() / self.scale_kwh])
        self.highs.changeColsCost(2, np.arange(2), costs)

    def cover(self, slots: Ints, columns: Ints, weights_kwh: Floats, constant_kwh: Floats) -> None:
        """For each of `slots`, require constant + weights · columns ≤ the half-width."""
        own = np.column_stack([np.full(len(slots), self.scale_kwh), self.mean_kwh[slots]])
        weights = np.hstack([-own, weights_kwh]) / self.scale_kwh
        indices = np.tile(np.concatenate([[0, 1], columns]), (len(slots), 1))
        add_rows(self.highs, indices, weights, -np.inf, -constant_kwh / self.scale_kwh)

    def solve(self) -> tuple[Tube, Floats]:
        """The tube, and the values of all columns."""
        values = optimum(self.highs)
        return Tube(max(values[0], 0.0) * self.scale_kwh, max(values[1], 0.0), self.mean_kwh), values


def optimum(highs: highspy.Highs) -> Floats:
    if ending := run_to_optimum(highs):
        raise TubeError(f"a linear program ended as {ending!r}")
    return np.array(highs.getSolution().col_value)


def narrowest(mean_kwh: Floats, strain_kwh: Floats) -> Tube:
    """The least tube that holds this strain, sides × scenarios × slots."""
    program, slots = WidthProgram(mean_kwh), np.arange(len(mean_kwh))
    program.cover(slots, slots[:0], np.empty((len(slots), 0)), strain_kwh.max(axis=(0, 1)))
    return program.solve()[0]


def worst_points(strain_kwh: Floats, half_width_kwh: Floats, count: int) -> Ints:
    """Up to `count` points that lie outside, at most one for each side and slot."""
    excess = strain_kwh.max(axis=1) - half_width_kwh
    worst = np.argsort(-excess, axis=None)[:count]
    sides, slots = np.unravel_index(worst[excess.ravel()[worst] > 0], excess.shape)
    scenarios = strain_kwh[sides, :, slots].argmax(axis=1)
    return np.asarray(np.ravel_multi_index((sides, scenarios, slots), strain_kwh.shape), dtype=np.int64)
