"""Headings in the state. A scene that crosses ±π must give what the same scene turned does."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from pcrlb_jax import filters
from tests.support import assert_within_error, sigmas, thorough, walk

T, Q, R, START = 10, 0.03**2, 0.1**2, 3.05
PRIOR = pcrlb.Gaussian([START], 0.05**2)
DECLARED = {"angles": [0], "state_angles": [0]}


def wrap(angle):
    return (angle + math.pi) % (2 * math.pi) - math.pi


def heading(turn=wrap, **labels):
    return walk(lambda x, step: turn(x + 0.02), Q=Q, R=R, prior=PRIOR, **labels or DECLARED)


UNWRAPPED_Y = START + 0.02 * np.arange(1, T + 1) + 0.1 * np.random.default_rng(0).normal(size=T)


def kalman():
    means, variances = [START], [0.05**2]
    for y in UNWRAPPED_Y:
        mean, variance = means[-1] + 0.02, variances[-1] + Q
        gain = variance / (variance + R)
        means.append(mean + gain * (y - mean))
        variances.append((1 - gain) * variance)
    return np.array(means), np.array(variances)


MEANS, VARIANCES = kalman()


def assert_follows(found, effective):
    """Within the error of so many independent draws."""
    assert MEANS[0] < math.pi < MEANS[-1] and np.all(np.abs(found.mean) <= math.pi)
    error = sigmas(2 * T, np.inf) / math.sqrt(effective)
    assert np.all(np.abs(wrap(found.mean[:, 0] - MEANS)) <= error * np.sqrt(VARIANCES))
    assert_allclose(found.covariance[:, 0, 0], VARIANCES, rtol=2**0.5 * error)


@pytest.mark.parametrize("kind", [filters.ekf, filters.ukf])
def test_a_gaussian_filter_is_the_kalman_filter_through_pi(kind):
    assert_follows(kind()(heading(), wrap(UNWRAPPED_Y)), 1e18)


@pytest.mark.parametrize(
    ("kind", "turn"),
    [
        ("regularised", wrap),
        thorough("bootstrap", lambda x: x),
        thorough("auxiliary", wrap),
        thorough("guided", wrap),
        thorough("resample-move", lambda x: x % (2 * math.pi)),
    ],
)
def test_a_particle_filter_follows_it_too(kind, turn):
    found = filters.particle(4000, kind)(heading(turn), wrap(UNWRAPPED_Y))
    assert_follows(found, 4000 / T)  # each resample may cost as much as the first draw


@pytest.mark.thorough
def test_densities_between_particles_are_taken_on_the_circle():
    def proposal(x, y, step):  # it does not wrap, and f does
        return pcrlb.Gaussian(x + 0.02, 2 * Q)

    y = wrap(UNWRAPPED_Y)
    assert_follows(filters.particle(4000, "guided", proposal=proposal)(heading(), y), 4000 / T)
    turned = walk(lambda x, step: x + 0.02, Q=Q, R=R, prior=pcrlb.Gaussian([START - 3], 0.05**2))
    found, expected = (
        pcrlb.one_step_smoother(model, record, particles=200, pairs="full")
        for model, record in ((heading(), y), (turned, UNWRAPPED_Y - 3))
    )
    assert_allclose(wrap(found.mean - expected.mean), 3, atol=1e-6)
    assert_allclose(found.covariance, expected.covariance, rtol=1e-5)


def test_sigma_points_do_not_go_round_the_circle():
    prior = pcrlb.Gaussian(np.zeros(5), 1.5**2)
    model = walk(h=lambda x, step: x[0], Q=0.0, R=0.05**2, prior=prior, **DECLARED)
    assert_allclose(filters.ukf()(model, [0.8]).mean[1, 0], 0.8 * 2.25 / 2.2525)


@pytest.mark.thorough
def test_compare_measures_errors_on_the_circle():
    states, y = pcrlb.simulate(heading(lambda x: x), steps=T, sequences=400)
    assert np.abs(states).max() <= math.pi
    call = {"states": states, "y": y, "best": False}
    result = pcrlb.compare(heading(lambda x: x), {"EKF": filters.ekf()}, **call)
    assert_allclose(result.rmse["EKF"][:, 0], VARIANCES**0.5, rtol=sigmas(T) / math.sqrt(800))
    with pytest.warns(pcrlb.BoundWarning, match="jumps by 2π in x.*state_angles"):
        pcrlb.compare(heading(lambda x: x, angles=[0]), {"EKF": filters.ekf()}, **call)


@pytest.mark.thorough
def test_the_genie_the_bracket_and_the_online_bound_respect_it():
    genie = pcrlb.from_simulation(heading(), steps=T, sequences=200, bound="genie")
    assert_within_error(genie, VARIANCES)
    found = pcrlb.bracket(heading(), steps=T)
    assert np.all(np.abs(found.upper[:, 0] - VARIANCES**0.5) < sigmas(T) * found.upper_stderr[:, 0])
    online = pcrlb.Online(heading(), particles=500)
    state = online.init()
    for y, mean in zip(wrap(UNWRAPPED_Y), MEANS[1:], strict=True):
        state = online.step(state, y)
        assert abs(wrap(state.mean[0] - mean)) < sigmas(T) * 0.05 / math.sqrt(4000 / T)


@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["von Mises", "wrapped noise"])
def test_noise_that_wraps_has_no_edge(kind):
    if kind == "von Mises":  # its information is κ I₁(κ) / I₀(κ), or κ − ½ to a part in 1e7
        model = pcrlb.general(
            lambda x, step: dist.VonMises(x + 0.02, 1 / Q + 0.5),
            lambda x, step: pcrlb.Gaussian(x, R),
            prior=PRIOR,
            **DECLARED,
        )
    else:
        model = pcrlb.nonadditive(
            lambda x, v, step: wrap(x + 0.02 + v),
            lambda x, w, step: x + w,
            process_noise=pcrlb.Gaussian(0.0, Q),
            measurement_noise=pcrlb.Gaussian(0.0, R),
            prior=PRIOR,
            **DECLARED,
        )
    assert_within_error(pcrlb.from_simulation(model, steps=T, sequences=2000), VARIANCES)


@pytest.mark.parametrize(
    "turn",
    [
        wrap,
        thorough(lambda x: jnp.arctan2(jnp.sin(x), jnp.cos(x))),
        thorough(lambda x: jnp.where(x > math.pi, x - 2 * math.pi, x)),
    ],
)
def test_a_wrap_that_is_not_declared_warns(turn):
    with pytest.warns(pcrlb.BoundWarning, match="jumps by 2π in yaw.*state_angles"):
        filters.ekf()(heading(turn, angles=[0], names=["yaw"]), wrap(UNWRAPPED_Y))


def test_a_fast_state_is_no_angle_but_a_wrapped_path_is():
    fast = walk(lambda x, step: x + 2 * math.pi + jnp.sin(2 * math.pi * step.t))
    assert pcrlb.from_states(fast, 2 * math.pi * np.arange(3.0)[:, None]).status.ok
    with pytest.warns(pcrlb.BoundWarning, match="jumps by 2π in x"):
        pcrlb.from_states(fast, [[3.0], [3.1], [-3.1]])


def test_a_bound_too_wide_for_the_circle_says_so():
    model = walk(prior=pcrlb.Gaussian([0.0], 4.0), **DECLARED)
    with pytest.warns(pcrlb.BoundWarning, match="bound on x is above 1 radian at step 0"):
        pcrlb.from_states(model, np.zeros((2, 1)))


@pytest.mark.thorough
def test_the_genie_stays_below_the_error_on_a_whole_circle():
    model = walk(prior=pcrlb.Uniform(-math.pi, math.pi), **DECLARED)
    found = pcrlb.from_simulation(model, steps=1, sequences=40, bound="genie", measured=[False])
    assert np.all((found.rmse > 1.3) & (found.rmse < math.pi / 3**0.5))


@pytest.mark.thorough
def test_a_filters_mean_has_a_gradient_across_the_cut():
    def last(y):
        return filters.ukf()(heading(), y).mean[-1, 0]

    assert_allclose(jax.grad(last)(wrap(UNWRAPPED_Y))[-1], VARIANCES[-1] / R)


def test_an_angle_that_is_no_component_is_refused():
    with pytest.raises(pcrlb.InputError, match="state_angles is"):
        walk(state_angles=[1])


@pytest.mark.thorough
def test_a_further_bound_warns_of_its_own_wide_angle(tmp_path):
    model = walk(Q=0.5, R=0.01, prior=pcrlb.Gaussian([0.0], 0.01), **DECLARED)
    pcrlb.from_simulation(model, steps=12, sequences=2).save(tmp_path / "bound.npz")
    with pytest.warns(pcrlb.BoundWarning, match="above 1 radian"):
        pcrlb.load(tmp_path / "bound.npz").predicted(10)
