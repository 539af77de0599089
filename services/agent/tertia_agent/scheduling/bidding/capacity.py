"""What a site can bid: a power for each quarter hour that it can hold whichever of the others are called.

In one direction, the hardest case is that every quarter is called in full, since that takes the most energy.
So one linear program finds powers x[q] that the site can hold one after the other, and then recover from:

    max Σ reward[q] · x[q] − cost,  change[t] = x[q] for t in q,  direction · (device[t] − planned[t]) ≥ 0

The last rows keep one device from preparing for another, which would need a call to be known in advance.
Switches stay as planned, so that any part of a bid can be delivered too.
"""

from datetime import timedelta
from itertools import pairwise

import highspy
import numpy as np

from tertia_agent.devices.generator import Generator
from tertia_agent.devices.parts.forecast import ForecastDevice
from tertia_agent.fields.limits import TOLERANCE
from tertia_agent.fields.profiles import per_slot
from tertia_agent.milp.program import Program
from tertia_agent.milp.solver import ZERO
from tertia_agent.milp.vector import Vector
from tertia_agent.scheduling.subproblem import NegotiationError, check_window
from tertia_agent.site.formulation import formulate_site
from tertia_agent.site.plan import Plan
from tertia_agent.site.schema import Site
from tertia_shared.core.arrays import Floats, Ints
from tertia_shared.core.highs import new_highs, run_to_optimum
from tertia_shared.core.time_grid import TimeGrid
from tertia_shared.protocol.market import CapacityQuestion, DirectedCapacity, SiteCapacity
from tertia_shared.protocol.questions import Window

_QUARTER = timedelta(minutes=15)
_QUARTER_HOURS = 0.25
_OPEN_EUR_PER_KWH, _CLOSED_EUR_PER_KWH = 20.0, 300.0
"""Rewards that outweigh any cost below a market's cap, and put the closed quarters first."""
_NEAR_TOP = 0.98
"""Where in a step its price is read. At the very top, the marginal cost may have no bound."""
_PAIR_ROUNDS = 4


def site_capacity(site: Site, plan: Plan, window: Window, question: CapacityQuestion) -> SiteCapacity | None:
    """None if the site declines. Blocks while it solves."""
    if not site.disclose_costs:
        return None
    end = window.start + question.quarters * _QUARTER
    if question.rebound:
        end = max(end, plan.grid.edges[plan.grid.slot_from(question.rebound[1])])
    window = window.model_copy(update={"end": end})
    check_window(plan, window)
    problem = _CapacityProblem(site, plan, window, question)
    return SiteCapacity(
        up=problem.capacity(1, question.held_up_kw), down=problem.capacity(-1, question.held_down_kw)
    )


class _CapacityProblem:
    """The site's linear program, built once and solved again for each direction and price step."""

    def __init__(self, site: Site, plan: Plan, window: Window, question: CapacityQuestion) -> None:
        self._question = question
        edges = [window.start + number * _QUARTER for number in range(question.quarters + 1)]
        window = window.model_copy(update={"splits": (*window.splits, *edges)})
        grid = window.on(plan.grid)
        plan, bid = plan.on(grid), grid.between(edges[0], edges[-1])
        self._firsts = np.array([grid.slot_from(edge) - bid.start for edge in edges[:-1]])
        quarters = np.repeat(np.arange(question.quarters), np.diff([*self._firsts, bid.stop - bid.start]))

        program = Program()
        model, variables = formulate_site(program, site, plan, window)
        changes, power = Vector.of(variables), program.vector(question.quarters, -np.inf)
        program.add_constraints(changes[: len(quarters)] == power[quarters])
        if question.rebound:
            program.add_constraints(
                changes[len(quarters) : grid.slot_from(question.rebound[0]) - bid.start] == 0
            )
        self._power = program.columns(power.as_variables())
        self._switches, lp = program.switches(), program.relaxation()
        self._pair_upper = np.array(lp.col_upper_)[self._switches.pairs]
        self._highs = new_highs({"presolve": "off"})
        self._highs.passModel(lp)
        self._set_bounds(self._switches.integers, *[self._switches.planned_integers] * 2)

        self._rows, self._planned, self._room = np.empty(0, np.int64), np.empty(0), np.empty(0)
        self._generators: list[slice] = []
        for device in site.devices:
            readout, planned = model.powers[device.name], plan.power_kw(device.name)
            if (terms := readout.rows < len(quarters)).any():
                first, room = len(self._rows), np.full(len(quarters), np.inf)
                if isinstance(device, Generator):
                    self._generators.append(slice(first, first + len(quarters)))
                    room = _ramp_room_kw(device, grid, planned)[bid]
                weights = device.export_sign * readout.weights[terms]
                self._add_rows(len(quarters), readout.rows[terms], readout.columns[terms], weights)
                variable_kw = device.export_sign * (planned[bid] - readout.constants[: len(quarters)])
                self._planned, self._room = np.append(self._planned, variable_kw), np.append(self._room, room)

        forecasts = [np.abs(plan.power_kw(d.name)) for d in site.devices if isinstance(d, ForecastDevice)]
        forecast_kw = sum(forecasts, np.zeros(grid.slots))[bid]
        self._error_kw = question.reserve * np.maximum.reduceat(forecast_kw, self._firsts)
        own = [export_eur_per_mwh(site, grid, grid.between(*each)) for each in pairwise(edges)]
        given = zip(question.day_ahead_eur_per_mwh, own[question.closed :], strict=True)
        self._energy_eur_per_mwh = np.array([ours if price is None else price for price, ours in given])

    def capacity(self, sign: int, held_kw: list[float | None]) -> DirectedCapacity:
        question = self._question
        lower, upper = np.sort([self._planned, self._planned + sign * self._room], axis=0)
        for row in zip(self._rows.tolist(), lower.tolist(), upper.tolist(), strict=True):
            self._highs.changeRowBounds(*row)
        held = np.array([np.inf if kw is None else kw for kw in held_kw])
        with_reserve = (held + self._error_kw[: question.closed]) / (1 - question.reserve)
        most_kw = np.full(question.quarters, np.inf)
        most_kw[: question.closed] = np.where(held > 0, with_reserve, 0.0)
        reach_kw, generated_kw = self._reach(sign, most_kw)
        firm_kw = (reach_kw - question.reserve * (reach_kw - generated_kw) - self._error_kw).clip(0)
        firm_kw[firm_kw < TOLERANCE] = 0.0
        prices = np.zeros((question.quarters - question.closed, question.steps))
        if (offered := firm_kw[question.closed :] > 0).any():
            prices[offered] = self._prices(sign * reach_kw)[offered]
        return DirectedCapacity(
            power_kw=firm_kw.round(4).tolist(), price_eur_per_mwh=(prices.round(4) + 0.0).tolist()
        )

    def _reach(self, sign: int, most_kw: Floats) -> tuple[Floats, Floats]:
        """The power in each quarter, the earlier ones first, and the part of it that generators give."""
        closed, count = self._question.closed, len(most_kw)
        rewards = np.full(count, _CLOSED_EUR_PER_KWH)
        rewards[closed:] = _OPEN_EUR_PER_KWH * (0.5 + 1 / np.arange(1, count - closed + 1))
        self._highs.changeColsCost(count, self._power, -sign * _QUARTER_HOURS * rewards)
        self._set_bounds(self._power, *np.sort([np.zeros(count), sign * most_kw], axis=0))
        solution = self._solve_with_pairs()
        moved_kw = sign * (np.array(solution.row_value)[self._rows] - self._planned)
        generated_kw = sum(
            (np.minimum.reduceat(moved_kw[rows], self._firsts) for rows in self._generators), np.zeros(count)
        )
        return np.abs(np.array(solution.col_value)[self._power]), generated_kw

    def _solve_with_pairs(self) -> highspy.HighsSolution:
        """A full battery must not seem to take power by charging and discharging at once."""
        pairs, planned = self._switches.pairs, self._switches.planned_firsts
        upper = self._pair_upper.copy()
        for _ in range(_PAIR_ROUNDS):
            if run_to_optimum(self._highs, may_be_infeasible=True):
                break
            solution = self._highs.getSolution()
            values = np.array(solution.col_value)[pairs]
            if not len(both := np.flatnonzero(values.min(axis=1) > ZERO)):
                self._limit_pairs(self._pair_upper)
                return solution
            upper[both, values[both].argmin(axis=1)] = 0.0
            self._limit_pairs(upper)
        self._limit_pairs(self._pair_upper * np.column_stack([planned, ~planned]))
        solution = self._solve()
        self._limit_pairs(self._pair_upper)
        return solution

    def _prices(self, reach_kw: Floats) -> Floats:
        """Open quarters × steps: the marginal cost near the top of each step, plus the energy's own price."""
        question, costs = self._question, []
        self._highs.changeColsCost(len(reach_kw), self._power, np.zeros(len(reach_kw)))
        for step in reversed(range(question.steps)):
            self._set_bounds(self._power, *[reach_kw * (step + _NEAR_TOP) / question.steps] * 2)
            costs.append(np.array(self._solve().col_dual)[self._power[question.closed :]])
        prices: Floats = (
            np.column_stack(costs[::-1]) * 1000 / _QUARTER_HOURS + self._energy_eur_per_mwh[:, None]
        )
        return prices

    def _solve(self) -> highspy.HighsSolution:
        if run_to_optimum(self._highs):
            raise NegotiationError("this site's solver found no schedule")
        return self._highs.getSolution()

    def _add_rows(self, count: int, rows: Ints, columns: Ints, weights: Floats) -> None:
        """Free rows, in which a column that comes twice has its weights added."""
        first, width = self._highs.getNumRow(), self._highs.getNumCol()
        cells, cell_of = np.unique(rows * width + columns, return_inverse=True)
        starts, free = np.searchsorted(cells // width, np.arange(count)), np.full(count, np.inf)
        self._highs.addRows(
            count, -free, free, len(cells), starts, cells % width, np.bincount(cell_of, weights).astype(float)
        )
        self._rows = np.append(self._rows, first + np.arange(count))

    def _limit_pairs(self, upper: Floats) -> None:
        self._set_bounds(self._switches.pairs.ravel(), np.zeros(upper.size), upper.ravel())

    def _set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns, lower, upper)


def _ramp_room_kw(generator: Generator, grid: TimeGrid, planned: Floats) -> Floats:
    """Half of the ramp that the plan leaves, since the slot before or after may be called the other way."""
    if generator.ramp_kw_per_hour is None:
        return np.full(grid.slots, np.inf)
    steps = np.abs(np.diff(planned, prepend=planned[0], append=planned[-1]))
    left_kw = generator.ramp_kw_per_hour * grid.slot_minutes / 60 - np.maximum(steps[:-1], steps[1:])
    room: Floats = left_kw.clip(0) / 2
    return room


def export_eur_per_mwh(site: Site, grid: TimeGrid, slots: slice) -> float:
    """The mean that the tariff pays for export. It stands in where the day-ahead price is not known."""
    if (tariff := site.tariff) is None:
        return 0.0
    price = tariff.buy_eur_per_kwh if tariff.sell_eur_per_kwh is None else tariff.sell_eur_per_kwh
    return 1000 * float(np.average(per_slot(price, grid)[slots], weights=grid.hours[slots]))
