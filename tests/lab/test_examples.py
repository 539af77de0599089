import numpy as np
import pytest

from tertia_lab import examples
from tertia_shared.core.errors import InputError


@pytest.mark.parametrize("kind", ["paper", "cheap-loads", "mixed", "identical", "onoff"])
def test_a_seed_fixes_the_pool_and_a_larger_pool_extends_it(kind):
    small, large, other = (examples.generate(kind, n, seed) for n, seed in [(3, 1), (8, 1), (3, 2)])
    assert large[:3] == small != other
    assert len({site.id for site in large}) == 8
    assert len({site.grid for site in large}) == 1
    assert (large[0].devices == large[7].devices) == examples.KINDS[kind].identical


def test_paper_sites_follow_appendix_a():
    for site in examples.generate("paper", 30, 0):
        generator, battery, load = site.devices
        load_kw = np.array(load.baseline_kw)
        assert 10 <= load.max_kw == generator.max_kw <= 100
        assert generator.min_kw == pytest.approx(0.2 * generator.max_kw)
        assert (load_kw.reshape(12, 8) == load_kw[::8, None]).all()
        assert battery.max_kwh == pytest.approx(load_kw.sum() * 0.25 / 4, abs=0.051)
        assert battery.max_charge_kw == pytest.approx(battery.max_kwh / 6, abs=0.0051)
        # The battery covers the load's gap as far as it can, and never widens it.
        gap_kw, battery_kw = load_kw - generator.baseline_kw, np.array(battery.baseline_kw)
        assert (np.abs(gap_kw - battery_kw) <= np.abs(gap_kw) + 1e-6).all()
        assert np.isclose(gap_kw, battery_kw).any()


def test_mixed_pools_have_every_device_and_lack_each_somewhere():
    names = [{device.name for device in site.devices} for site in examples.generate("mixed", 60, 0)]
    assert set.union(*names) == {"generator", "battery", "load", "batch", "standby"}
    assert not set.intersection(*names)


def test_an_unknown_kind_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'cheap-loads'"):
        examples.generate("cheap_loads", 1, 0)
