"""What holds for any model. One program serves all examples, since only its numbers change."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import sigmas

pytestmark = [pytest.mark.optimised, pytest.mark.filterwarnings("ignore::pcrlb_jax.BoundWarning")]

SEEDS = st.integers(0, 2**32 - 1)
SIZE = {"steps": 5, "sequences": 40}


def random_model(seed, units=(1.0, 1, 1), gains=(1.0, 1, 1), rank=3):
    """Three states in these `units`, and three sensors with correlated noise and these `gains`."""
    rng = np.random.default_rng(seed)
    A, B, H, P, R, G = rng.normal(size=(6, 3, 3)) / 2
    G = (G + np.eye(3)) * (np.arange(3) < rank)
    params = {"A": A, "B": G @ B, "H": H, "units": np.array(units), "gains": np.array(gains, float)}
    scales, seen = np.outer(units, units), np.array(gains) != 0
    return pcrlb.additive(
        move,
        sense,
        Q=G @ G.T * scales,
        R=np.where(np.outer(seen, seen), R @ R.T + np.eye(3), np.eye(3))
        * np.outer(*[np.where(seen, gains, 1)] * 2),
        prior=pcrlb.Gaussian(np.array(units) / 2, (P @ P.T + np.eye(3) / 9) * scales),
        params=params,
    )


def move(x, step):
    p = step.params
    return p["units"] * (p["A"] @ (x / p["units"]) + p["B"] @ jnp.sin(x / p["units"]))


def sense(x, step):
    z = step.params["H"] @ (x / step.params["units"])
    return step.params["gains"] * (z + jnp.sin(z))


def least_eigenvalue(matrices, scale):
    deviations = np.sqrt(np.diagonal(scale, axis1=1, axis2=2))
    return np.linalg.eigvalsh(matrices / deviations[:, None] / deviations[..., None]).min()


@pytest.mark.parametrize("ranks", [(1, 2), pytest.param((3,), marks=pytest.mark.thorough)])
@settings(max_examples=20)
@given(seed=SEEDS, missing=st.floats(0, 1))
def test_the_bound_is_symmetric_and_positive_semidefinite(ranks, seed, missing):
    model = random_model(seed, rank=ranks[seed % len(ranks)])
    states, y = pcrlb.simulate(model, **SIZE)
    y = np.where(np.random.default_rng(seed).random(y.shape) < missing, np.nan, y)
    for bound in pcrlb.from_states(model, states), pcrlb.from_measurements(model, y, particles=400):
        found = np.asarray(bound.covariance)
        assert np.array_equal(found, found.mT)
        assert least_eigenvalue(found, found) > -1e-12


@settings(max_examples=20)
@given(
    SEEDS, st.integers(1, 3), st.permutations([1e-3, 7.0, 1e3]), st.permutations([1e6, 1.0, 1e-6])
)
@pytest.mark.thorough
def test_it_transforms_with_the_units_of_states_and_ignores_those_of_sensors(
    seed, rank, units, gains
):
    plain, scaled = random_model(seed, rank=rank), random_model(seed, units, gains, rank)
    states, y = map(np.asarray, pcrlb.simulate(plain, **SIZE))
    for before, after in (
        (pcrlb.from_states(plain, states), pcrlb.from_states(scaled, states * units)),
        (
            pcrlb.from_measurements(plain, y, particles=400),
            pcrlb.from_measurements(scaled, y * gains, particles=400),
        ),
    ):
        size = np.asarray(before.rmse[:, None] * before.rmse[..., None])
        change = after.covariance / np.outer(units, units) - before.covariance
        assert_allclose(change / size, 0, atol=1e-7)


@settings(max_examples=20)
@given(SEEDS, st.integers(1, 3), st.permutations(range(3)))
def test_another_sensor_never_raises_the_bound_of_given_states(seed, rank, order):
    states = pcrlb.simulate(random_model(seed, rank=rank), **SIZE)[0]
    models = [random_model(seed, gains=np.less(order, count), rank=rank) for count in range(4)]
    bounds = [np.asarray(pcrlb.from_states(model, states).covariance) for model in models]
    for fewer, more in itertools.pairwise(bounds):
        assert least_eigenvalue(fewer - more, fewer) > -1e-9
        assert np.trace(more[-1]) < np.trace(fewer[-1])


@settings(max_examples=20)
@given(SEEDS, st.permutations(range(40)))
@pytest.mark.thorough
def test_the_order_of_the_records_matters_only_within_the_monte_carlo_error(seed, order):
    model = random_model(seed)
    states, y = map(np.asarray, pcrlb.simulate(model, **SIZE))
    assert_allclose(*(pcrlb.from_states(model, x).rmse for x in (states, states[order])), rtol=1e-9)
    one, other = (pcrlb.from_measurements(model, rows, particles=400) for rows in (y, y[order]))
    error = np.hypot(one.stderr, other.stderr)
    assert np.all(np.abs(one.rmse - other.rmse) <= sigmas(20 * 15) * error + 1e-12)
    assert np.all(error < 0.2 * one.rmse)
