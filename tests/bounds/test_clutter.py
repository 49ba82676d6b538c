"""Clutter."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pcrlb_jax as pcrlb
from pcrlb_jax.information.clutter import information_reduction
from tests.bounds.scenes import STEPS, assert_agree, from_source, is_below, linear
from tests.oracles import scalar_bound
from tests.support import sigmas, variances, walk

thorough = pytest.mark.thorough


def by_quadrature(chance, slope, density, deviation):
    """The information in a scan about a scalar: each count of candidates, on a grid of its own."""
    total, reach = 0.0, 6.5 * deviation
    for count, nodes in enumerate([1, 201, 101, 61, 31, 21]):
        z, width = np.linspace(-reach, reach, nodes + 1, retstep=True)
        z = (z[1:] + z[:-1]) / 2
        g = stats.norm.pdf(z, scale=deviation) / density
        every = lambda row: sum(np.ix_(*[row] * count), np.zeros(()))  # noqa: E731, B023
        ratio = 1 - chance + chance * every(g)
        change = -slope + every(g * (slope + chance * z / deviation**2))
        total += np.sum(change**2 / ratio) * (density * width) ** count / math.factorial(count)
    return total * np.exp(-2 * reach * density)


def test_a_scalar_case_matches_quadrature():
    chance = lambda x, step: jax.nn.sigmoid(1 + 0.8 * x[0])  # noqa: E731
    model = pcrlb.with_detection(walk(R=0.25), chance, clutter=0.04)
    bound, p = pcrlb.from_states(model, np.zeros((4, 1))), special.expit(1)
    information = by_quadrature(p, 0.8 * p * (1 - p), 0.04, 0.5)
    assert information < 0.9 * (4 * p + 0.64 * p * (1 - p))  # that without clutter
    # More than five candidates, which the quadrature leaves out, have a chance of 1e-5.
    assert_allclose(variances(bound), scalar_bound(1, 1, information)[1:], rtol=2e-5)
    assert bound.kind.endswith("with missed detections and clutter, by information reduction")


@pytest.mark.parametrize(
    ("size", "crowding", "chance"), [(1, 3.0, 1.0), (2, 0.3, 0.9), (3, 0.1, 0.5)]
)
def test_the_reduction_matches_the_scores_of_simulated_scans(size, crowding, chance):
    rng, scans, reach = np.random.default_rng(0), 40_000, 5.5
    counts = rng.poisson(crowding * (2 * reach / np.sqrt(2 * np.pi)) ** size, scans)
    owners = np.r_[np.repeat(np.arange(scans), counts), np.flatnonzero(rng.random(scans) < chance)]
    false = rng.uniform(-reach, reach, (counts.sum(), size))
    z = np.vstack([false, rng.normal(size=(len(owners) - len(false), size))])
    g = np.exp(-(z**2).sum(axis=1) / 2) / crowding
    total, pull = (np.bincount(owners, each, scans) for each in (g, g * z[:, 0]))
    squares = (np.array([chance * pull, total - 1]) / (1 - chance + chance * total))[
        : 1 + (chance < 1)
    ] ** 2
    found = np.ravel(information_reduction(jnp.array([chance]), jnp.array(crowding), size))[
        : len(squares)
    ]
    assert np.all(np.abs(found - squares.mean(axis=1)) < sigmas(5) * squares.std(axis=1) / 200)


@thorough
def test_no_clutter_gives_the_bounds_of_missed_detections():
    given = linear(), lambda x, step: jax.nn.sigmoid(x)
    plain = pcrlb.with_detection(*given, sensors=[[0], [1]])
    empty = pcrlb.with_detection(*given, sensors=[[0], [1]], clutter=0.0, region=[[0, 0], [1, 1]])
    one, other = (from_source("measurements", model, particles=200) for model in (plain, empty))
    assert_allclose(other.covariance, one.covariance, rtol=1e-8)
    assert_allclose(other.averaged().covariance, one.averaged().covariance, rtol=1e-8)


def bent(density=0.3, **options):
    model = walk(lambda x, _: 0.8 * x, lambda x, _: x + 0.5 * jnp.sin(x), Q=0.3, R=0.1)
    return pcrlb.with_detection(model, 0.8, clutter=density, **{"region": [-12, 12]} | options)


@thorough
def test_measurements_alone_give_the_bound_and_the_filter_stays_above_it():
    simulated = pcrlb.from_simulation(bent(), steps=STEPS, sequences=20_000)
    states, y = pcrlb.simulate(bent(), steps=STEPS, sequences=1000)
    measured = pcrlb.from_measurements(bent(), y, particles=500)
    assert_agree(measured, simulated)
    assert measured.fit is None
    found = pcrlb.particle_filter(bent(), y, particles=500)
    squares = (found.mean - states)[:, :, 0] ** 2
    error = sigmas(5) * squares.std(axis=0) / np.sqrt(1000)
    assert np.all(np.abs(squares.mean(axis=0) - found.covariance.mean(axis=0)[:, 0, 0]) < error)
    for bound in (simulated, simulated.averaged()):
        assert np.all(squares.mean(axis=0) + error > bound.covariance[:, 0, 0])


@thorough
def test_more_clutter_never_lowers_the_bound():
    bounds = [from_source("simulation", bent(density)) for density in (0, 1e-6, 0.01, 1, 100)]
    assert all(is_below(*pair) for pair in itertools.pairwise(bounds))
    assert_allclose(bounds[0].rmse, bounds[1].rmse, rtol=1e-4)


@thorough
def test_a_simulated_scan_has_a_poisson_count_and_hides_the_target():
    states, y = pcrlb.simulate(bent(0.1), steps=STEPS, sequences=5000)
    counts = np.sum(~np.isnan(y[..., 0]), axis=2)
    assert abs(counts.mean() - 3.2) < sigmas(2) * np.sqrt(2.56 / counts.size)
    truth = states[:, 1:] + 0.5 * np.sin(states[:, 1:])
    near = (np.abs(y[..., 0] - truth) < 1)[counts == 3][:, :3]
    assert np.ptp(near.mean(axis=0)) < sigmas(2) * np.sqrt(0.5 / len(near))


@thorough
def test_scans_and_records_may_be_lists_of_any_lengths():
    scans = [[[0.1], [5.0]], [], [[0.3]]]
    array = np.array([[0.1, 5], [np.nan] * 2, [0.3, np.nan]])[..., None]
    one, other = (pcrlb.from_measurements(bent(), y, particles=64) for y in (scans, array))
    assert_allclose(one.rmse, other.rmse)
    both = pcrlb.from_measurements(bent(), [scans, scans, array[:2, :1]], particles=64)
    assert both.records.tolist() == [3, 3, 3, 2]


@thorough
def test_a_track_that_is_lost_among_clutter_warns():
    model = pcrlb.with_detection(walk(Q=1e-4, R=0.01), 0.9, clutter=0.1)
    with pytest.warns(pcrlb.BoundWarning, match="lost the track at step 6"):
        pcrlb.from_measurements(model, np.full((8, 1, 1), 50.0), particles=64)


@thorough
def test_from_measurements_the_gradient_is_a_grid_filters():
    y = np.asarray(pcrlb.simulate(bent(), steps=STEPS, sequences=2)[1])
    x = np.linspace(-7, 7, 701)
    kernel = np.exp(-((x - 0.8 * x[:, None]) ** 2) / 0.6)
    heights = np.nansum(stats.norm.pdf(y - x - 0.5 * np.sin(x), scale=0.1**0.5), axis=2)

    def exact(density):
        kept = information_reduction(
            jnp.array([0.8]), jnp.array(density * np.sqrt(0.2 * np.pi)), 1
        )[0][0]
        belief, sensed = np.tile(stats.norm.pdf(x), (2, 1)), []
        for height in heights.swapaxes(0, 1):
            belief = belief @ kernel
            sensed.append(kept * np.mean(belief @ (1 + np.cos(x) / 2) ** 2 / belief.sum(1)) / 0.1)
            belief *= 0.2 + 0.8 * height / density
        return np.sqrt(scalar_bound(1, 1 / 0.3, sensed, 0.8, STEPS)).sum()

    @jax.jit
    @jax.value_and_grad
    def measured(density, key):
        return pcrlb.from_measurements(bent(density), y, particles=4000, key=key).rmse.sum()

    found = np.array([measured(0.3, jax.random.key(seed)) for seed in range(20)])
    expected = exact(0.3), (exact(0.3 + 1e-5) - exact(0.3 - 1e-5)) / 2e-5
    error = found.std(axis=0) / np.sqrt(19)
    assert np.all(np.abs(found.mean(axis=0) - expected) < sigmas(2, 19) * error)
    assert error[1] < 0.002 * expected[1]


@thorough
def test_what_only_the_numbers_show():
    with pytest.raises(pcrlb.InputError, match="Raise candidates"):
        pcrlb.simulate(bent(candidates=3), steps=2, sequences=4)
    with pytest.warns(pcrlb.BoundWarning, match="outside region"):
        pcrlb.simulate(bent(region=[50, 60], candidates=30), steps=2, sequences=4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bent(-1), "clutter holds -1"),
        (lambda: bent(region=[1, 0]), "lowest measurement, then the highest"),
        (lambda: bent(None), "Give clutter too"),
        (
            lambda: pcrlb.simulate(bent(region=None), steps=1, sequences=1),
            "Give with_detection a region",
        ),
        (lambda: pcrlb.from_measurements(bent(), [0.1, 0.2]), "candidates, components"),
        (lambda: pcrlb.from_measurements(bent(), np.zeros((5, 3, 2))), "2 components in each"),
        (lambda: pcrlb.from_measurements(bent(), [[[0.0]], [[0.0, 1]]]), "differ in their number"),
        (
            lambda: pcrlb.from_measurements(bent(), [[[0.0]]], filter="ekf"),
            "cannot weigh candidates",
        ),
        (
            lambda: from_source(
                "measurements",
                pcrlb.with_detection(pcrlb.models.stochastic_volatility(), 1, clutter=1),
            ),
            "Clutter needs Gaussian",
        ),
        (
            lambda: pcrlb.from_simulation(bent(), steps=1, sequences=2, information="score"),
            "Choose 'auto'|needs Gaussian",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pcrlb.InputError, match=message):
        call()
