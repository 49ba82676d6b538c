"""A filter warns where floats are too coarse for its estimates, and nowhere else."""

import jax
import numpy as np
import pytest

import pcrlb_jax as pcrlb
from tests.support import walk

LONGITUDE, NOISE = -105.25, 2e-6  # float32 has steps of 7.6e-6 there
OFFSETS = NOISE * np.array([0.5, -1.0, 0.2])
FILTERS = {"ekf": pcrlb.filters.ekf(), "particle": pcrlb.filters.particle(200)}


def imprecise():
    return pytest.warns(pcrlb.BoundWarning, match="precision is too low at step 1.*float64")


def at(origin, offset=0.0, Q=NOISE**2, R=NOISE**2, spread=NOISE**2):
    return walk(
        h=lambda x, step: x + step.params,
        Q=Q,
        R=R,
        prior=pcrlb.Gaussian([origin], spread),
        params=offset,
    )


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.filterwarnings("ignore:The filter lost the track")
@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(
    ("model", "centre"),
    [
        (at(LONGITUDE), LONGITUDE),
        (at(LONGITUDE, -LONGITUDE), 0.0),
        (at(LONGITUDE, -LONGITUDE, Q=0.0), 0.0),
        (at(0.0, LONGITUDE), LONGITUDE),
    ],
    ids=["both", "the state", "a constant state", "the measurement"],
)
def test_a_large_offset_warns(name, model, centre):
    with imprecise():
        FILTERS[name](model, centre + OFFSETS)


@pytest.mark.parametrize("name", FILTERS)
def test_process_noise_that_is_lost_to_rounding_warns(name):
    with imprecise():
        FILTERS[name](at(LONGITUDE, R=1.0), LONGITUDE + OFFSETS)


@pytest.mark.parametrize("name", FILTERS)
def test_the_remedy_works_and_an_exact_state_is_no_fault(name):
    assert FILTERS[name](at(0.0), OFFSETS).status.ok
    assert FILTERS[name](at(LONGITUDE, Q=0.0, R=1.0, spread=0.0), LONGITUDE + OFFSETS).status.ok


def test_a_starved_cloud_is_not_blamed_on_precision():
    model = at(1.0, Q=0.0, R=1e-6, spread=100.0)
    with pytest.warns(pcrlb.BoundWarning, match="lost the track"):
        found = FILTERS["particle"](model, np.ones(3))
    assert found.covariance[-1, 0, 0] < 1e-12
    assert not found.status["low_precision"].any()


def test_compare_warns_though_the_linear_bound_does_not():
    states, y = np.full(4, LONGITUDE), LONGITUDE + OFFSETS
    with imprecise():
        found = pcrlb.compare(at(LONGITUDE), {"raw": y}, states=states, y=y, best=False)
    assert found.bound.status.ok


@pytest.mark.filterwarnings("ignore:The filter lost the track")
def test_online_warns():
    online = pcrlb.Online(at(LONGITUDE), particles=16)
    with imprecise():
        online.step(online.init(), LONGITUDE)
