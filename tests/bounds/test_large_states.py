"""Past eight components, only sparse arrays are unrolled. Other sums become matrix products."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import assert_slope_matches_differences, sigmas, thorough


def move(x, step=None):
    """An Euler step of Lorenz-96."""
    return x + 0.02 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)


def sense(x, step=None):
    return x[::2] + x[1::2] ** 2 / 10


def ring(n, Q=0.05):
    return pcrlb.additive(move, sense, Q=Q, R=0.5, prior=pcrlb.Gaussian(np.sin(np.arange(n)), 1.0))


def textbook(states, Q=0.05):
    """Tichavský's recursion, along true paths."""
    n = states.shape[-1]
    slopes = jax.jit(jax.vmap(lambda x: (jax.jacfwd(move)(x), jax.jacfwd(sense)(x))))
    rows = [jax.tree.map(np.asarray, slopes(x)) for x in states.swapaxes(0, 1)]
    found, W = [np.eye(n)], np.linalg.inv(Q if np.ndim(Q) == 2 else Q * np.eye(n))
    for (F, _), (_, H) in itertools.pairwise(rows):
        D11, D12 = np.mean(F.mT @ W @ F, 0), -F.mean(0).T @ W
        D22 = W + np.mean(H.mT @ H, 0) / 0.5
        found.append(D22 - D12.T @ np.linalg.solve(found[-1] + D11, D12))
    return np.linalg.inv(found)


@pytest.mark.parametrize("n", [4, thorough(10)])
def test_a_diagonal_Q_in_any_form_and_then_a_correlated_one(n):
    states, variances = np.random.default_rng(0).normal(2, 3, (90, 4, n)), np.linspace(0.1, 1, n)
    correlated = np.diag(variances) + 0.02 * np.eye(n)[::-1]
    for Q in (variances, np.diag(variances), correlated):
        found = pcrlb.from_states(ring(n, Q), states).covariance
        assert_allclose(found, textbook(states, Q), atol=1e-11)


@pytest.mark.thorough
def test_a_gradient_reaches_the_zeros_of_a_diagonal_Q():
    states = np.random.default_rng(0).normal(2, 3, (90, 4, 4))
    Q = lambda correlation: 0.05 * np.eye(4) + correlation * np.eye(4)[::-1]  # noqa: E731
    found = jax.jit(jax.grad(lambda c: pcrlb.from_states(ring(4, Q(c)), states).covariance.sum()))
    expected = (textbook(states, Q(1e-6)) - textbook(states, Q(-1e-6))).sum() / 2e-6
    assert_allclose(found(0.0), expected, rtol=1e-6)


@pytest.mark.thorough
def test_lorenz_96_with_40_components_matches_the_textbook():
    states = np.random.default_rng(0).normal(2, 3, (90, 4, 40))
    assert_allclose(pcrlb.from_states(ring(40), states).covariance, textbook(states), atol=1e-11)


@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::pcrlb_jax.BoundWarning")
@pytest.mark.parametrize("filter", ["regularised", "guided", "ukf"])
def test_from_measurements(filter):
    states, y = pcrlb.simulate(ring(10), steps=3, sequences=4000)
    expected = np.sqrt(np.diagonal(textbook(np.asarray(states)), axis1=1, axis2=2))
    found = pcrlb.from_measurements(ring(10), y[:200], filter=filter)
    error = found.stderr + pcrlb.from_states(ring(10), states).stderr
    assert np.all(np.abs(found.rmse - expected) <= sigmas(expected.size) * error + 1e-12)
    assert np.all(error < 0.02 * expected)


@pytest.mark.thorough
def test_its_gradient():
    def size(Q):
        return pcrlb.from_simulation(ring(10, Q), steps=3, sequences=80).rmse.sum()

    assert_slope_matches_differences(size, 0.05)
