"""Trouble that only the numbers show is reported with its step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import sigmas, walk

# Each column of the inputs spoils one part of the model.
FRAGILE = walk(
    lambda x, step: x + jnp.sin(x) * jnp.sqrt(step.u[0]),
    lambda x, step: x * jnp.sqrt(step.u[1]),
    Q=lambda step: step.u[2],
    R=lambda step: step.u[3],
)
CALLS = {
    "from_measurements": lambda u: pcrlb.from_measurements(FRAGILE, np.zeros(5), inputs=u),
    "from_simulation": lambda u: pcrlb.from_simulation(FRAGILE, steps=5, sequences=3, inputs=u),
    "simulate": lambda u: pcrlb.simulate(FRAGILE, steps=5, sequences=3, inputs=u),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(("column", "part"), list(enumerate("fhQR")))
def test_the_error_names_the_part_and_the_step(call, column, part):
    inputs = np.ones((5, 4))
    inputs[2, column] = -1
    with pytest.raises(pcrlb.InputError, match=rf"^{part} .* at step 3\."):
        CALLS[call](inputs)


def test_what_was_not_measured_cannot_spoil_the_bound():
    inputs, y = np.ones((5, 4)), np.array([0, 0, np.nan, 0, 0])
    clean = pcrlb.from_measurements(FRAGILE, y, inputs=inputs)
    inputs[2, [1, 3]] = np.nan
    assert np.array_equal(pcrlb.from_measurements(FRAGILE, y, inputs=inputs).rmse, clean.rmse)


def test_under_jit_the_status_is_the_report():
    inputs = np.ones((5, 4))
    inputs[2, 2] = -1
    bound = jax.jit(CALLS["from_measurements"])(inputs)
    assert not bound.status.ok
    assert bound.status["invalid_Q"].tolist() == [0, 0, 0, 1, 0, 0]
    assert np.isnan(bound.rmse[:, 0]).tolist() == [False] * 3 + [True] * 3
    assert bound.warnings[0].startswith("Q is not a covariance at step 3")


def test_a_target_on_the_sensor():
    with pytest.raises(pcrlb.InputError, match=r"^h or its derivative .* step 2"):
        pcrlb.from_states(pcrlb.models.ranging(), np.zeros((3, 4)), inputs=[[1, 0], [0, 0]])


def test_an_outlier_gives_a_finite_bound_and_names_its_step():
    y = np.zeros((4, 5))
    y[1, 2] = 50
    with pytest.warns(pcrlb.BoundWarning, match="lost the track at step 3 in 1 of 4") as caught:
        bound = pcrlb.from_measurements(walk(h=lambda x, _: x + jnp.sin(x)), y)
    assert np.isfinite(bound.rmse).all()
    assert caught[0].filename == __file__
    assert "lost the track" in repr(bound)


def test_large_offsets_in_float32_name_the_precision():
    states, anchors = np.tile([5e6, 0, 5e6, 0], (3, 1)), [[5e6 + 3, 5e6], [5e6, 5e6 + 3]]
    with jax.enable_x64(False), pytest.warns(pcrlb.BoundWarning, match="precision.*origin"):
        pcrlb.from_states(pcrlb.models.ranging(), states, inputs=anchors)


@pytest.mark.thorough
def test_a_model_that_reads_unix_times_in_float32_is_warned():
    model = walk(h=lambda x, step: x * jnp.cos(step.t))
    with jax.enable_x64(False), pytest.warns(pcrlb.BoundWarning, match="precision for the times"):
        pcrlb.from_states(model, np.zeros((4, 1)), times=1.7e9 + np.arange(3))


def test_one_simulated_path_has_no_error_bar():
    with pytest.warns(pcrlb.BoundWarning, match="stderr is NaN"):
        bound = pcrlb.from_simulation(pcrlb.models.growth(), steps=2, sequences=1)
    assert np.isnan(bound.stderr[1:]).all()


@pytest.mark.thorough
def test_fit_and_ess_match_their_closed_forms():
    """At the first step, y has variance 3 and ESS / N tends to (√5 / 3) exp(-2 y² / 15)."""
    y = np.array([[1.0], [-2.0]]).repeat(50, axis=0)
    bound = pcrlb.from_measurements(walk(), jnp.asarray(y[..., None]), particles=10_000)
    error = sigmas(2) * 2 / np.sqrt(100 * 10_000)  # each has a relative spread under 2 per particle
    assert_allclose(bound.fit.nis, np.mean(y**2) / 3, rtol=error)
    assert_allclose(
        bound.ess / 10_000, [1, np.mean(5**0.5 / 3 * np.exp(-2 * y**2 / 15))], rtol=error
    )
