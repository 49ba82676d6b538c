"""Densities by change of variables."""

from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcrlb_jax as pcrlb
from pcrlb_jax._tracing.dataflow import ignores, is_affine
from pcrlb_jax.distributions.transformed import transform
from tests.oracles import scalar_bound
from tests.support import assert_within_error, bound_from

UNIT = pcrlb.Gaussian(0.0, 1.0)


def add(x, v, step):
    return x + v


def model(f=add, h=add, **changes):
    parts = {"process_noise": UNIT, "measurement_noise": UNIT, "prior": UNIT}
    return pcrlb.nonadditive(f, h, **parts | changes)


def test_multiplicative_gaussian_noise_is_exact():
    states = np.array([[5.0], [4], [2], [3]])
    bound = pcrlb.from_states(model(h=lambda x, w, _: x * (1 + 0.3 * w)), states)
    expected = scalar_bound(1, 1, (1 / 0.3**2 + 2) / states[1:, 0] ** 2)
    assert_allclose(bound.covariance[:, 0, 0], expected, rtol=1e-12)


@pytest.mark.thorough
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("source", "information"), [("ancestor", "auto"), ("simulation", "hessian")]
)
def test_log_normal_growth_matches_its_closed_form(source, information):
    start, drift, blur = 0.2, 0.15, 0.3
    growing = model(
        lambda x, v, _: x * jnp.exp(drift * v),
        lambda x, w, _: x * jnp.exp(blur * w),
        prior=npd.LogNormal(0.0, start),
    )
    inverse_square = np.exp(2 * (start**2 + drift**2 * np.arange(4)))  # E[1 / x²]
    rows = [inverse_square[0] * (1 + start**-2)]
    for old, new in pairwise(inverse_square):
        D11, D12 = old / drift**2, -old * np.exp(drift**2 / 2) / drift**2
        rows.append(new * (1 + drift**-2 + blur**-2) - D12**2 / (rows[-1] + D11))
    bound = bound_from(source, growing, sequences=1000, information=information)
    assert_within_error(bound, 1 / np.array(rows))


@pytest.mark.thorough
def test_a_one_to_one_map_of_the_output_loses_nothing():
    """Two coupled outputs, and noise that is not Gaussian."""

    def warp(x, w, step):
        a, b = x + w
        return jnp.array([jnp.sinh(a) + b, jnp.exp(b / 3)])

    warped = model(h=warp, measurement_noise=pcrlb.StudentT(30, 0, [1, 2]))
    bound = pcrlb.from_simulation(warped, steps=3, sequences=40)
    assert_within_error(bound, scalar_bound(1, 1, 31 / 33 * 1.25))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("function", "inverse", "slope"),
    [
        (lambda v: jnp.exp(4 * v), lambda y: np.log(y) / 4, lambda y: 4 * y),
        (lambda v: v**3, np.cbrt, lambda y: 3 * np.cbrt(y) ** 2),
        (jnp.arctan, np.tan, lambda y: np.cos(y) ** 2),
    ],
    ids=["exp", "cube", "arctan"],
)
def test_the_density_holds_far_into_the_tails(function, inverse, slope, x64):
    y = np.asarray(function(np.array([-6, -2, -0.1, 0.3, 3, 6.0])))
    with jax.enable_x64(x64):
        found = jax.jit(jax.vmap(transform(function, UNIT).log_prob))(y)
    expected = stats.norm.logpdf(inverse(y)) - np.log(slope(y))
    assert_allclose(found, expected, rtol=1e-9 if x64 else 1e-4, atol=1e-9 if x64 else 1e-4)


def test_a_value_that_no_noise_gives_has_no_density():
    assert transform(jnp.exp, UNIT).log_prob(-1.0) == -np.inf


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("call", "changes", "part"),
    [
        (pcrlb.from_measurements, {"h": lambda x, w, _: x + w**2}, "measurement"),
        (pcrlb.particle_filter, {"h": lambda x, w, _: jnp.clip(x + w, -2, 2)}, "measurement"),
        (
            partial(pcrlb.one_step_smoother, pairs="full"),
            {"f": lambda x, v, _: x + jnp.sin(v)},
            "transition",
        ),
    ],
    ids=["fold", "saturation", "wave"],
)
def test_a_map_that_is_not_one_to_one_is_refused(call, changes, part):
    with pytest.raises(pcrlb.InputError, match=rf"{part} .* step 1.*one-to-one.*pcrlb.general"):
        call(model(**changes), np.ones(2))


@pytest.mark.parametrize(
    ("function", "affine"),
    [
        (lambda v: np.eye(2) @ v[::-1] / 3 - jnp.array([v[0], 1]), True),
        (lambda v: jnp.where(np.array([True, False]), v, 2 * v).at[0].add(v.sum()), True),
        (lambda v: v * v, False),
        (lambda v: 1 / v, False),
        (lambda v: v + (v > 0), False),
        (lambda v: v + v.astype(int), False),
        (lambda v: jnp.where(v > 0, v, 2 * v), False),
        (lambda v: jax.lax.stop_gradient(v) + v, False),
    ],
)
def test_only_affine_programs_pass_for_affine(function, affine):
    assert is_affine(function, jnp.zeros(2)) == affine


def test_a_step_in_the_argument_counts_as_dependence():
    assert ignores(lambda x: (x + 1, jnp.eye(2))[1], jnp.zeros(2))
    assert not ignores(lambda x: jnp.where(x > 0, 1.0, 2.0), jnp.zeros(2))
