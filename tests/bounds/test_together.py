"""The further bounds with each other, and with the rest of the library."""

import dataclasses
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.bounds.scenes import pendulum
from tests.parallel.scenes import assert_same
from tests.support import assert_slope_matches_differences, walk

pytestmark = [pytest.mark.thorough, pytest.mark.filterwarnings("ignore::pcrlb_jax.BoundWarning")]


def everything(gain=1.0, modes=True):
    model = walk(
        lambda x, step: step.params["rho"] * x + 0.2 * jnp.sin(x),
        lambda x, step: gain * x + step.params["bias"],
        params={"rho": 0.5, "bias": 0.0},
    )
    if modes:
        model = pcrlb.with_modes(model, {"rho": [0.2, 0.9]}, transitions=[[0.8, 0.2], [0.3, 0.7]])
    chance = lambda x, step: jax.nn.sigmoid(2 + 0.3 * x[0])  # noqa: E731
    model = pcrlb.with_detection(model, chance, clutter=0.05, region=[-20, 20], candidates=15)
    model = pcrlb.with_outputs(model, {"growth": lambda x, step: jnp.exp(0.1 * x[0])})
    return pcrlb.with_unknown(model, {"bias": pcrlb.Gaussian(0.0, 1.0)})


def derived(bound):
    return bound.averaged(64).smoothed(1).known().outputs()


def test_all_features_at_once_on_any_devices_and_through_a_file(tmp_path):
    y = pcrlb.simulate(everything(), steps=4, sequences=6)[1]
    records = [*y[:4], y[4, :2], y[5, :3]]
    one = pcrlb.from_measurements(everything(), records, particles=64)
    options = {"devices": 3, "chunk": 1, "checkpoint": tmp_path / "run.npz"}
    several = pcrlb.from_measurements(everything(), records, particles=64, **options)
    assert_same(several, one)
    assert one.records.tolist() == [6, 6, 6, 5, 4] and np.all(derived(one).stderr[1:] > 0)
    assert_same(derived(several), derived(one))
    derived(one).save(tmp_path / "a.npz")
    chex.assert_trees_all_equal(pcrlb.load(tmp_path / "a.npz"), derived(one), strict=True)


def test_float32_gives_the_same_bounds():
    def run():
        return derived(pcrlb.from_simulation(everything(), steps=4, sequences=40))

    with jax.enable_x64(False):
        single = run()
    assert single.rmse.dtype == np.float32
    assert_allclose(single.rmse, run().rmse, rtol=2e-3)


def online(gain, y):
    tracker = pcrlb.Online(everything(gain, modes=False), particles=50)
    return tracker.bound(tracker.step(tracker.init(), y[0, 0])).rmse


JOBS = {
    "simulation": lambda gain, y: (
        pcrlb.from_simulation(everything(gain), steps=3, sequences=8).rmse
    ),
    "measurements": lambda gain, y: (
        derived(pcrlb.from_measurements(everything(gain), y, particles=50)).rmse
    ),
    "scans": lambda gain, y: pcrlb.simulate(everything(gain), steps=3, sequences=2)[1],
    "online": online,
}


@pytest.mark.parametrize("name", JOBS)
def test_they_lower_for_cuda(name, monkeypatch):
    monkeypatch.setenv("PCRLB_BACKEND", "plain")
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(JOBS[name]), platforms=["cuda"])
        text = exported(np.float32(1), np.ones((2, 3, 4, 1), np.float32)).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)|[<x]f64>", text)


def test_compare_takes_such_a_model():
    filters = {"PF": pcrlb.filters.particle(200)}
    found = pcrlb.compare(everything(), filters, steps=5, sequences=100, best=False)
    assert "clutter" in found.bound.kind and np.all(found.to_frame().ratio > 1)


def test_sensitivity_covers_the_draw_of_the_mode_sequences():
    model = walk(Q=lambda step: step.params["q"], params={"q": 1.0})
    model = pcrlb.with_modes(model, {"q": [0.1, 10.0]}, transitions=np.full((2, 2), 0.5))
    found = pcrlb.sensitivity(model, ["q", "R", "prior_cov"], steps=14, sequences=40)
    assert_allclose(sum(found.elasticity.values()), 0.5)  # all variances scale together
    assert 0 < found.stderr["R"][-1, 0] < 0.01


def test_the_gradient_of_each_further_bound_matches_differences():
    def size(pull):
        model = walk(
            lambda x, _: x / 2 - pull * jnp.sin(x),
            lambda x, step: x + step.params["bias"],
            R=pull,
            params={"bias": 0.0},
        )
        model = pcrlb.with_outputs(model, {"growth": lambda x, _: jnp.exp(pull * x[0])})
        model = pcrlb.with_unknown(model, {"bias": pcrlb.Gaussian(0.0, pull)})
        bound = pcrlb.from_simulation(model, steps=4, sequences=8)
        views = bound.smoothed(), bound.smoothed(1), bound.predicted(2), bound.outputs()
        return sum(view.rmse.sum() for view in views) + bound.price().ratio.sum()

    assert_slope_matches_differences(size, 0.6)


def test_vmap_passes_through_a_derived_bound():
    def run(pull):
        model = dataclasses.replace(pendulum(), params={"pull": pull})
        return pcrlb.from_simulation(model, steps=3, sequences=8).smoothed()

    assert_allclose(jax.vmap(run)(jnp.array([0.2, 0.6])).rmse[1], run(0.6).rmse)
