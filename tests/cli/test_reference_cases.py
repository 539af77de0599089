"""The command on the reference cases, judged by their independent checker."""

import pytest

from tests.support.command import read_json, tertia
from tests.support.reference import SHARED, check_dispatch, reference


def dispatch(case, names, out, *options):
    folder = SHARED / "cases" / case
    files = [folder / "requests" / f"{name}.json" for name in names]
    run = tertia(
        "dispatch", folder / "pool", *(f"--request={file}" for file in files), "--out", out, *options
    )
    assert run.returncode in (0, 3), run.stderr
    return run.returncode, check_dispatch(folder / "pool", out, files)


def gap(case, report):
    bound_eur = read_json(SHARED / "cases" / case / "reference.json")[report["request"]]["lower_bound_eur"]
    return report["cost_eur"] / bound_eur - 1


@reference
@pytest.mark.parametrize(
    ("case", "names", "options"),
    [
        ("paper-50", ["up-0700", "down-1500"], []),
        pytest.param("paper-50", ["up-1500"], [], marks=pytest.mark.slow),
        pytest.param("mixed-30", ["shaped", "quarter"], [], marks=pytest.mark.slow),
        ("paper-5", ["up-1500", "down-1500"], ["--method=central"]),
    ],
)
def test_requests_are_fulfilled_and_the_first_is_near_its_bound(tmp_path, case, names, options):
    status, reports = dispatch(case, names, tmp_path, *options)
    assert [report["status"] for report in reports] == ["fulfilled"] * len(names)
    assert status == 0
    assert gap(case, reports[0]) <= 0.0005


@reference
@pytest.mark.slow
def test_a_request_out_of_reach_gets_nearly_all_that_the_pool_can_hold(tmp_path):
    status, (report,) = dispatch("paper-50", ["too-much"], tmp_path)
    assert (status, report["status"]) == (3, "partial")
    assert min(report["delivered_kw"]) >= 0.98 * 4067
