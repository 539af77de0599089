"""The four base devices against CBC on the paper's own formulation, and against an exhaustive search.

Neither shares any code with the product's model. Slots are an hour long.
"""

from itertools import groupby, product

import numpy as np
import pulp
import pytest

from tertia_agent.scheduling.subproblem import Subproblem
from tertia_agent.site.plan import Plan, plan_cost_eur, plan_violations
from tertia_shared.protocol.questions import Corridor, Question
from tests.support.sites import at, battery, site_of, window

SLOTS, FREE, OPENS, CLOSES = 9, 2, 3, 6


def draw(seed):
    rng = np.random.default_rng(seed)
    running = [[1] * 9, [0] * 9, [0, 1, 1, 1, 0, 0, 0, 1, 1], [1, 0, 0, 1, 1, 1, 1, 1, 1]][seed % 4]
    generator = {
        "type": "generator",
        "min_kw": 2,
        "max_kw": 6,
        "min_up_minutes": 180,
        "min_down_minutes": 120,
    }
    generator |= {"cost_eur_per_kwh": rng.uniform(0, 0.3), "baseline_kw": [3.0 * on for on in running]}
    cell = battery(min_kwh=1, min_final_kwh=2, charge_efficiency=0.9, discharge_efficiency=0.85)
    cell |= {
        "swing_cost_eur_per_kw": rng.uniform(0, 0.03),
        "baseline_kw": rng.uniform(-0.5, 0.3, SLOTS).tolist(),
    }
    load = {"type": "programmable_load", "max_kw": 4, "levels": 2, "flexible_until": at(8)}
    load |= {
        "deviation_cost_eur_per_kwh": rng.uniform(0, 0.1),
        "baseline_kw": (2.0 * rng.integers(0, 3, SLOTS)).tolist(),
    }
    batch = {"type": "shiftable_load", "earliest_start": at(1), "latest_start": at(6)}
    batch |= {"shift_cost_eur_per_hour": rng.uniform(0, 0.1), "baseline_kw": [0, 0, 0, 0, 2, 1, 0, 0, 0]}
    return (generator, cell, load, batch), rng.uniform(-400, 600, CLOSES - OPENS)


def cbc_cost(generator, cell, load, batch, eur_per_mwh):
    problem, ahead = pulp.LpProblem("site"), range(FREE, SLOTS)

    def series(name, past, lower, upper, kind="Continuous"):
        return [*past[:FREE], *(problem.add_variable(f"{name}{t}", lower, upper, kind) for t in ahead)]

    made, on = (
        series("g", generator["baseline_kw"], 0, 6),
        series("on", [int(p > 0) for p in generator["baseline_kw"]], 0, 1, "Integer"),
    )
    for t in range(1, SLOTS):
        for later in range(max(t + 1, FREE), min(t + 3, SLOTS)):
            problem += on[t] - on[t - 1] <= on[later]
        for later in range(t + 1, min(t + 2, SLOTS)):
            problem += on[t - 1] - on[t] <= 1 - on[later]
    out = series("out", [max(p, 0) for p in cell["baseline_kw"]], 0, 4)
    into = series("into", [max(-p, 0) for p in cell["baseline_kw"]], 0, 4)
    level = series("level", [p / 2 for p in load["baseline_kw"]], 0, 2, "Integer")
    discharging, swing, moved = (
        series("d", [0, 0], 0, 1, "Integer"),
        series("s", [0, 0], 0, None),
        series("m", [0, 0], 0, None),
    )
    starts = {t: problem.add_variable(f"start{t}", 0, 1, "Integer") for t in range(FREE, 7)}
    problem += pulp.lpSum(starts.values()) == 1
    problem += 2 * pulp.lpSum(level) == sum(load["baseline_kw"])
    problem += 2 * level[8] == load["baseline_kw"][8]
    cost = batch["shift_cost_eur_per_hour"] * pulp.lpSum(abs(t - 4) * start for t, start in starts.items())
    for t in ahead:
        stored = 5 + pulp.lpSum(0.9 * into[k] - out[k] * (1 / 0.85) for k in range(t + 1))
        step, deviation = out[t] - into[t] - out[t - 1] + into[t - 1], 2 * level[t] - load["baseline_kw"][t]
        for row in (
            *(made[t] >= 2 * on[t], made[t] <= 6 * on[t]),
            *(out[t] <= 4 * discharging[t], into[t] <= 4 - 4 * discharging[t]),
            *(stored >= (2 if t == SLOTS - 1 else 1), stored <= 10),
            *(swing[t] >= step, swing[t] >= -step, moved[t] >= deviation, moved[t] >= -deviation),
        ):
            problem += row
        change = made[t] + out[t] - into[t] - deviation - 2 * starts.get(t, 0) - starts.get(t - 1, 0)
        change -= generator["baseline_kw"][t] + cell["baseline_kw"][t] - batch["baseline_kw"][t]
        if OPENS <= t < CLOSES:
            cost -= float(eur_per_mwh[t - OPENS]) / 1000 * change
        else:
            problem += change == 0
        cost += generator["cost_eur_per_kwh"] * made[t] + cell["swing_cost_eur_per_kw"] * swing[t]
        cost += load["deviation_cost_eur_per_kwh"] * moved[t]
    problem += cost
    assert pulp.LpStatus[problem.solve(pulp.PULP_CBC_CMD(msg=False))] == "Optimal"
    return cost.value()


def best(site, eur_per_mwh, mode="exact"):
    """The subproblem's proposal, and what the plan that it then prepares really costs."""
    before, span = Plan.baseline(site), window(OPENS, CLOSES, FREE)
    agent = Subproblem(site, before, span)
    proposal = agent.answer(
        1, Question(mode=mode, price_eur_per_mwh=list(eur_per_mwh), time_limit_seconds=60)
    )
    after = agent.schedule(proposal.power_kw, hold=1)
    return proposal, plan_cost_eur(site, before, after, span) - np.dot(eur_per_mwh, proposal.power_kw) / 1000


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("seed", range(12))
def test_the_subproblem_finds_what_cbc_finds(seed):
    devices, eur_per_mwh = draw(seed)
    proposal, cost = best(site_of(*devices), eur_per_mwh)
    assert -1e-5 <= cost - cbc_cost(*devices, eur_per_mwh) <= proposal.gap_eur + 1e-5
    assert proposal.gap_eur <= 0.011


def on_off_site(seed):
    generator, _, _, batch = draw(seed)[0]
    load = {
        "type": "programmable_load",
        "max_kw": 3,
        "deviation_cost_eur_per_kwh": 0.02,
        "flexible_until": at(7),
    }
    return generator | {"min_kw": 3, "max_kw": 3}, load | {"baseline_kw": [3, 0, 3, 0, 3, 0, 0, 3, 0]}, batch


def keeps_its_times(power):
    inner_runs = [(on, len(list(run))) for on, run in groupby(power > 0)][1:-1]
    return all(length >= (3 if on else 2) for on, length in inner_runs)


def every_schedule(generator, load, batch):
    """Each allowed schedule's change of export in the window, and its cost."""
    made, used, run = (np.array(device["baseline_kw"], dtype=float) for device in (generator, load, batch))
    outputs = [np.array([*made[:FREE], *rest]) for rest in product([0, 3], repeat=SLOTS - FREE)]
    uses = [np.array([*used[:FREE], *rest, *used[7:]]) for rest in product([0, 3], repeat=7 - FREE)]
    for output, use, shift in product(
        filter(keeps_its_times, outputs), [use for use in uses if use.sum() == used.sum()], range(-2, 3)
    ):
        change = output - made - (use - used) - (np.roll(run, shift) - run)
        if not np.delete(change, slice(OPENS, CLOSES)).any():
            cost = generator["cost_eur_per_kwh"] * output[FREE:].sum() + 0.02 * np.abs(use - used).sum()
            yield change[OPENS:CLOSES], cost + batch["shift_cost_eur_per_hour"] * abs(shift)


@pytest.mark.parametrize("seed", range(4))
def test_the_subproblem_finds_what_an_exhaustive_search_finds(seed):
    devices, rng = on_off_site(seed), np.random.default_rng(seed)
    site, schedules = site_of(*devices), list(every_schedule(*devices))
    assert len(schedules) > 5
    for eur_per_mwh in rng.uniform(-400, 600, (3, CLOSES - OPENS)):
        least = min(cost - eur_per_mwh @ change / 1000 for change, cost in schedules)
        proposal, cost = best(site, eur_per_mwh)
        assert -1e-5 <= cost - least <= min(proposal.gap_eur, 0.011) + 1e-5

    agent = Subproblem(site, Plan.baseline(site), window(OPENS, CLOSES, FREE))
    reach = agent.answer(1, Question(mode="exact", reach=True, price_eur_per_mwh=[1000] * 3))
    assert sum(reach.power_kw) == pytest.approx(max(change.sum() for change, _ in schedules))
    target = rng.uniform(-4, 4, 3)
    corridor = Corridor(lower_kw=list(target), upper_kw=list(target))
    near = agent.answer(2, Question(mode="exact", price_eur_per_mwh=[0] * 3, corridor=corridor))
    nearest = min(np.abs(change - target).sum() for change, _ in schedules)
    assert np.abs(near.power_kw - target).sum() == pytest.approx(nearest, abs=5e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_arithmetic_check_allows_exactly_the_runs_that_keep_their_times(seed):
    site = site_of(on_off_site(seed)[0])
    for power in np.random.default_rng(seed).choice([0.0, 3.0], (40, SLOTS), p=[0.3, 0.7]):
        plan = Plan(grid=site.grid, devices={"generator": power.tolist()})
        assert (plan_violations(site, plan) == []) == keeps_its_times(power)
