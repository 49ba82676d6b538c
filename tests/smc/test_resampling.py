import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcrlb_jax._smc.resampling import systematic

resample = jax.jit(systematic)


@given(seed=st.integers(0, 2**31), offset=st.floats(0.001, 0.999), spread=st.floats(0, 10))
def test_it_equals_a_search_of_the_cumulative_weights(seed, offset, spread):
    weights = np.exp(spread * np.random.default_rng(seed).normal(size=37))
    weights /= weights.sum()
    points, edges = (np.arange(37) + offset) / 37, np.cumsum(weights)
    clear = np.abs(points[:, None] - edges).min(axis=1) > 37 * 2.0**-29
    assert np.array_equal(resample(weights, offset)[clear], np.searchsorted(edges, points)[clear])


@pytest.mark.parametrize("offset", [2.0**-24, 0.9999, 1 - 2.0**-24])
@pytest.mark.parametrize("alive", [[0], [9999], range(10_000), range(1, 9999, 3)])
def test_no_particle_of_zero_weight_is_chosen_in_float32(offset, alive):
    weights = np.zeros(10_000, np.float32)
    weights[alive] = 1 / len(alive)
    with jax.enable_x64(False):
        chosen = np.asarray(resample(weights, np.float32(offset)))
    assert set(chosen) <= set(alive)
    assert np.abs(np.bincount(chosen, minlength=10_000) - 10_000 * weights).max() <= 1
