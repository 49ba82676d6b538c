"""Derivatives of the bound, against differences, closed forms and a grid filter."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import stats

import pcrlb_jax as pcrlb
from pcrlb_jax._parallel import waves
from tests.oracles import grid_bound, scalar_bound
from tests.support import sigmas, walk

thorough = pytest.mark.thorough

NUMBERS = {
    "gain": 0.7,
    "Q": 0.3,
    "R": 0.2,
    "mean": np.array([0.5, 1.0]),
    "variance": 0.4,
    "inputs": np.array([0.3, -0.2, 0.5]),
    "times": np.array([0.5, 1.2, 1.5]),
}
STATES = np.random.default_rng(0).normal(size=(3, 4, 2))


def move(x, step):
    return x + step.dt * step.params * jnp.sin(x[::-1] + step.t)


def sense(x, step):
    return jnp.sqrt(1 + jnp.sum((x - step.u) ** 2))


def build(kind, p):
    """Its functions close over some of the numbers, and get others as `params`."""
    common = {"prior": pcrlb.Gaussian(p["mean"], p["variance"]), "params": p["gain"]}
    if kind == "additive":
        return pcrlb.additive(move, sense, Q=lambda step: p["Q"] * step.dt, R=p["R"], **common)
    if kind == "closed forms":
        return pcrlb.general(
            lambda x, step: pcrlb.StudentT(5, move(x, step), p["Q"] * (1 + x**2) ** 0.25),
            lambda x, step: pcrlb.Poisson(sense(x, step) / p["R"]),
            **common,
        )
    if kind == "foreign":
        return pcrlb.general(
            lambda x, step: dist.Logistic(move(x, step), p["Q"]),
            lambda x, step: pcrlb.GaussianMixture([0.8, 0.2], [sense(x, step)] * 2, [p["R"], 2.0]),
            prior=dist.Logistic(p["mean"], p["variance"]),
            params=p["gain"],
        )
    return pcrlb.nonadditive(
        lambda x, v, step: move(x, step) + v * (1 + 0.1 * x**2),
        lambda x, w, step: jnp.sinh(sense(x, step) * (1 + w) / 4),
        process_noise=pcrlb.Gaussian(0.0, p["Q"] * jnp.ones(2)),
        measurement_noise=pcrlb.Gaussian(0.0, p["R"] / 10),
        **common,
    )


def total(kind, source, p):
    model, when = build(kind, p), {"times": p["times"], "t0": 0.0, "inputs": p["inputs"]}
    if source == "states":
        return pcrlb.from_states(model, STATES, **when).rmse[1:].sum()
    return pcrlb.from_simulation(model, steps=3, sequences=8, **when).rmse[1:].sum()


def differences(function, numbers, step=1e-5):
    flat, unravel = ravel_pytree(numbers)
    ends = [[function(unravel(flat + s * row)) for s in (step, -step)] for row in np.eye(len(flat))]
    return np.subtract(*np.transpose(ends)) / (2 * step)


@pytest.mark.filterwarnings("ignore:The .* information does not converge")
@pytest.mark.parametrize(
    ("kind", "source"),
    [
        ("additive", "simulation"),
        pytest.param("closed forms", "states", marks=thorough),
        pytest.param("foreign", "simulation", marks=thorough),
        pytest.param("nonadditive", "states", marks=thorough),
    ],
)
def test_the_gradient_matches_central_differences_in_every_number(kind, source):
    both = jax.jit(jax.value_and_grad(lambda p: total(kind, source, p)))
    flat, unravel = ravel_pytree(NUMBERS)  # one type for all calls, so that they share a program
    found = ravel_pytree(both(unravel(flat))[1])[0]
    assert_allclose(found, differences(lambda p: both(p)[0], NUMBERS), rtol=1e-5, atol=1e-9)
    assert np.count_nonzero(found) >= 9


@thorough
def test_both_modes_agree_from_measurements_under_vmap():
    def function(scale):
        model = pcrlb.general(
            lambda x, _: pcrlb.Laplace(jnp.sin(x), scale),
            lambda x, _: pcrlb.Poisson(scale * jnp.exp(x)),
            prior=walk().prior,
        )
        return pcrlb.from_measurements(model, [2.0, np.nan, 1.0], particles=200).rmse[1:].sum()

    backward = jax.jit(jax.vmap(jax.grad(function)))(jnp.array([1.0, 1.1]))
    assert np.all(np.isfinite(backward))
    assert_allclose(backward[0], jax.jit(jax.jacfwd(function))(1.0), rtol=1e-8)


Y = np.array([[3.0, -0.5, 1.0]])


def cubic(gain, R):
    return walk(lambda x, _: 0.8 * x + 0.5 * jnp.sin(x), lambda x, _: gain * x**3, R=R)


def exact(gain, R):
    f = (lambda x: 0.8 * x + 0.5 * np.sin(x), lambda x: 0.8 + 0.5 * np.cos(x))
    h = (lambda x: gain * x**3, lambda x: 3 * gain * x**2)
    return grid_bound(np.linspace(-12, 12, 1201), *f, *h, 1, R, 0, 1, Y)[-1]


def seeds_of(**options):
    """The mean of the gradient over seeds, and its standard error."""

    def last(numbers, key):
        return pcrlb.from_measurements(cubic(*numbers), Y, key=key, **options).rmse[-1, 0]

    slope, keys = jax.jit(jax.value_and_grad(last)), jax.random.split(jax.random.key(0), 40)
    values, slopes = zip(*(slope(jnp.array([0.5, 2.0]), key) for key in keys), strict=True)
    if not options:  # the gradient leaves the value as it is
        assert_allclose(values[0], last(np.array([0.5, 2.0]), keys[0]), rtol=1e-12)
    return np.mean(slopes, axis=0), np.std(slopes, axis=0, ddof=1) / np.sqrt(len(keys))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"filter": "auxiliary", "resample_below": 0.5, "pairs": "diagonal", "particles": 300},
        {"filter": "guided", "pairs": "full", "particles": 300},
    ],
    ids=str,
)
@pytest.mark.thorough
def test_from_measurements_the_mean_over_seeds_is_the_grid_filters_derivative(options):
    mean, error = seeds_of(**options)
    expected = differences(lambda numbers: exact(*np.asarray(numbers)), np.array([0.5, 2.0]))
    assert np.all(np.abs(mean - expected) < sigmas(2) * error)
    assert np.all(error < 0.02 * np.abs(expected))


@thorough
def test_a_second_derivative_from_measurements_is_the_same_in_any_mode():
    def size(R):
        model = walk(lambda x, _: 0.9 * x, lambda x, _: x**2 / 2, R=R)
        return pcrlb.from_measurements(model, [1.0, 2.0, 0.3], particles=64).rmse.sum()

    forward = jax.jit(jax.jacfwd(jax.jacfwd(size)))(0.5)
    assert_allclose(jax.jit(jax.hessian(size))(0.5), forward, rtol=1e-9)


@thorough
def test_plain_autodiff_through_resampling_misses_that_derivative(monkeypatch):
    monkeypatch.setattr(
        "pcrlb_jax.inference.resampling.resampled_weights",
        lambda w, _: jnp.full(len(w), 1 / len(w)),
    )
    mean, error = seeds_of(particles=1001)  # a size of its own, so that no code is reused
    expected = differences(lambda numbers: exact(*np.asarray(numbers)), np.array([0.5, 2.0]))
    assert np.all(np.abs(mean - expected) > 20 * error)


@pytest.mark.parametrize("kind", ["regularised", "resample-move"])
def test_filters_whose_gradient_would_be_biased_refuse_it(kind):
    with pytest.raises(pcrlb.InputError, match=f"The {kind} filter cannot be differentiated"):
        jax.make_jaxpr(
            jax.grad(lambda R: pcrlb.particle_filter(walk(R=R), [0.0], filter=kind).mean[1, 0])
        )(1.0)


@pytest.mark.thorough
def test_a_sweep_compiles_once_and_repeated_eigenvalues_give_no_nan(compilations):
    def trace(q):
        model = walk(lambda x, _: x * (q / q), Q=q, prior=pcrlb.Gaussian([0, 0], 1))
        return jnp.trace(pcrlb.from_simulation(model, steps=1, sequences=2).covariance[1])

    assert_allclose(jax.grad(trace)(1.0), 2 / 9)
    compilations.clear()
    assert_allclose(jax.grad(trace)(2.0), 2 / 16)
    assert not compilations
    with pytest.raises(pcrlb.InputError, match="Q is not a covariance"):
        jax.grad(trace)(-0.5)


@thorough
def test_under_jit_an_error_leaves_no_plausible_slope():
    slope = jax.jit(jax.grad(lambda R: pcrlb.from_states(walk(R=R), [[0], [0]]).rmse[1, 0]))
    assert np.isfinite(slope(1.0)) and np.isnan(slope(-5.0))


@thorough
@pytest.mark.parametrize("kind", ["bootstrap", "ukf"])
def test_no_nan_from_a_singular_Q_a_step_of_no_time_or_a_missing_sensor(kind):
    """The target starts on the second sensor, and the third has no position. Neither measures."""

    def variance(p):
        model = pcrlb.additive(
            lambda x, step: jnp.array([x[0] + step.dt * x[1], x[1]]),
            lambda x, step: p["gain"] * jnp.sqrt((x[0] - step.u) ** 2),
            Q=lambda step: p["q"] * jnp.outer(*[jnp.array([step.dt**2 / 2, step.dt])] * 2),
            R=lambda step: p["R"] * (1 + 0 * step.u),
            prior=pcrlb.Gaussian([p["start"], 0.0], [0.0, 1.0]),
        )
        y = [[50.0, np.nan, np.nan], [np.nan] * 3, [50.0, np.nan, np.nan]]
        when = {"times": p["time"] * np.array([0, 1, 2]), "inputs": [[-50, 0, np.nan]] * 3}
        return pcrlb.from_measurements(model, y, filter=kind, **when).covariance[-1, 0, 0]

    def expected(p):
        spread = 4 * p["time"] ** 2 + 2.5 * p["q"] * p["time"] ** 4
        return 1 / (1 / spread + p["gain"] ** 2 / p["R"]) + 0 * p["start"]

    numbers = {"gain": 1.0, "q": 0.5, "R": 2.0, "start": 0.0, "time": 0.7}
    found, wanted = (ravel_pytree(jax.jit(jax.grad(f))(numbers))[0] for f in (variance, expected))
    assert_allclose(found, wanted, atol=1e-10)


def information_of(density, x):
    return np.trapezoid(np.gradient(density, x) ** 2 / density, x)


@thorough
@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["mixture", "counts"])
def test_discrete_measurement_noise_is_right_in_expectation(kind):
    def sensor(share):
        if kind == "counts":
            return lambda x, _: dist.Poisson(share * jnp.exp(x))
        return lambda x, _: pcrlb.GaussianMixture([1 - share, share], [x[0]] * 2, [1.0, 25.0])

    def last(share, key):
        model = pcrlb.general(lambda x, _: pcrlb.Gaussian(x, 1), sensor(share), prior=walk().prior)
        return pcrlb.from_states(model, np.zeros((8, 2, 1)), key=key).covariance[1, 0, 0]

    def expected(share):
        x = np.linspace(-40, 40, 40_001)
        density = (1 - share) * stats.norm.pdf(x) + share * stats.norm.pdf(x, 0, 5)
        return scalar_bound(
            1, 1, share if kind == "counts" else information_of(density, x), steps=1
        )[1]

    slope = jax.jit(jax.jacfwd(last))
    slopes = [slope(0.3, key) for key in jax.random.split(jax.random.key(0), 40)]
    error, wanted = stats.sem(slopes), differences(expected, 0.3)[0]
    assert abs(np.mean(slopes) - wanted) < sigmas(1) * error < 0.05 * abs(wanted)


def traced(model_of, source=pcrlb.from_simulation):
    """Trace the gradient. A warning comes then, so it reaches a user under `jit` too."""
    size = (
        {"steps": 1, "sequences": 2}
        if source is pcrlb.from_simulation
        else {"states": np.ones((2, 1))}
    )
    jax.make_jaxpr(jax.grad(jax.jit(lambda p: source(model_of(p), **size).rmse.sum())))(0.5)


def ballistic_with(name):
    model = pcrlb.models.ballistic()
    return lambda value: dataclasses.replace(model, params=model.params | {name: value})


def switching(share):
    return pcrlb.general(
        lambda x, _: pcrlb.GaussianMixture([1 - share, share], [x[0]] * 2, [1.0, 9.0]),
        lambda x, _: pcrlb.Gaussian(x, 1.0),
        prior=walk().prior,
    )


def kinked(Q):
    return walk(h=lambda x, _: jnp.maximum(x, x / 2), Q=Q)


@pytest.mark.parametrize(
    ("model_of", "part"),
    [
        (kinked, "measurement"),
        pytest.param(ballistic_with("beta"), "transition", marks=thorough),
        pytest.param(switching, "transition", marks=thorough),
    ],
)
def test_a_branch_that_the_paths_cross_warns(model_of, part):
    with pytest.warns(pcrlb.BoundWarning, match=f"may be biased. In the {part}"):
        traced(model_of)


@thorough
@pytest.mark.parametrize(
    ("model_of", "source"),
    [
        (kinked, pcrlb.from_states),
        (switching, pcrlb.from_states),
        (ballistic_with("range_sd"), pcrlb.from_simulation),
        (pcrlb.models.coordinated_turn, pcrlb.from_simulation),
    ],
)
def test_a_branch_that_no_path_moves_across_or_that_is_smooth_does_not(model_of, source, recwarn):
    traced(model_of, source)
    assert not recwarn


@thorough
def test_forgetting_each_block_changes_no_gradient_and_keeps_memory_flat(monkeypatch):
    def compiled(particles):
        y = np.ones((40, 100))
        sizes = {"particles": particles, "chunk": 5}  # or all would fit in one block
        slope = jax.grad(lambda R: pcrlb.from_measurements(cubic(0.5, R), y, **sizes).rmse.sum())
        return jax.jit(slope).lower(2.0).compile()

    kept = compiled(1000)
    monkeypatch.setattr(waves, "_KEPT_NUMBERS", 0)
    forgotten = compiled(1000)
    assert_allclose(forgotten(2.0), kept(2.0), rtol=1e-9)
    sizes = [program.memory_analysis().temp_size_in_bytes for program in (forgotten, kept)]
    assert sizes[1] - sizes[0] > 40 * 100 * 1000 * 8  # all particles of all steps
