"""`compare` on models whose best filter is known."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.signal import lfilter

import pcrlb_jax as pcrlb
from pcrlb_jax import filters
from pcrlb_jax.analysis.comparison.errors import Columns
from pcrlb_jax.analysis.comparison.ratios import Yardstick
from tests.oracles import grid_means
from tests.support import SHARED, needs_shared, sigmas, thorough, walk

pytestmark = pytest.mark.optimised

RECORDS, STEPS = 200, 20
LEVEL = pcrlb.models.local_level


def by_hand(y):
    """The Kalman filter of the unit random walk."""

    def advance(belief, measured):
        gain = (belief[1] + 1) / (belief[1] + 2)
        belief = belief[0] + gain * (measured - belief[0]), gain
        return belief, belief

    return jax.lax.scan(advance, (jnp.zeros(1), jnp.ones(1)), y)[1]


@pytest.fixture(scope="module")
def linear():
    entrants = {
        "by hand": by_hand,
        "EKF": filters.ekf(),
        "UKF": filters.ukf(),
        "bootstrap": filters.particle(),
        "a little off": filters.ekf(model=LEVEL(R=4.0)),
        "far off": filters.ekf(model=LEVEL(Q=0.01)),
        "biased": lambda y: by_hand(y)[0] + 0.5,
        "peeks": lambda y: by_hand(y)[0].at[:-1].add(0.24 * (y[1:] - by_hand(y)[0][:-1])),
    }
    return pcrlb.compare(LEVEL(), entrants, steps=STEPS, sequences=RECORDS)


def assert_efficient(result, name):
    """A Gaussian error's RMS over M records has a relative error of 1 / √2M."""
    assert_allclose(
        result.efficiency[name], 1, atol=sigmas(STEPS, 2 * RECORDS) / (2 * RECORDS) ** 0.5
    )
    assert_allclose(result.nees[name], 1, atol=sigmas(STEPS, RECORDS) * (2 / RECORDS) ** 0.5)
    assert (result.verdict[name], result.lost[name]) == ("at the bound", 0)


@pytest.mark.parametrize("name", ["by hand", "EKF", "UKF", "bootstrap"])
def test_on_a_linear_model_a_filter_is_at_the_bound(linear, name):
    assert_efficient(linear, name)
    if name != "bootstrap":
        assert_allclose(linear.rmse[name], linear.rmse["by hand"])
    assert linear.tightness == {"level": "tight"}


@pytest.mark.thorough
def test_so_is_every_particle_filter():
    kinds = "auxiliary", "guided", "regularised", "resample-move"
    entrants = {kind: filters.particle(kind=kind) for kind in kinds} | {"Kalman": by_hand}
    result = pcrlb.compare(LEVEL(), entrants, steps=STEPS, sequences=RECORDS)
    for kind in kinds:
        assert_efficient(result, kind)
    # A mean of some hundred effective particles adds a few thousandths of the variance.
    rmse = result.to_frame().rmse
    assert_allclose(rmse, rmse["Kalman", "level"], rtol=0.01)


def test_mistuned_filters_are_called_out(linear):
    assert linear.verdict["a little off"] == "could be better"
    assert "too cautious" in linear.explanation["a little off"]
    assert linear.verdict["far off"] == "poor"
    assert "overconfident" in linear.explanation["far off"]


def test_a_bias_is_measured(linear):
    assert_allclose((linear.bias["biased"] - linear.bias["by hand"])[1:], 0.5)
    row = linear.to_frame().loc["biased", "level"]
    assert row.ratio_low < np.sqrt(np.mean(1 + 0.25 / linear.bound.rmse[1:] ** 2)) < row.ratio_high
    assert linear.nees["biased"] is None


def test_a_filter_that_looks_ahead_is_told_the_usual_causes(linear):
    assert linear.verdict["peeks"] == "beats the bound"
    assert "Monte Carlo error does not explain" in linear.explanation["peeks"]
    assert "later measurements" in linear.explanation["peeks"]


def grow(x, k, xp=np):
    return x / 2 + 25 * x / (1 + x**2) + 8 * xp.cos(1.2 * (k - 1))


CLASSIC = pcrlb.additive(
    lambda x, step: grow(x, step.k, jnp),
    lambda x, _: x**2 / 20,
    Q=10.0,
    R=1.0,
    prior=pcrlb.Gaussian([0.0], 5.0),
)


@pytest.mark.thorough
def test_on_the_classic_growth_model_the_bound_is_loose_and_the_ekf_poor():
    states, y = map(np.asarray, pcrlb.simulate(CLASSIC, steps=30, sequences=RECORDS))
    exact = grid_means(np.linspace(-40, 40, 801), grow, lambda x: x**2 / 20, 10, 1, 5, y[..., 0])
    result = pcrlb.compare(CLASSIC, {"EKF": filters.ekf(), "grid": exact}, states=states, y=y)
    expected = np.sqrt(np.mean((exact - states[:, 1:, 0]) ** 2, axis=0))
    assert_allclose(result.rmse["grid"][1:, 0], expected)
    assert_allclose(result.best[1:, 0], expected, rtol=0.03)
    assert result.converged and result.tightness == {"x": "loose"}
    assert result.verdict == {"EKF": "poor", "grid": "bound is loose"}
    assert "no filter will reach it" in " ".join(str(result).split())


@pytest.mark.thorough
def test_a_best_filter_that_has_not_converged_calls_no_bound_loose():
    few = filters.particle(8)
    with pytest.warns(pcrlb.BoundWarning, match="has not converged"):
        result = pcrlb.compare(walk(R=0.01), {"few": few}, steps=STEPS, best=few)
    assert not result.converged and result.verdict == {"few": "undecided"}


def test_records_that_the_model_does_not_fit_call_no_bound_loose():
    states, y = pcrlb.simulate(LEVEL(R=9.0), steps=STEPS, sequences=RECORDS)
    result = pcrlb.compare(LEVEL(), {"EKF": filters.ekf()}, states=states, y=y)
    assert result.verdict == {"EKF": "wrong model"}


@pytest.mark.thorough
@needs_shared
def test_on_the_labyrinth_log_the_plain_model_is_to_blame():
    folder = SHARED / "data" / "labyrinth"
    rows, truth = (
        np.loadtxt(folder / f, delimiter=",", skiprows=1) for f in ("ranges.csv", "truth.csv")
    )
    states = np.full((len(rows), 4), np.nan)
    states[:, ::2] = truth[:, 1:]
    model = pcrlb.models.ranging(prior_mean=[1.652, 0, 2.219, 0], prior_variance=0.09)
    log = {"y": rows[:, 1], "times": rows[:, 0], "inputs": rows[:, 2:4], "states": states}
    with pytest.warns(pcrlb.BoundWarning):
        result = pcrlb.compare(model, {"EKF": filters.ekf()}, **log)
    assert (result.verdict, result.groups) == ({"EKF": "wrong model"}, {"position": ("x", "y")})
    assert_allclose(result.group("position").bound[1:].mean(), 0.118, rtol=0.01)


@pytest.mark.parametrize("best", [False, thorough(True)])
def test_on_one_log_an_overconfident_filter_is_called_so(best):
    """The world is five times as noisy as the model says, and the errors last for many steps."""

    def level(size):
        return LEVEL(Q=(0.002 * size) ** 2, R=(0.05 * size) ** 2, prior_variance=(0.01 * size) ** 2)

    states, y = pcrlb.simulate(level(5), steps=120, sequences=1)
    with warnings.catch_warnings(action="ignore", category=pcrlb.BoundWarning):
        result = pcrlb.compare(level(1), {"EKF": filters.ekf()}, states=states, y=y, best=best)
    row = result.to_frame().loc["EKF", "level"]
    assert row.verdict in ("overconfident", "wrong model") and row.lost == 0
    assert 2 < row.ratio_low < 5 < row.ratio_high
    assert "overconfident" in result.explanation["EKF"] and "model" in result.explanation["EKF"]


def test_a_track_that_one_log_really_loses_is_still_lost():
    states, y = map(np.array, pcrlb.simulate(LEVEL(), steps=120, sequences=1))
    drifting = states + np.maximum(np.arange(121) - 70, 0)[:, None]
    result = pcrlb.compare(
        LEVEL(), {"late": drifting, "never": states + 500}, states=states, y=y, best=False
    )
    assert result.lost == {"late": 1, "never": 1}


@pytest.mark.parametrize("memory", [0.0, 0.9, 0.995])
def test_one_logs_interval_covers_the_truth_however_long_an_error_lasts(memory):
    runs, noise = 400, np.random.default_rng(0).normal(size=(400, 101))
    noise[:, 1:] *= np.sqrt(1 - memory**2)
    errors = lfilter([1], [1, -memory], noise)[:, None, :, None]
    columns, covered = Columns(np.ones((2, 1), bool), np.ones((1, 101, 2), bool)), 0
    for error in errors:
        stick = Yardstick(columns, np.ones((101, 2)), error)
        [ratio] = stick.to_expected(stick.totals(columns.table(error**2)), stick.bound)
        covered += ratio.ends()[0] < 1 < ratio.ends()[1]
    assert covered >= stats.binom.ppf(0.001, runs, 0.95)
