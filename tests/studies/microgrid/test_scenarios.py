"""Scenarios from history files: resampled, and by the GAN."""

import io
import json
import subprocess
import sys
from datetime import date
from importlib.util import find_spec

import numpy as np
import pytest

from tertia_agent.microgrid.generator_network import SHAPES, GeneratorNetwork, taps
from tertia_agent.microgrid.unit import Draw, load_unit
from tertia_agent.site.history import whole_days
from tertia_lab.studies.microgrid import realism
from tertia_shared.core.errors import InputError
from tertia_shared.series import find_zone, read_series
from tests.support.command import tertia, write_json
from tests.support.microgrid import document, write_history
from tests.support.reference import SHARED, reference


def outputs(folder, file, draw, scale=1, **fields):
    device = {"type": "solar", "history_kw": {"file": file, "scale": scale}}
    unit = load_unit(write_json(folder / "roof.json", document("roof", device, **fields)), draw)
    return unit.export_kw(unit.baseline)


def test_units_draw_the_same_whole_days_though_their_files_differ(tmp_path):
    write_history(tmp_path / "a.csv", 30, lambda day, hour: 100 * day + (hour + 1) % 24)
    write_history(
        tmp_path / "b.csv", 30, lambda day, hour: "" if (day, hour) == (3, 2) else 100 * day + hour % 2
    )
    draw = Draw(scenarios=100, seed=1)
    a, b = outputs(tmp_path, "a.csv", draw), outputs(tmp_path, "b.csv", draw, scale=2)
    days_a, days_b = (a[:, 0] / 100).round(), (b[:, 0] / 200).round()
    assert a == pytest.approx(100 * days_a[:, None] + [1, 2, 3, 4])
    assert 3 in days_a
    assert 3 not in days_b
    assert (days_a == days_b)[days_a != 3].all()
    assert len(set(days_a)) > 20
    assert (outputs(tmp_path, "a.csv", Draw(scenarios=100, seed=2)) != a).any()


def test_a_summer_day_is_drawn_from_summer(tmp_path):
    write_history(
        tmp_path / "a.csv", 200, lambda day, hour: day + hour % 2, first="2021-01-01T00:00:00+02:00"
    )
    assert outputs(tmp_path, "a.csv", Draw(scenarios=40))[:, 0].min() >= 150 - 1e-6


def test_a_history_without_a_whole_day_is_named(tmp_path):
    write_history(tmp_path / "a.csv", 3, lambda day, hour: "" if hour == 2 else hour % 5)
    with pytest.raises(InputError, match=r"roof\.json: .*a\.csv: has no 4 hours from 00:00"):
        outputs(tmp_path, "a.csv", Draw())


def test_the_statistics_tell_days_from_shuffled_hours():
    random = np.random.default_rng(0)
    days = random.random((400, 1)) + np.zeros(24)
    errors = realism.errors(random.permuted(days, axis=0) + 0.1, days)
    assert errors == pytest.approx({"mean_profile": 0.1, "spread": 0, "autocorrelation": 1}, abs=0.03)


def test_taps_make_a_padded_convolution():
    signal, kernel = np.arange(12.0) ** 2, np.array([1.0, 2, 3, 4, 5])
    for stride, padding in ((1, (2, 2)), (2, (1, 2))):
        expected = np.correlate(np.pad(signal, padding), kernel)[::stride]
        assert taps(12, stride) @ signal @ kernel == pytest.approx(expected)


def test_foreign_and_newer_models_are_refused(tmp_path):
    weights, newer = {name: np.zeros(shape, np.float32) for name, shape in SHAPES.items()}, io.BytesIO()
    np.savez(newer, tertia_gan=2)
    files = {
        b"text": "is not a model",
        GeneratorNetwork(weights).to_bytes()[:5000]: "is not a model",
        GeneratorNetwork(weights | {"out": np.zeros(3)}).to_bytes(): "is not a model",
        newer.getvalue(): "has version 2",
    }
    for data, words in files.items():
        (tmp_path / "model.npz").write_bytes(data)
        with pytest.raises(InputError, match=words):
            GeneratorNetwork.load(tmp_path / "model.npz")


@pytest.mark.skipif(find_spec("jax") is None, reason="needs JAX, which has no wheels for an Intel Mac")
def test_the_gan_learns_a_solar_day_and_a_unit_draws_from_it(tmp_path):
    def sun(day, hour):
        return round((8 + day % 3) * max(np.sin(np.pi * (hour - 6) / 12), 0), 3)

    history, model = write_history(tmp_path / "a.csv", 32, sun), tmp_path / "solar.npz"
    ran = tertia("scenarios", "train", history, "--out", model, "--epochs", 80, "--json")
    assert json.loads(ran.stdout)["days"] == 32
    assert "epoch" in ran.stderr
    drawn = outputs(tmp_path, "a.csv", Draw(scenarios=50, gans={"solar": model}), slots=96, slot_minutes=15)
    expected = np.repeat([sun(1, hour) for hour in range(24)], 4)
    assert np.abs(drawn.mean(axis=0) - expected).mean() < 1.5  # untrained, it gives about 5 kW all day
    assert drawn[:, 48].std() > 0


def test_planning_never_imports_jax():
    modules = "tertia.commands.studies.microgrid, tertia.commands.studies.scenarios"
    modules += ", tertia_agent.microgrid.host"
    subprocess.run(
        [sys.executable, "-c", f"import sys, {modules}; assert 'jax' not in sys.modules"], check=True
    )


@reference
def test_spains_days_begin_at_local_midnight_and_have_no_holes():
    (file,) = (SHARED / "data" / "generation").glob("*.csv")
    series = read_series(file, column="generation solar")
    days = whole_days(series, find_zone("Europe/Madrid"))
    assert days.values[0, :2].tolist() == [49, 50]
    assert days.dates[0] == date(2015, 1, 1)
    assert 1400 < len(days.dates) < 1461
    assert 12 <= days.in_season(date(2021, 7, 15)).values.mean(axis=0).argmax() <= 15
