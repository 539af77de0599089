import pytest

from tertia.studies.microgrid.setup import check_out
from tertia_shared.core.errors import InputError
from tests.support.command import tertia, write_json
from tests.support.microgrid import VILLAGE, choices, document, write_units

CHAIN = {"homes": ["pump"], "pump": ["roof"], "roof": ["Diesel 1.a"], "store": ["grid"]}


def test_a_disconnected_graph_is_refused_before_anything_is_written(tmp_path):
    graph = write_json(tmp_path / "graph.json", {"neighbours": CHAIN})
    ran = tertia("microgrid", write_units(tmp_path / "units"), "--graph", graph, "--out", tmp_path / "out")
    assert ran.returncode == 2
    assert (
        "graph.json: the graph is disconnected: it has 2 parts, and no edge leads from 'grid', 'store'"
        in ran.stderr
    )
    assert not (tmp_path / "out").exists()


def test_a_graph_file_may_lie_among_the_units_and_list_an_edge_once(tmp_path):
    graph = write_json(tmp_path / "graph.json", {"neighbours": CHAIN | {"grid": ["homes", "store"]}})
    setup = choices(graph=str(graph)).set_up(write_units(tmp_path), 0)
    assert setup.graph["homes"] == ["grid", "pump"]
    assert setup.graph["store"] == ["grid"]


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        ({"neighbours": {"homes": ["grit"]}}, "no unit has the id 'grit'.*grid"),
        ({"neighbours": {"homes": ["homes"]}}, "its own neighbour"),
        ({"version": 2, "neighbours": {}}, "version"),
        ([["homes", "grid"]], "graph.json"),
    ],
)
def test_a_bad_graph(tmp_path, graph, words):
    with pytest.raises(InputError, match=words):
        choices(graph=str(write_json(tmp_path / "graph.json", graph))).set_up(write_units(tmp_path), 0)


@pytest.mark.parametrize(
    ("scenarios", "slots", "words"),
    [
        ([[1] * 4, [1] * 3, [1] * 4], None, r"mill.json.*scenarios_kw\[1\] has 3 values, but .* has 4"),
        ([[1] * 5] * 3, None, "mill.json: has 5 slots, but .* has 4"),
        (
            [[1] * 4] * 2,
            4,
            r"mill.json: devices\[wind\].scenarios_kw: has 2 scenarios, but the microgrid has 3",
        ),
    ],
)
def test_scenarios_of_unequal_length_or_number(tmp_path, scenarios, slots, words):
    write_json(
        tmp_path / "mill.json", document("mill", {"type": "wind", "scenarios_kw": scenarios}, slots=slots)
    )
    with pytest.raises(InputError, match=words):
        choices().set_up(write_units(tmp_path), 0)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"shortage_cost": 400}, "--shortage-cost.*EUR per kWh"),
        ({"shortage_cost": 0}, "--shortage-cost"),
        ({"surplus_cost": float("nan")}, "--surplus-cost"),
        ({"step": 0}, "--step"),
        ({"graph": "rign"}, "--graph.*ring"),
    ],
)
def test_bad_options(changes, words):
    with pytest.raises(InputError, match=words):
        choices(**changes)


def test_one_unit_is_no_microgrid_and_results_stay_out_of_its_folder(tmp_path):
    with pytest.raises(InputError, match="2 to 2,000 units"):
        choices().set_up(write_units(tmp_path, {"grid": VILLAGE["grid"]}), 0)
    with pytest.raises(InputError, match="--out"):
        check_out(tmp_path, tmp_path)
