"""For a linear Gaussian model the bound is the Kalman covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.oracles import kalman
from tests.support import may_lose_track, variances, walk


def random_covariances(rng, steps, n):
    roots = rng.normal(size=(steps, n, n + 2))
    return roots @ roots.mT / n


def time_varying(n, m, steps=6):
    rng = np.random.default_rng(n)
    parts = {
        "F": rng.normal(size=(steps, n, n)) / n**0.5,
        "Q": random_covariances(rng, steps, n),
        "H": rng.normal(size=(steps, m, n)),
        "R": random_covariances(rng, steps, m),
    }
    prior = random_covariances(rng, 1, n)[0]
    model = pcrlb.additive(
        lambda x, step: step.params["F"][step.k - 1] @ x,
        lambda x, step: step.params["H"][step.k - 1] @ x,
        Q=lambda step: step.params["Q"][step.k - 1],
        R=lambda step: step.params["R"][step.k - 1],
        prior=pcrlb.Gaussian(np.zeros(n), prior),
        params=parts,
    )
    return model, prior, parts


@may_lose_track
@pytest.mark.parametrize(("n", "m"), [(3, 2), pytest.param(12, 9, marks=pytest.mark.thorough)])
def test_all_three_entry_points_equal_the_kalman_covariance(n, m):
    model, prior, parts = time_varying(n, m)
    states, y = pcrlb.simulate(model, steps=6, sequences=5)
    expected = kalman(prior, **parts)
    for bound in (
        pcrlb.from_measurements(model, y, particles=500),
        pcrlb.from_simulation(model, steps=6, sequences=5),
        pcrlb.from_states(model, states),
    ):
        assert_allclose(bound.covariance, expected, rtol=1e-9, atol=1e-13)
        assert_allclose(bound.information @ expected, np.tile(np.eye(n), (7, 1, 1)), atol=1e-9)
        assert_allclose(bound.rmse**2, expected.diagonal(axis1=1, axis2=2), rtol=1e-9)
        assert np.all(bound.stderr < 1e-12)


def test_a_missing_component_uses_the_marginal_of_R():
    model, prior, parts = time_varying(3, 2)
    y = np.array(pcrlb.simulate(model, steps=6, sequences=5)[1][0])
    y[1, 0] = y[2] = y[4, 1] = np.nan
    expected = kalman(prior, **parts, measured=~np.isnan(y))
    assert_allclose(pcrlb.from_measurements(model, y).covariance, expected, rtol=1e-9)


@pytest.mark.thorough
def test_a_missing_measurement_is_a_prediction():
    assert_allclose(variances(pcrlb.from_measurements(walk(), [np.nan, 0])), [2, 0.75])
    masked = np.ma.array([7, 0], mask=[True, False])
    assert_allclose(variances(pcrlb.from_measurements(walk(), masked)), [2, 0.75])


def test_uneven_steps_and_the_priors_time():
    model, y = pcrlb.models.local_level(), [0, 1, 0]
    bound = pcrlb.from_measurements(model, y, times=[5, 6, 16])
    assert_allclose(variances(bound), [0.5, 0.6, 10.6 / 11.6])
    assert bound.times.tolist() == [5, 5, 6, 16]
    assert_allclose(variances(pcrlb.from_measurements(model, y, times=[5, 6, 16], t0=3))[0], 0.75)


@pytest.mark.thorough
def test_unix_times_keep_their_differences_in_float32():
    model, y, times = pcrlb.models.local_level(), np.zeros(20), 0.01 * np.arange(20)
    with jax.enable_x64(False):
        unix, plain = (pcrlb.from_measurements(model, y, times=t) for t in (1.7e9 + times, times))
        assert unix.rmse.dtype == np.float32
        assert_allclose(unix.rmse, plain.rmse, rtol=1e-4)
        assert_allclose(unix.times[1:] - 1.7e9, times, atol=1e-6)
        with pytest.warns(pcrlb.BoundWarning, match="too little precision for the times"):
            pcrlb.from_measurements(model, y, times=np.float32(1.7e9 + times))


def test_a_singular_Q_and_an_exact_prior_need_no_jitter():
    F, Q = np.array([[1.0, 1], [0, 1]]), np.array([[0.25, 0.5], [0.5, 1]])
    model = walk(lambda x, _: F @ x, lambda x, _: x[0], Q=Q, prior=pcrlb.Gaussian([0, 1], 0))
    bound = pcrlb.from_measurements(model, pcrlb.simulate(model, steps=60, sequences=1)[1])
    assert_allclose(bound.covariance[-1], [[0.75, 0.5], [0.5, 1]], rtol=1e-12)
    assert_allclose(bound.covariance[1], Q / 1.25, rtol=1e-12)
    assert np.isinf(bound.information[0, 0, 0])
    assert np.isinf(bound.information[1]).all()


@pytest.mark.thorough
def test_a_long_run_in_float32_stays_true():
    F, Q = np.array([[1, 0.1], [0, 1]]), np.array([[1 / 3000, 0.005], [0.005, 0.1]])
    model = walk(lambda x, _: F @ x, lambda x, _: x[0], Q=Q, prior=pcrlb.Gaussian([0, 0], 1))
    with jax.enable_x64(False):
        found = np.asarray(pcrlb.from_states(model, np.zeros((100_001, 2))).covariance)
    expected = kalman(np.eye(2), [F] * 500, [Q] * 500, [np.eye(1, 2)] * 500, [np.eye(1)] * 500)
    assert_allclose(found[500:], np.broadcast_to(expected[-1], found[500:].shape), rtol=1e-4)
    assert np.array_equal(found, found.mT)


@pytest.mark.thorough
def test_a_prior_too_broad_for_float32_is_reported():
    model = walk(h=lambda x, _: jnp.sum(x), R=1e-2, prior=pcrlb.Gaussian([0, 0], 1e7))
    assert_allclose(pcrlb.from_states(model, np.zeros((3, 2))).rmse[-1] ** 2, 5e6, rtol=1e-5)
    with (
        jax.enable_x64(False),
        pytest.warns(pcrlb.BoundWarning, match="precision.*step 1.*float64"),
    ):
        pcrlb.from_states(model, np.zeros((3, 2)))


@pytest.mark.thorough
def test_the_nile():
    years, volumes = pcrlb.data.nile()
    model = pcrlb.models.local_level(Q=1469.1, R=15099, prior_variance=1e7)
    found = variances(pcrlb.from_measurements(model, volumes, times=years))
    assert_allclose(found[[0, 1, -1]], [15076.236391, 7894.557531, 4032.157942], rtol=0, atol=1e-6)
