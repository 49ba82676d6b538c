"""Records that differ in length or in their times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.oracles import scalar_bound
from tests.support import sigmas, variances, walk

LEVEL = pcrlb.models.local_level()


def test_a_record_that_has_ended_is_no_missed_measurement():
    y = [np.zeros(2), np.zeros(4), np.zeros(1)]
    bound = pcrlb.from_measurements(LEVEL, y)
    assert_allclose(variances(bound), scalar_bound(1, 1, 1, steps=4)[1:])
    assert bound.records.tolist() == bound.to_frame()["records"].tolist() == [3, 3, 2, 1, 1]
    assert repr(bound).splitlines()[1].split()[-1] == "records"
    assert np.all(bound.stderr < 1e-12)
    y[0][1] = np.nan
    missed = pcrlb.from_measurements(LEVEL, y)
    assert_allclose(variances(missed), scalar_bound(1, 1, [1, 0.5, 1, 1], steps=4)[1:])


@pytest.mark.thorough
def test_each_step_pools_the_inputs_and_times_of_the_records_left():
    rng = np.random.default_rng(0)
    lengths = rng.integers(1, 6, 90)
    gains = [rng.uniform(0.5, 2, length) for length in lengths]
    times = [100.0 * index + 2 * np.arange(length) for index, length in enumerate(lengths)]
    model = walk(h=lambda x, step: step.u * x, Q=lambda step: step.dt)
    y = [np.zeros(length) for length in lengths]
    bound = pcrlb.from_measurements(model, y, inputs=gains, times=times, particles=50)
    expected = [1.0]
    for k in range(5):
        information = np.mean([gain[k] ** 2 for gain in gains if k < len(gain)])
        expected.append(1 / (1 / (expected[-1] + 2 * (k > 0)) + information))
    assert_allclose(bound.covariance[:, 0, 0], expected)
    assert bound.times.tolist() == [0, 0, 2, 4, 6, 8]
    assert not bound.status["uneven_times"].any()


@pytest.mark.thorough
def test_what_a_model_does_after_a_records_end_is_ignored():
    """The short record's last input would make its particles overflow, if it went on."""
    model = walk(lambda x, step: step.u * x, lambda x, _: x + jnp.tanh(x))
    y, gains = [[0.0, 0, 0, 0], [0.0, 0, 0, 0], [np.nan]], [[1, 1, 1, 1], [1, 1, 1, 1], [1e120]]
    gains = [np.array(rows, float) for rows in gains]
    found = pcrlb.particle_filter(model, y, inputs=gains)
    assert np.isnan(found.mean[..., 0]).tolist() == [[False] * 5] * 2 + [[False] * 2 + [True] * 3]
    assert found.log_likelihood[2] == 0
    bound = jax.jit(lambda y: pcrlb.from_measurements(model, y, inputs=gains))(
        [np.array(record) for record in y]
    )
    assert np.isfinite(bound.rmse).all()
    assert not bound.status["nonfinite_f"].any()


@pytest.mark.thorough
@pytest.mark.optimised
def test_records_cut_at_random_estimate_the_same_bound_and_the_last_has_no_error_bar():
    model = walk(lambda x, _: 0.9 * x + jnp.sin(x), lambda x, _: x + jnp.sin(x), Q=0.3)
    y = np.asarray(pcrlb.simulate(model, steps=6, sequences=600)[1])
    lengths = [*np.random.default_rng(0).integers(1, 6, 599), 6]
    with pytest.warns(pcrlb.BoundWarning, match="stderr is NaN from step 6"):
        bound = pcrlb.from_measurements(model, [y[i, :n] for i, n in enumerate(lengths)])
    theory = pcrlb.from_simulation(model, steps=6, sequences=100_000)
    error = np.hypot(bound.stderr, theory.stderr)[1:6]
    assert np.all(np.abs(bound.rmse - theory.rmse)[1:6] <= sigmas(5) * error)
    assert np.all(error < 0.03 * theory.rmse[1:6])
    assert np.isnan(bound.stderr[:, 0]).tolist() == [False] * 6 + [True]


def test_records_whose_steps_differ_are_pooled_by_step_with_a_warning():
    times = [[0, 1, 2], [10, 11, 14]]
    with pytest.warns(pcrlb.BoundWarning, match="differ in duration at step 3"):
        bound = pcrlb.from_states(LEVEL, np.zeros((2, 4, 1)), times=times)
    pooled_Q = 1 / np.mean([1, 1 / 3])
    assert_allclose(variances(bound), [0.5, 0.6, 1 / (1 / (0.6 + pooled_Q) + 1)])
    assert bound.times.tolist() == [0, 0, 1, 3]
    jittered = [[0, 1, 2], [10, 11.001, 12]]
    assert pcrlb.from_states(LEVEL, np.zeros((2, 4, 1)), times=jittered).status.ok


@pytest.mark.thorough
def test_each_record_reads_its_own_time():
    model = walk(h=lambda x, step: step.t * x)
    bound = pcrlb.from_states(model, np.zeros((2, 2, 1)), times=[[1], [3]])
    assert_allclose(variances(bound), 1 / (0.5 + (1 + 9) / 2))


@pytest.mark.thorough
def test_rows_at_one_time_add_no_noise_unless_the_model_ignores_time():
    states, times = np.zeros((4, 1)), [0, 1, 1]
    assert_allclose(variances(pcrlb.from_states(LEVEL, states, times=times)), [0.5, 0.6, 0.375])
    with pytest.warns(pcrlb.BoundWarning, match="No time passes at step 3.*step.dt"):
        pcrlb.from_states(walk(R=lambda step: 1 + step.dt), states, times=times)
