"""What a site tells the bid book, and whether it can deliver that."""

import random

import numpy as np
import pytest

from tertia_agent.scheduling.bidding.capacity import CapacitySolver
from tertia_agent.scheduling.day_ahead import with_baseline
from tertia_agent.scheduling.rolling_horizon import Situation, replan
from tertia_agent.scheduling.subproblem import Subproblem
from tertia_agent.site.plan import Plan
from tertia_shared.protocol.market import BidsUntil, CapacityQuestion
from tertia_shared.protocol.questions import Corridor, Question, Window
from tests.support.market import SLOTS, at, generator, site

REBOUND = at(90), at(15 * SLOTS)


def battery(**fields):
    limits = {"max_kwh": 10, "initial_kwh": 5, "min_final_kwh": 5, "max_charge_kw": 8, "max_discharge_kw": 8}
    return {"type": "battery", "baseline_kw": [0] * SLOTS, **limits, **fields}


def ask(home, plan=None, held=(), quarters=4, start=15, solver=None, **fields):
    defaults = {"rebound": REBOUND, "reserve": 0, "steps": 2, "day_ahead_eur_per_mwh": [None] * quarters}
    question = CapacityQuestion(held_up_kw=held, held_down_kw=held, **defaults | fields)
    window = Window(free_from=at(start), start=at(start), end=at(start + 15))
    return (solver or CapacitySolver()).answer(home, plan or Plan.baseline(home), window, question)


def test_a_generator_bids_its_own_cost_whatever_its_tariff():
    home = site("a", generator(2000, 500, 0.15), tariff={"buy_eur_per_kwh": 0.1})
    capacity = ask(home, reserve=0.1)
    assert (capacity.up.power_kw, capacity.down.power_kw) == ([1500] * 4, [500] * 4)
    assert capacity.up.price_eur_per_mwh == capacity.down.price_eur_per_mwh == [[150, 150]] * 4
    assert ask(home, day_ahead_eur_per_mwh=[120]).up.price_eur_per_mwh == [[170, 170]]


def test_a_battery_sells_its_energy_once_and_closed_bids_come_first():
    home = site("a", battery(charge_efficiency=1, discharge_efficiency=1))
    assert ask(home).up.power_kw == pytest.approx([8, 8, 4, 0])
    assert ask(home, held=[2, 6], quarters=2).up.power_kw == pytest.approx([2, 6, 8, 4])
    assert ask(home, rebound=None).up.power_kw == [0] * 4


def test_a_reserve_is_kept_for_forecasts_and_storage():
    load = {"type": "load", "baseline_kw": [10] * SLOTS}
    assert ask(site("a", battery(), load), reserve=0.25).up.power_kw[0] == pytest.approx(0.75 * 8 - 2.5)


def test_a_full_battery_takes_no_power_by_wasting_it():
    assert ask(site("a", battery(initial_kwh=10))).down.power_kw == [0] * 4


def test_a_site_may_decline():
    assert ask(site("a", battery(), disclose_costs=False)) is None


def test_a_kept_program_answers_as_a_new_one():
    prices = {"buy_eur_per_kwh": [0.1, 0.3, 0.2, 0.05] * 4, "fees_eur_per_kwh": 0.1}
    home = site("a", battery(ageing={"replacement_cost_eur": 3000}), generator(3, 1, 0.2), tariff=prices)
    kept = CapacitySolver()
    for start in (15, 30, 45):
        asked = {"start": start, "held": [1], "quarters": 2, "rebound": (at(start + 50), REBOUND[1])}
        old, new = ask(home, solver=kept, **asked), ask(home, **asked)
        assert old.up.power_kw + old.down.power_kw == pytest.approx(new.up.power_kw + new.down.power_kw)


def deliver(home, plan, quarter, power_kw):
    """As an order does: with no notice, and with no rebound until the bids are over."""
    start = at(15 + 15 * quarter)
    window = Window(free_from=start, start=start, end=REBOUND[1])
    change = np.where(np.arange(1 + quarter, SLOTS) < 6, 0.0, 1e6)
    lower, upper = -change, change.copy()
    lower[0] = upper[0] = power_kw
    corridor = Corridor(lower_kw=lower.tolist(), upper_kw=upper.tolist())
    subproblem = Subproblem(home, plan, window)
    answer = subproblem.answer(
        1, Question(mode="exact", price_eur_per_mwh=[0] * len(change), corridor=corridor)
    )
    assert answer.power_kw[0] == pytest.approx(power_kw, abs=2e-3)
    return subproblem.schedule(answer.power_kw, hold=1)


@pytest.mark.parametrize("seed", range(8))
def test_any_combination_of_calls_can_be_delivered(seed):
    draw = random.Random(seed)
    store = battery(initial_kwh=draw.uniform(5, 10), throughput_cost_eur_per_kwh=0.01)
    solar = {"type": "solar", "curtailable": True, "baseline_kw": [draw.uniform(0, 4) for _ in range(SLOTS)]}
    engine, slow = generator(10, 5, 0.2, min_kw=3), generator(10, 5, 0.2, ramp_kw_per_hour=8)
    home = site("a", *[[store], [store, solar], [slow], [engine, solar]][seed % 4], max_export_kw=11)
    capacity, plan = ask(home), Plan.baseline(home)
    assert sum(capacity.up.power_kw) > 0
    for quarter in range(4):
        powers_kw = capacity.up.power_kw[quarter], -capacity.down.power_kw[quarter]
        plan = deliver(home, plan, quarter, draw.choice(powers_kw) * draw.choice([1, 1, 0.5, 0]))


def test_a_site_that_plans_again_keeps_back_what_is_bid():
    tariff = {"buy_eur_per_kwh": [0.1] * SLOTS}
    home = with_baseline(site("a", battery(baseline_kw=[]), tariff=tariff, slots=SLOTS))
    offered_kw = ask(home).up.power_kw
    dear_soon = {"tariff.buy_eur_per_kwh": {at(15): 0.9, at(30): 0.9}}

    def left_kw(bids_until):
        situation = Situation(at(15), posted=dear_soon, bids_until=bids_until)
        return ask(replan(home, Plan.baseline(home), situation).site).up.power_kw

    assert sum(left_kw(None)) < sum(offered_kw) / 2
    assert left_kw(BidsUntil(up=at(75))) == pytest.approx(offered_kw, abs=1e-3)
