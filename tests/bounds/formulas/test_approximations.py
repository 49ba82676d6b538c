"""The nominal and the linearised covariance, against Kalman filters written by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.bounds.formulas import scenes
from tests.bounds.formulas.scenes import STEPS, linear, linear_covariances, odometry
from tests.oracles import scalar_bound
from tests.support import assert_within_error, thorough, variances


@pytest.mark.parametrize("options", [{"bound": "nominal"}, {"bound": "linearised", "sequences": 3}])
def test_on_a_linear_model_each_is_the_kalman_covariance(options):
    found = pcrlb.from_simulation(linear(), steps=STEPS, **options)
    assert_allclose(found.covariance, linear_covariances(), rtol=1e-9)
    assert np.all(found.stderr < 1e-9) and found.kind.endswith("an approximation, and no bound")
    assert str(found).startswith("Kalman covariance") and "may do better" in str(found)


@pytest.mark.parametrize("filter", ["ekf", thorough("bootstrap")])
def test_records_with_gaps_and_lengths_of_their_own_are_averaged_and_not_pooled(filter):
    y = np.array(pcrlb.simulate(linear(), steps=STEPS, sequences=3)[1])
    y[0, 1:4], y[1, ::2] = np.nan, np.nan
    each = np.array([linear_covariances(~np.isnan(record)) for record in y])
    each[2, 5:] = np.nan
    found = pcrlb.from_measurements(linear(), [*y[:2], y[2, :4]], filter=filter, bound="linearised")
    assert_allclose(found.covariance, np.nanmean(each, axis=0), rtol=1e-9)


def test_each_path_has_its_own_jacobians_noise_and_step_lengths():
    durations = np.random.default_rng(0).uniform(0.9, 1.1, (5, STEPS))
    when = {"times": durations.cumsum(axis=1), "t0": 0.0}
    states = np.array(pcrlb.simulate(odometry(), steps=STEPS, sequences=5, **when)[0])
    expected = np.mean(list(map(scenes.odometry_covariances, states, durations)), axis=0)
    found = pcrlb.from_states(odometry(), states, bound="linearised", **when)
    assert_allclose(found.covariance, expected, rtol=1e-8, atol=1e-15)
    assert not found.warnings


def test_the_nominal_path_is_the_one_without_noise():
    headings = 0.3 * np.arange(STEPS + 1)
    moves = np.column_stack([np.cos(headings), np.sin(headings)])
    path = np.column_stack([moves.cumsum(axis=0) - moves, headings])
    found = pcrlb.from_simulation(odometry(), steps=STEPS, sequences=50, bound="nominal")
    assert_allclose(found.covariance, scenes.odometry_covariances(path, np.ones(STEPS)), atol=1e-12)
    assert not np.any(found.stderr)


@pytest.mark.thorough
@pytest.mark.optimised
def test_on_one_odometry_log_particles_agree_with_the_ekf():
    when = {"times": 0.1 * np.arange(1, 201), "t0": 0.0}
    y = pcrlb.simulate(odometry(), steps=200, sequences=1, **when)[1][0]
    found = pcrlb.from_measurements(odometry(), y, bound="linearised", **when)
    own = pcrlb.filters.ekf()(odometry(), y, **when).covariance
    assert_allclose(found.rmse, np.sqrt(scenes.variances_of(own)), rtol=0.05)


@pytest.mark.thorough
def test_noise_without_a_closed_form_gives_its_information_by_draws():
    """The mixture is one Gaussian twice over."""
    model = pcrlb.general(
        lambda x, _: pcrlb.Laplace(0.9 * x, 0.5),
        lambda x, _: pcrlb.GaussianMixture([0.5, 0.5], [x, x], [2.0, 2.0]),
        prior=pcrlb.Gaussian([0.0], 1.0),
    )
    found = pcrlb.from_simulation(model, steps=3, bound="nominal")
    assert_within_error(found, scalar_bound(1, 4, 0.5, 0.9))
    assert "draws" in found.stderr_covers


@pytest.mark.thorough
def test_missed_detections_reduce_the_information():
    level = pcrlb.with_detection(pcrlb.models.local_level(), 0.5)
    found = pcrlb.from_simulation(level, steps=3, bound="nominal")
    assert_allclose(variances(found), scalar_bound(1, 1, 0.5)[1:])
