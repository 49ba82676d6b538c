"""The filter and the one-step smoother, against exact sums on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcrlb_jax as pcrlb
from tests.oracles import grid_posterior
from tests.support import assert_within_error, sigmas, walk

pytestmark = pytest.mark.optimised

GRID = np.linspace(-15, 15, 1201)
Y = np.array([0.8, 2.5, np.nan, -0.5, 0.3])
RUNS = 43  # of the one record: their spread is the Monte Carlo error
SENSOR_SD = 1.5


def drift(x):
    return x / 2 + jnp.sin(x)


GAUSSIAN = walk(lambda x, _: drift(x), R=SENSOR_SD**2)
HEAVY = pcrlb.general(
    lambda x, _: pcrlb.Laplace(drift(x), 0.7),
    lambda x, _: pcrlb.StudentT(3, x, 1.0),
    prior=pcrlb.Gaussian(0.0, 1.0),
)
NOISES = {
    "gaussian": (GAUSSIAN, stats.norm(), stats.norm(0, SENSOR_SD)),
    "heavy": (HEAVY, stats.laplace(0, 0.7), stats.t(3)),
}


def grid_moments(name, y):
    _, process, sensor = NOISES[name]
    kernel = process.pdf(GRID - np.asarray(drift(GRID))[:, None])
    likelihoods = np.nan_to_num(sensor.pdf(y[:, None] - GRID), nan=1)
    return grid_posterior(GRID, stats.norm.pdf(GRID), kernel, likelihoods)


def check(name, smooth, **options):
    model, (*moments, total) = NOISES[name][0], grid_moments(name, Y)
    call = pcrlb.one_step_smoother if smooth else pcrlb.particle_filter
    found = call(model, np.tile(Y, (RUNS, 1)), **options)
    runs = np.column_stack([found.mean[..., 0], found.covariance[..., 0, 0], found.log_likelihood])
    error = runs.std(axis=0, ddof=1) / np.sqrt(RUNS)
    gap = np.abs(runs.mean(axis=0) - np.hstack([*moments[smooth], total]))
    assert np.all(gap < sigmas(len(gap), RUNS - 1) * error)
    assert error.max() < 0.05  # short enough to tell the smoother from the filter
    return found


@pytest.mark.parametrize(
    ("name", "resampling", "below"),
    [
        ("gaussian", "systematic", None),
        pytest.param("heavy", "residual", None, marks=pytest.mark.thorough),
        ("heavy", "multinomial", 0.5),
    ],
)
def test_the_filter(name, resampling, below):
    check(name, False, resampling=resampling, resample_below=below)


@pytest.mark.parametrize(
    ("name", "pairs", "below"),
    [
        ("gaussian", "ancestor", None),
        ("gaussian", "full", 0.5),
        pytest.param("heavy", "diagonal", 0.5, marks=pytest.mark.thorough),
    ],
)
def test_the_smoother(name, pairs, below):
    check(name, True, pairs=pairs, resample_below=below)


def test_weights_are_kept_until_the_threshold():
    """Step 3 has no measurement, so its sample size shows whether step 2 resampled."""
    never, always = (
        check("gaussian", False, resampling="stratified", resample_below=below).ess
        for below in (0, 1)
    )
    assert_allclose(never[:, 3], never[:, 2])
    assert_allclose(always[:, 3], 1000)


@pytest.mark.thorough
def test_records_keep_their_order_and_one_record_has_no_axis():
    y = np.linspace(-2, 2, RUNS)[:, None] * np.ones(len(Y))
    many, one = pcrlb.particle_filter(GAUSSIAN, y), pcrlb.particle_filter(GAUSSIAN, y[0])
    assert_allclose(many.mean[0], one.mean)
    assert one.log_likelihood.shape == ()
    exact = [grid_moments("gaussian", row[:1])[0][0][1] for row in y[::6]]
    error = np.sqrt(many.covariance[::6, 1, 0, 0] / many.ess[::6, 1])
    assert np.all(np.abs(many.mean[::6, 1, 0] - np.array(exact)) < sigmas(len(exact)) * error)


@pytest.mark.thorough
@pytest.mark.parametrize("pairs", ["full", "diagonal"])
def test_without_process_noise_each_child_keeps_its_parent(pairs):
    model = walk(Q=[1.0, 0.0], h=lambda x, _: x.sum(), prior=pcrlb.Gaussian([0, 0], 1))
    found, expected = (
        pcrlb.one_step_smoother(model, Y, particles=70, pairs=name) for name in (pairs, "ancestor")
    )
    assert_allclose(found.covariance, expected.covariance)


@pytest.mark.thorough
def test_diagonal_pairs_warn_when_few_count():
    with pytest.warns(pcrlb.BoundWarning, match="fewer than 5 effective pairs at step 1"):
        pcrlb.one_step_smoother(walk(Q=1e-6), Y, particles=70, pairs="diagonal")


@pytest.mark.thorough
@pytest.mark.parametrize("pairs", ["full", "diagonal"])
def test_ten_thousand_particles_need_no_square_array(pairs):
    job = jax.jit(lambda y: pcrlb.from_measurements(HEAVY, y, particles=10_000, pairs=pairs).rmse)
    workspace = job.lower(np.zeros((2, 3, 1))).compile().memory_analysis().temp_size_in_bytes
    assert workspace < 10_000**2 * 8 / 20


@pytest.mark.thorough
def test_a_bound_with_rare_resampling_is_the_same_bound():
    model = walk(lambda x, _: 0.8 * x, lambda x, _: x**2 / 2)
    y = pcrlb.simulate(model, steps=5, sequences=2000)[1]
    bound = pcrlb.from_measurements(model, y, particles=400, resample_below=0.4)
    rows, square = [1.0], 1.0
    for _ in range(5):
        square = 0.64 * square + 1
        rows.append(1 / (square + 1 / (0.64 * rows[-1] + 1)))
    assert_within_error(bound, rows)
