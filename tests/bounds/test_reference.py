"""The paper's examples and a real log, against figures from an independent program."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from pcrlb_jax._cli import main
from tests.support import SHARED, may_lose_track, needs_shared, reference, sigmas

pytestmark = pytest.mark.optimised

EXAMPLES = {f"ballistic_{case}": pcrlb.models.ballistic(case) for case in (1, 2, 3, 4)}
EXAMPLES["growth_gaussian"] = pcrlb.models.growth()


@needs_shared
@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.thorough
def test_simulation_agrees_within_its_error_bars(name):
    rmse, stderr = reference(name)
    # As many paths as the reference: smaller samples of the growth model miss its rare paths.
    paths = 4_000_000 if name == "growth_gaussian" else 400_000
    bound = pcrlb.from_simulation(EXAMPLES[name], steps=len(rmse) - 1, sequences=paths)
    printed = 5e-6 * rmse  # the reference has six digits
    assert np.all(
        np.abs(bound.rmse - rmse) <= sigmas(rmse.size) * np.hypot(bound.stderr, stderr) + printed
    )


@needs_shared
@may_lose_track
@pytest.mark.parametrize("name", EXAMPLES)
def test_measurements_alone_give_the_bound(name):
    rmse, _ = reference(name)
    _, y = pcrlb.simulate(EXAMPLES[name], steps=len(rmse) - 1, sequences=200)
    bound = pcrlb.from_measurements(EXAMPLES[name], y, particles=1000)
    error = np.abs(bound.rmse / rmse - 1)[1:]
    assert bound.fit.verdict == "fits"
    assert error.max() < 0.10
    assert error.mean() < 0.02


@pytest.mark.thorough
@needs_shared
@may_lose_track
@pytest.mark.parametrize(("measured", "seeds"), [(False, 100), (True, 40)])
def test_two_standard_errors_cover_the_reference(measured, seeds):
    model, (rmse, _), covered = EXAMPLES["ballistic_1"], reference("ballistic_1"), []
    for key in jax.random.split(jax.random.key(0), seeds):
        size = {"steps": 60, "sequences": 200, "key": key}
        if measured:
            bound = pcrlb.from_measurements(model, pcrlb.simulate(model, **size)[1], key=key)
        else:
            bound = pcrlb.from_simulation(model, **size)
        covered.append(np.abs(bound.rmse - rmse)[1:] <= 2 * bound.stderr[1:] + 5e-6 * rmse[1:])
    assert 0.90 <= np.mean(covered) < 0.99


@pytest.mark.thorough
@pytest.mark.parametrize("case", [1, 2, 3, 4])
def test_float32_agrees_with_float64_on_the_same_paths(case):
    model = pcrlb.models.ballistic(case)
    states = np.asarray(pcrlb.simulate(model, steps=60, sequences=200)[0])
    with jax.enable_x64(False):
        single = pcrlb.from_states(model, states).rmse
    assert single.dtype == np.float32
    assert_allclose(single, pcrlb.from_states(model, states).rmse, rtol=1e-3)


@pytest.mark.thorough
def test_the_ballistic_model_can_follow_times():
    states = pcrlb.simulate(pcrlb.models.ballistic(), steps=60, sequences=200)[0]
    timed = pcrlb.from_states(
        pcrlb.models.ballistic(scan=None), states, times=2.0 * np.arange(1, 61), t0=0
    )
    assert_allclose(timed.rmse, pcrlb.from_states(pcrlb.models.ballistic(), states).rmse, rtol=1e-9)


@pytest.mark.thorough
@needs_shared
@may_lose_track
def test_the_labyrinth_ranges_give_the_bound_along_the_truth():
    folder = SHARED / "data" / "labyrinth"
    log, truth = (
        np.loadtxt(folder / name, delimiter=",", skiprows=1) for name in ("ranges.csv", "truth.csv")
    )
    model = pcrlb.models.ranging(prior_mean=[1.652, 0, 2.219, 0], prior_variance=0.09)
    states = np.zeros((len(truth) + 1, 4))
    states[:, ::2] = np.vstack([truth[:1, 1:], truth[:, 1:]])
    when = {"times": log[:, 0], "inputs": log[:, 2:4]}
    records = pcrlb.read_records(
        folder / "ranges.csv", columns="range", time="time", inputs=["anchor_x", "anchor_y"]
    )
    with pytest.warns(pcrlb.BoundWarning, match="do not fit.*above its prediction.*scatters 1"):
        found = pcrlb.from_measurements(model, **records._asdict())
    measured, true = (
        np.hypot(bound.rmse[1:, 0], bound.rmse[1:, 2]).mean()
        for bound in (found, pcrlb.from_states(model, states, **when))
    )
    assert_allclose(true, 0.1181, atol=5e-5)
    assert_allclose(measured, true, rtol=0.02)


@pytest.mark.thorough
@needs_shared
def test_one_command_fits_the_labyrinth_ranges(tmp_path):
    """The values are those of an independent EKF likelihood."""
    folder, out = SHARED / "data" / "labyrinth", tmp_path / "fit.json"
    flags = "--time time --columns range --inputs anchor_x,anchor_y --over q,R,bias --filter ekf"
    flags += " --set prior_mean=1.652,0,2.219,0 --set prior_variance=0.09 --set bias=0"
    assert (
        main(
            ["calibrate", "ranging", str(folder / "ranges.csv"), *flags.split(), "--out", str(out)]
        )
        == 0
    )
    assert_allclose(list(pcrlb.load(out).values.values()), [0.0547, 0.0111, 0.112], rtol=0.005)
