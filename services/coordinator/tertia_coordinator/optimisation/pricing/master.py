"""The master program: mix each group's proposals so that their sum meets the aim at least cost."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tertia_coordinator.optimisation.pool import MethodError
from tertia_coordinator.optimisation.pricing.columns import ColumnPool
from tertia_coordinator.optimisation.pricing.objective import MasterObjective
from tertia_shared.core.arrays import Bools, Floats, Ints
from tertia_shared.core.highs import (
    Options,
    add_columns,
    add_rows,
    has_solution,
    new_highs,
    run_to_optimum,
    set_options,
)
from tertia_shared.protocol.questions import POWER_DECIMALS

SELECTION_OPTIONS: Options = {
    "presolve": "on",
    "mip_rel_gap": 0.0,
    "mip_pscost_minreliable": 0,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_pool_soft_limit": 10,
    "mip_lp_age_limit": 2,
}
SELECTION_WORK = 1_000_000
"""Nodes times the entries of the matrix. Unlike a time limit, this gives the same choice under load."""
_STAIR_ENDS = 1.6 ** np.arange(-11.0, 1.0)
_STAIR_WIDTHS = np.diff(_STAIR_ENDS, prepend=0)
_STAIR_HEIGHTS = np.append(_STAIR_ENDS - _STAIR_WIDTHS / 2, 1)
"""A line from (0, 0) to (1, 1), then flat. Stairs keep the master linear, and are finest near zero."""


class MasterError(MethodError):
    """HiGHS failed on the master program."""


@dataclass(frozen=True)
class Box:
    """The prices that the master may propose, in € per kW and slot."""

    centre: Floats
    radius: Floats
    reach_kw: float = 0.0
    """A slot's price leaves the centre in proportion to its imbalance, and at this one is at the edge."""


@dataclass(frozen=True)
class Mix:
    weights: Floats
    """Groups × entries; each row sums to one."""
    cost_eur: float
    price: Floats
    balanced: bool
    """Whether the mix meets the aim without buying or selling."""


class Master:
    """Rows: a balance per slot, a share per slot, then a convexity row per group."""

    def __init__(self, aim: MasterObjective, book: ColumnPool) -> None:
        self._book, self._aim = book, aim
        self._slots = slots = aim.coupling.slots
        self._highs = new_highs({"presolve": "off"})
        self._proposals: dict[tuple[int, int, bytes], tuple[int, int]] = {}
        self._groups = self._entries = np.empty(0, dtype=np.int64)
        self._seen = 0
        coupling, least = aim.coupling, aim.coupling.least_kw
        # The agents' rounding must not tip a sum that sits on a limit over it.
        rounding_kw = 10.0**-POWER_DECIMALS * len(book.groups.rows)
        inset = np.minimum(rounding_kw, (coupling.upper_kw - coupling.lower_kw) / 4)
        loosest = aim.loosest.with_limits(
            aim.loosest.lower_kw + inset * (least < 0), aim.loosest.upper_kw - inset * (least > 0)
        )
        ones = np.ones(len(book.groups))
        lower = np.concatenate([np.zeros(slots), np.where(least != 0, np.abs(least) + inset, -np.inf), ones])
        upper = np.concatenate([np.zeros(slots), np.full(slots, np.inf), ones])
        self._highs.addRows(len(lower), lower, upper, 0, [], [], [])
        each = np.arange(slots)
        self._trades = self._add(
            np.tile(each, 2 * len(_STAIR_HEIGHTS))[:, None],
            np.tile(np.repeat([1.0, -1.0], slots), len(_STAIR_HEIGHTS))[:, None],
        )
        self._lost = self._add(slots + each[None], np.abs(least)[None], cost=aim.lost_eur, upper=1.0)
        rows, weights = (
            np.column_stack([each, slots + each]),
            np.column_stack([-np.ones(slots), np.sign(least)]),
        )
        for slopes, low, high in zip(
            coupling.slopes_eur_per_mwh.T, *(kw.T for kw in loosest.segments_kw()), strict=True
        ):
            self._add(rows, weights, cost=slopes * coupling.eur_per_kw, lower=low, upper=high)
        self._first_proposal = self._highs.getNumCol()

    def offer(self, among: Bools, costs_eur: Floats) -> None:
        """Take in the chosen proposals of the entries not seen yet, and give all their latest costs."""
        book, known = self._book, len(self._proposals)
        for entry in range(self._seen, len(book)):
            for group in np.flatnonzero(among[:, entry]).tolist():
                key = group, book.pattern[group, entry].item(), book.power_kw[group, entry].tobytes()
                self._proposals.setdefault(key, (group, entry))
        self._seen = len(book)
        self._groups, self._entries = np.array(list(self._proposals.values())).T
        groups, entries = self._groups[known:], self._entries[known:]
        rows = np.column_stack([np.tile(np.arange(self._slots), (len(groups), 1)), 2 * self._slots + groups])
        self._add(rows, np.column_stack([book.power_kw[groups, entries], np.ones(len(groups))]))
        self._set_costs(
            self._first_proposal + np.arange(len(self._groups)), costs_eur[self._groups, self._entries]
        )

    def mix(self, box: Box | None) -> Mix:
        """The best mix, if missing power can be bought, and surplus sold, at the prices of the box."""
        self.set_box(box)
        # A mix that is a little short of the best does no harm: no proof rests on it.
        if (trouble := run_to_optimum(self._highs)) and not has_solution(self._highs):
            raise MasterError(f"the master program ended as {trouble!r}")
        return self._read()

    def insist(self, balanced: bool) -> None:
        """Rule out an unmet share, and perhaps any trade. That cuts a selection's search far shorter."""
        columns = np.append(self._lost, self._trades) if balanced else self._lost
        self._highs.changeColsBounds(len(columns), columns, *np.zeros((2, len(columns))))

    def select(
        self, start: Ints | None, barred: Iterable[Ints], gap_eur: float, seconds: float
    ) -> Mix | None:
        """The best mix with one pattern per group, in no barred combination. This uses the master up."""
        patterns = self._book.pattern[self._groups, self._entries]
        choices, choice_of = np.unique(np.column_stack([self._groups, patterns]), axis=0, return_inverse=True)
        first_row, count = self._highs.getNumRow(), len(choices)
        order = np.argsort(choice_of, kind="stable")
        starts = np.searchsorted(choice_of[order], np.arange(count))
        zeros = np.zeros(count)
        self._highs.addRows(
            count, zeros, zeros, len(order), starts, self._first_proposal + order, np.ones(len(order))
        )
        chosen = self._add(first_row + np.arange(count)[:, None], -np.ones((count, 1)), upper=1.0)
        self._highs.changeColsIntegrality(count, chosen, np.ones(count, dtype=np.uint8))
        for combination in barred:
            made = chosen[combination[choices[:, 0]] == choices[:, 1]]
            add_rows(self._highs, made[None], np.ones((1, len(made))), -np.inf, len(combination) - 1)
        if start is not None:
            known = (start[choices[:, 0]] == choices[:, 1]).astype(float)
            self._highs.setSolution(count, chosen.astype(np.int32), known)
        nodes = max(SELECTION_WORK // self._highs.getNumNz(), 50)
        limits = {"mip_abs_gap": gap_eur, "mip_max_nodes": nodes, "time_limit": seconds}
        set_options(self._highs, {**SELECTION_OPTIONS, **limits})
        self._highs.run()
        return self._read() if has_solution(self._highs) else None

    def set_box(self, box: Box | None) -> None:
        box = box or Box(np.zeros(self._slots), self._aim.stray_eur_per_kw)
        offsets, count = np.outer(_STAIR_HEIGHTS, box.radius), len(self._trades)
        self._set_costs(self._trades, np.hstack([offsets + box.centre, offsets - box.centre]).ravel())
        widths_kw = np.append(box.reach_kw * _STAIR_WIDTHS, np.inf).repeat(2 * self._slots)
        self._highs.changeColsBounds(count, self._trades, np.zeros(count), widths_kw)

    def _read(self) -> Mix:
        solution = self._highs.getSolution()
        values = np.array(solution.col_value)
        weights = np.zeros(self._book.pattern.shape)
        weights[self._groups, self._entries] = values[self._first_proposal :][: len(self._groups)].clip(0)
        return Mix(
            weights=weights / weights.sum(axis=1, keepdims=True),
            cost_eur=self._highs.getObjectiveValue(),
            price=np.array(solution.row_dual[: self._slots]),
            balanced=bool(values[self._trades].max() <= 1e-7),
        )

    def _set_costs(self, columns: Ints, costs: Floats) -> None:
        self._highs.changeColsCost(len(columns), columns, costs)

    def _add(
        self,
        rows: Ints,
        weights: Floats,
        cost: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
    ) -> Ints:
        return add_columns(self._highs, rows, weights, cost, lower, upper)
