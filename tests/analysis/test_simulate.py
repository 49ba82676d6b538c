import jax
import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

import pcrlb_jax as pcrlb
from tests.support import sigmas, walk

P, Q, R = np.array([[[2, 1], [1, 1]], [[1, 2], [2, 4]], [[3, -1], [-1, 1]]], float)


def test_draws_have_the_models_moments_and_are_independent():
    model = walk(Q=Q, R=R, prior=pcrlb.Gaussian([5, -5], P))
    states, y = map(np.asarray, pcrlb.simulate(model, steps=2, sequences=50_000))
    noises = np.hstack(
        [states[:, :1] - [5, -5], np.diff(states, axis=1), y - states[:, 1:]]
    ).reshape(-1, 10)
    expected = np.zeros((10, 10))
    for i, block in enumerate([P, Q, Q, R, R]):
        expected[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = block
    error = np.sqrt((np.outer(*[np.diag(expected)] * 2) + expected**2) / 50_000)
    assert np.all(np.abs(noises.T @ noises / 50_000 - expected) < sigmas(55, 1e6) * error)
    assert_allclose(noises[:, 3], 2 * noises[:, 2], atol=1e-12)  # Q has rank one


def test_each_record_follows_its_own_inputs():
    model = walk(lambda x, step: x + step.u, Q=0, prior=pcrlb.Gaussian([0], 0))
    inputs = np.arange(6).reshape(2, 3)
    states, _ = pcrlb.simulate(
        model, steps=3, sequences=2, inputs=inputs, key=jax.random.PRNGKey(1)
    )
    assert np.array_equal(states[:, 1:, 0], inputs.cumsum(axis=1))


def test_a_gaussian_has_its_density_and_its_draws():
    gaussian = pcrlb.Gaussian([5, -5], P)
    assert_allclose(
        gaussian.log_prob(np.ones(2)), stats.multivariate_normal([5, -5], P).logpdf([1, 1])
    )
    draws = jax.vmap(gaussian.sample)(jax.random.split(jax.random.key(0), 5000)) - np.array([5, -5])
    distances = np.sum(draws @ np.linalg.inv(P) * draws, axis=1)
    assert stats.kstest(distances, stats.chi2(2).cdf).pvalue > 1e-3
