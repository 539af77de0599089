"""Ramps, the merit order of corrections, and the store of readings."""

import numpy as np
import pytest

from tertia_coordinator.delivery.meter_store import MeterStore
from tertia_coordinator.delivery.pool_loop import share_out
from tertia_coordinator.requests.ramps import ramp_weights


def test_a_lone_quarter_hour_is_spread_over_three():
    weights = ramp_weights(np.array([15.0, 30.0]), 10, np.array([0.0, 15, 30, 45]))
    assert weights[0] == pytest.approx([1 / 12, 5 / 6, 1 / 12])


@pytest.mark.parametrize("seed", range(10))
def test_a_ramp_is_the_moving_average_of_the_blocks(seed):
    rng = np.random.default_rng(seed)
    edges, ramp = 40 + np.cumsum(rng.integers(1, 20, 5)), int(rng.integers(0, 60))
    power_kw, seconds = rng.normal(size=4), np.zeros(180 * 60)
    for start, end, kw in zip(edges, edges[1:], power_kw, strict=False):
        seconds[60 * start : 60 * end] = kw
    averaged = np.convolve(seconds, np.ones(60 * ramp or 1) / (60 * ramp or 1), "same")
    found = power_kw @ ramp_weights(edges + 3e7, ramp, np.arange(181) + 3e7)
    assert found == pytest.approx(averaged.reshape(-1, 60).mean(axis=1), abs=0.03)
    assert found.sum() == pytest.approx(power_kw @ np.diff(edges))


@pytest.mark.parametrize("seed", range(30))
def test_corrections_add_up_stay_in_reach_and_share_one_price(seed):
    rng = np.random.default_rng(seed)
    reach_kw = np.cumsum(rng.exponential(size=(6, 8)) * (rng.random((6, 8)) < 0.4), axis=1)
    own_kw = rng.uniform(reach_kw[:, 0], reach_kw[:, -1])
    total_kw = own_kw.sum() + rng.normal(0, 8)
    found = share_out(own_kw, reach_kw, total_kw)
    assert found.sum() == pytest.approx(np.clip(total_kw, *reach_kw[:, [0, -1]].sum(axis=0)))
    assert (np.abs(found - found.clip(reach_kw[:, 0], reach_kw[:, -1])) < 1e-9).all()
    way = np.sign(total_kw - own_kw.sum())
    assert (way * (found - own_kw) > -1e-9).all()
    # In the direction of the change: the dearest step that is used, and the cheapest that is left.
    beyond = (way * (reach_kw - found[:, None]))[:, :: int(way)]
    used = (beyond < -1e-9).sum(axis=1)[np.abs(found - own_kw) > 1e-9]
    assert used.max(initial=0) <= (beyond < 1e-9).sum(axis=1).min()


def test_readings_outlast_a_restart_are_never_overwritten_and_are_pruned(tmp_path):
    store = MeterStore(tmp_path)
    for minute, kw, share in [(14, 1, 1), (15, 2, 0.5), (14, 9, 1)]:
        store.add("a'; --", minute, kw, share)
    store.save()
    store.close()
    store = MeterStore(tmp_path)
    store.add("a'; --", 14, 9, 1)
    store.add("a'; --", 15, 3, 1)
    export_kw, share = store.read(["other", "a'; --"], 13, 17)
    assert (export_kw[1].tolist(), share.tolist()) == ([0, 1, 3, 0], [[0] * 4, [0, 1, 1, 0]])
    store.prune(before=16)
    assert store.read(["a'; --"], 14, 16)[1].tolist() == [[0, 1]]
