"""Unknown parameters."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import pcrlb_jax as pcrlb
from tests.bounds.scenes import PRIOR, STEPS, F, H, Q, R, assert_agree, from_source, linear, rauch
from tests.oracles import kalman
from tests.support import assert_within_error, same, walk

thorough = pytest.mark.thorough
hidden_states = pytest.mark.filterwarnings("ignore:The bound on .* without any measurement")
BIAS = {"bias": pcrlb.Gaussian(0.0, 3.0)}


def augmented(variance=3.0):
    parts = block_diag(F, 1), block_diag(Q, 0), np.c_[H, [1, 0]], R
    return kalman(block_diag(PRIOR, variance), *([x] * STEPS for x in parts))


@pytest.mark.parametrize("source", ["simulation", pytest.param("measurements", marks=thorough)])
@pytest.mark.filterwarnings("ignore:The filter")
def test_a_constant_bias_gives_the_augmented_kalman_filter(source):
    bound = from_source(source, pcrlb.with_unknown(linear(), BIAS))
    assert bound.names == ("x0", "x1", "bias") and bound.kind.endswith("; with bias unknown")
    assert_allclose(bound.covariance, augmented(), atol=1e-12)
    plain = kalman(PRIOR, *([x] * STEPS for x in (F, Q, H, R)))
    assert_allclose(bound.known().covariance, plain, atol=1e-12)
    ratio = np.sqrt(np.einsum("tii->ti", augmented()[:, :2, :2] / plain))
    assert_allclose(bound.price().ratio, ratio)
    assert bound.unidentified == ()


@thorough
def test_smoothing_keeps_a_parameters_last_bound():
    bound = from_source("simulation", pcrlb.with_unknown(linear(), BIAS)).smoothed()
    assert_allclose(bound.covariance, rauch(augmented(), block_diag(F, 1), block_diag(Q, 0)))
    assert_allclose(
        bound.known().covariance, from_source("simulation", linear()).smoothed().covariance
    )


def autoregression(noise=pcrlb.Gaussian):
    model = pcrlb.general(
        lambda x, step: noise(step.params["a"] * x, step.params["q"]),
        lambda x, step: pcrlb.Gaussian(x, step.params["r"]),
        prior=pcrlb.Gaussian(2.0, 0.5),
        params={"a": 0.0, "q": 0.0, "r": 0.0},
    )
    priors = {"a": (0.8, 0.02), "q": (1.0, 0.01), "r": (0.5, 0.005)}
    return pcrlb.with_unknown(model, {k: pcrlb.Gaussian(*v) for k, v in priors.items()})


def whole_trajectory(states, steps):
    """The bound on (x_steps, a, q, r), from the information of (x_0, ..., x_steps, a, q, r)."""
    x, (a, q, r) = np.asarray(states[:, :, 0]), np.asarray(states[:, 0, 1:]).T
    J = np.diag([1 / 0.5, *[0.0] * steps, 1 / 0.02, 1 / 0.01, 1 / 0.005])
    for k in range(steps):
        slopes = np.zeros((len(x), len(J)))
        slopes[:, k], slopes[:, k + 1], slopes[:, -3] = -a, 1, -x[:, k]
        J += slopes.T @ (slopes / q[:, None]) / len(x)
        J[k + 1, k + 1] += np.mean(1 / r)
        J[[-2, -1], [-2, -1]] += np.mean([0.5 / q**2, 0.5 / r**2], axis=1)
    return np.linalg.inv(J)[steps:, steps:]


@hidden_states
@pytest.mark.filterwarnings("ignore:The data cannot identify")
def test_a_coefficient_and_two_variances_give_the_whole_trajectorys_matrix():
    states = pcrlb.simulate(autoregression(), steps=STEPS, sequences=8)[0]
    assert np.all(states[:, :, 1:] == states[:, :1, 1:])
    expected = [whole_trajectory(states, k) for k in range(STEPS + 1)]
    assert_allclose(pcrlb.from_states(autoregression(), states).covariance, expected, atol=1e-12)


@thorough
@hidden_states
def test_measurements_alone_give_the_joint_bound():
    simulated = pcrlb.from_simulation(autoregression(), steps=10, sequences=20_000)
    measured = from_source("measurements", autoregression(), 10, 400, 500, filter="guided")
    assert_agree(measured, simulated)


@thorough
@pytest.mark.parametrize(
    ("noise", "information", "prior"),
    [
        (lambda x: pcrlb.StudentT(5, x, 1.0), 6 / 8, dist.Normal(0.0, 2.0)),
        (lambda x: dist.Logistic(x, 1.0), 1 / 3, pcrlb.Laplace(0.0, 2.0)),
    ],
)
def test_any_noise_and_any_prior(noise, information, prior):
    model = pcrlb.general(
        lambda x, step: noise(x + step.params["drift"]),
        lambda x, step: pcrlb.Gaussian(x, 1.0),
        prior=pcrlb.Gaussian(0.0, 1.0),
        params={"drift": 0.0},
    )
    bound = pcrlb.from_simulation(
        pcrlb.with_unknown(model, {"drift": prior}), steps=3, sequences=400
    )
    parts = np.array([[1.0, 1], [0, 1]]), np.diag([1 / information, 0]), np.eye(1, 2), np.eye(1)
    assert_within_error(
        bound, np.einsum("tii->ti", kalman(np.diag([1, 4]), *([x] * 3 for x in parts)))
    )


def with_params(h, names, f=lambda x, step: 0.5 * x):
    model = walk(f, h, params=dict.fromkeys(names, 0.0))
    return pcrlb.with_unknown(model, dict.fromkeys(names, pcrlb.Gaussian(0.0, 1.0)))


def test_parameters_that_the_data_cannot_tell_apart_or_see_are_named(tmp_path):
    def sense(x, step):
        return jnp.array([x[0] + step.params["a"] + step.params["b"], step.params["seen"]])

    with pytest.warns(pcrlb.BoundWarning, match="cannot identify a, b and unused by step 20"):
        bound = pcrlb.from_simulation(
            with_params(sense, ["a", "b", "seen", "unused"]), steps=20, sequences=2
        )
    assert bound.unidentified == ("a", "b", "unused")
    for name in ("a.json", "a.npz"):
        bound.save(tmp_path / name)
        loaded = pcrlb.load(tmp_path / name)
        assert (loaded.unidentified, loaded.warnings) == (bound.unidentified, bound.warnings)


@thorough
def test_a_bias_on_a_random_walk_is_named():
    model = with_params(lambda x, step: x + step.params["bias"], ["bias"], same)
    with pytest.warns(pcrlb.BoundWarning, match="cannot identify bias"):
        pcrlb.from_simulation(model, steps=20, sequences=2)


@thorough
def test_a_bound_that_falls_without_measurements_says_so():
    model = walk(lambda x, step: step.params["a"] * x, R=1e6, params={"a": 0.0})
    model = pcrlb.with_unknown(model, {"a": pcrlb.Gaussian(0.0, 0.04)})
    with pytest.warns(pcrlb.BoundWarning, match="bound on a at step 100 would be nearly as low"):
        pcrlb.from_simulation(model, steps=100, sequences=400)


@thorough
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore:The filter")
def test_over_300_steps_the_bootstrap_starves_and_warns_and_the_regularised_filter_holds():
    model = walk(
        lambda x, step: 0.9 * x + 0.2,
        lambda x, step: jnp.exp(step.params["gain"] + 0.3 * x),
        Q=0.2,
        R=0.1,
        params={"gain": 0.0},
    )
    model = pcrlb.with_unknown(model, {"gain": pcrlb.Gaussian(0.0, 0.04)})
    y = pcrlb.simulate(model, steps=300, sequences=200)[1]
    with pytest.warns(pcrlb.BoundWarning, match="lost their spread.*regularised"):
        pcrlb.from_measurements(model, y, particles=50)
    measured = pcrlb.from_measurements(model, y, particles=500, filter="regularised")
    assert_agree(measured, pcrlb.from_simulation(model, steps=300, sequences=20_000), 0.1)


@thorough
def test_the_ballistic_coefficient_is_learnt_in_the_air():
    model = pcrlb.with_unknown(pcrlb.models.ballistic(), {"beta": pcrlb.Gaussian(4e4, 4e3**2)})
    bound = pcrlb.from_simulation(model, steps=50, sequences=2000)
    assert bound.rmse[20, 4] > 3990 and bound.rmse[50, 4] < 1000
    ratio = bound.price().ratio
    assert ratio[20].max() < 1.001 and ratio[45].max() > 1.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: pcrlb.with_unknown(linear(), {"bais": BIAS["bias"]}),
            "'bais'. Choose from F, bias",
        ),
        (lambda: pcrlb.with_unknown(walk(), BIAS), "put it in the model's params"),
        (lambda: pcrlb.with_unknown(linear(), ["bias"]), "Give a dict"),
        (lambda: pcrlb.with_unknown(linear(), {"F": BIAS["bias"]}), r"shape \(2, 2\)"),
        (lambda: pcrlb.with_unknown(linear(), {"bias": 1.0}), r"priors\['bias'\]"),
        (lambda: pcrlb.with_unknown(pcrlb.with_unknown(linear(), BIAS), BIAS), "in one call"),
        (
            lambda: pcrlb.from_measurements(
                pcrlb.with_unknown(linear(), BIAS), [[0, 0]], pairs="full"
            ),
            "pairs='full' takes the transition's density",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pcrlb.InputError, match=message):
        call()


def test_an_array_has_a_name_for_each_entry():
    model = pcrlb.with_unknown(linear(), {"F": pcrlb.Gaussian(F.ravel(), 0.01)})
    assert model.names[2:] == ("F[0, 0]", "F[0, 1]", "F[1, 0]", "F[1, 1]")
