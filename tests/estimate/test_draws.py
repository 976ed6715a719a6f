import numpy as np
from scipy.special import ndtr
from scipy.stats import qmc

from scanpanel.estimate.integral import draws
from scanpanel.seeds import label_keys


def test_the_sequence_is_scipys():
    points = draws._reverse_bits(draws._reversed_sobol(100, 4096)) * 2.0**-32
    np.testing.assert_array_equal(points.T, qmc.Sobol(100, scramble=False).random(4096))


def test_scrambling_keeps_one_point_in_each_stratum_and_differs_by_household():
    uniforms = ndtr(draws.normal_draws(label_keys(["a", "b"], 0, ""), 5, 64))
    assert (np.sort((uniforms * 64).astype(int)) == np.arange(64)).all()
    assert np.abs(uniforms[0] - uniforms[1]).mean() > 0.2
