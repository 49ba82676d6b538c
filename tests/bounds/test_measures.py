import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import walk


def test_the_trace():
    bound = pcrlb.from_states(walk(prior=pcrlb.Gaussian([0, 0], [1, 2])), np.zeros((2, 2)))
    assert_allclose(pcrlb.trace_bound(bound), [3, 2 / 3 + 3 / 4])


def test_lambda_j_leaves_out_the_prior_and_converts_units():
    gaps = np.array([[[9, 9], [9, 9]], [[1, 2], [2, 0]], [[3, 0], [0, 4]]])
    assert_allclose(pcrlb.lambda_j(gaps + 5, np.full((3, 2, 2), 5)), [[5, 2], [2, 8]])
    assert_allclose(pcrlb.lambda_j(gaps, 0 * gaps, unit=[1, 10]), [[5, 2e-2], [2e-2, 8e-4]])


def test_bounds_of_other_shapes_are_refused():
    with pytest.raises(pcrlb.InputError, match=r"\(3, 1, 1\), and reference \(2, 1, 1\)"):
        pcrlb.lambda_j(np.ones((3, 1, 1)), np.ones((2, 1, 1)))
    with pytest.raises(pcrlb.InputError, match=r"bound has shape \(3, 1\)"):
        pcrlb.trace_bound(np.ones((3, 1)))
