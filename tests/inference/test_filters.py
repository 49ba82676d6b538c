"""The particle filters beside the bootstrap: each is right, and the regularised one holds on."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from pcrlb_jax import filters
from tests.filters.test_posterior import GRID, check, drift
from tests.oracles import grid_bound, kalman, kalman_means
from tests.support import sigmas, walk

pytestmark = pytest.mark.optimised
thorough = pytest.mark.thorough

KINDS = ("auxiliary", "guided", "resample-move", "regularised", "block")


def towards(x, y, step):
    return pcrlb.StudentT(5, (drift(x) + y) / 2, 0.8)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gaussian", {"filter": "auxiliary"}),
        ("heavy", {"filter": "guided", "resample_below": 0.5}),
        pytest.param(
            "heavy",
            {"filter": "resample-move", "proposal": towards, "resampling": "stratified"},
            marks=thorough,
        ),
        pytest.param("gaussian", {"filter": "block", "lag": 2}, marks=thorough),
        pytest.param("heavy", {"filter": "regularised", "resample_below": 0.8}, marks=thorough),
    ],
    ids=lambda value: "-".join(map(str, value)) if isinstance(value, dict) else None,
)
def test_the_smoother_and_the_likelihood_match_the_grid(name, options):
    check(name, True, **options)


@thorough
@pytest.mark.parametrize("kind", ["resample-move", "regularised"])
def test_filters_that_move_their_particles_match_the_grid(kind):
    check("gaussian", False, filter=kind)


@thorough
def test_pairs_follow_the_auxiliary_filters_choice_of_parents():
    check("gaussian", True, filter="auxiliary", pairs="diagonal")
    fixed, y = walk(Q=0.0), np.tile([1.0, 2.0], (40, 1))
    found = pcrlb.one_step_smoother(fixed, y, filter="auxiliary", pairs="full", particles=300)
    assert_allclose(found.mean[:, 1], found.mean[:, 2])


@thorough
@pytest.mark.parametrize("kind", KINDS)
def test_each_estimates_the_one_bound_of_a_record(kind):
    """The auxiliary filter's own children would give another I: it is taken at the prediction."""
    model, y = walk(lambda x, _: drift(x), lambda x, _: x + x**3 / 10), np.array([3.0, -1.0, 0.5])
    bound = pcrlb.from_measurements(model, y, filter=kind, particles=4000)
    parts = (lambda x: x / 2 + np.sin(x), lambda x: 0.5 + np.cos(x))
    parts += (lambda x: x + x**3 / 10, lambda x: 1 + 0.3 * x**2)
    expected = grid_bound(GRID, *parts, 1, 1, 0, 1, y[None])
    assert np.all(np.abs(bound.rmse[:, 0] - expected) <= sigmas(3, 7) * bound.stderr[:, 0] + 1e-12)
    assert np.all(bound.stderr < 0.005 * bound.rmse)
    assert bound.kind.endswith(f"with the {kind} filter")


@pytest.mark.thorough
def test_the_regularised_filter_holds_a_sharp_sensor_under_a_broad_prior():
    F, Q = np.array([[1.0, 1.0], [0.0, 1.0]]), 1e-4 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    prior, steps = np.diag([1e6, 1e2]), 8
    model = walk(lambda x, _: F @ x, lambda x, _: x[0], Q=Q, R=1e-4, prior=pcrlb.Gaussian(0, prior))
    y = np.array(pcrlb.simulate(model, steps=steps, sequences=20)[1])
    system = [[part] * steps for part in (F, Q, np.eye(1, 2), np.array([[1e-4]]))]
    means, totals = zip(*(kalman_means([0, 0], prior, *system, row) for row in y), strict=True)
    deviations = np.sqrt(np.einsum("kii->ki", kalman(prior, *system)))

    def excess(found):
        return np.sqrt(1 + np.mean(((found.mean - np.array(means)) / deviations) ** 2))

    found = pcrlb.particle_filter(model, y, filter="regularised")
    assert excess(found) < 1.05  # the least ratio that `compare` takes for a finding
    assert np.median(np.abs(found.log_likelihood - np.array(totals))) < 1
    with pytest.warns(pcrlb.BoundWarning, match="try filter='regularised'"):
        assert excess(pcrlb.particle_filter(model, y)) > 100
    y[3, 5] += 1.5  # 50 standard deviations of the innovation
    with pytest.warns(pcrlb.BoundWarning, match="step 6 in 1 of 20 .* try filter='guided'"):
        pcrlb.particle_filter(model, y, filter="regularised")


@thorough
@pytest.mark.parametrize("case", [1, 2, 3, 4])
def test_the_regularised_filter_holds_the_ballistic_track(case):
    entrants = {"ours": filters.particle(1000, "regularised")}
    result = pcrlb.compare(pcrlb.models.ballistic(case), entrants, steps=60, best=False)
    position = result.group("position")
    assert np.mean(position.rmse["ours"][1:] / position.bound[1:]) < 1.3
    assert result.lost["ours"] == 0


@thorough
def test_the_guided_filter_keeps_its_particles_under_a_sharp_sensor_and_still_sees_an_outlier():
    model = walk(R=1e-8)
    assert pcrlb.particle_filter(model, [0.5, 1.0, 0.0], filter="guided").ess.min() > 500
    with pytest.warns(pcrlb.BoundWarning, match="lost the track at step 3"):
        pcrlb.particle_filter(model, [0.5, 1.0, 51.0], filter="guided")


@thorough
def test_the_kernel_keeps_particles_where_the_sensor_is_defined():
    model = pcrlb.general(
        lambda x, _: pcrlb.Gaussian(x, 0.0),
        lambda x, _: pcrlb.Gaussian(jnp.sqrt(x), 0.1),
        prior=pcrlb.Rayleigh(0.0, 1.0),
    )
    assert pcrlb.particle_filter(model, [0.1] * 5, filter="regularised").mean.min() > 0


def unit_normal(mean, constant):
    return SimpleNamespace(
        sample=lambda key: mean + jax.random.normal(key, (1,)),
        log_prob=lambda x: constant - (x - mean) ** 2 / 2,
    )


@thorough
def test_a_density_without_its_constant_is_refused_and_a_changed_proposal_compiles_again():
    outside = {"constant": -np.log(2 * np.pi) / 2}
    guided = filters.particle(kind="guided", proposal=lambda x, *_: unit_normal(x, **outside))
    assert_allclose(guided(walk(), [0.3]).mean, filters.ekf()(walk(), [0.3]).mean, atol=0.15)
    outside["constant"] = 0.0
    moving = pcrlb.general(
        lambda x, _: unit_normal(x, 0.0), lambda x, _: pcrlb.Gaussian(x, 1.0), prior=walk().prior
    )
    for run, model in ((guided, walk()), (filters.particle(kind="resample-move"), moving)):
        with pytest.raises(pcrlb.InputError, match="integrate to one"):
            run(model, [0.3])


@thorough
def test_a_users_proposal_skips_a_step_of_no_time_and_needs_a_density_otherwise():
    guided = filters.particle(kind="guided", proposal=towards)
    guided(pcrlb.models.local_level(), [0.3, np.nan, 0.1], times=[0.0, 1.0, 2.0])
    partly = walk(h=lambda x, _: x.sum(), Q=[1.0, 0.0], prior=pcrlb.Gaussian([0, 0], 1))
    with pytest.raises(pcrlb.InputError, match="proposal is not usable at step 1"):
        guided(partly, [0.3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"proposal": towards}, "the bootstrap filter takes none"),
        ({"filter": "guided", "proposal": 3}, "proposal is a int"),
        ({"filter": "guided", "proposal": lambda x, step: x}, r"proposal\(x, y, step\)"),
        ({"filter": "guided", "proposal": lambda x, y, step: x}, "What proposal returns is an"),
        ({"filter": "guided", "proposal": lambda *_: pcrlb.Gaussian([0, 0], 1)}, r"shape \(2,\)"),
        ({"filter": "regularised", "pairs": "full"}, "pairs='full' takes"),
        ({"filter": "regularised", "information": "score"}, "information='score' takes"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, message):
    with pytest.raises(pcrlb.InputError, match=message):
        pcrlb.from_measurements(walk(), [0.0], **options)
