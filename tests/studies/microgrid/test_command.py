"""`tertia microgrid` and `tertia monte-carlo` as a user runs them."""

import json
from collections import Counter

import numpy as np
import pytest

from tertia_lab.studies.microgrid import example
from tertia_shared.protocol import subjects
from tests.support.command import read_json, tertia
from tests.support.microgrid import VILLAGE, write_units


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    return write_units(tmp_path_factory.mktemp("village"))


def run(command, folder, out, *options):
    ran = tertia(command, folder, "--out", out, "--json", *options)
    assert ran.returncode == 0, ran.stderr
    assert json.loads(ran.stdout) == read_json(out / "result.json")
    return json.loads(ran.stdout)


def cost_from_schedules(out):
    """Problem (13) for the village, with none of the product's arithmetic."""
    files = [read_json(path) for path in (out / "schedules").iterdir()]
    kw = {file["id"]: np.array(*file["devices"].values()) for file in files}
    diesel, grid = kw["Diesel 1.a"], kw["grid"]
    cost = 0.12 * diesel.sum() + 0.5 * (np.diff(diesel > 1e-3, prepend=0) > 0).sum()
    cost += 0.2 * (20 - kw["pump"]).sum() + 0.01 * np.abs(kw["store"]).sum()
    cost += grid @ np.where(grid > 0, VILLAGE["grid"]["tariff"]["buy_eur_per_kwh"], 0.02)
    imbalance = (
        diesel + grid + kw["store"] - kw["pump"] - kw["homes"] + np.array(VILLAGE["roof"]["scenarios_kw"])
    )
    return cost + (0.1 * imbalance.clip(0) - 0.4 * imbalance.clip(max=0)).sum() / 3


def logged(out):
    return [json.loads(line) for line in (out / "messages.jsonl").read_text().splitlines()]


@pytest.fixture(scope="module")
def peers(village, tmp_path_factory):
    out = tmp_path_factory.mktemp("peers")
    return out, run("microgrid", village, out, "--graph", "ring", "--rounds", 240)


def test_peers_come_near_the_central_cost(peers):
    out, result = peers
    assert (result["units"], result["rounds"], result["scenarios"]) == (6, 240, 3)
    assert result["cost_eur"] == pytest.approx(cost_from_schedules(out))
    assert result["central_cost_eur"] - 0.02 <= result["cost_eur"] <= 1.02 * result["central_cost_eur"]
    assert result["history"][0]["cost_eur"] > 1.5 * result["cost_eur"]
    assert np.abs(result["imbalance_kw"]).max() <= result["peers"]["imbalance_bound_kw"] + 1e-4
    assert result["peers"]["consensus_error_kw"] < 1e-3
    assert all((out / name).read_bytes().startswith(b"\x89PNG") for name in ("day.png", "rounds.png"))


def test_the_message_log_shows_that_only_neighbours_spoke(peers):
    out, _ = peers
    graph = read_json(out / "graph.json")["neighbours"]
    edges = {(unit, other) for unit, others in graph.items() for other in others}
    assert len(edges) == 12
    heard = set()
    for message in logged(out):
        address = subjects.parse(message["subject"])
        assert message["subject"].startswith("tertia.peer.")
        assert (message["sender"], address.recipient) in edges
        if address.kind == "multipliers":
            heard.add((address.agents, message["payload"]["round"]))
    assert heard == {(edge, round) for edge in edges for round in range(240)}


def test_pricing_runs_over_the_bus_and_earlier_results_are_kept(village, tmp_path):
    (tmp_path / "result.json").write_text("mine")
    result = run("microgrid", village, tmp_path, "--method", "pricing")
    assert result["cost_eur"] == pytest.approx(cost_from_schedules(tmp_path))
    assert result["cost_eur"] == pytest.approx(result["central_cost_eur"], rel=0.005)
    assert {message["sender"] for message in logged(tmp_path)} == {"coordinator", *VILLAGE}
    assert (tmp_path / "earlier-1" / "result.json").read_text() == "mine"


def test_monte_carlo_draws_other_weather_for_each_trial(tmp_path):
    (folder := tmp_path / "units").mkdir()
    counts = dict.fromkeys(example.COUNTS, 0) | {"curtailable": 2, "solar": 1, "wind": 1}
    for name, text in example.files(0, counts).items():
        (folder / name).write_text(text)
    result = run("monte-carlo", folder, tmp_path / "out", "--trials", 2, "--rounds", 4, "--seed", 5)
    costs = [trial["cost_eur"] for trial in result["trials"]]
    assert [trial["seed"] for trial in result["trials"]] == [5, 6]
    assert costs[0] != costs[1]
    assert result["cost_eur"]["mean"] == pytest.approx(np.mean(costs))
    assert (tmp_path / "out" / "rounds.png").exists()


def test_the_example_has_the_papers_units():
    sites = [json.loads(text) for name, text in example.files().items() if name.endswith(".json")]
    kinds = Counter((each["type"], "max_curtailment" in each) for site in sites for each in site["devices"])
    assert kinds == {
        ("generator", False): 20,
        ("battery", False): 20,
        ("load", True): 60,
        ("load", False): 20,
        ("solar", False): 40,
        ("wind", False): 15,
        ("grid_connection", False): 1,
    }
    assert {(site["slots"], site["slot_minutes"]) for site in sites} == {(24, 60)}
