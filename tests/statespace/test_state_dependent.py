"""Noise that depends on the state, priors that depend on `params`, and the further families."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pcrlb_jax as pcrlb
from tests.support import assert_within_error, same, variances, walk

PATH = [[2.0], [3.0]]


def test_a_variance_that_follows_the_state_tells_of_it():
    found = pcrlb.from_states(walk(R=lambda x, step: 0.1 * x**2), PATH)
    assert_allclose(variances(found), 1 / (1 / 2 + 1 / 0.9 + 2 / 9))
    found = pcrlb.from_states(walk(Q=lambda x, step: 0.1 * x**2), PATH)
    assert_allclose(variances(found), 1 / (1 + 1 / (0.4 + 1 / (1 + 2 / 4))))


def test_a_function_of_the_step_may_still_have_defaults():
    assert_allclose(walk(Q=lambda step, q=3.0: q).transition([0.0]).cov, 3)
    assert_allclose(walk(Q=jax.jit(lambda x, step, q=3.0: q * x)).transition([2.0]).cov, 6)


@pytest.mark.thorough
def test_a_study_scales_such_a_function():
    found = pcrlb.sensitivity(walk(R=lambda x, step: 0.1 * x**2), ["R"], states=PATH)
    assert_allclose(found.elasticity["R"][1], 1 / 0.9 / (1 / 2 + 1 / 0.9 + 2 / 9) / 2)


def test_a_negative_variance_is_an_error():
    with pytest.raises(pcrlb.InputError, match="measurement is not usable at step 1"):
        pcrlb.from_states(walk(R=lambda x, step: 2.5 - x), PATH)


def spread(**parts):
    prior = lambda params: pcrlb.Gaussian(0.0, params["sd"] ** 2)  # noqa: E731
    return walk(prior=prior, params={"sd": 2.0, "bias": 0.0}, **parts)


def test_a_prior_may_follow_from_the_parameters():
    model = spread(h=lambda x, step: jnp.array([x[0] + step.params["bias"], x[0]]))
    assert model.prior.cov == 4 and "Gaussian" in repr(model)
    joint = pcrlb.with_unknown(model, {"bias": pcrlb.Gaussian(0.0, 3.0)})
    found = pcrlb.from_states(joint, np.zeros((2, 2)))
    assert_allclose(found.information[1], [[1 / 5 + 2, 1], [1, 1 / 3 + 1]])
    with pytest.raises(pcrlb.InputError, match="'sd', which the prior reads"):
        pcrlb.with_unknown(model, {"sd": pcrlb.Gaussian(2.0, 0.1)})


@pytest.mark.thorough
def test_a_design_moves_that_prior():
    found = pcrlb.optimize(spread(), "sd", steps=1, target=0.8**0.5)  # 1 / (sd² + 1) + 1 = 1.25
    assert_allclose([found.values["sd"] ** 2, found.model.prior.cov], 3, rtol=1e-5)


def seen_through(law, move=lambda x, step: pcrlb.Gaussian(x, 0.1), prior=None):
    return pcrlb.general(move, law, prior=prior or pcrlb.Gaussian(1.0, 0.1))


@pytest.mark.thorough
def test_a_concentration_that_follows_the_state_gets_its_information_from_draws():
    counts, size = np.arange(500), 3.0
    masses = stats.nbinom(size, size / (size + 5)).pmf(counts)
    about_size = masses @ (special.polygamma(1, size) - special.polygamma(1, size + counts))
    about_size -= 5 / (size * (size + 5))
    model = seen_through(lambda x, step: pcrlb.NegativeBinomial(5.0, size * jnp.exp(9 * (x - 1))))
    found = pcrlb.from_states(model, [[1.0], [1.0]])
    assert_within_error(found, [0.1, 1 / (5 + (9 * size) ** 2 * about_size)])


def test_trials_that_follow_the_state_are_refused():
    with pytest.raises(pcrlb.InputError, match="trials that depend on the state"):
        pcrlb.from_states(seen_through(lambda x, step: pcrlb.Binomial(x, 0.5)), PATH)


@pytest.mark.thorough
def test_a_positive_state_has_the_same_bound_in_closed_form_and_from_draws():
    model = seen_through(
        lambda x, step: pcrlb.LogNormal(jnp.log(x), 0.2),
        lambda x, step: pcrlb.LogNormal(0.9 * jnp.log(x), 0.1),
        pcrlb.LogNormal(0.0, 0.3),
    )
    call = {"steps": 3, "sequences": 20_000}
    closed = pcrlb.from_simulation(model, **call)
    assert_allclose(closed.information[0, 0, 0], (1 + 1 / 0.09) * np.exp(0.18))
    assert_within_error(pcrlb.from_simulation(model, information="score", **call), closed.rmse**2)


@pytest.mark.thorough
def test_uniform_noise_has_no_cramer_rao_bound_but_filters_take_it():
    model = seen_through(lambda x, step: pcrlb.Uniform(x - 0.3, x + 0.3))
    with pytest.raises(pcrlb.InputError, match="no Cramér-Rao bound"):
        pcrlb.from_states(model, PATH)
    found, sd = pcrlb.particle_filter(model, [1.5], particles=20_000), 0.2**0.5
    exact = stats.truncnorm(0.2 / sd, 0.8 / sd, 1, sd)
    assert abs(found.mean[1, 0] - exact.mean()) < 4 * exact.std() / np.sqrt(found.ess[1])


def test_a_model_shows_its_own_functions():
    text = repr(pcrlb.continuous(same, same, Q=2.0, R=same, prior=pcrlb.Gaussian(0.0, 1.0)))
    assert "drift=same" in text and "Q=2." in text and "R=same" in text
