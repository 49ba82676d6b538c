"""A user's own formula for the information is used, and is tested against the draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pcrlb_jax as pcrlb
from tests import oracles
from tests.support import example, variances

Gumbel = example("own_distribution").Gumbel
PRIOR, PATH = pcrlb.Gaussian(0.0, 1.0), np.array([[0.3], [1.0], [-0.5], [2.0]])


def width(x, xp=jnp):
    return 0.5 * xp.exp(x / 4)


def by_quadrature(loc, x):
    """The information about (x, value) in a value from Gumbel(loc(x), width(x)), by SciPy."""
    values, h = loc(x) + width(x, np) * np.linspace(-5, 40, 20_001), 1e-5

    def log_density(dx, dv):
        return stats.gumbel_r.logpdf(values + dv, loc(x + dx), width(x + dx, np))

    scores = np.array([log_density(*d) - log_density(*-d) for d in h * np.eye(2)]) / (2 * h)
    return np.trapezoid(scores[:, None] * scores * np.exp(log_density(0, 0)), values)


def gaussian_motion(x, step):
    return pcrlb.Gaussian(x, 1.0)


def test_the_example_as_transition_measurement_and_prior_matches_quadrature():
    model = pcrlb.general(
        lambda x, _: Gumbel(jnp.sin(x), width(x)),
        lambda x, _: Gumbel(x**2, width(x)),
        prior=Gumbel(jnp.zeros(1), 2.0),
    )
    rows = [1 / 4]
    for before, after in zip(PATH[:-1, 0], PATH[1:, 0], strict=True):
        (D11, D12), (_, D22) = by_quadrature(np.sin, before)
        rows.append(D22 + by_quadrature(np.square, after)[0, 0] - D12**2 / (rows[-1] + D11))
    bound = pcrlb.from_states(model, PATH, information="closed")
    assert_allclose(bound.information[:, 0, 0], rows, rtol=1e-7)
    assert not bound.stderr.any()


@pytest.mark.parametrize("filter", ["bootstrap", "ekf"])
def test_from_measurements_a_missing_component_tells_nothing(filter):
    scales = jnp.array([0.5, 2.0])
    model = pcrlb.general(gaussian_motion, lambda x, _: Gumbel(jnp.tile(x, 2), scales), prior=PRIOR)
    y = [[0.3, 0.5], [np.nan, 0.2], [0.1, np.nan]]
    expected = oracles.scalar_bound(1, 1, [4.25, 0.25, 4])[1:]
    assert_allclose(variances(pcrlb.from_measurements(model, y, filter=filter)), expected)


@pytest.mark.thorough
def test_it_joins_unknown_parameters_and_has_a_gradient():
    def last(scale):
        model = pcrlb.general(
            lambda x, step: Gumbel(x + step.params["drift"], scale),
            gaussian_motion,
            prior=PRIOR,
            params={"drift": 0.0},
        )
        model = pcrlb.with_unknown(model, {"drift": PRIOR})
        return pcrlb.from_states(model, np.zeros((2, 2)), information="closed").covariance[1, 0, 0]

    value, slope = jax.jit(jax.value_and_grad(last))(0.5)
    assert (value, slope) == pytest.approx((2.25 / 3.25, 1 / 3.25**2))


class Halved(Gumbel):
    def fisher_information(self):
        return jnp.array(super().fisher_information()) / 2


class Forgetful(Gumbel):
    def parameters(self):
        return [self.loc]

    def fisher_information(self):
        return [[self.scale**-2]]


class Rate(pcrlb.ClosedForm):
    """A log-normal, whose parameter is right for a measurement but is no location."""

    def __init__(self, mu):
        self.mu = mu

    def sample(self, key):
        return jnp.exp(self.mu + 0.3 * jax.random.normal(key, self.mu.shape))

    def log_prob(self, value):
        return -((jnp.log(value) - self.mu) ** 2) / 0.18 - jnp.log(value)

    def parameters(self):
        return [self.mu]

    def fisher_information(self):
        return [[1 / 0.09]]


@pytest.mark.parametrize(
    ("part", "law"),
    [
        ("measurement", lambda x, _: Halved(x, 1.0)),
        ("measurement", lambda x, _: Forgetful(x, jnp.exp(x))),
        ("transition", lambda x, _: Rate(x)),
    ],
)
def test_a_wrong_formula_is_refused(part, law):
    parts = {"transition": gaussian_motion, "measurement": gaussian_motion, part: law}
    with pytest.raises(pcrlb.InputError, match=f"The {part}'s fisher_information disagrees"):
        pcrlb.from_states(pcrlb.general(**parts, prior=PRIOR), PATH)


def test_a_measurement_needs_no_location():
    bound = pcrlb.from_states(
        pcrlb.general(gaussian_motion, lambda x, _: Rate(x), prior=PRIOR), PATH
    )
    assert_allclose(variances(bound), oracles.scalar_bound(1, 1, 1 / 0.09)[1:])


def test_a_formula_of_the_wrong_shape_is_refused():
    class Short(Gumbel):
        fisher_information = Forgetful.fisher_information

    with pytest.raises(pcrlb.InputError, match="Return 2 rows of 2 entries"):
        pcrlb.general(gaussian_motion, gaussian_motion, prior=Short(0.0, 1.0))


def test_a_formula_that_is_not_used_is_not_ignored_in_silence():
    methods = {k: v for k, v in vars(Gumbel).items() if callable(v)}
    with pytest.warns(pcrlb.BoundWarning, match="derive the class from pcrlb.ClosedForm"):
        pcrlb.general(gaussian_motion, gaussian_motion, prior=type("Plain", (), methods)(0.0, 1.0))


def detectors(offsets, factor):
    class Bernoulli(pcrlb.ClosedForm):
        def __init__(self, x, step):
            self.p = jax.nn.sigmoid(x + jnp.array(offsets))

        def sample(self, key):
            return jax.random.bernoulli(key, self.p)

        def log_prob(self, value):
            return jnp.log(jnp.where(value, self.p, 1 - self.p))

        def parameters(self):
            return [self.p]

        def fisher_information(self):
            return [[factor / (self.p * (1 - self.p))]]

    return pcrlb.general(gaussian_motion, lambda x, step: Bernoulli(x, step), prior=PRIOR)


def test_a_rare_count_hides_no_wrong_formula_and_only_rare_ones_warn():
    chances = 1 / (1 + np.exp(-PATH[1:] - [0, -9]))
    expected = oracles.scalar_bound(1, 1, np.sum(chances * (1 - chances), axis=1))
    assert_allclose(variances(pcrlb.from_states(detectors([0, -9], 1), PATH)), expected[1:])
    with pytest.raises(pcrlb.InputError, match="fisher_information disagrees"):
        pcrlb.from_states(detectors([0, -9], 2), PATH)
    with pytest.warns(pcrlb.BoundWarning, match="could not be tested"):
        pcrlb.from_states(detectors([-9, -9], 2), PATH)


def test_nonadditive_says_that_it_has_no_use_for_the_formula_and_a_prior_prints():
    noises = {"process_noise": PRIOR, "measurement_noise": Gumbel(0.0, 1.0)}
    with pytest.warns(pcrlb.BoundWarning, match="nonadditive does not use"):
        model = pcrlb.nonadditive(*[lambda x, v, _: x + v] * 2, **noises, prior=Gumbel(0.5, 2.0))
    assert "prior=Gumbel{'loc': 0.5, 'scale': 2.0}" in repr(model)
