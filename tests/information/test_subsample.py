"""The information of the motion, from a subsample of the particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcrlb_jax as pcrlb
from pcrlb_jax._backend import compilation
from pcrlb_jax.inference.resampling import resampled_indices
from pcrlb_jax.information import subsample
from tests.oracles import textbook
from tests.support import sigmas, thorough

N, STEPS, PULL = 10, 3, 0.8


@pytest.mark.parametrize(
    ("size", "count", "scheme"),
    [(100, 7, "systematic"), (64, 32, "residual"), (50, 49, "stratified"), (40, 9, "multinomial")],
)
def test_each_particle_is_drawn_as_often_as_its_weight_says(size, count, scheme):
    weights, draws = np.random.default_rng(0).dirichlet(np.ones(size) / 2), 20_000

    def draw(seeds):
        resample = resampled_indices(scheme, jnp.asarray(weights), seeds[0])
        return subsample._evenly_spaced(resample, count, seeds[1])

    seeds = jax.random.bits(jax.random.key(0), (draws, 2, 2), jnp.uint32)
    counts = (np.asarray(jax.jit(jax.vmap(draw))(seeds))[..., None] == np.arange(size)).sum(axis=1)
    error = np.sqrt((counts.var(axis=0) + 1 / draws) / draws)
    assert np.all(np.abs(counts.mean(axis=0) - count * weights) < sigmas(size, draws) * error)


def ring(n):
    f, h = lambda x, _: PULL * jnp.sin(jnp.roll(x, 1)), lambda x, _: x[:2] + x[:2] ** 3 / 3
    return pcrlb.additive(f, h, Q=0.3, R=2.0, prior=pcrlb.Gaussian(np.zeros(n), 0.5))


def along_true_paths(n):
    """Return the RMS bound of `ring` over 50,000 paths, and the measurements of 400 of them."""
    generator = np.random.default_rng(0)
    paths = [generator.normal(scale=0.5**0.5, size=(50_000, n))]
    for _ in range(STEPS):
        noise = generator.normal(scale=0.3**0.5, size=paths[0].shape)
        paths.append(PULL * np.sin(np.roll(paths[-1], 1, axis=1)) + noise)
    paths = np.array(paths)
    F = PULL * np.roll(np.cos(paths[:-1])[..., None] * np.eye(n), 1, axis=-2)
    H = ((1 + paths[1:] ** 2)[..., None] * np.eye(n))[..., :2, :]
    bound = textbook(0.5 * np.eye(n), F, 0.3 * np.eye(n), H, 2 * np.eye(2))
    seen = paths[1:, :400, :2].swapaxes(0, 1)
    y = seen + seen**3 / 3 + generator.normal(scale=2**0.5, size=seen.shape)
    return np.sqrt(np.diagonal(bound, axis1=1, axis2=2)), y


@pytest.mark.filterwarnings("ignore::pcrlb_jax.BoundWarning")
@pytest.mark.parametrize(
    ("n", "options"),
    [(N, {}), thorough(4, {"resample_below": 0.5}), thorough(4, {"pairs": "diagonal"})],
)
def test_the_bound_is_that_of_true_paths(n, options):
    expected, y = along_true_paths(n)
    bound = pcrlb.from_measurements(ring(n), y, particles=400, **options)
    assert subsample.subsample_size(400, n, 400) == 400 // n
    # The true paths' own error is at most that of as many of the subsampled states.
    error = bound.stderr * np.sqrt(1 + 400 * (400 // n) / 50_000)
    assert np.all(np.abs(bound.rmse - expected)[1:] < sigmas(STEPS * n) * error[1:])
    assert np.all(error < 0.02 * bound.rmse)  # short enough to tell


@pytest.mark.filterwarnings("ignore::pcrlb_jax.BoundWarning")
@pytest.mark.parametrize("n", [4, thorough(N)])
def test_noise_that_depends_on_the_state_is_subsampled_too(n, monkeypatch):
    """With x' ~ N(0, exp(x) / 4) and a blind sensor, the next J is E[4 exp(-x)] = 4 √e."""
    model = pcrlb.general(
        lambda x, _: pcrlb.Gaussian(jnp.zeros(n), jnp.exp(x) / 4),
        lambda x, _: pcrlb.Gaussian(0 * x[:1], 1.0),
        prior=pcrlb.Gaussian(np.zeros(n), 1.0),
    )
    taken, usual = [], subsample._evenly_spaced
    monkeypatch.setattr(subsample, "_evenly_spaced", lambda *a: taken.append(a[1]) or usual(*a))
    bound = pcrlb.from_measurements(model, np.zeros((400, 1, 1)), particles=400)
    assert 400 // n in taken
    error = np.sqrt((np.e - 1) / (400 * (400 // n))) / 2  # exp(-x) varies by √(e - 1) of its mean
    np.testing.assert_allclose(bound.rmse[1], np.exp(-1 / 4) / 2, rtol=sigmas(n) * error)


@pytest.mark.thorough
def test_the_gradient_still_follows_the_weights():
    """A Jacobian is twice the first state, whose smoothed mean is y / (2 + R)."""
    f, prior = lambda x, _: x.at[1].set(x[0] ** 2), pcrlb.Gaussian(np.zeros(4), 1.0)

    def jacobian(R, key):
        model = pcrlb.additive(f, lambda x, _: x[0], Q=1.0, R=R, prior=prior)
        bound = pcrlb.from_measurements(model, np.ones((64, 2, 1)), particles=512, key=key)
        return bound.terms().F[0, 1, 0]

    assert subsample.subsample_size(512, 4, 64) == 128
    slope = jax.jit(jax.jacfwd(jacobian))
    found = np.array([slope(2.0, key) for key in jax.random.split(jax.random.key(0), 20)])
    allowed = sigmas(1, 19) * found.std(ddof=1) / 20**0.5
    assert abs(found.mean() + 2 / 4**2) < allowed < 0.01


def test_a_small_state_is_subsampled_only_over_many_records():
    sizes = [(10**6, 4, 8), (10**6, 4, 32), (1000, 3, 200), (10**6, 9, 8)]
    assert [subsample.subsample_size(*each) for each in sizes] == [10**6, 250_000, 1000, 111_111]


@pytest.mark.filterwarnings("ignore::pcrlb_jax.BoundWarning")
@pytest.mark.parametrize(
    ("motion", "records"),
    [(jnp.tanh, [3]), thorough(jnp.tanh, [3] + [1] * 300), thorough(jnp.negative, [3] * 300)],
)
def test_few_runs_and_the_sensor_keep_every_particle(motion, records, monkeypatch):
    def bound():
        f, h = lambda x, _: motion(x), lambda x, _: jnp.tanh(50 * x[:1])
        model = pcrlb.additive(f, h, Q=1.0, R=1.0, prior=pcrlb.Gaussian(np.zeros(N), 1.0))
        y = [np.full((steps, 1), 0.5) for steps in records]
        return pcrlb.from_measurements(model, y, particles=500).covariance

    found = bound()
    monkeypatch.setattr(subsample, "subsample_size", lambda particles, *_: particles)
    compilation._executable.cache_clear()
    np.testing.assert_allclose(found, bound(), rtol=1e-9, atol=1e-12)
