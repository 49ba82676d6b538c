"""Our distributions, against SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcrlb_jax as pcrlb
from pcrlb_jax.distributions.base import fisher
from tests.support import sigmas

COV = np.array([[2.0, 0.6], [0.6, 0.5]])
MIXTURE = pcrlb.GaussianMixture([0.3, 0.7], [[0, 1], [4, -1]], [COV, 3 * COV])
CONTINUOUS = {
    "gaussian": (pcrlb.Gaussian(1.0, [4.0, 9.0]), stats.norm(1, [2, 3])),
    "student": (pcrlb.StudentT([0.7, 5], [0, 2], 3), stats.t([0.7, 5], [0, 2], 3)),
    "laplace": (pcrlb.Laplace([0, 2], [1, 3]), stats.laplace([0, 2], [1, 3])),
    "rayleigh": (pcrlb.Rayleigh(-1, [1, 3]), stats.rayleigh(-1, [1, 3])),
    "lognormal": (pcrlb.LogNormal([0, 2], [1, 0.3]), stats.lognorm([1, 0.3], 0, np.exp([0, 2]))),
    "uniform": (pcrlb.Uniform([-4, 0], [1, 3]), stats.uniform([-4, 0], [5, 3])),
}


def draws(law, count=20_000):
    return np.asarray(jax.jit(jax.vmap(law.sample))(jax.random.split(jax.random.key(0), count)))


@pytest.mark.parametrize("name", CONTINUOUS)
def test_draws_and_densities(name):
    ours, theirs = CONTINUOUS[name]
    ranks = theirs.cdf(draws(ours))
    assert stats.kstest(ranks, "uniform").pvalue.min() > 0.0005
    assert abs(np.corrcoef(ranks.T)[0, 1]) < sigmas(1) / np.sqrt(len(ranks))
    for value in ([0.5, 7.0], [-3.0, 1.0]):
        assert_allclose(ours.log_prob(value), theirs.logpdf(value).sum(), rtol=1e-9)
        half = ours._log_density(jnp.array(value), jnp.array([False, True]))
        assert_allclose(half, theirs.logpdf(value)[1], rtol=1e-9)


def test_counts():
    law, rates = pcrlb.Poisson([0.5, 40.0]), np.array([0.5, 40])
    sample = draws(law)
    assert np.all(np.abs(sample.mean(axis=0) - rates) < sigmas(2) * np.sqrt(rates / len(sample)))
    assert_allclose(law.log_prob([0, 37]), stats.poisson(rates).logpmf([0, 37]).sum())
    assert law.log_prob([-1, 3]) == law.log_prob([0.5, 3]) == -np.inf
    assert pcrlb.Poisson(0.0).log_prob(0) == 0


def test_a_mixture_and_its_marginal():
    parts = [stats.multivariate_normal([0, 1], COV), stats.multivariate_normal([4, -1], 3 * COV)]
    first = stats.norm([0, 4], np.sqrt([2, 6]))
    value = jnp.array([1.0, 0.3])
    assert_allclose(
        np.exp(MIXTURE.log_prob(value)), MIXTURE.weights @ [p.pdf(value) for p in parts]
    )
    half = MIXTURE._log_density(value, jnp.array([True, False]))
    assert_allclose(np.exp(half), MIXTURE.weights @ first.pdf(1.0))
    ranks = first.cdf(draws(MIXTURE)[:, :1]) @ MIXTURE.weights
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


def parameters(x):
    return x[0] + x[1] ** 2, 1 + x[0] * x[1], 3 + 4 * x[0] - x[1]


FAMILIES = {
    "student": (lambda m, s, df: pcrlb.StudentT(df, m, s), lambda m, s, df: stats.t(df, m, s)),
    "laplace": (lambda m, s, _: pcrlb.Laplace(m, s), lambda m, s, _: stats.laplace(m, s)),
    "gaussian": (lambda m, s, _: pcrlb.Gaussian(m, s**2), lambda m, s, _: stats.norm(m, s)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_closed_form_equals_quadrature_when_every_parameter_moves(name):
    ours, theirs = (lambda x, build=build: build(*parameters(x)) for build in FAMILIES[name])
    x, shifts = np.array([0.5, 0.8]), 1e-7 * np.eye(2)
    y = theirs(x).ppf((np.arange(400_000) + 0.5) / 400_000)
    scores = np.array([theirs(x + d).logpdf(y) - theirs(x - d).logpdf(y) for d in shifts]) / 2e-7
    slope, noise, shape = fisher(ours, jnp.array(x), None)
    found = slope.T @ noise.whiten.T @ noise.whiten @ slope + shape
    assert_allclose(found, scores @ scores.T / len(y), rtol=2e-4)


@pytest.mark.parametrize("measured", [[True, True, True], [True, False, True]])
def test_a_gaussian_whose_whole_covariance_moves(measured):
    A, B = np.random.default_rng(0).normal(size=(2, 3, 3))
    x, kept = np.array([0.3, -0.2]), np.ix_(measured, measured)
    slopes = [A @ A.T, B + B.T]

    def cov(x):
        return 4 * np.eye(3) + x[0] * slopes[0] + x[1] * slopes[1]

    inverse = np.linalg.inv(cov(x)[kept])
    expected = [
        [np.trace(inverse @ a[kept] @ inverse @ b[kept]) / 2 for b in slopes] for a in slopes
    ]
    found = fisher(lambda x: pcrlb.Gaussian(0.0, cov(x)), jnp.array(x), jnp.array(measured))
    assert_allclose(found.shape, expected)


COUNTS = {
    "binomial": (lambda x: pcrlb.Binomial([1, 40], x / 10), lambda x: stats.binom([1, 40], x / 10)),
    "negative binomial": (
        lambda x: pcrlb.NegativeBinomial(x, [0.5, 30]),
        lambda x: stats.nbinom([0.5, 30], np.array([0.5, 30]) / (np.array([0.5, 30]) + x)),
    ),
}


@pytest.mark.parametrize("name", COUNTS)
def test_further_counts_and_their_information(name):
    (ours, theirs), counts = COUNTS[name], np.arange(400)[:, None]
    sample, masses = draws(ours(3.0)), theirs(3.0).pmf(counts)
    gaps = np.mean(sample[:, None] <= counts[:40], axis=0) - masses.cumsum(axis=0)[:40]
    assert np.abs(gaps).max() < stats.kstwo.isf(0.0005, len(sample))
    for value in ([0, 0], [1, 17], [2, 40], [0, -1]):
        assert_allclose(ours(3.0).log_prob(value), theirs(3.0).logpmf(value).sum(), rtol=1e-6)
    slopes = (theirs(3.00001).pmf(counts) - theirs(2.99999).pmf(counts)) / 2e-5
    H, R, shape = fisher(ours, jnp.array([3.0]), None)
    expected = np.sum(slopes[masses > 0] ** 2 / masses[masses > 0])
    assert_allclose(np.sum((R.whiten @ H) ** 2) + shape, [[expected]], rtol=1e-7)


def test_a_lognormals_information_about_its_value_and_its_parameters():
    def law(x):
        return pcrlb.LogNormal(jnp.sin(x), 0.4 * x)

    x, (nodes, weights) = jnp.array([1.3]), np.polynomial.hermite_e.hermegauss(60)
    values = jnp.exp(jnp.sin(x) + 0.4 * x * nodes)
    score = jax.grad(lambda both: law(both[:1]).log_prob(both[1]))
    scores = jax.vmap(score)(jnp.column_stack([jnp.repeat(x, 60), values]))
    H, R, shape = fisher(law, x, None)
    rows = R.whiten @ np.hstack([H, [[-1]]])
    expected = (scores.T * weights / weights.sum()) @ scores
    assert_allclose(rows.T @ rows + np.pad(shape, (0, 1)), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pcrlb.Binomial(2.5, 0.5), "whole numbers"),
        (lambda: pcrlb.Binomial(2, 1.5), "from 0 to 1"),
        (lambda: pcrlb.NegativeBinomial(1.0, 0.0), "concentration holds 0"),
        (lambda: pcrlb.LogNormal(0.0, -1.0), "scale holds -1"),
        (lambda: pcrlb.Uniform(1.0, 0.0), "below its low"),
    ],
)
def test_parameters_out_of_range_are_refused(build, message):
    with pytest.raises(pcrlb.InputError, match=message):
        build()


@pytest.mark.parametrize("size", [51.0, 1e4, 1e7])
def test_a_negative_binomial_keeps_its_digits_near_the_poisson(size):
    exact = np.log([size, size + 1, size + 2]).sum() - np.log(6) + 3 * np.log(5 / (5 + size))
    exact -= size * np.log1p(5 / size)
    assert_allclose(pcrlb.NegativeBinomial(5.0, size).log_prob(3), exact, rtol=1e-12)
    with jax.enable_x64(False):
        assert_allclose(pcrlb.NegativeBinomial(5.0, size).log_prob(3), exact, rtol=1e-5)
