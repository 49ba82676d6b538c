"""Designs whose optimum is known."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import sigmas, walk

thorough = pytest.mark.thorough

STILL = {"q": 0.0, "prior_mean": [0, 0, 0, 0], "prior_variance": [100.0, 0, 100.0, 0]}


def on_a_circle(model, n, angles, **options):
    def sensors(values):
        return 10 * jnp.stack([jnp.cos(values["angles"]), jnp.sin(values["angles"])], axis=1)[None]

    place = {"start": {"angles": angles}, "inputs": sensors, "states": np.zeros((2, n))}
    return pcrlb.optimize(model, "angles", **place, **options)


@pytest.mark.thorough
def test_two_bearing_sensors_are_best_at_a_right_angle():
    model = pcrlb.models.bearings_only(bearing_sd=0.02, sensors=2, **STILL)
    design = on_a_circle(model, 4, [0.1, 0.4], components="position", starts=2, iterations=300)
    assert abs(np.cos(np.diff(design.values["angles"]))) < 1e-3
    each = 1 / (10 * 0.02) ** 2
    assert_allclose(design.after, np.sqrt(2 / (each + 0.01)), rtol=1e-6)
    before = np.sum(1 / (each * (1 + np.cos(0.3) * np.array([1, -1])) + 0.01))
    assert_allclose([design.before, design.gain], [before**0.5, 1 - design.after / before**0.5])
    assert design.history.shape == (2, 300) and design.history[0, 0] != design.history[1, 0]
    assert_allclose(np.linalg.norm(design.inputs, axis=-1), 10)
    assert "angles = [" in str(design)
    design.plot().savefig(io.BytesIO())


@thorough
@pytest.mark.parametrize(
    ("count", "options"),
    [
        (3, {"criterion": "logdet", "optimizer": optax.lbfgs(), "iterations": 15}),
        (4, {"criterion": "worst", "iterations": 1000}),
        (5, {"criterion": lambda P: jnp.sum(P**2), "at": "last", "iterations": 1000}),
    ],
)
def test_range_sensors_balance_for_each_criterion(count, options):
    ranges = lambda x, step: jnp.linalg.norm(x - step.u, axis=1)  # noqa: E731
    model = walk(h=ranges, Q=50.0, prior=pcrlb.Gaussian([0, 0], 50.0))
    design = on_a_circle(model, 2, 0.2 * np.arange(count), **options)
    assert abs(np.exp(2j * design.values["angles"]).sum()) < 1e-3
    variance = 1 / (count / 2 + 0.01)
    assert_allclose(design.after, 2 * variance**2 if count == 5 else variance**0.5, rtol=1e-4)


@thorough
def test_limits_hold_and_the_gain_comes_from_fresh_draws():
    """I = 2 gain² E[cos²(x - phase)] / R, and x is N(1, 1/2)."""
    model = walk(
        h=lambda x, step: step.params["gain"] * jnp.sin(x - step.params["phase"]),
        Q=0.25,
        R=0.5,
        prior=pcrlb.Gaussian([1.0], 0.25),
        params={"gain": 1, "phase": 0.2},
    )
    over = {"gain": (0.5, 2), "phase": (0, 2), "Q": (0.25, None)}
    design = pcrlb.optimize(model, over, start={"Q": 1.0}, steps=1, sequences=16, iterations=400)
    assert design.values["gain"] == 2 and 0.25 < design.values["Q"] < 0.26
    assert abs(design.values["phase"] - 1) < 0.1

    def size(gain, phase, Q):
        slopes = gain**2 * (1 + np.cos(2 * (1 - phase)) * np.exp(-2 * (0.25 + Q)))
        return (1 / (0.25 + Q) + slopes) ** -0.5

    gain = 1 - size(**design.values) / size(1, 0.2, 1)
    assert abs(design.gain - gain) < sigmas(1) * design.stderr["gain"] < 0.01
    assert len(set(design.history[0, -20:])) == 20
    assert design.model.params["gain"] == 2


@thorough
def test_inputs_and_durations_are_variables_and_a_bad_region_is_left():
    model = walk(h=lambda x, step: jnp.sqrt(step.u * (2 - step.u)) * x, Q=lambda step: step.dt)
    given = {"states": np.zeros((3, 1)), "times": [1.0, 2.0], "t0": 0.0, "inputs": [0.3, 1.5]}
    with pytest.warns(pcrlb.BoundWarning, match="stepped back"):
        design = pcrlb.optimize(model, {"inputs": None, "dt": (0.5, 3)}, iterations=300, **given)
    assert_allclose(design.inputs, 1, atol=1e-3)
    assert_allclose(design.bound.times, [0, 0.5, 1])


@thorough
def test_a_branch_warns():
    with pytest.warns(pcrlb.BoundWarning, match="may be biased"):
        pcrlb.optimize(walk(h=lambda x, _: jnp.abs(x)), "Q", steps=1, iterations=1, starts=1)


@thorough
def test_a_search_that_only_does_harm_returns_the_start_and_says_so():
    uphill = {"optimizer": optax.sgd(-1.0), "iterations": 3, "starts": 1}
    with pytest.warns(pcrlb.BoundWarning, match="ended worse than the start"):
        design = pcrlb.optimize(walk(), "R", steps=1, **uphill)
    assert design.values["R"] == 1 and design.gain == 0


def test_a_target_gives_the_sensor_that_just_reaches_it():
    model = pcrlb.models.local_level()
    design = pcrlb.optimize(model, "R", steps=1, target=0.1)
    assert_allclose([design.values["R"], design.after], [1 / 99.5, 0.1], rtol=1e-6)
    with pytest.raises(pcrlb.InputError, match=r"nearest is 0\.7071.* Something else limits"):
        pcrlb.optimize(model, "Q", steps=1, target=0.1)


def test_a_study_is_refused_under_jit():
    with pytest.raises(pcrlb.InputError, match=r"outside jax\.jit"):
        jax.jit(lambda R: pcrlb.optimize(walk(R=R), "R", steps=1))(1.0)


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ("gain", {}, "over names 'gain'"),
        ([], {}, r"over is \[\]"),
        ({"R": (2, 1)}, {}, "low ≤ high"),
        ({"R": (2, 3)}, {}, "R starts at 1, which is not between"),
        ("R", {"start": {"Q": 1}}, "start must be"),
        ("R", {"start": {"R": [1, 2]}}, "has shape"),
        ("R", {"criterion": "max"}, "criterion is 'max'"),
        ("R", {"criterion": lambda P: P}, "Return one number"),
        ("R", {"components": "speed"}, "components is 'speed'"),
        ("R", {"at": "first"}, "at is 'first'"),
        ("R", {"optimizer": optax.adam}, "optax.adam"),
        (["R", "Q"], {"target": 0.5}, "exactly one number"),
        ("R", {"inputs": lambda v: v["other"]}, "dict of the variables"),
    ],
)
def test_bad_input_is_named(over, options, message):
    with pytest.raises(pcrlb.InputError, match=message):
        pcrlb.optimize(pcrlb.models.local_level(), over, steps=1, **options)
