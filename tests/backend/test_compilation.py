"""What is compiled, when, and for which device."""

import subprocess
import sys
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import variances, walk

GROWTH = pcrlb.models.growth()


def warped(scale=1.0, power=2):
    return pcrlb.nonadditive(
        lambda x, v, _: x + v,
        lambda x, w, _: jnp.sinh(x**power + w),
        process_noise=pcrlb.StudentT(5, 0, scale),
        measurement_noise=pcrlb.Gaussian(0, [1, 1]),
        prior=pcrlb.GaussianMixture([0.5, 0.5], [0, 1], [1, scale]),
    )


def test_new_numbers_do_not_compile_again(compilations):
    def run(seed, q, R):
        model, key = pcrlb.models.ranging(q=q, R=R, prior_variance=q), jax.random.key(seed)
        when = {"times": np.arange(3) * 0.1 * q, "inputs": np.full((3, 2), 5.0 + seed)}
        states, y = pcrlb.simulate(model, steps=3, sequences=2, key=key, **when)
        pcrlb.from_simulation(model, steps=3, sequences=2, key=key, **when)
        pcrlb.from_states(model, states, **when)
        return pcrlb.from_measurements(model, y, key=key, **when).rmse

    first = run(0, 1.0, 1.0)
    assert compilations
    compilations.clear()
    assert not np.allclose(run(1, 2.0, 3), first)
    assert not compilations
    assert np.array_equal(run(0, 1.0, 1.0), first)


def test_a_function_that_is_defined_again_does_not_compile_again(compilations):
    for R in (1.0, 2.0):
        compilations.clear()
        bound = pcrlb.from_states(walk(h=lambda x, _: 1.0 * x * np.ones(1), R=R), [[0], [0]])
    assert_allclose(variances(bound), 1)
    assert not compilations


@pytest.mark.thorough
def test_a_nonadditive_model_compiles_again_only_when_its_code_changes(compilations):
    for changes, compiles in ({}, True), ({"scale": 2.0}, False), ({"power": 3}, True):
        compilations.clear()
        pcrlb.simulate(warped(**changes), steps=2, sequences=2)
        assert bool(compilations) == compiles


@pytest.mark.thorough
def test_a_changed_log_prob_is_not_answered_from_old_code():
    def log_likelihood(offset):
        def sense(x, step):
            return SimpleNamespace(sample=jax.random.normal, log_prob=lambda y: offset - y**2)

        model = pcrlb.general(lambda x, _: pcrlb.Gaussian(x, 1), sense, prior=GROWTH.prior)
        return pcrlb.particle_filter(model, [1.0]).log_likelihood

    assert_allclose([log_likelihood(0.0), log_likelihood(3.0)], [-1, 2])


def test_a_changed_global_is_not_answered_from_old_code():
    outside = {"gain": 1.0, "offsets": np.ones(1)}
    model = walk(h=lambda x, _: outside["gain"] * x * outside["offsets"])
    for change, information in ({}, 1), ({"gain": 2.0}, 4), ({"offsets": np.full(1, 3.0)}, 36):
        outside.update(change)
        assert_allclose(variances(pcrlb.from_states(model, [[0], [0]])), 1 / (0.5 + information))


@pytest.mark.thorough
def test_a_model_may_be_built_inside_jit_vmap_and_grad():
    def trace(q):
        model = walk(lambda x, _: x * (q / q), Q=q, prior=pcrlb.Gaussian([0, 0], 1))
        return jnp.trace(pcrlb.from_simulation(model, steps=1, sequences=2).covariance[1])

    q = jnp.array([1.0, 2.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(trace)))(q)
    assert_allclose(values, 2 * (1 + q) / (2 + q))
    assert_allclose(slopes, 2 / (2 + q) ** 2)


def test_a_module_may_be_the_function():
    class Gain(eqx.Module):
        gain: float

        def __call__(self, x, step):
            return self.gain * x

    assert_allclose(variances(pcrlb.from_states(walk(h=Gain(2.0)), [[0], [0]])), 1 / 4.5)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The filter lost the track")
def test_jit_does_not_change_the_result():
    _, y = pcrlb.simulate(GROWTH, steps=4, sequences=83)

    def run(model, y):
        bound = pcrlb.from_measurements(model, y, particles=400)
        return jnp.array([bound.rmse, bound.stderr])

    expected = run(GROWTH, y)
    assert_allclose(jax.jit(run)(GROWTH, y), expected, rtol=1e-7)


@pytest.mark.thorough
def test_particles_are_not_stored_over_time():
    def workspace(steps):
        job = jax.jit(lambda y: pcrlb.from_measurements(GROWTH, y, particles=50_000).rmse)
        return job.lower(np.zeros(steps)).compile().memory_analysis().temp_size_in_bytes

    assert workspace(200) < 30 * 50_000 * 8


def test_importing_touches_no_device_and_no_setting():
    script = (
        "import jax, sys; before = dict(jax.config.values); "
        "import pcrlb_jax; pcrlb_jax.models.ballistic();"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert not jax._src.xla_bridge.backends_are_initialized();"
        "assert 'matplotlib' not in sys.modules and 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
