"""Past eight components, arrays stay whole, and sums become matrix products."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import assert_slope_matches_differences, sigmas


def move(x, step=None):
    """An Euler step of Lorenz-96."""
    return x + 0.02 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8)


def sense(x, step=None):
    return x[::2] + x[1::2] ** 2 / 10


def ring(n, Q=0.05):
    return pcrlb.additive(move, sense, Q=Q, R=0.5, prior=pcrlb.Gaussian(np.sin(np.arange(n)), 1.0))


def textbook(states):
    """Tichavský's recursion, along true paths."""
    n = states.shape[-1]
    slopes = jax.jit(jax.vmap(lambda x: (jax.jacfwd(move)(x), jax.jacfwd(sense)(x))))
    rows = [jax.tree.map(np.asarray, slopes(x)) for x in states.swapaxes(0, 1)]
    found = [np.eye(n)]
    for (F, _), (_, H) in itertools.pairwise(rows):
        D11, D12 = np.mean(F.mT @ F, 0) / 0.05, -F.mean(0).T / 0.05
        D22 = np.eye(n) / 0.05 + np.mean(H.mT @ H, 0) / 0.5
        found.append(D22 - D12.T @ np.linalg.solve(found[-1] + D11, D12))
    return np.linalg.inv(found)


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
