"""Each density whose information is known, as process noise and as measurement noise."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.oracles import scalar_bound
from tests.support import assert_within_error, bound_from, thorough

pytestmark = pytest.mark.optimised

DF, SCALE, RHO, MEAN, VARIANCE = 4.0, 0.7, 0.8, 0.2, 0.4
STUDENT, LAPLACE, LOGISTIC, GAUSSIAN, VOLATILITY, COUNTS = range(6)
SHOCK = VARIANCE * (1 - RHO**2)  # keeps x at N(MEAN, VARIANCE)
INFORMATION = {
    STUDENT: (DF + 1) / ((DF + 3) * SCALE**2),
    LAPLACE: 1 / SCALE**2,
    LOGISTIC: 1 / (3 * SCALE**2),
    GAUSSIAN: 1 / SHOCK,
    VOLATILITY: 0.5,
    COUNTS: math.exp(MEAN + VARIANCE / 2),
}
PRIOR = pcrlb.Gaussian(MEAN, VARIANCE)
few_pairs = pytest.mark.filterwarnings("ignore:pairs='diagonal' leaves fewer")
kinked = pytest.mark.filterwarnings("ignore:The score and the Hessian disagree")


def revert(x):
    return MEAN + RHO * (x - MEAN)


def expected(process, sensor):
    return scalar_bound(1 / VARIANCE, INFORMATION[process], INFORMATION[sensor], RHO)


class Own:
    """A user's density. A parameter picks which, so that all share one compilation."""

    def __init__(self, which, x, choices):
        self.which, self.x, self.choices = which, x, choices

    def sample(self, key):
        """By inverse distribution functions, which compile quickly."""
        x, u = self.x, jax.random.uniform(key, minval=1e-12, maxval=1 - 1e-12)
        root, side, normal = 2 * jnp.sqrt(u * (1 - u)), jnp.sign(u - 0.5), special.ndtri(u)
        counts = np.arange(60)
        chances = jnp.exp(counts * x - jnp.exp(x) - np.cumsum(np.log(np.maximum(counts, 1))))
        draws = [
            x + SCALE * 2 * side * jnp.sqrt(jnp.abs(jnp.cos(jnp.arccos(root) / 3) / root - 1)),
            x - SCALE * side * jnp.log(1 - 2 * jnp.abs(u - 0.5)),
            x + SCALE * special.logit(u),
            x + SHOCK**0.5 * normal,
            jnp.exp(x / 2) * normal,
            jnp.sum(jnp.cumsum(chances) < u)[None].astype(float),
        ]
        return jax.lax.select_n(self.which, *draws[: self.choices])

    def log_prob(self, value):
        x, z = self.x, (value - self.x) / SCALE
        densities = [
            -(DF + 1) / 2 * jnp.log1p(z**2 / DF),
            -jnp.abs(z),
            -2 * jnp.logaddexp(z / 2, -z / 2),
            -((value - x) ** 2) / (2 * SHOCK),
            -(x + value**2 * jnp.exp(-x)) / 2,
            value * x - jnp.exp(x) - jax.lax.lgamma(jnp.abs(value) + 1),
        ]
        return jax.lax.select_n(self.which, *densities[: self.choices])


def own(process, sensor):
    return pcrlb.general(
        lambda x, step: Own(step.params[0], revert(x), VOLATILITY),
        lambda x, step: Own(step.params[1], x, COUNTS + 1),
        prior=PRIOR,
        params=(process, sensor),
    )


SMOOTH = [(STUDENT, LOGISTIC), (LOGISTIC, STUDENT), (GAUSSIAN, VOLATILITY), (GAUSSIAN, COUNTS)]


# Each estimator meets every density. Each source costs a compilation, so they take turns.
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("pair", "source"),
    list(zip(SMOOTH, ["ancestor", "simulation"] * 2, strict=True)),
)
def test_the_default_on_a_users_density(pair, source):
    assert_within_error(bound_from(source, own(*pair)), expected(*pair))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("pair", "part", "source"),
    [
        ((LAPLACE, STUDENT), "transition", "ancestor"),
        ((STUDENT, LAPLACE), "measurement", "simulation"),
    ],
)
def test_the_default_is_right_at_a_kink_and_says_that_the_hessian_is_not(pair, part, source):
    with pytest.warns(pcrlb.BoundWarning, match=f"disagree on the {part}'s information at step 1"):
        bound = bound_from(source, own(*pair))
    assert_within_error(bound, expected(*pair))


@pytest.mark.thorough
@kinked
@few_pairs
@pytest.mark.parametrize(
    ("pair", "source"),
    [
        *zip(SMOOTH, ["full", "diagonal", "simulation", "full"], strict=True),
        ((LAPLACE, LAPLACE), "diagonal"),
    ],
)
def test_algorithm_2_with_the_score(pair, source):
    bound = bound_from(source, own(*pair), information="score")
    assert_within_error(bound, expected(*pair), largest_error=0.05)
    assert bound.kind.endswith("by the score at the measured values") == (source != "simulation")


@few_pairs
@pytest.mark.parametrize(
    ("pair", "source"), list(zip(SMOOTH, ["ancestor", "simulation"] * 2, strict=True))
)
@pytest.mark.thorough
def test_algorithm_2_with_the_hessian(pair, source):
    assert_within_error(bound_from(source, own(*pair), information="hessian"), expected(*pair))


@pytest.mark.thorough
@few_pairs
def test_diagonal_pairs_are_as_good_as_full_ones_on_the_same_particles():
    """Without their shuffle, they would be 1.6% off."""
    model = own(STUDENT, LOGISTIC)
    y = pcrlb.simulate(model, steps=3, sequences=400)[1]

    def variances(pairs, seed):
        options = {"particles": 128, "information": "score", "key": jax.random.key(seed)}
        return pcrlb.from_measurements(model, y, pairs=pairs, **options).covariance[1:]

    gaps = [np.mean(variances("diagonal", seed) / variances("full", seed) - 1) for seed in range(3)]
    # Weights that are normalised by their own sum have a bias of order 1 / N.
    assert abs(np.mean(gaps)) < 1 / 128


def test_the_hessian_at_a_kink_is_never_silent():
    with pytest.warns(pcrlb.BoundWarning, match="disagree on the measurement"):
        bound = bound_from("simulation", own(GAUSSIAN, LAPLACE), information="hessian")
    assert_allclose(bound.covariance[:, 0, 0], VARIANCE)  # it learns nothing
    with pytest.raises(pcrlb.InputError, match=r"not positive definite at step 1.*'auto'"):
        bound_from("simulation", own(LAPLACE, STUDENT), information="hessian")


@pytest.mark.thorough
def test_one_path_gets_an_error_bar_for_its_draws():
    bound = pcrlb.from_states(own(STUDENT, LOGISTIC), np.zeros((4, 1)))
    assert_within_error(bound, expected(STUDENT, LOGISTIC))
    assert np.all(bound.stderr[1:] > 0)
    assert "draws" in bound.stderr_covers


OURS = {
    STUDENT: lambda x: pcrlb.StudentT(DF, x, SCALE),
    LAPLACE: lambda x: pcrlb.Laplace(x, SCALE),
    GAUSSIAN: lambda x: pcrlb.Gaussian(x, SHOCK),
    VOLATILITY: lambda x: pcrlb.Gaussian(0, jnp.exp(x)),
    COUNTS: lambda x: pcrlb.Poisson(jnp.exp(x)),
}


@pytest.mark.parametrize(
    ("pair", "source"),
    [
        ((STUDENT, LAPLACE), "simulation"),
        thorough((LAPLACE, STUDENT), "diagonal"),
        ((GAUSSIAN, VOLATILITY), "simulation"),
        thorough((GAUSSIAN, COUNTS), "ancestor"),
    ],
)
def test_our_closed_forms(pair, source):
    move, sense = (OURS[which] for which in pair)
    model = pcrlb.general(lambda x, _: move(revert(x)), lambda x, _: sense(x), prior=PRIOR)
    bound = bound_from(source, model, information="closed")
    assert_within_error(bound, expected(*pair), largest_error=0.02 if COUNTS in pair else 1e-12)


@pytest.mark.thorough
def test_process_noise_whose_size_is_a_state():
    """The second state is N(0, exp(first)). It tells 0.5 about the first, if it is known."""
    model = pcrlb.general(
        lambda x, _: pcrlb.Gaussian([revert(x[0]), 0], [SHOCK, jnp.exp(x[0])]),
        lambda x, _: pcrlb.Gaussian(x[1], 1.0),
        prior=pcrlb.Gaussian([MEAN, 0], [VARIANCE, 1]),
    )
    rows = [[VARIANCE, 1]]
    for _ in range(3):
        first = SHOCK + RHO**2 / (1 / rows[-1][0] + 0.5)
        rows.append([first, 1 / (1 + math.exp(VARIANCE / 2 - MEAN))])
    assert_within_error(bound_from("full", model), rows)


@pytest.mark.thorough
def test_stochastic_volatility_settles():
    model = pcrlb.models.stochastic_volatility()
    y = pcrlb.simulate(model, steps=100, sequences=1)[1]
    assert_allclose(pcrlb.from_measurements(model, y).covariance[-1], 0.1920776, rtol=3e-7)
