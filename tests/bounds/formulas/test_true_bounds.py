"""The weighted and the genie-aided bound: identities that they rest on, and exact filters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from pcrlb_jax._checks import problems
from pcrlb_jax._parallel.resources import of_this_process
from pcrlb_jax.bounds import jobs, runner
from pcrlb_jax.bounds.formulas import weighted
from pcrlb_jax.bounds.formulas.choice import chosen_bound
from pcrlb_jax.bounds.formulas.filter_error import FilterError
from pcrlb_jax.bounds.simulated import simulate_record
from pcrlb_jax.inference.filtering import run_filter
from pcrlb_jax.statespace.run_context import PerRecordInputs
from tests.bounds.formulas import scenes
from tests.bounds.formulas.scenes import CUBIC, STEPS, linear, linear_covariances, variances_of
from tests.oracles import scalar_bound
from tests.support import assert_within_error, sigmas, thorough, walk

pytestmark = pytest.mark.optimised
SEEDS = [jax.random.key(seed) for seed in range(40)]


def simulated(model, bound, sequences, steps=STEPS, **options):
    return pcrlb.from_simulation(model, steps=steps, sequences=sequences, bound=bound, **options)


def test_on_a_linear_model_the_weighted_bound_is_the_kalman_covariance():
    found = simulated(linear(), "weighted", 40_000)
    assert_within_error(found, variances_of(linear_covariances()), 0.005)
    assert found.kind.endswith("weighted: a lower bound") and str(found).startswith("Lower bound")


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:A few paths dominate")
def test_with_few_paths_it_is_unbiased_and_its_error_bars_are_honest():
    """Without its correction, its variances would be 8% high."""
    each = [simulated(linear(), "weighted", 40, key=jax.random.key(k)) for k in range(196)]
    ratios = np.array([x.rmse for x in each]) ** 2 / variances_of(linear_covariances())
    assert np.all(np.abs(ratios.mean(0) - 1) < sigmas(ratios[0].size, 195) * ratios.std(0) / 14)
    stated = np.sqrt(np.mean([x.stderr**2 for x in each], axis=0))
    assert_allclose(stated, np.std([x.rmse for x in each], axis=0), rtol=0.2)


@pytest.mark.thorough
def test_with_other_noises_it_is_van_trees_bound():
    model = pcrlb.general(
        lambda x, _: pcrlb.StudentT(5, 0.9 * x, 1.0),
        lambda x, _: pcrlb.Laplace(x, 2.0),
        prior=pcrlb.StudentT(5, 0.0, 1.0),
    )
    assert_within_error(
        simulated(model, "weighted", 40_000, 3), scalar_bound(0.75, 0.75, 0.25, 0.9)
    )


@pytest.mark.thorough
def test_a_step_that_takes_no_time_needs_no_density():
    def move(x, step):
        return pcrlb.Laplace(x, jnp.sqrt(step.dt * step.params["Q"]))

    sense, prior = lambda x, _: pcrlb.Gaussian(x, 1.0), pcrlb.Gaussian([0.0], 1.0)
    model = pcrlb.general(move, sense, prior=prior, params={"Q": 1.0, "c": 0.0})
    model = pcrlb.with_unknown(model, {"c": prior})
    found = simulated(model, "weighted", 20_000, 2, times=[0.0, 1.0])
    assert_within_error(found, [[1, 1], [1 / 2, 1], [3 / 5, 1]])


def bent(x, v, step):
    return jnp.array([x[0] + jnp.sin(x[1] + v[0] / 2), step.params["a"] * x[1] + v[0]])


ODD_MODELS = {
    "a scale that follows the state": lambda: pcrlb.general(
        lambda x, _: pcrlb.StudentT(8, jnp.sin(x), jnp.exp(jnp.tanh(x) / 2)),
        lambda x, _: pcrlb.Poisson(3 + 2 * jnp.tanh(x)),
        prior=pcrlb.GaussianMixture([0.5, 0.5], [-1.0, 1.0], [1.0, 1.0]),
    ),
    "too few noises, an unknown and misses": lambda: pcrlb.with_detection(
        pcrlb.with_unknown(
            pcrlb.nonadditive(
                bent,
                lambda x, w, _: x[0] + w,
                process_noise=pcrlb.Laplace(0.0, 0.5),
                measurement_noise=pcrlb.Gaussian(0.0, 1.0),
                prior=pcrlb.Gaussian([0.0, 0.0], 1.0),
                params={"a": 0.5},
            ),
            {"a": pcrlb.Gaussian(0.5, 0.04)},
        ),
        lambda x, _: jax.nn.sigmoid(x[0]),
    ),
    "odometry": lambda: scenes.odometry(R=1.0),
}


@pytest.mark.parametrize("name", [thorough(name) for name in ODD_MODELS])
def test_integration_by_parts_holds(name):
    """E[(estimate - x) ψᵀ] = E[D] for any estimator, here one that never changes its mind."""
    count = 200_000
    run = problems.problem(ODD_MODELS[name](), count, 3, problems.Timing()).run_context(SEEDS[0])

    def gap(index):
        record, _ = simulate_record(run, index, PerRecordInputs(), 0)
        _, (state, _), _ = run_filter(weighted._Guided(), record, lambda _: ())
        D, psi = state.tangent
        return jnp.outer(run.model.prior._centre - record.path[-1], psi) - D, D

    gaps, D = map(np.asarray, jax.jit(jax.vmap(gap))(jnp.arange(count)))
    errors = gaps.std(axis=0) / count**0.5
    assert np.all(np.abs(gaps.mean(axis=0)) < sigmas(errors.size, count) * errors)
    assert np.all(np.diag(errors) < 0.1 * np.diag(D.mean(axis=0)))


@pytest.fixture(scope="module")
def least():
    return scenes.least_error(scenes.bend, scenes.sense, 0.3, 1.0, 1.0, STEPS, 8)


def assert_below(each, least, nearer_than):
    """No seed lies too far above the least error, and their mean lies between two shares of it."""
    rmse, stderr = (np.array([getattr(x, f)[1:, 0] for x in each]) for f in ("rmse", "stderr"))
    expected, error = (rows[: rmse.shape[1]] for rows in least)
    assert np.all(rmse < expected + sigmas(rmse.size) * np.hypot(stderr, error))
    of_mean = np.hypot(rmse.std(axis=0) / len(each) ** 0.5, error)
    assert np.all(rmse.mean(axis=0) < expected + sigmas(len(expected)) * of_mean)
    assert np.mean(rmse / expected) > nearer_than


@pytest.mark.filterwarnings("ignore:A few paths dominate")
@pytest.mark.parametrize(("steps", "mistuned"), [(STEPS, 1), thorough(5, 20), thorough(4, 0.05)])
def test_the_weighted_bound_is_below_an_exact_filter_however_it_is_guided(
    least, monkeypatch, steps, mistuned
):
    """Each length compiles anew, and so with this case's own filter."""
    update = weighted.update_with_gain
    monkeypatch.setattr(weighted, "update_with_gain", lambda P, I, s: update(P, mistuned * I, s))
    each = [simulated(CUBIC, "weighted", 2000, steps, key=key) for key in SEEDS]
    assert_below(each, least, 0.75 if mistuned == 1 else 0.2)


@pytest.mark.parametrize(("particles", "nearer_than"), [(2, 0.3), thorough(256, 0.98)])
def test_the_genie_is_below_an_exact_filter_with_any_number_of_particles(
    least, particles, nearer_than
):
    options = {"particles": particles, "resample_below": 1.0}
    assert_below(
        [simulated(CUBIC, "genie", 400, key=k, **options) for k in SEEDS], least, nearer_than
    )


@pytest.mark.thorough
def test_the_genie_rises_to_the_kalman_covariance_from_below():
    exact = variances_of(linear_covariances())
    few, many = (simulated(linear(), "genie", 2000, particles=n) for n in (8, 2048))
    assert np.all(few.rmse[1:] + 5 * few.stderr[1:] < many.rmse[1:])
    assert_allclose(few.rmse[0], np.sqrt(7 / 8 * exact[0]), atol=sigmas(2) * few.stderr[0].max())
    assert np.all(many.rmse < np.sqrt(exact) + sigmas(exact.size) * many.stderr)
    assert_allclose(many.rmse**2, exact, rtol=0.01)


def manoeuvres():
    model = walk(lambda x, step: x + step.params["push"], Q=0.1, params={"push": 0.0})
    return pcrlb.with_modes(model, {"push": [-2, 2]}, transitions=[[0.8, 0.2], [0.3, 0.7]])


def cluttered():
    return pcrlb.with_detection(walk(), 0.7, clutter=0.05, region=[-15, 15], candidates=16)


@pytest.mark.parametrize("build", [lambda: CUBIC, thorough(manoeuvres), thorough(cluttered)])
def test_the_planted_filter_errs_exactly_as_much_as_it_expects(build):
    """That holds only if each particle is the true one with exactly its weight."""
    problem = problems.problem(build(), 200_000, 4, problems.Timing())

    def run(formula):
        return runner.compute(jobs.simulated(problem, of_this_process(), formula), None).reported()

    for below in (1.0, 0.5):
        genie = chosen_bound("genie", 3, below)
        bound, error = run(genie), run(FilterError(genie.filter))
        allowed = sigmas(5) * (bound.stderr + error.stderr)
        assert np.all(np.abs(bound.rmse - error.rmse) < allowed)
        assert np.all(allowed < 0.04 * bound.rmse)


def test_paths_whose_guide_breaks_down_add_nothing_and_warn():
    """The filter begins at a range of zero, where there is no derivative."""
    model = walk(h=lambda x, _: jnp.linalg.norm(x), prior=pcrlb.Gaussian([0.0, 0.0], 1.0))
    with pytest.warns(
        pcrlb.BoundWarning, match="guides the weighted bound is not finite at step 1"
    ):
        assert not np.any(simulated(model, "weighted", 40, 2).rmse[1:])
