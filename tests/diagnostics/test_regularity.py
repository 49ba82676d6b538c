"""Densities that have no bound, or no finite information, are never silent."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as npd
import pytest

import pcrlb_jax as pcrlb
from tests.oracles import scalar_bound
from tests.support import assert_within_error, may_lose_track

UNIT = pcrlb.Gaussian(0.0, 1.0)


def gaussian(x, step):
    return pcrlb.Gaussian(x, 1.0)


def simulated(transition=gaussian, measurement=gaussian, prior=UNIT):
    model = pcrlb.general(transition, measurement, prior=prior)
    return pcrlb.from_simulation(model, steps=3, sequences=40)


class Uniform:
    def __init__(self, x, step, outside=-jnp.inf):
        self.x, self.outside = x, outside

    def sample(self, key):
        return self.x + jax.random.uniform(key, minval=-0.5, maxval=0.5)

    def log_prob(self, value):
        return jnp.where(jnp.abs(value - self.x) <= 0.5, 0.0, self.outside)


IRREGULAR = {
    "uniform process noise": {"transition": Uniform},
    "uniform that hides its edges": {"measurement": lambda x, step: Uniform(x, step, 0.0)},
    "uniform width": {"measurement": lambda x, _: npd.Uniform(0, jnp.exp(x))},
    "truncated prior": {"prior": npd.HalfNormal(1.0)},
}


@pytest.mark.parametrize("name", IRREGULAR)
def test_an_edge_is_refused_with_the_reason(name):
    [part] = IRREGULAR[name]
    with pytest.raises(pcrlb.InputError, match=f"^The {part} has no Cramér-Rao .*edge that moves"):
        simulated(**IRREGULAR[name])


@pytest.mark.thorough
def test_uniform_noise_can_be_filtered_but_has_no_bound_even_under_jit():
    model = pcrlb.general(gaussian, Uniform, prior=UNIT)
    assert abs(pcrlb.particle_filter(model, [1.0]).mean[1, 0] - 1) < 0.5
    bound = jax.jit(pcrlb.from_measurements)(model, jnp.ones(2))
    assert bound.status["irregular_measurement"].tolist() == [0, 1, 1]
    assert np.isnan(bound.rmse[1:]).all()


def test_an_edge_that_stays_put_is_regular():
    bound = simulated(measurement=lambda x, _: npd.Exponential(jnp.exp(x)))
    assert_within_error(bound, scalar_bound(1, 1, 1))


@pytest.mark.thorough
def test_a_state_at_which_the_sensor_is_blind_is_no_flat_density():
    model = pcrlb.general(gaussian, lambda x, _: npd.Normal(x**2, 1.0), prior=UNIT)
    assert pcrlb.from_states(model, [[0.0], [0.0]]).covariance[1, 0, 0] == pytest.approx(2)


@pytest.mark.thorough
def test_the_gaps_between_counts_are_no_edges():
    class Counts(Uniform):
        def sample(self, key):
            return 1.0 * (jax.random.logistic(key) < self.x)

        def log_prob(self, value):
            return jnp.log(jax.nn.sigmoid(self.x * (2 * value - 1)) * (value % 1 == 0))

    assert simulated(measurement=Counts).status.ok


@pytest.mark.thorough
def test_rare_events_are_no_heavy_tail():
    model = pcrlb.general(gaussian, lambda x, _: npd.Poisson(jnp.exp(x)), prior=UNIT)
    for log_rates in np.linspace(-6, -1, 60).reshape(-1, 4, 1):
        assert pcrlb.from_states(model, log_rates).status.ok


@pytest.mark.thorough
@may_lose_track
def test_rayleigh_noise_runs_and_warns():
    with jax.enable_x64(False):
        model = pcrlb.models.growth("rayleigh")
        y = pcrlb.simulate(model, steps=30, sequences=200)[1]
        with pytest.warns(pcrlb.BoundWarning, match="measurement's information does not converge"):
            bound = pcrlb.from_measurements(model, y, particles=100)
    assert np.isfinite(bound.rmse).all()
    assert bound.status["dominated_measurement"][1] == 200


@pytest.mark.thorough
def test_rayleigh_process_noise_warns():
    with pytest.warns(pcrlb.BoundWarning, match="transition's information does not converge"):
        simulated(transition=lambda x, _: pcrlb.Rayleigh(x, 1.0))


def test_a_measurement_that_no_particle_allows_is_a_lost_track():
    model = pcrlb.general(gaussian, lambda x, _: pcrlb.Rayleigh(x, 1.0), prior=UNIT)
    with pytest.warns(pcrlb.BoundWarning, match="lost the track at step 2:"):
        found = pcrlb.particle_filter(model, [1, -100, 1])
    assert found.log_likelihood == -np.inf
    assert np.isfinite(found.mean).all()


def test_a_few_states_may_dominate_a_closed_form():
    """The information is about 1 / x², and x passes zero."""
    with pytest.warns(pcrlb.BoundWarning, match="a few samples dominate"):
        simulated(measurement=lambda x, _: pcrlb.Gaussian(x, (0.1 * x) ** 2))


def test_a_sampler_that_does_not_match_its_density():
    class Muddled(Uniform):
        def sample(self, key):
            return self.x + 0.8 * jax.random.normal(key)

        def log_prob(self, value):
            return -((value - self.x) ** 2) / (2 * 0.8)

    with pytest.warns(pcrlb.BoundWarning, match="sample and log_prob describe different"):
        simulated(measurement=Muddled)
