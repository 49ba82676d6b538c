import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcrlb_jax.inference import resampling
from pcrlb_jax.inference.resampling import RESAMPLING, systematic
from tests.support import sigmas

pytestmark = pytest.mark.optimised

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


@pytest.mark.parametrize("scheme", ["stratified", "residual", "multinomial"])
@pytest.mark.parametrize("point", [2.0**-24, 0.9999, 1 - 2.0**-24])
@pytest.mark.parametrize("alive", [[0], [9999], range(10_000), range(1, 9999, 3)])
def test_the_other_schemes_at_the_same_edges(scheme, point, alive):
    weights = np.zeros(10_000, np.float32)
    weights[alive] = 1 / len(alive)
    with jax.enable_x64(False):
        chosen = np.asarray(
            jax.jit(RESAMPLING[scheme])(weights, np.full(10_000, point, np.float32))
        )
    assert set(chosen) <= set(alive)


@pytest.mark.parametrize("scheme", RESAMPLING)
def test_each_scheme_is_unbiased_and_has_its_own_variance(scheme):
    due, runs = np.array([0.3, 2.2, 0, 1.1, 0.9, 1.5]), 20_000
    seeds = jax.random.bits(jax.random.key(0), (runs, 2), np.uint32)
    chosen = jax.jit(jax.vmap(lambda seed: resampling.resampled_indices(scheme, due / 6, seed)))(
        seeds
    )
    counts = (np.asarray(chosen)[..., None] == np.arange(6)).sum(axis=1)
    part, ends = due % 1, np.cumsum(due)[:, None]
    overlap = np.clip(ends - np.arange(6), 0, 1) - np.clip(ends - due[:, None] - np.arange(6), 0, 1)
    variance = {
        "systematic": part * (1 - part),
        "stratified": np.sum(overlap * (1 - overlap), axis=1),
        "residual": part * (1 - part / part.sum()),
        "multinomial": due * (1 - due / 6),
    }[scheme]
    for values, expected in ((counts, due), ((counts - due) ** 2, variance)):
        error = values.std(axis=0) / np.sqrt(runs)
        assert np.all(np.abs(values.mean(axis=0) - expected) <= sigmas(12) * error + 1e-9)


def test_a_resample_has_constant_weights_with_the_derivatives_of_the_old_ones():
    indices, slopes = np.array([0, 0, 2, 3]), np.array([1.0, -2.0, 0.5, 3.0])

    def carried(gain):
        weights = resampling.resampled_weights(jax.nn.softmax(gain * slopes), indices)
        return resampling.Resampler().carried(weights)

    def reweighed(gain):
        return jax.nn.softmax((gain - 0.7) * slopes[indices])

    assert "exponential" not in jax.jit(carried).lower(0.7).compile().as_text()
    for derivative in (lambda function: function, jax.jacrev, jax.hessian):
        assert np.allclose(derivative(carried)(0.7), derivative(reweighed)(0.7), rtol=1e-12)


def test_constant_weights_can_be_differentiated_through_a_loop_under_vmap():
    def last(weights):
        step = jax.checkpoint(lambda now, _: (resampling.Resampler().carried(now), None))
        return jax.lax.scan(step, weights, length=2)[0][0]

    batched = jax.jit(jax.vmap(last))
    slopes = jax.grad(lambda weights: batched(weights).sum())(np.full((3, 2), 0.5))
    assert np.array_equal(slopes, [[1, 0]] * 3)


def test_weights_stay_as_they_are_if_resampling_can_wait():
    weights = np.array([0.1, 0.2, 0.7])
    assert np.array_equal(resampling.Resampler(below=np.array(0.5)).carried(weights), weights)
