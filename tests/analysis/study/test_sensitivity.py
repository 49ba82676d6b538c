"""Elasticities, against the derivatives of a Kalman filter and against differences."""

import dataclasses
import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcrlb_jax as pcrlb
from pcrlb_jax._cli import main
from tests.oracles import kalman
from tests.support import SAVED, sigmas, walk

thorough = pytest.mark.thorough

F, R = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.5], [0.5, 4.0]])
MODEL = pcrlb.additive(
    lambda x, _: F @ x,
    lambda x, step: step.params["sensor"]["gains"] * x,
    Q=0.3,
    R=R,
    prior=pcrlb.Gaussian([0, 0], 2.0),
    params={"sensor": {"gains": np.array([1.0, 2.0])}, "$unused^$": 0.5, "count": 3},
    names=["x", "vx"],
)


def variances(name, factor):
    def by(*names):
        return np.array([factor if each == name else 1 for each in names])

    H = np.diag([1.0, 2.0] * by("sensor.gains[0]", "sensor.gains[1]"))
    noise = R * np.sqrt(np.outer(*[by("R[0]", "R[1]")] * 2))
    steps = [[part] * 3 for part in (F, 0.3 * by("Q") * np.eye(2), H, noise)]
    return np.einsum("kii->ki", kalman(2 * by("prior_cov") * np.eye(2), *steps))


@pytest.fixture(scope="module")
def found():
    return pcrlb.sensitivity(MODEL, steps=3, groups={"all": ["x", "vx"], "x": "x"})


def test_each_default_parameter_matches_the_kalman_filter(found):
    names = {"sensor.gains[0]", "sensor.gains[1]", "$unused^$", "Q", "R[0]", "R[1]", "prior_cov"}
    assert set(found.elasticity) == names
    for name in names:
        up, down = variances(name, np.exp(1e-5)), variances(name, np.exp(-1e-5))
        assert_allclose(found.elasticity[name], np.log(up / down) / 4e-5, atol=1e-8)
        whole = np.log(up.sum(axis=1) / down.sum(axis=1)) / 4e-5
        assert_allclose(found.group("all").elasticity[name], whole, atol=1e-8)
        assert_allclose(found.to_frame().loc["all", name]["mean"], whole[1:].mean(), atol=1e-8)
    assert found.to_frame().loc["x"]["mean"].abs().is_monotonic_decreasing
    assert "left out unless they are named: count" in str(found)


def test_a_parameter_at_zero_and_noises_that_are_functions(tmp_path):
    model = walk(
        h=lambda x, step: jnp.exp(step.params["log_gain"]) * jnp.tile(x, 2),
        Q=lambda step: 0.1 * step.dt,
        R=lambda step: R * step.t,
        prior=pcrlb.Gaussian([0.0], 0.0),
        params={"log_gain": 0.0},
    )
    found = pcrlb.sensitivity(model, steps=2, sequences=2, times=[20, 50], t0=0)

    def log_rmse(name, step):
        log_gain, q, *r = (step * (name == each) for each in ("log_gain", "Q", "R[0]", "R[1]"))
        noise, H = R * np.exp(np.add.outer(r, r) / 2), np.exp(log_gain) * np.ones((2, 1))
        Q = np.exp(q) * np.array([[[2.0]], [[3.0]]])
        P = kalman(np.zeros((1, 1)), [np.eye(1)] * 2, Q, [H] * 2, [20 * noise, 50 * noise])
        return np.log(P[1:, 0]) / 2

    assert set(found.elasticity) == {"log_gain", "Q", "R[0]", "R[1]", "prior_cov"}
    for name, rows in found.elasticity.items():
        assert_allclose(rows[1:], (log_rmse(name, 1e-5) - log_rmse(name, -1e-5)) / 2e-5, atol=1e-8)
    found.save(tmp_path / "a.json")
    for result in (found, pcrlb.load(tmp_path / "a.json")):
        assert result.to_frame().query("per_unit").index.tolist() == [("x", "log_gain")]
        for words in ("log_gain (per unit)", "Q is a function", "prior_cov is zero"):
            assert words in str(result)
    assert "log_gain (per unit)" in [t.get_text() for t in found.plot().axes[0].get_yticklabels()]


@pytest.mark.parametrize("suffix", [".npz", ".json"])
def test_it_draws_and_reads_back_whole(found, tmp_path, suffix):
    found.save(tmp_path / f"a{suffix}")
    loaded = pcrlb.load(tmp_path / f"a{suffix}")
    assert str(loaded) == str(found)
    pd.testing.assert_frame_equal(loaded.to_frame(), found.to_frame())
    loaded.plot().savefig(io.BytesIO())
    assert_allclose(pcrlb.load(SAVED / f"sensitivity_2{suffix}").elasticity["R"][1], 1 / 3)


@thorough
def test_the_error_bars_match_the_spread_over_seeds():
    model = walk(lambda x, _: 0.8 * x, lambda x, _: x**2 / 2)
    runs = [
        pcrlb.sensitivity(model, "Q", steps=1, sequences=400, key=key)
        for key in jax.random.split(jax.random.key(0), 40)
    ]
    values, errors = (
        [getattr(run, f)["Q"][1, 0] for run in runs] for f in ("elasticity", "stderr")
    )
    # J = v + 1 / v, where v = 0.64 + Q is the prediction's variance and its mean square.
    expected = -0.5 * (1 - 1.64**-2) / (1.64 + 1 / 1.64)
    assert abs(np.mean(values) - expected) < sigmas(1) * stats.sem(values)
    low, high = np.sqrt(stats.chi2.interval(0.999, 39)) / 39**0.5
    assert low < np.std(values, ddof=1) / np.mean(errors) < high


@thorough
def test_a_kink_is_taken_by_differences_which_autodiff_would_miss():
    """The slope doubles where x > 0, so I = 1 + 3 P(x > 0), and no path's own slope changes."""
    model = walk(h=lambda x, _: jnp.maximum(x, 2 * x), prior=pcrlb.Gaussian([1.0], 1.0))
    found = pcrlb.sensitivity(model, ["prior_mean", "R"], steps=1, sequences=400_000)
    z = 0.5**0.5
    expected = -1.5 * stats.norm.pdf(z) * z / (1.5 + 3 * stats.norm.cdf(z))
    error = found.stderr["prior_mean"][1, 0]
    assert abs(found.elasticity["prior_mean"][1, 0] - expected) < sigmas(1) * error < -expected / 5
    assert "moves with prior_mean, so" in str(found)
    with pytest.warns(pcrlb.BoundWarning, match="For prior_mean: This gradient may be biased"):
        pcrlb.sensitivity(model, ["prior_mean", "R"], y=[1.0, np.nan])


@thorough
def test_durations_inputs_and_whole_numbers_may_be_named():
    model = walk(h=lambda x, step: step.u * x, Q=lambda step: step.params * step.dt, params=1)
    found = pcrlb.sensitivity(model, ["dt", "inputs", "params"], states=[[0], [0]], inputs=[1])
    assert_allclose([rows[1, 0] for rows in found.elasticity.values()], [1 / 12, -2 / 3, 1 / 12])


@thorough
def test_on_the_ballistic_radar_elevation_matters_first_and_range_last():
    model = pcrlb.models.ballistic()
    found = pcrlb.sensitivity(model, ["range_sd", "elevation_sd"], steps=60).group("position")
    ranging, elevation = found.elasticity["range_sd"], found.elasticity["elevation_sd"]
    assert np.all(elevation[1:45] > ranging[1:45]) and np.all(ranging[52:59] > elevation[52:59])
    ends = [
        pcrlb.from_simulation(
            dataclasses.replace(model, params=model.params | {"range_sd": 100 * np.exp(step)}),
            steps=60,
            sequences=4000,
        ).covariance[:, ::2, ::2]
        for step in (1e-4, -1e-4)
    ]
    assert_allclose(ranging, np.log(np.divide(*map(pcrlb.trace_bound, ends))) / 4e-4, atol=1e-6)


@pytest.mark.thorough
def test_the_command_prints_and_saves_the_ranking(tmp_path, capsys):
    out = tmp_path / "a.csv"
    assert main(["sensitivity", "local_level", "--steps", "1", "--out", str(out)]) == 0
    assert "+0.3333" in capsys.readouterr().out
    assert pd.read_csv(out).parameter[0] == "R"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["gain"], "steps": 1}, "names 'gain'. Choose from .*sensor.gains"),
        ({"parameters": ["R[2]"], "steps": 1}, "from 0 to 1"),
        ({"parameters": [], "steps": 1}, "parameters is empty"),
        ({}, "This call gives none"),
        ({"steps": 1, "y": [[0, 0]]}, "gives steps and y"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pcrlb.InputError, match=message):
        pcrlb.sensitivity(MODEL, **options)
