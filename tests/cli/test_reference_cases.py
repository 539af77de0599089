"""The command on generated pools: the checker passes every schedule, and the cost is near a lower bound."""

import json

import numpy as np
import pytest

from tertia.commands.sites.generate import write_pool
from tertia_agent.scheduling.load_site import load_site
from tertia_agent.site.plan import Plan
from tertia_coordinator.requests.admission import admit
from tertia_lab.central import solve_central
from tertia_lab.dual_bound import dual_bound_eur
from tertia_shared.protocol.request import Request
from tests.support.checker import check_dispatch
from tests.support.command import at, tertia, write_json

SEED = 0
CENTRAL_SECONDS = 200
slow = pytest.mark.slow


def request(id, issued_at, start, end, power_kw, tolerance=0.05):
    times = {"issued_at": at(issued_at), "start": at(start), "end": at(end)}
    return {"id": id, **times, "power_kw": power_kw, "tolerance": tolerance, "price_eur_per_mwh": 60}


def morning(power_kw):
    return request("morning", "06:45", "07:00", "09:00", power_kw)


def afternoon(power_kw):
    return request("afternoon", "14:45", "15:00", "17:00", power_kw)


EVENING = request("evening", "19:45", "20:00", "21:00", -150)
SHAPED = request("shaped", "13:00", "14:30", "16:00", [150, 300, 450, 450, 250, 100])
QUARTER = request("quarter", "16:15", "16:30", "16:45", -250, tolerance=0.01)


def generate(folder, kind, prosumers):
    write_pool(kind, prosumers, SEED, folder / "pool")
    return folder / "pool"


def dispatch(pool, requests, out, *options):
    files = [write_json(out.parent / "requests" / f"{each['id']}.json", each) for each in requests]
    run = tertia("dispatch", pool, *(f"--request={file}" for file in files), "--out", out, *options)
    assert run.returncode in (0, 3), run.stderr
    reports = check_dispatch(pool, out, requests)
    assert (run.returncode == 0) == all(report.status == "fulfilled" for report in reports)
    return reports


def problem(pool, request):
    """The sites, their baselines, the window and the coupling."""
    sites = [load_site(file) for file in sorted(pool.iterdir())]
    admitted = admit(Request.model_validate(request), sites[0].grid, sites[0].grid.start)
    return sites, [Plan.baseline(site) for site in sites], admitted.window, admitted.coupling


def lower_bound_eur(pool, request, out):
    """The dual bound at the price of the first exact round in `out`. A wrong price only makes it lower."""
    payloads = (json.loads(line)["payload"] for line in (out / "messages.jsonl").read_text().splitlines())
    questions = (payload.get("question") or {} for payload in payloads)
    price = next(question["price_eur_per_mwh"] for question in questions if question.get("mode") == "exact")
    return dual_bound_eur(*problem(pool, request), np.array(price))


def assert_near(report, bound_eur, most_gap):
    """A cost below the bound would mean that the product and the checker disagree on the model."""
    assert report.status == "fulfilled"
    assert -1e-6 <= report.cost_eur / bound_eur - 1 <= most_gap


@pytest.mark.parametrize(
    ("kind", "prosumers", "requests"),
    [
        pytest.param("paper", 12, [afternoon(200), EVENING], id="paper-12"),
        pytest.param("paper", 50, [morning(800), afternoon(-700)], id="paper-50", marks=slow),
        pytest.param("cheap-loads", 50, [afternoon(900)], id="cheap-loads-50", marks=slow),
        pytest.param("mixed", 30, [SHAPED, QUARTER], id="mixed-30", marks=slow),
    ],
)
def test_requests_are_fulfilled_and_the_first_is_near_its_bound(tmp_path, kind, prosumers, requests):
    pool = generate(tmp_path, kind, prosumers)
    reports = dispatch(pool, requests, tmp_path / "out")
    assert [report.status for report in reports] == ["fulfilled"] * len(requests)
    assert_near(reports[0], lower_bound_eur(pool, requests[0], tmp_path / "out"), 0.0005)


@pytest.mark.parametrize(
    ("kind", "prosumers", "power_kw", "method"),
    [
        pytest.param("paper", 5, 90, "central", id="paper-5"),
        pytest.param("identical", 40, -500, "pricing", id="identical-40", marks=slow),
        pytest.param("onoff", 40, 400, "pricing", id="onoff-40", marks=slow),
    ],
)
def test_a_lumpy_pool_is_near_the_central_bound(tmp_path, kind, prosumers, power_kw, method):
    pool, asked = generate(tmp_path, kind, prosumers), afternoon(power_kw)
    [report] = dispatch(pool, [asked], tmp_path / "out", "--method", method)
    best = solve_central(*problem(pool, asked), CENTRAL_SECONDS)
    assert_near(report, best.cost_eur - best.gap_eur, 0.0005)


@slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize(("method", "prosumers", "most_gap"), [("admm", 50, 0.01), ("flexibility", 20, 0.02)])
def test_the_other_methods_are_near_the_bound_that_pricing_finds(tmp_path, method, prosumers, most_gap):
    pool, up = generate(tmp_path, "paper", prosumers), afternoon(18 * prosumers)
    [report] = dispatch(pool, [up], tmp_path / method, "--method", method, "--deadline", 1500)
    dispatch(pool, [up], tmp_path / "pricing")
    assert_near(report, lower_bound_eur(pool, up, tmp_path / "pricing"), most_gap)


@slow
def test_a_request_out_of_reach_gets_nearly_all_that_the_pool_can_hold(tmp_path):
    pool, too_much = generate(tmp_path, "paper", 5), afternoon(600)
    [report] = dispatch(pool, [too_much], tmp_path / "out")
    most_kw = solve_central(*problem(pool, too_much), CENTRAL_SECONDS).delivered_kw.min()
    assert report.status == "partial"
    assert report.delivered_kw.min() >= 0.98 * most_kw
