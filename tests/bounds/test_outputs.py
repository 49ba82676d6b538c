"""Functions of the state."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.bounds.scenes import STEPS, assert_agree, from_source, linear, pendulum
from tests.support import sigmas, walk

thorough = pytest.mark.thorough
A = np.array([[1.0, 2], [0, -3], [1, 1]])
ENERGY = {"energy": lambda x, step: x[1] ** 2 / 2 + 3 * x[1] - step.params["pull"] * jnp.cos(x[0])}


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("simulation", {}),
        pytest.param("measurements", {"filter": "ukf"}, marks=thorough),
    ],
)
@pytest.mark.filterwarnings("ignore:The filter")
def test_linear_functions_are_exact(source, options):
    outputs = {
        "pair": lambda x, step: A[:2] @ x + 7,
        "late": lambda x, step: (1 + step.t) * A[2] @ x,
    }
    bound = from_source(source, pcrlb.with_outputs(linear(), outputs), **options)
    slopes = np.array([A * [[1], [1], [1 + k]] for k in range(STEPS + 1)])
    found = bound.outputs()
    assert found.names == ("pair[0]", "pair[1]", "late") and found.kind.endswith("on the outputs")
    assert_allclose(found.covariance, slopes @ bound.covariance @ slopes.mT)
    if source == "measurements":
        assert_allclose(
            found.smoothed().covariance, slopes @ bound.smoothed().covariance @ slopes.mT
        )


@thorough
def test_a_nonlinear_function_takes_its_mean_slope_and_stays_below_a_good_filter():
    model = pcrlb.with_outputs(pendulum(), ENERGY)
    states, y = pcrlb.simulate(model, steps=STEPS, sequences=2000)
    bound = pcrlb.from_states(model, states)
    slopes = np.mean([0.6 * np.sin(states[..., 0]), states[..., 1] + 3], axis=1).T[:, None]
    assert_allclose(bound.outputs().covariance, slopes @ bound.covariance @ slopes.mT)
    assert_agree(pcrlb.from_measurements(model, y, particles=200).outputs(), bound.outputs())
    found = pcrlb.particle_filter(model, y)
    energy = lambda x: x[..., 1] ** 2 / 2 + 3 * x[..., 1] - 0.6 * np.cos(x[..., 0])  # noqa: E731
    squares = (energy(found.mean) + found.covariance[..., 1, 1] / 2 - energy(states)) ** 2
    error = sigmas(5) * squares.std(axis=0) / np.sqrt(2000)
    assert np.all(bound.outputs().covariance[:, 0, 0] < squares.mean(axis=0) + error)


@thorough
def test_an_output_reads_an_unknown_parameter_whichever_comes_first():
    outputs, priors = (
        {"seen": lambda x, step: x[0] + step.params["bias"]},
        {"bias": pcrlb.Gaussian(0, 3)},
    )
    for model in (
        pcrlb.with_unknown(pcrlb.with_outputs(linear(), outputs), priors),
        pcrlb.with_outputs(pcrlb.with_unknown(linear(), priors), outputs),
    ):
        bound = from_source("simulation", model)
        assert_allclose(
            bound.outputs().rmse[:, 0] ** 2, bound.covariance[:, ::2, ::2].sum(axis=(1, 2))
        )
        assert_allclose(bound.known().outputs().rmse[:, 0], bound.known().rmse[:, 0])


@thorough
def test_a_function_without_a_slope_names_its_step():
    model = pcrlb.with_outputs(walk(), {"root": lambda x, step: jnp.sqrt(x[0])})
    with pytest.raises(
        pcrlb.InputError, match="An output or its derivative is not finite at step 1"
    ):
        pcrlb.from_states(model, [[1.0], [0.0]])


@pytest.mark.parametrize(
    ("outputs", "message"),
    [
        (lambda x, step: x, "Give a dict by name"),
        ({"a": 1.0}, r"outputs\['a'\] is a float"),
        ({"a": lambda x: x}, r"called as function\(x, step\)"),
        ({"a": lambda x, step: x[5]}, "outputs reads index 5"),
    ],
)
def test_bad_input_is_refused(outputs, message):
    with pytest.raises(pcrlb.InputError, match=message):
        from_source("simulation", pcrlb.with_outputs(linear(), outputs))
