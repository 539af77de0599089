import numpy as np
import pytest

from tertia_shared.core.highs import OptionError, new_highs


@pytest.mark.parametrize("option", [{"no_such": True}, {"mip_rel_gap": -1.0}, {"presolve": "perhaps"}])
def test_an_option_that_highs_refuses_is_an_error(option):
    with pytest.raises(OptionError, match=f"refuses the option {next(iter(option))}"):
        new_highs(option)


def test_numpy_values_are_set_and_a_passed_deadline_leaves_no_time():
    options = new_highs(
        {"time_limit": -3, "mip_abs_gap": np.float64(0.5), "mip_max_nodes": np.int64(7)}
    ).getOptions()
    assert (options.time_limit, options.mip_abs_gap, options.mip_max_nodes) == (0, 0.5, 7)
