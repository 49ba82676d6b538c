"""Block sampling, against the Kalman filter."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from pcrlb_jax import filters
from tests.oracles import kalman, kalman_means
from tests.support import sigmas, thorough, walk

T, RUNS, N = 10, 40, 500
TIMES = np.cumsum(np.resize([1.0, 0.5, 1.5], T))
GAPS, PRIOR = np.diff(TIMES, prepend=0), np.diag([4.0, 1.0])


def motion(dt):
    return jnp.array([[1, dt], [0, 1]])


def noise(dt):
    """It is singular."""
    return 0.3 * jnp.outer(*[jnp.array([dt**2 / 2, dt])] * 2)


MODEL = pcrlb.additive(
    lambda x, step: motion(step.dt) @ x,
    lambda x, _: x[0],
    Q=lambda step: noise(step.dt),
    R=0.5,
    prior=pcrlb.Gaussian([0.0, 0.0], PRIOR),
)
Y = np.array([0.5, 1.0, 3.0, np.nan, 4.0, 7.0, 7.5, 8.0, 12.0, 12.0])


@functools.cache
def run(lag):
    options = {"filter": "block", "lag": lag, "particles": N, "times": TIMES, "t0": 0.0}
    return pcrlb.particle_filter(MODEL, np.tile(Y, (RUNS, 1)), **options)


def assert_unbiased(runs, exact):
    error = np.std(runs, axis=0, ddof=1) / math.sqrt(RUNS)
    assert np.all(np.abs(np.mean(runs, axis=0) - exact) <= sigmas(error.size, RUNS - 1) * error)


@pytest.mark.parametrize("lag", [thorough(1), 3, thorough(T + 2)])
def test_it_matches_the_kalman_filter_and_its_likelihood(lag):
    system = [[np.asarray(part(dt)) for dt in GAPS] for part in (motion, noise)]
    system += [[np.eye(1, 2) * np.isfinite(y) for y in Y], [np.array([[0.5]])] * T]
    means, total = kalman_means([0, 0], PRIOR, *system, np.nan_to_num(Y)[:, None])
    total += math.log(2 * math.pi * 0.5) / 2  # the oracle's term for the gap
    found = run(lag)
    assert_unbiased(found.mean, means)
    assert_unbiased(found.covariance, kalman(PRIOR, *system))
    assert_unbiased(np.exp(found.log_likelihood - total), 1)


@pytest.mark.thorough
def test_its_effective_sample_size_rises_with_the_lag():
    """From a lag of 3 on, the tenth of the blocks that come from the transition set a ceiling."""
    sizes = [np.mean(run(lag).ess[:, 5:], axis=1) for lag in (1, 2, 3)]
    for short, long in itertools.pairwise(sizes):
        gain = long - short
        assert gain.mean() > sigmas(2, RUNS - 1) * gain.std(ddof=1) / math.sqrt(RUNS)


@pytest.mark.thorough
def test_a_heading_may_cross_the_cut():
    wrap = lambda x, _: (x + 0.1 + math.pi) % (2 * math.pi) - math.pi  # noqa: E731
    parts = {"Q": 0.01, "R": 1e-4, "prior": pcrlb.Gaussian(2.9, 0.01)}
    y = 2.9 + 0.1 * np.arange(1, 7)
    circle = walk(wrap, **parts, angles=[0], state_angles=[0])
    turned = pcrlb.particle_filter(circle, wrap(y - 0.1, None), filter="block")
    straight = pcrlb.particle_filter(walk(lambda x, _: x + 0.1, **parts), y, filter="block")
    assert_allclose(turned.log_likelihood, straight.log_likelihood)
    assert turned.ess[2:].min() > 800


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (walk(), {"lag": 2}, "lag is given, but filter is not 'block'"),
        (walk(), {"filter": "block", "lag": 0}, "lag"),
        (walk(), {"filter": "block", "resample_below": 0.5}, "block filter decides that itself"),
        (
            pcrlb.general(
                lambda x, _: pcrlb.StudentT(5, x, 1.0),
                lambda x, _: pcrlb.Gaussian(x, 1.0),
                prior=pcrlb.Gaussian(0.0, 1.0),
            ),
            {"filter": "block"},
            "needs Gaussian process noise",
        ),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(pcrlb.InputError, match=words):
        pcrlb.particle_filter(model, [0.0, 1.0], **options)


def test_a_users_filter_cannot_look_further_back_than_it_has_said():
    class Forgetful(filters.ParticleFilter):
        def step(self, state, model, key):
            return model.earlier(1)

    with pytest.raises(pcrlb.InputError, match="earlier_steps is 0"):
        pcrlb.particle_filter(walk(), [0.0], filter=Forgetful())
