"""The Gaussian filters, and the bounds that they approximate."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from pcrlb_jax import filters
from pcrlb_jax.distributions.closed_form import adopt
from pcrlb_jax.distributions.gaussian import matched
from tests.oracles import kalman, kalman_means, textbook
from tests.support import sigmas, walk

with warnings.catch_warnings(action="ignore"):  # its docstrings have stray escapes
    from filterpy import kalman as filterpy

BOTH = pytest.mark.parametrize("build", [filters.ekf, filters.ukf])
GAIN, R = np.array([[1.0, 0.0], [1.0, 2.0]]), np.array([[1.0, 0.5], [0.5, 2.0]])


def coasting(R=R, prior=(4.0, 1.0)):
    """Its process noise has rank one."""
    return pcrlb.additive(
        lambda x, step: jnp.array([x[0] + step.dt * x[1], x[1]]),
        lambda x, _: GAIN[: len(R)] @ x,
        Q=lambda step: jnp.outer(*[jnp.array([step.dt**2 / 2, step.dt])] * 2),
        R=R,
        prior=pcrlb.Gaussian([1.0, -1.0], np.array(prior)),
    )


def matrices(dt, R=R):
    pushes = np.column_stack([dt**2 / 2, dt])
    F, Q = [np.array([[1, d], [0, 1]]) for d in dt], pushes[:, None] * pushes[..., None]
    return F, Q, [GAIN[: len(R)]] * len(dt), [R] * len(dt)


@BOTH
def test_it_is_the_kalman_filter_with_gaps_uneven_steps_and_a_singular_Q(build):
    y = np.array([[0.3, 1.0], [np.nan, -2.0], [np.nan, np.nan], [1.0, np.nan], [2.0, 0.5]])
    dt, prior = np.array([0.0, 1.0, 0.2, 3.0, 0.0]), np.diag([4.0, 0.0])
    found = build()(coasting(prior=prior), y, times=dt.cumsum())
    means, total = kalman_means([1, -1], prior, *matrices(dt), y)
    assert_allclose(found.mean, means, atol=1e-12)
    assert_allclose(found.covariance, kalman(prior, *matrices(dt), ~np.isnan(y)), atol=1e-12)
    assert_allclose(found.log_likelihood, total)
    assert found.ess is None


@BOTH
@pytest.mark.thorough
def test_float32_holds_where_the_prior_is_1e10_times_the_sensors_variance(build):
    """The textbook update loses every digit of the first variance here."""
    sharp, steps = np.array([[1e-4]]), 3000
    with jax.enable_x64(False):
        found = build()(coasting(sharp, (1e6, 1e2)), np.zeros(steps), times=0.1 * np.arange(steps))
    expected = kalman(np.diag([1e6, 1e2]), *matrices(np.append(0, [0.1] * (steps - 1)), sharp))
    assert found.covariance.dtype == np.float32
    assert_allclose(np.einsum("kii->ki", found.covariance), np.einsum("kii->ki", expected), 2e-3)


@pytest.mark.thorough
def test_the_likelihood_has_a_gradient_in_float32_while_a_state_decays_to_nothing():
    y, Q, H = np.sin(np.arange(120.0))[:, None], np.diag([1.0, 0.0]), np.array([[1.0, 0.0]])

    def ours(rate):
        f, prior = lambda x, _: jnp.array([x.sum(), rate * x[1]]), pcrlb.Gaussian([0, 0], 1.0)
        model = pcrlb.additive(f, lambda x, _: x[:1], Q=Q, R=1.0, prior=prior)
        return filters.ekf()(model, y[:, 0]).log_likelihood

    def exact(rate):
        each = np.array([[1, 1], [0, rate]]), Q, H, np.eye(1)
        return kalman_means([0, 0], np.eye(2), *([matrix] * len(y) for matrix in each), y)[1]

    with jax.enable_x64(False):
        slope = jax.grad(ours)(0.5)
    assert slope == pytest.approx((exact(0.5 + 1e-5) - exact(0.5 - 1e-5)) / 2e-5, rel=1e-4)


def swing(x, xp=np):
    return xp.array([x[0] + 0.3 * xp.sin(x[1]), 0.9 * x[1] - 0.05 * x[0]])


def radar(x, xp=np):
    return xp.array([xp.sqrt(x[0] ** 2 + x[1] ** 2), xp.arctan2(x[1], x[0])])


def swing_slope(x):
    return np.array([[1, 0.3 * np.cos(x[1])], [-0.05, 0.9]])


def radar_slope(x):
    return np.array([x / np.hypot(*x), np.array([-x[1], x[0]]) / (x @ x)])


def apart(a, b):
    return np.array([a[0] - b[0], (a[1] - b[1] + np.pi) % (2 * np.pi) - np.pi])


START, P0 = np.array([-5.0, -1.0]), np.array([[0.5, 0.1], [0.1, 0.4]])
Q2, R2 = np.array([[0.05, 0.01], [0.01, 0.1]]), np.diag([0.1, 0.01])
SWING = pcrlb.additive(
    lambda x, _: swing(x, jnp),
    lambda x, _: radar(x, jnp),
    Q=Q2,
    R=R2,
    prior=pcrlb.Gaussian(START, P0),
    angles=[1],
)
# The bearing passes from -π to π.
ACROSS = np.array([[5.2, -2.95], [5.6, -3.1], [5.1, 3.12], [5.5, -3.13], [5.3, 3.0], [4.9, 2.9]])


def their_ekf():
    """Its beliefs before each step, after each prediction and after each update."""
    ekf = filterpy.ExtendedKalmanFilter(2, 2)
    ekf.x, ekf.P, ekf.Q, ekf.R = START, P0, Q2, R2
    ekf.predict_x = lambda _: setattr(ekf, "x", swing(ekf.x))
    for y in ACROSS:
        old, ekf.F = (ekf.x, ekf.P), swing_slope(ekf.x)
        ekf.predict()
        predicted = ekf.x, ekf.P
        ekf.update(y, radar_slope, radar, residual=apart)
        yield old, predicted, (ekf.x, ekf.P)


def test_the_ekf_matches_filterpy():
    found = filters.ekf()(SWING, ACROSS)
    means, covariances = zip(*(new for *_, new in their_ekf()), strict=True)
    assert_allclose(found.mean[1:], means, rtol=1e-10)
    assert_allclose(found.covariance[1:], covariances, rtol=1e-9)


@pytest.mark.parametrize("scaling", [(1.0, 2.0, 0.0), (0.3, 0.0, 1.0)])
def test_the_ukf_matches_filterpy(scaling):
    def mean(values, weights):
        return values[0] + weights @ np.array([apart(value, values[0]) for value in values])

    points = filterpy.MerweScaledSigmaPoints(2, *scaling)
    ukf = filterpy.UnscentedKalmanFilter(
        2, 2, 1, radar, lambda x, _: swing(x), points, z_mean_fn=mean, residual_z=apart
    )
    ukf.x, ukf.P, ukf.Q, ukf.R = START, P0, Q2, R2
    found = filters.ukf(**dict(zip(("alpha", "beta", "kappa"), scaling, strict=True)))(
        SWING, ACROSS
    )
    for k, y in enumerate(ACROSS, 1):
        ukf.predict()
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)  # FilterPy 1.4.5 leaves Q out of them
        ukf.update(y)
        assert_allclose(found.mean[k], ukf.x, rtol=1e-9)
        assert_allclose(found.covariance[k], ukf.P, rtol=1e-8)


def test_the_ekfs_bound_takes_the_jacobians_at_its_smoothed_and_predicted_means():
    F, H = [], []
    for (x, P), (predicted, spread), (new, _) in their_ekf():
        back = P @ swing_slope(x).T @ np.linalg.inv(spread)
        F.append([swing_slope(x + back @ (new - predicted))])
        H.append([radar_slope(predicted)])
    bound = pcrlb.from_measurements(SWING, ACROSS, filter="ekf")
    assert_allclose(bound.covariance, textbook(P0, np.array(F), Q2, np.array(H), R2), rtol=1e-8)
    assert "an approximation by the EKF" in bound.kind
    assert "bias" in bound.stderr_covers
    assert bound.fit is None and bound.ess is None


@pytest.mark.thorough
def test_the_ukfs_bound_averages_over_its_gaussian():
    """The prediction is N(1, 2), so E[H²] is 3 for h = x² / 2, where the mean alone gives 1."""
    model = walk(h=lambda x, _: x**2 / 2, prior=pcrlb.Gaussian([1.0], 1.0))
    bound = pcrlb.from_measurements(model, jnp.array([[[0.7]], [[2.0]]]), filter="ukf")
    assert_allclose(bound.information[1], 1 / 2 + 3)


class Own:
    """It states no moments."""

    def sample(self, key):
        return 3 + jax.random.logistic(key, (2,)).cumsum()

    def log_prob(self, value):
        return -jnp.sum(value**2)


@pytest.mark.parametrize(
    "law",
    [
        pcrlb.StudentT(9, [1.0, 2.0], 0.5),
        pcrlb.Rayleigh([1.0, 2.0], 0.5),
        pcrlb.GaussianMixture([0.3, 0.7], [[0.0, 1.0], [2.0, -1.0]], [1.0, 0.5]),
        pytest.param(dist.Gamma(np.array([2.0, 5.0]), 2.0), marks=pytest.mark.thorough),
        pytest.param(dist.MultivariateNormal(np.ones(2), R), marks=pytest.mark.thorough),
        Own(),
    ],
)
def test_other_noise_enters_by_its_mean_and_covariance(law):
    law, count = adopt("law", law), 20_000
    near = jax.jit(lambda: matched(law, None, count))()
    draws = jax.jit(jax.vmap(law.sample))(jax.random.split(jax.random.key(5), count))
    z = np.asarray(draws - near.mean) @ np.asarray(near.noise.whiten).T
    terms = np.column_stack([z, z**2 - 1, z.prod(axis=1)])
    assert np.all(np.abs(terms.mean(0)) < sigmas(5, count) * terms.std(0) * (2 / count) ** 0.5)


@pytest.mark.thorough
def test_counts_and_multiplied_noise_are_linearised_at_the_mean():
    prior = pcrlb.Gaussian([4.0], 1.0)
    counts = pcrlb.general(
        lambda x, _: pcrlb.Gaussian(x, 1.0), lambda x, _: dist.Poisson(x), prior=prior
    )
    multiplied = pcrlb.nonadditive(
        lambda x, v, _: x + v,
        lambda x, w, _: x * (1 + w),
        process_noise=pcrlb.Gaussian(0.0, 1.0),
        measurement_noise=pcrlb.Laplace(0.0, 0.125**0.5),
        prior=prior,
    )
    for model in (counts, multiplied):  # both have a noise variance of 4 at the mean
        assert_allclose(filters.ekf()(model, [7.0]).mean[1], 4 + 2 / 6 * 3)


def test_a_lost_track_warns_and_a_nan_is_blamed():
    model = walk(h=lambda x, _: jnp.sqrt(x), R=1e-4, prior=pcrlb.Gaussian([9.0], 1.0))
    with pytest.warns(pcrlb.BoundWarning, match="at step 2: .* Try a particle filter"):
        filters.ekf()(model, [3.0, 30.0])
    with pytest.raises(pcrlb.InputError, match="h or its derivative is not finite at step 2"):
        filters.ekf()(model, [-3.0, 3.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: filters.ukf(alpha="1"), "alpha is '1'"),
        (lambda: filters.ukf(beta=0, kappa=-0.5)(walk(), [0.0]), "negative variances"),
        (lambda: filters.ukf(alpha=1e-7)(walk(), [0.0]), "too close for this precision"),
        (lambda: filters.ekf(model=1), "model is a int"),
        (lambda: filters.particle(kind="ekf"), "kind is 'ekf'"),
        (
            lambda: pcrlb.from_measurements(walk(), [0.0], filter="ekf", pairs="full"),
            "no particles",
        ),
        (
            lambda: pcrlb.from_measurements(pcrlb.models.growth("rayleigh"), [0.0], filter="ukf"),
            "the measurement's comes from draws",
        ),
    ],
)
def test_bad_options_are_refused(call, message):
    with pytest.raises(pcrlb.InputError, match=message):
        call()
