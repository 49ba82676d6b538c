"""`calibrate`, against a Kalman likelihood that is written out here."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import pcrlb_jax as pcrlb
from tests.support import walk

NILE = pcrlb.data.nile()[1]


def log_likelihood(y, Q, R, P, gaps=None):
    """Of a random walk from a mean of zero. It returns the last variance too."""
    mean = total = 0.0
    for value, dt in zip(y, np.ones(len(y)) if gaps is None else gaps, strict=True):
        P = P + Q * dt
        if not np.isnan(value):
            total -= (np.log(2 * np.pi * (P + R)) + (value - mean) ** 2 / (P + R)) / 2
            mean, P = mean + P / (P + R) * (value - mean), P * R / (P + R)
    return total, P


def maximum(function, start):
    """The top, and the inverse of the curvature there."""
    options = {"xatol": 1e-9, "fatol": 1e-12}
    found = minimize(
        lambda u: -function(*np.exp(u)), np.log(start), method="Nelder-Mead", options=options
    )
    top = np.exp(found.x)
    steps = 1e-3 * np.diag(top)

    def bend(a, b):
        corners = (s * t * function(*(top + s * a + t * b)) for s in (-1, 1) for t in (-1, 1))
        return -sum(corners) / (4 * a.sum() * b.sum())

    return top, np.linalg.inv([[bend(a, b) for a in steps] for b in steps])


def level(Q=1000.0, R=1e4):
    return pcrlb.models.local_level(Q=Q, R=R, prior_variance=1e7)


def entries(by_name):
    return np.array(list(by_name.values()))


@pytest.fixture(scope="module")
def nile():
    return pcrlb.calibrate(level(), NILE, ["Q", "R"], filter="ekf")


def test_the_nile(nile):
    """Durbin and Koopman (2012) give the values."""
    assert_allclose(entries(nile.values), [1469.1, 15099], rtol=0.01)
    top, covariance = maximum(lambda Q, R: log_likelihood(NILE, Q, R, 1e7)[0], [1e3, 1e4])
    stderr = np.sqrt(np.diag(covariance))
    assert_allclose(entries(nile.values), top, rtol=1e-3)
    assert_allclose(entries(nile.stderr), stderr, rtol=0.01)
    assert_allclose(nile.correlation, covariance / np.outer(stderr, stderr), atol=0.01)
    assert_allclose(nile.log_likelihood, log_likelihood(NILE, *top, 1e7)[0], atol=1e-4)
    assert_allclose(nile.initial_log_likelihood, log_likelihood(NILE, 1e3, 1e4, 1e7)[0])
    assert nile.converged and not nile.warnings and nile.interval["Q"][0] > 0
    assert nile.model.params["Q"] == nile.values["Q"]

    def last(values):
        return log_likelihood(NILE, *values, 1e7)[1] ** 0.5

    slopes = np.array([(last(top + d) - last(top - d)) / (2 * d.sum()) for d in np.diag(top / 1e4)])
    assert_allclose(nile.bound.rmse[-1], last(top), rtol=1e-3)
    assert_allclose(nile.bound.stderr[-1], np.sqrt(slopes @ covariance @ slopes), rtol=0.01)
    assert "parameters' uncertainty" in str(nile.bound)


@pytest.mark.parametrize("start", [(1.0, 1.0), (1e7, 1e-2), (1e-3, 1e9)])
def test_a_start_may_be_far_off(nile, start):
    found = pcrlb.calibrate(level(*start), NILE, ["Q", "R"], filter="ekf")
    assert_allclose(entries(found.values), entries(nile.values), rtol=1e-3)


@pytest.mark.parametrize("suffix", [".npz", ".json"])
def test_it_saves_and_loads(nile, tmp_path, suffix):
    nile.save(path := tmp_path / f"fit{suffix}")
    loaded = pcrlb.load(path)
    assert str(loaded) == str(nile) and loaded.model is None
    assert loaded.to_frame().equals(nile.to_frame())
    assert_array_equal(loaded.bound.stderr, nile.bound.stderr)
    assert loaded.applied_to(level()).params["Q"] == nile.values["Q"]
    with pytest.raises(pcrlb.InputError, match="model has no Q of shape"):
        loaded.applied_to(pcrlb.models.ranging())


def test_its_plot_shows_each_parameter(nile):
    panels = nile.plot().axes
    assert [panel.get_ylabel() for panel in panels[1:3]] == ["Q", "R"]
    assert_allclose(panels[1].lines[0].get_ydata()[[0, -1]], [1000, nile.values["Q"]])


def test_it_says_when_it_stops_early_or_at_a_limit():
    with pytest.warns(pcrlb.BoundWarning) as caught:
        found = pcrlb.calibrate(level(1.0, 1.0), NILE, ["Q", "R"], filter="ekf", iterations=2)
    assert not found.converged and "not converged, after 2" in str(caught[0].message)
    with pytest.warns(pcrlb.BoundWarning, match="stopped at a limit of Q"):
        found = pcrlb.calibrate(level(100.0), NILE, {"Q": (10, 500), "R": None}, filter="ekf")
    [R], _ = maximum(lambda R: log_likelihood(NILE, 500, R, 1e7)[0], [1e4])
    assert_allclose(entries(found.values), [500, R], rtol=1e-3)
    assert found.at_limit == ("Q",) and found.converged


def test_a_variance_may_fall_to_zero():
    y = 300 * (-1.0) ** np.arange(len(NILE))
    with pytest.warns(pcrlb.BoundWarning, match="stopped at a limit of Q"):
        found = pcrlb.calibrate(level(), y, ["Q", "R"], filter="ekf")
    assert found.values["Q"] < 1e-2 and np.isfinite(found.interval["Q"]).all()
    assert_allclose(found.values["R"], y.var(ddof=1), rtol=1e-3)


@pytest.mark.thorough
def test_records_may_be_ragged_uneven_and_incomplete():
    generator = np.random.default_rng(0)
    gaps = [generator.uniform(0.1, 2, size) for size in (40, 25, 60)]
    y = [np.cumsum(generator.normal(0, dt**0.5)) + generator.normal(size=len(dt)) for dt in gaps]
    y[0][[3, 4, 20]] = np.nan
    model = walk(Q=lambda step: step.params["q"] * step.dt, params={"q": 3.0})
    when = {"times": list(map(np.cumsum, gaps)), "t0": 0.0}
    with pytest.warns(pcrlb.BoundWarning, match="steps differ in duration"):  # about the bound
        found = pcrlb.calibrate(model, y, ["q", "R"], filter="ekf", **when)

    def total(Q, R):
        return sum(
            log_likelihood(*each[:1], Q, R, 1, each[1])[0] for each in zip(y, gaps, strict=True)
        )

    top, covariance = maximum(total, [1, 1])
    assert_allclose(entries(found.values), top, rtol=1e-3)
    assert_allclose(entries(found.stderr) ** 2, np.diag(covariance), rtol=0.02)


@pytest.mark.thorough
def test_it_names_what_the_records_cannot_identify():
    params = {"a": 5e3, "b": 5e3, "unused": 1.0}
    R = lambda step: step.params["a"] + step.params["b"]  # noqa: E731
    model = walk(Q=1e3, R=R, params=params, prior=pcrlb.Gaussian(0.0, 1e7))
    with pytest.warns(pcrlb.BoundWarning, match="cannot identify a, b and unused"):
        found = pcrlb.calibrate(model, NILE, ["Q", *params], filter="ekf")
    assert found.unidentified == tuple(params) and np.isinf(found.stderr["a"])
    assert_allclose(found.values["a"] + found.values["b"], 15099, rtol=0.01)
    assert_allclose(found.stderr["Q"], 1280, rtol=0.02)
    assert np.isfinite(found.bound.stderr).all()  # it depends on their sum alone


@pytest.mark.thorough
def test_it_steps_back_from_an_overflow():
    """The first step would pass 0.9, beyond which this model is not finite."""
    Q = lambda step: 1469.0 * jnp.exp(8 * (step.params["a"] - 0.85))  # noqa: E731
    f = lambda x, step: x * jnp.where(step.params["a"] > 0.9, jnp.inf, 1)  # noqa: E731
    model = walk(f, Q=Q, R=15099.0, params={"a": 0.5}, prior=pcrlb.Gaussian(0.0, 1e7))
    found = pcrlb.calibrate(model, NILE, "a", filter="ekf")
    assert found.converged and abs(found.values["a"] - 0.85) < 1e-3
    with pytest.raises(pcrlb.InputError, match="step 1"):
        pcrlb.calibrate(model, NILE, "a", filter="ekf", start={"a": 1.0})


@pytest.mark.thorough
def test_particles_find_the_kalman_filters_top_within_their_own_noise(nile):
    model = pcrlb.models.local_level(Q=1000.0, R=1e4, prior_mean=1000.0, prior_variance=1e5)
    exact = pcrlb.calibrate(model, NILE, ["Q", "R"], filter="ekf")
    found = pcrlb.calibrate(model, NILE, ["Q", "R"], filter="bootstrap")
    assert found.converged and found.fit is not None
    # It warns if its noise is above half of the standard error, and warnings fail a test.
    assert np.all(np.abs(entries(found.values) - entries(exact.values)) < entries(exact.stderr))
    assert_allclose(
        entries(found.stderr) / entries(found.values),
        entries(exact.stderr) / entries(exact.values),
        rtol=0.3,
    )


@pytest.mark.thorough
def test_the_automatic_choice_of_filter():
    found = pcrlb.calibrate(level(), NILE, ["Q", "R"])
    assert found.filter == "ekf" and found.fit is not None
    assert "approximation" not in found.bound.kind
    model = pcrlb.models.stochastic_volatility()
    _, y = pcrlb.simulate(model, steps=200, sequences=2)
    with warnings.catch_warnings(action="ignore", category=pcrlb.BoundWarning):
        assert pcrlb.calibrate(model, y, {"rho": (-1, 1)}, particles=300).filter == "bootstrap"


@pytest.mark.parametrize(
    ("over", "options", "words"),
    [
        ("q", {}, "over.*'q'"),
        ([], {}, "Give names"),
        ({"Q": (0, 10)}, {}, "Q starts at 1000"),
        ("Q", {"filter": "regularised"}, "gives no gradient"),
        ("Q", {"iterations": 0}, "iterations"),
    ],
)
def test_refusals(over, options, words):
    with pytest.raises(pcrlb.InputError, match=words):
        pcrlb.calibrate(level(), NILE, over, **options)


def test_an_unknown_parameter_is_not_fitted_as_well():
    model = pcrlb.with_unknown(level(), {"Q": pcrlb.Gaussian(1e3, 1.0)})
    with pytest.raises(pcrlb.InputError, match="a part of the state"):
        pcrlb.calibrate(model, NILE, "Q")


def test_it_cannot_be_traced():
    with pytest.raises(pcrlb.InputError, match=r"outside jax\.jit"):
        jax.jit(lambda y: pcrlb.calibrate(level(), y, "Q"))(NILE)


@pytest.mark.parametrize("limits", [None, (0, 1e9)])
def test_neither_a_start_at_zero_nor_far_limits_change_the_result(nile, limits):
    found = pcrlb.calibrate(level(Q=0.0), NILE, {"Q": limits, "R": None}, filter="ekf")
    assert_allclose(entries(found.values), entries(nile.values), rtol=1e-3)
    assert_allclose(found.bound.stderr, nile.bound.stderr, rtol=0.01, atol=1e-3)


@pytest.mark.thorough
def test_a_gain_is_fitted_without_prior_knowledge_of_the_state():
    """The likelihood is then that of the measurements' differences, in which the start cancels."""
    y = NILE[:48].reshape(12, 4) / 100
    flat = pcrlb.Gaussian(0.0, np.inf)
    model = walk(h=lambda x, step: step.params["c"] * x, prior=flat, params={"c": 1.0})
    found = pcrlb.calibrate(model, y[..., None], {"c": "positive"})

    def of_differences(c):
        covariance = (c**2 + 2) * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
        return multivariate_normal(cov=covariance).logpdf(np.diff(y)).sum()

    [c], [[variance]] = maximum(of_differences, [1.0])
    assert_allclose([found.values["c"], found.stderr["c"] ** 2], [c, variance], rtol=0.01)


@pytest.mark.thorough
def test_the_chance_of_detection_is_the_share_of_detections():
    y = np.where(np.arange(100) % 4 == 0, np.nan, NILE)
    model = pcrlb.with_detection(level(), 0.5)
    found = pcrlb.calibrate(model, y, {"detection": (0, 1)}, filter="ekf")
    assert_allclose(found.values["detection"], 0.75, rtol=1e-4)
    assert_allclose(found.stderr["detection"] ** 2, 0.75 * 0.25 / 100, rtol=0.01)


@pytest.mark.thorough
def test_a_parameter_of_one_step_alone_has_a_standard_error():
    sense = lambda x, step: x + step.params["b"] * (step.k == 2)  # noqa: E731
    model = walk(lambda x, _: 0 * x, sense, params={"b": 0.0})
    found = pcrlb.calibrate(model, [0.3, 2.0, -1.0], "b", filter="ekf")
    assert_allclose([found.values["b"], found.stderr["b"]], [2, 2**0.5], rtol=1e-3)
