"""The moments that a Gaussian filter takes from a distribution on the circle."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pcrlb_jax as pcrlb
from pcrlb_jax.distributions.closed_form import adopt
from pcrlb_jax.inference.kalman import MOMENT_DRAWS
from tests.support import sigmas


def exact(concentration):
    """The variance of a von Mises angle, from the Fourier series of its square."""
    n = np.arange(1, 200)
    cosines = special.ive(n, concentration) / special.ive(0, concentration)
    return np.pi**2 / 3 + 4 * np.sum((-1) ** n * cosines / n**2)


def moments(make, *parameters):
    def both(*parameters):
        law = adopt("noise", make(*parameters))
        return law._mean(MOMENT_DRAWS), law._covariance(MOMENT_DRAWS)

    return jax.jit(both)(*parameters)


def undeclared(law, *stated):
    """As other libraries have it: no support, and moments as methods."""
    methods = {name: lambda name=name: getattr(law, name) for name in stated}
    return SimpleNamespace(sample=law.sample, log_prob=law.log_prob, **methods)


def von_mises(loc, concentration):
    return dist.VonMises(loc, concentration, validate_args=False)


def test_a_gaussian_filter_takes_the_variance_of_the_angle():
    model = pcrlb.general(
        lambda x, _: pcrlb.Gaussian(x, 1.0),
        lambda x, _: dist.VonMises(x, 100.0),
        prior=pcrlb.Gaussian([3.1], 1.0),
        angles=[0],
    )
    found = pcrlb.filters.ekf()(model, [-3.1])
    assert_allclose(found.covariance[1], 1 / (1 / 2 + 1 / exact(100)), 1e-6)


@pytest.mark.parametrize(
    "make", [dist.VonMises, lambda *given: undeclared(von_mises(*given), "mean", "variance")]
)
def test_any_concentration_at_any_angle(make):
    concentrations = np.array([0.1, 2.0, 100.0, 1e8])
    expected = [*(exact(each) for each in concentrations[:3]), 1e-8]
    found = moments(make, np.array([0.0, -2.0, 3.14, 1.0]), concentrations)[1]
    assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.parametrize(
    "make", [lambda law: law.to_event(1), lambda law: undeclared(law.to_event(1))]
)
def test_draws_on_both_sides_of_the_cut(make):
    loc, variance = np.array([3.1, 0.0]), exact(100)
    mean, covariance = moments(lambda loc: make(von_mises(loc, 100.0)), loc)
    error = sigmas(6, np.inf) / np.sqrt(MOMENT_DRAWS)
    assert_allclose(mean, loc, atol=error * np.sqrt(variance))
    assert_allclose(covariance, variance * np.eye(2), atol=error * np.sqrt(2) * variance)


def test_other_distributions_keep_their_stated_variance():
    scales = np.array([1e-3, 1.0, 1e4])
    found = moments(lambda s: undeclared(dist.Normal(0.0, s), "mean", "variance"), scales)[1]
    assert_allclose(found, scales**2)
    assert_allclose(moments(lambda: dist.Uniform(-np.pi, np.pi))[1], np.pi**2 / 3, rtol=2e-3)

    def variance(rate):
        law = undeclared(dist.Gamma(3.0, rate, validate_args=False), "mean", "variance")
        return adopt("noise", law)._covariance(MOMENT_DRAWS)[0]

    assert_allclose(jax.jit(jax.grad(variance))(jnp.array(1.0)), -6)
