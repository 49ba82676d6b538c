"""A filter from outside the package serves wherever one of ours does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pcrlb_jax as pcrlb
from pcrlb_jax.filters import ParticleFilter, WeightedPairs
from tests import oracles
from tests.support import assert_within_error, example, sigmas, walk

SeveralTries = example("own_filter").SeveralTries
Q, R, STEPS = 0.2, 0.3, 4
MODEL = walk(lambda x, _: 0.8 * x + jnp.sin(x) / 3, lambda x, _: x + x**3 / 6, Q=Q, R=R)
# They lie to one side of the prior, so that a filter which ignored them would be far off.
Y = 3 + 0.5 * np.random.RandomState(0).standard_normal((100, STEPS))
pytestmark = pytest.mark.filterwarnings("ignore:The records do not fit")


def on_a_grid(y):
    f, df = lambda x: 0.8 * x + np.sin(x) / 3, lambda x: 0.8 + np.cos(x) / 3
    h, dh = lambda x: x + x**3 / 6, lambda x: 1 + x**2 / 2
    return oracles.grid_bound(np.linspace(-7, 7, 1401), f, df, h, dh, Q, R, 0, 1, y) ** 2


class Blind(ParticleFilter):
    """It ignores the measurements; and its pairs are whatever `change` makes of them."""

    def __init__(self, change=lambda pairs: pairs):
        self.change = change

    def step(self, parents, model, key):
        keys = jax.random.split(key, len(parents))
        children = jax.vmap(lambda x, key: model.transition(x).sample(key))(parents, keys)
        return children, self.change(WeightedPairs(parents, children, jnp.ones(len(keys))))


def test_the_examples_bound_is_a_grid_filters_and_it_is_the_users_pairs_that_count():
    bound = pcrlb.from_measurements(MODEL, Y, filter=SeveralTries())
    assert_within_error(bound, on_a_grid(Y))
    assert "custom filter" in bound.kind and "bias" in bound.stderr_covers
    blind = pcrlb.from_measurements(MODEL, Y, filter=Blind())
    assert np.max(np.abs(blind.rmse - bound.rmse)[1:] / bound.stderr[1:]) > 10


def test_one_record_gets_the_particles_error_bars():
    bound = pcrlb.from_measurements(MODEL, Y[0], filter=SeveralTries(), particles=2000)
    gaps = np.abs(bound.rmse[1:, 0] - np.sqrt(on_a_grid(Y[:1])[1:]))
    assert np.all(gaps < sigmas(STEPS, freedom=7) * bound.stderr[1:, 0])
    assert np.all(bound.stderr < 0.01 * bound.rmse)


def test_the_error_bars_see_the_bias_of_a_quarter_of_the_particles():
    class Biased(ParticleFilter):
        def step(self, parents, model, key):
            x = jnp.full_like(parents, len(parents) ** -0.5)
            return parents, WeightedPairs(x, x, jnp.ones(len(x)))

    # Every record gives F = x and no measurement, so the jackknife alone would give no error.
    model = walk(lambda x, _: x**2 / 2, Q=0.01)
    bound = pcrlb.from_measurements(
        model, jnp.full((4, 1, 1), np.nan), filter=Biased(), particles=16
    )
    assert bound.rmse[1, 0] == pytest.approx(np.sqrt(0.01 + 1 / 16))
    assert bound.stderr[1, 0] == pytest.approx(np.sqrt(0.01 + 1 / 4) - np.sqrt(0.01 + 1 / 16))


def test_its_estimates_and_its_likelihood_are_a_kalman_filters_with_gaps():
    H, noise = np.array([[1.0], [0.5]]), np.array([[0.5, 0.2], [0.2, 0.4]])
    model = walk(h=lambda x, _: H @ x, R=noise)
    y = np.array([[0.3, 0.1], [np.nan, 0.9], [np.nan, np.nan], [1.5, 0.2]])
    ones = np.ones((4, 1, 1))
    means, evidence = oracles.kalman_means([0], [[1]], ones, ones, [H] * 4, [noise] * 4, y)
    found = pcrlb.filters.particle(500, SeveralTries(3))(model, np.stack([y] * 40))
    for runs, exact in ((found.mean, means), (found.log_likelihood, evidence)):
        error = np.std(runs, axis=0, ddof=1) / np.sqrt(len(runs))
        assert np.all(np.abs(np.mean(runs, axis=0) - exact) < sigmas(6) * error)


def test_a_changed_setting_or_global_never_meets_stale_code():
    table = np.ones(1)
    filter = Blind(lambda pairs: pairs._replace(children=table + 0 * pairs.children))
    for value in (1.0, 2.0):
        table[0] = value
        found = pcrlb.particle_filter(walk(), [np.nan], filter=filter, particles=8)
        assert found.mean[1, 0] == pytest.approx(value)


@pytest.mark.thorough
def test_it_serves_online_and_in_a_comparison():
    online = pcrlb.Online(walk(), filter=SeveralTries())
    state = jax.jit(online.step)(jax.jit(pcrlb.Online.init)(online), 0.3)
    assert state.mean[0] == pytest.approx(0.2, abs=4 * np.sqrt(2 / 3 / 4000))
    assert online.bound(state).covariance[0, 0] == pytest.approx(0.625)
    filters = {"mine": SeveralTries(2), "exact": pcrlb.filters.ekf()}
    rmse = pcrlb.compare(walk(), filters, steps=3, sequences=40, best=False).rmse
    assert_allclose(rmse["mine"], rmse["exact"], atol=4 * np.sqrt(1 / 500 / 40))


@pytest.mark.thorough
def test_among_clutter_it_gives_the_bound_of_our_own_filter():
    model = pcrlb.with_detection(MODEL, 0.8, clutter=0.2, region=[-9, 9])
    y = pcrlb.simulate(model, steps=STEPS, sequences=40)[1]
    ours, mine = (
        pcrlb.from_measurements(model, y, filter=f) for f in ("bootstrap", SeveralTries())
    )
    assert_within_error(mine, ours.rmse**2, largest_error=0.05)


@pytest.mark.parametrize("weights", [jnp.nan, 0.0, -2.0, jnp.array([1.0, -0.5] * 4)])
def test_unusable_weights_are_blamed_on_the_filter(weights):
    filter = Blind(lambda pairs: pairs._replace(weights=weights * pairs.weights))
    with pytest.raises(pcrlb.InputError, match="Your filter's pairs are not usable at step 1"):
        pcrlb.particle_filter(walk(), [0.3], filter=filter, particles=8)


def test_all_particles_at_once_are_refused_with_the_remedy():
    class AtOnce(ParticleFilter):
        def step(self, parents, model, key):
            model.log_likelihood(parents)

    with pytest.raises(pcrlb.InputError, match=r"shape \(1000, 1\).*use jax.vmap"):
        pcrlb.from_measurements(walk(), [0.3], filter=AtOnce())


def test_a_fault_of_the_model_is_still_the_models():
    with pytest.raises(pcrlb.InputError, match=r"^h or its derivative is not finite at step 1"):
        pcrlb.from_measurements(walk(h=lambda x, _: jnp.sqrt(x)), [0.3], filter=SeveralTries())


MODES = pcrlb.with_modes(walk(params={"a": 1.0}), {"a": [1, 2]}, transitions=np.eye(2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"filter": Blind(lambda p: p._replace(children=p.children[:, 0]))},
            r"pairs are .*\(1000,\)",
        ),
        ({"filter": Blind(lambda p: p if p.weights[0] > 0 else None)}, "Blind.step branches"),
        ({"filter": Blind(tuple)}, "its next state, and then its WeightedPairs"),
        ({"filter": Blind}, "an instance of your subclass"),
        ({"resample_below": 0.5}, "resample_below is given, but your filter decides"),
        ({"pairs": "full"}, "pairs='full' takes the transition's density"),
        ({"information": "score"}, "information='score' takes the transition's density"),
        ({"model": MODES}, "cannot follow modes"),
        ({"filter": pcrlb.filters.particle(50), "particles": 60}, "particles is given, but"),
        ({"filter": pcrlb.filters.ekf(model=walk())}, "without a model of its own"),
        ({"filter": pcrlb.filters.ukf(), "pairs": "full"}, "has no particles"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(pcrlb.InputError, match=words):
        pcrlb.from_measurements(**{"model": walk(), "y": [0.3], "filter": Blind()} | options)


def test_its_gradient_is_refused():
    with pytest.raises(pcrlb.InputError, match="cannot be differentiated"):
        jax.grad(lambda R: pcrlb.from_measurements(walk(R=R), [0.3], filter=Blind()).rmse.sum())(
            1.0
        )


def test_our_filter_objects_give_what_their_names_give():
    options = {"particles": 64, "resampling": "stratified"}
    by_name = pcrlb.from_measurements(MODEL, Y[:2], filter="auxiliary", **options)
    own = pcrlb.filters.particle(kind="auxiliary", **options)
    assert_array_equal(pcrlb.from_measurements(MODEL, Y[:2], filter=own).rmse, by_name.rmse)
    usual, narrow = (
        pcrlb.from_measurements(MODEL, Y[:2], filter=pcrlb.filters.ukf(alpha=a)) for a in (1, 0.5)
    )
    assert_array_equal(usual.rmse, pcrlb.from_measurements(MODEL, Y[:2], filter="ukf").rmse)
    assert not np.allclose(usual.rmse, narrow.rmse)
