"""The code that an accelerator would get lowers for CUDA, in float32. Nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import pcrlb_jax as pcrlb
from tests.backend.test_compilation import warped

STEPS, PARTICLES = 3, 4099
KINDS = ("auxiliary", "guided", "regularised", "resample-move")


def radar(gain=1.0):
    return pcrlb.additive(
        lambda x, _: np.array([[1, 1], [0, 1]]) @ x + jnp.sin(x),
        lambda x, _: gain * jnp.array([jnp.linalg.norm(x), jnp.arctan2(*x)]),
        Q=1.0,
        R=1.0,
        prior=pcrlb.Gaussian([9.0, 1.0], 1.0),
        angles=[1],
    )


def measured(y, model=None, **options):
    return pcrlb.from_measurements(model or radar(), y, particles=PARTICLES, **options).rmse


def filtered(run):
    return lambda y: run(radar(), y).mean


JOBS = {
    "measurements": measured,
    "simulation": lambda y: pcrlb.from_simulation(radar(), steps=STEPS, sequences=50).rmse,
    "states": lambda y: pcrlb.from_states(radar(), y).rmse,
    "ekf": filtered(pcrlb.filters.ekf()),
}
FURTHER = {
    "gradient": lambda y: jax.grad(lambda gain: measured(y, radar(gain), devices=2).sum())(1.0),
    "ukf": filtered(pcrlb.filters.ukf()),
    **{kind: filtered(pcrlb.filters.particle(PARTICLES, kind)) for kind in KINDS},
    "algorithm 2": lambda y: measured(y, warped(), resampling="residual", information="hessian"),
    "draws": lambda y: pcrlb.from_simulation(warped(), steps=STEPS, sequences=50).rmse,
    "smoother": lambda y: (
        pcrlb.one_step_smoother(radar(), y, particles=100, pairs="full", resample_below=0.5).mean
    ),
}


def loops(jaxpr):
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "scan":
            yield eqn.params["length"]
        for inner in jaxprs_in_params(eqn.params):
            yield from loops(inner)


@pytest.mark.parametrize(
    "name", [*JOBS, *(pytest.param(name, marks=pytest.mark.thorough) for name in FURTHER)]
)
def test_it_lowers_in_full_precision_with_no_callback_and_no_loop_over_particles(name, monkeypatch):
    monkeypatch.setenv("PCRLB_BACKEND", "plain")
    function, y = jax.jit((JOBS | FURTHER)[name]), np.ones((4, STEPS, 2), np.float32)
    with (
        jax.enable_x64(False),
        jax.default_device(None if name == "gradient" else jax.devices()[0]),
    ):
        text = jax.export.export(function, platforms=["cuda"])(y).mlir_module()
        assert max(loops(function.trace(y).jaxpr.jaxpr)) <= 40  # the most groups
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    assert not re.search(r"[<x]f64>", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
