"""The conditional bound, one step at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.bounds.scenes import PRIOR, STEPS, F, H, Q, R, linear
from tests.oracles import kalman
from tests.support import sigmas, walk

thorough = pytest.mark.thorough


def test_a_linear_model_gives_the_kalman_covariance_for_any_choice_of_sensors(compilations):
    measured = np.array([[1, 1], [0, 1], [0, 0], [1, 0]], bool)
    y = np.where(measured, [[0.0, -1], [0, -1], [0, 0], [-2, 0]], np.nan)
    expected = kalman(PRIOR, *([x] * STEPS for x in (F, Q, H, R)), measured)
    online = pcrlb.Online(linear(), particles=64)
    state, counts = online.init(), []
    for k in range(STEPS):
        bound = online.bound(state, measured=measured[k])
        assert_allclose(bound.covariance, expected[k + 1])
        state = online.step(state, y[k])
        counts.append(len(compilations))
    assert counts[0] == counts[-1] and (state.k, state.t) == (STEPS, STEPS)
    assert f"{bound.rmse[0]:.6g}" in repr(bound)
    assert bound.kind.startswith("conditional") and np.all(bound.stderr < 1e-12)


def on_a_grid(y):
    """The same recursion with exact expectations; and the true conditional mean squared error."""
    x = np.linspace(-7, 7, 1401)
    f, df = 0.9 * x + 0.3 * np.sin(x), 0.9 + 0.3 * np.cos(x)
    h, dh, ddh = x + 0.1 * x**3, 1 + 0.3 * x**2, 0.6 * x
    kernel, belief = np.exp(-((x - f[:, None]) ** 2) / 0.4), np.exp(-((x - 0.5) ** 2))
    likelihoods = np.exp(-((np.linspace(-15, 15, 601)[:, None] - h) ** 2))

    def advance(J, before, after, sensed):
        mean = lambda density, values: density @ values / density.sum()  # noqa: E731
        D11, D12 = mean(before, df**2) / 0.2, mean(before, df) / 0.2
        return 1 / 0.2 + mean(after, sensed) / 0.5 - D12**2 / (J + D11)

    J, bounds, errors = 2.0, [], []
    for value in y:
        predicted = belief @ kernel
        bounds.append(1 / advance(J, belief, predicted, dh**2))
        joint = likelihoods * predicted
        errors.append((joint @ x**2 - (joint @ x) ** 2 / joint.sum(axis=1)).sum() / joint.sum())
        likelihood = np.exp(-((value - h) ** 2))
        J = advance(
            J, belief * (kernel @ likelihood), predicted * likelihood, dh**2 - (value - h) * ddh
        )
        belief = predicted * likelihood / (predicted @ likelihood)
    return np.sqrt(bounds), np.sqrt(errors)


def cubic(R=0.5):
    move, sense = lambda x, _: 0.9 * x + 0.3 * jnp.sin(x), lambda x, _: x + 0.1 * x**3
    return walk(move, sense, Q=0.2, R=R, prior=pcrlb.Gaussian(0.5, 0.5))


def scanned(online, y, key=None):
    def step(state, value):
        return online.step(state, value), online.bound(state)

    return jax.lax.scan(step, online.init(key), jnp.asarray(y))[1]


RECORD = [0.2, -0.9, -0.4, 0.8, 1.9, 3.1, 4.4, 2.8]


@thorough
@pytest.mark.parametrize("filter", ["regularised", "guided"])
def test_a_nonlinear_model_matches_a_grid_filter_and_lies_just_below_its_error(filter):
    found = scanned(pcrlb.Online(cubic(), particles=4000, filter=filter), RECORD)
    (expected, error), rmse, stderr = on_a_grid(RECORD), found.rmse[:, 0], found.stderr[:, 0]
    assert np.all(np.abs(rmse - expected) < sigmas(8, 7) * stderr) and np.all(stderr < 0.01 * rmse)
    assert np.all((0.85 * error < expected) & (expected < error))
    assert np.ptp(expected) > 0.1  # it depends on the record


@thorough
def test_the_gradient_is_right_in_expectation():
    def size(R, key):
        return scanned(pcrlb.Online(cubic(R), particles=500), RECORD, key).rmse.sum()

    keys, both = jax.random.split(jax.random.key(0), 60), jax.jit(jax.value_and_grad(size))
    found = np.array([both(0.5, key)[1] for key in keys])
    differences = np.array([(both(0.53, key)[0] - both(0.47, key)[0]) / 0.06 for key in keys])
    error = np.hypot(found.std(), differences.std()) / np.sqrt(59)
    assert abs(found.mean() - differences.mean()) < sigmas(1) * error < 0.05 * found.mean()


@thorough
def test_inputs_and_time_reach_the_model_and_vmap_ranks_the_candidates():
    model = walk(h=lambda x, step: step.u * x, Q=lambda step: step.dt * step.t)
    online = pcrlb.Online(model, particles=16, inputs=1.0)
    state = online.init(t0=1.0)
    found = jax.vmap(lambda u: online.bound(state, inputs=u, dt=2.0))(jnp.array([1.0, 3.0]))
    assert_allclose(found.covariance.ravel(), [1 / (1 / 7 + 1), 1 / (1 / 7 + 9)])


@thorough
@pytest.mark.parametrize("clutter", [None, 1e-9])
def test_it_knows_which_detections_there_were(clutter):
    online = pcrlb.Online(pcrlb.with_detection(walk(), 0.5, clutter=clutter), particles=500)
    for y, variance in ([0.1], 2 / 3), ([np.nan], 2):
        state = online.step(online.init(), y if clutter is None else [y])
        assert_allclose(online.bound(state).covariance, 1 / (1 / (variance + 1) + 0.5), rtol=1e-5)


@thorough
def test_noise_with_a_kink_and_an_unknown_parameter():
    model = pcrlb.general(
        lambda x, _: pcrlb.Gaussian(0 * x, 1.0),
        lambda x, step: pcrlb.Laplace(x + step.params["bias"], 1.0),
        prior=pcrlb.Gaussian(0.0, 1.0),
        params={"bias": 0.0},
    )
    online = pcrlb.Online(pcrlb.with_unknown(model, {"bias": pcrlb.Gaussian(0.0, 1.0)}))
    bound = online.bound(online.step(online.init(), 0.2))
    assert_allclose(bound.covariance[1, 1], 1 / (1 + 2 * 0.5))


@thorough
def test_an_error_names_its_step_and_stays_under_jit():
    online = pcrlb.Online(walk(R=lambda step: 2.0 - step.k), particles=16)
    with pytest.raises(pcrlb.InputError, match="R is not a covariance at step 2"):
        online.step(online.step(online.init(), 0.0), 0.0)
    found = scanned(
        pcrlb.Online(walk(R=lambda step: (2.0 - step.k) ** 2), particles=16), np.zeros(4)
    )
    assert np.isnan(found.rmse[:, 0]).tolist() == [False, True, True, True]
    assert found.status["invalid_R"][:, 0].tolist() == [0, 1, 1, 1]


def test_bad_input_is_refused():
    online = pcrlb.Online(linear(), particles=64)
    state = online.init()
    for call, message in [
        (lambda: online.step(state, [1.0]), r"Give one measurement, \(2,\)"),
        (lambda: online.step(state, [1.0, np.inf]), r"y\[1\] is inf"),
        (lambda: online.step(state, [1.0, 1], dt=-1), "dt is -1"),
        (lambda: online.bound(state, inputs=1.0), "Online's example has shape None"),
        (lambda: online.bound(state, measured=[0, 1]), "2 of True and False"),
        (lambda: online.bound(None), "what init or step returned"),
        (lambda: pcrlb.Online(linear(), filter="ekf"), "filter is 'ekf'"),
    ]:
        with pytest.raises(pcrlb.InputError, match=message):
            call()


@pytest.mark.thorough
def test_another_filter_takes_up_a_state_with_its_unequal_weights():
    model = pcrlb.models.local_level()
    seldom = pcrlb.Online(model, filter=pcrlb.filters.particle(1000, resample_below=0.01))
    state = seldom.step(seldom.init(), 2.0)
    assert_allclose(pcrlb.Online(model).step(state, None).mean, seldom.step(state, None).mean)
