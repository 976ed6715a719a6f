import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import qmc

from scanpanel.estimate.integral import draws
from scanpanel.limits import MAX_DRAWS, MAX_RANDOM_COEFFICIENTS
from scanpanel.seeds import label_keys
from scripts.sobol_directions import table_text


def test_the_sequence_is_scipys():
    points = draws._reverse_bits(draws._reversed_sobol(100, 4096)) * 2.0**-32
    np.testing.assert_array_equal(points.T, qmc.Sobol(100, scramble=False).random(4096))


def test_the_table_of_direction_numbers_is_the_one_that_scipy_gives():
    assert draws.DIRECTION_NUMBERS.read_text(encoding="utf-8") == table_text()


def test_the_table_reaches_the_limits_and_refuses_what_lies_beyond_it():
    points = draws._reverse_bits(draws._reversed_sobol(3, MAX_DRAWS)) * 2.0**-32
    expected = qmc.Sobol(3, scramble=False).random_base2(MAX_DRAWS.bit_length())
    np.testing.assert_array_equal(points.T, expected[:MAX_DRAWS])
    for shape in [(MAX_RANDOM_COEFFICIENTS + 1, 2), (1, 2 * MAX_DRAWS)]:
        with pytest.raises(ValueError, match="too small"):
            draws.household_normals(["a"], 0, 0, shape, "sobol")


def test_scrambling_keeps_one_point_in_each_stratum_and_differs_by_household():
    uniforms = ndtr(draws.normal_draws(label_keys(["a", "b"], 0, ""), 5, 64))
    assert (np.sort((uniforms * 64).astype(int)) == np.arange(64)).all()
    assert np.abs(uniforms[0] - uniforms[1]).mean() > 0.2
