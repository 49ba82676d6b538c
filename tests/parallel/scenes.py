"""A small nonlinear model and its records, for tests here and for the processes that they start."""

import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb

COUNT = 83  # a prime, so that nothing divides it evenly
PARTICLES = 64
PRELUDE = (
    "import warnings, jax; jax.config.update('jax_enable_x64', True);"
    "jax.config.update('jax_disable_most_optimizations', True);"
    "warnings.simplefilter('ignore', UserWarning);"
)


def bent(gain=1.0):
    return pcrlb.additive(
        lambda x, step: x - step.dt * jnp.sin(x) / 2,
        lambda x, step: step.params * (x + x**3 / 10) + (0 if step.u is None else step.u * x),
        Q=lambda step: 0.3 * step.dt,
        R=1.0,
        prior=pcrlb.Gaussian([0.0], 1.0),
        params=gain,
    )


def records(count=COUNT, steps=4):
    return np.random.default_rng(0).normal(size=(count, steps, 1))


def uneven_records():
    """Each has a length, times and inputs of its own. The longest comes last."""
    generator, lengths = np.random.default_rng(1), [2 + i % 3 for i in range(COUNT - 1)] + [6]
    return {
        "y": [generator.normal(size=(length, 1)) for length in lengths],
        "times": [generator.uniform(0.5, 1, length).cumsum() for length in lengths],
        "inputs": [generator.uniform(size=(length, 1)) for length in lengths],
    }


def assert_same(found, expected):
    for field in ("covariance", "stderr", "times", "records", "ess"):
        if getattr(expected, field) is not None:
            assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-9, atol=1e-13)
    assert (found.kind, found.warnings) == (expected.kind, expected.warnings)
    if expected.fit is not None:
        assert_allclose(found.fit.nis, expected.fit.nis, rtol=1e-9)


def start(code, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", PRELUDE + code, *map(str, arguments)],
        cwd=Path(__file__).resolve().parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
