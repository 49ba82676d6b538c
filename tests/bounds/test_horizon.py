"""Smoothing and prediction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.bounds.scenes import (
    PRIOR,
    STEPS,
    F,
    H,
    Q,
    R,
    assert_agree,
    blocks,
    from_source,
    linear,
    pendulum,
    pendulum_matrix,
    rauch,
)
from tests.oracles import kalman
from tests.support import sigmas, walk

thorough = pytest.mark.thorough


def filtered(Q=Q, prior=PRIOR, steps=STEPS, measured=None):
    return kalman(prior, *([x] * steps for x in (F, Q, H, R)), measured)


@pytest.mark.parametrize(
    ("noise", "prior"),
    [(Q, PRIOR), (np.outer([1, 2], [1, 2]) / 4, np.zeros((2, 2))), (0 * Q, PRIOR)],
)
def test_a_linear_model_gives_the_kalman_smoother_and_predictor(noise, prior):
    bound, P = from_source("simulation", linear(noise, prior=prior)), filtered(noise, prior)
    assert_allclose(bound.smoothed().covariance, rauch(P, F, noise), atol=1e-11)
    lagged = [rauch(P[: k + 3], F, noise)[k] for k in range(STEPS + 1)]
    assert_allclose(bound.smoothed(2).covariance, lagged, atol=1e-11)
    steps = np.arange(STEPS)[:, None].repeat(2, axis=1)
    ahead = [filtered(noise, prior, measured=steps < k - 2)[k] for k in range(STEPS + 1)]
    assert_allclose(bound.predicted(2).covariance, ahead, atol=1e-11)
    assert bound.smoothed().kind.endswith("prior; smoothed over the whole record")
    assert bound.smoothed(2).kind.endswith("smoothed at a lag of 2 steps")
    assert bound.predicted(2).kind.endswith("predicted 2 steps ahead")


def test_a_nonlinear_model_gives_the_blocks_of_the_whole_trajectorys_matrix():
    states = pcrlb.simulate(pendulum(), steps=STEPS, sequences=8)[0]
    bound, rows = from_source("simulation", pendulum()), range(STEPS + 1)
    assert_allclose(bound.smoothed().covariance, blocks(pendulum_matrix(states, STEPS), 2))
    lagged = [blocks(pendulum_matrix(states[:, : k + 3], STEPS), 2)[k] for k in rows]
    assert_allclose(bound.smoothed(2).covariance, lagged)
    ahead = [blocks(pendulum_matrix(states[:, : k + 1], k - 2), 2)[k] for k in rows]
    assert_allclose(bound.predicted(2).covariance, ahead)
    # The last row of the smoother is the filter's, and so is its jackknife.
    assert_allclose(bound.smoothed().stderr[-1], bound.stderr[-1])
    without = [np.delete(states, path, axis=0) for path in range(8)]
    each = np.sqrt([blocks(pendulum_matrix(x, STEPS), 2)[:, [0, 1], [0, 1]] for x in without])
    assert_allclose(bound.smoothed().stderr, np.sqrt(7 * each.var(axis=0)))


@thorough
def test_a_collapse_is_the_limit_of_small_noise():
    singular = np.diag([0.3, 0.0])
    states = pcrlb.simulate(pendulum(singular), steps=STEPS, sequences=8)[0]
    with pytest.warns(pcrlb.BoundWarning, match="collapses"):
        bound = pcrlb.from_states(pendulum(singular), states)
    nearly = singular + np.diag([0, 1e-10])
    assert_allclose(
        bound.smoothed().covariance, blocks(pendulum_matrix(states, STEPS, nearly), 2), atol=1e-5
    )
    lagged = [blocks(pendulum_matrix(states[:, : k + 3], STEPS, nearly), 2)[k] for k in range(5)]
    assert_allclose(bound.smoothed(2).covariance, lagged, atol=1e-5)


@thorough
def test_what_a_later_collapse_fixes_reaches_back_through_steps_without_noise():
    def move(x, step):
        return jnp.array([x[0] + x[1], x[1], x[2] + (step.k == 3) * jnp.sin(x[0])])

    model = walk(move, Q=0.0, prior=pcrlb.Gaussian(np.zeros(3), 1.0))
    with pytest.warns(pcrlb.BoundWarning, match="collapses"):
        bound = pcrlb.from_simulation(model, steps=4, sequences=8)
    exact = np.array([1.0, 2, 0])  # x[0] after two steps
    assert_allclose(exact @ bound.smoothed().covariance[0] @ exact, 0, atol=1e-12)
    assert_allclose(bound.smoothed().covariance[:, 1, 1], bound.covariance[-1, 1, 1])


@thorough
def test_a_contracting_model_without_noise_is_smoothed_in_float32():
    """Rauch's form would invert covariances that have become singular by rounding."""
    slope = np.array([[0.75, 0.25], [0.25, 0.75]])
    powers = [np.linalg.matrix_power(slope, k) for k in range(1, 41)]
    first = np.linalg.inv(np.eye(2) + sum(np.outer(A[0], A[0]) for A in powers))
    with jax.enable_x64(False):
        model = walk(
            lambda x, _: slope @ x, lambda x, _: x[0], Q=0.0, prior=pcrlb.Gaussian([0, 0], 1)
        )
        bound = pcrlb.from_simulation(model, steps=40, sequences=2).smoothed()
    assert_allclose(bound.covariance[0], first, rtol=1e-4)


@thorough
def test_measurements_alone_give_both():
    simulated = pcrlb.from_simulation(pendulum(), steps=STEPS, sequences=20_000)
    measured = from_source("measurements", pendulum(), sequences=1000, particles=500)
    assert_agree(measured.smoothed(), simulated.smoothed())
    assert_agree(measured.predicted(2), simulated.predicted(2))


@thorough
def test_rows_of_nan_predict_past_the_record_and_ragged_records_pool():
    y = np.zeros((STEPS, 2))
    y[2:] = np.nan
    bound = pcrlb.from_measurements(linear(), [y, y[:2]], particles=16)
    expected = filtered(measured=~np.isnan(y))
    assert_allclose(bound.predicted(2).covariance[-1], expected[-1])
    assert_allclose(bound.smoothed().covariance, rauch(expected, F, Q))


@thorough
def test_under_jit_an_error_spoils_every_row_that_it_reaches():
    @jax.jit
    def run(bad):
        model = walk(R=lambda step: jnp.where(step.k == 3, bad, 1.0))
        bound = pcrlb.from_simulation(model, steps=STEPS, sequences=2)
        return [x.rmse[:, 0] for x in (bound.smoothed(), bound.smoothed(1), bound.predicted(1))]

    assert np.isnan(run(-1.0)).sum(axis=1).tolist() == [5, 3, 2]


@thorough
def test_error_bars_cover_the_spread_between_keys():
    found = [
        pcrlb.from_simulation(
            pendulum(), steps=STEPS, sequences=400, key=jax.random.key(seed)
        ).smoothed()
        for seed in range(60)
    ]
    ratio = np.std([x.rmse for x in found], axis=0, ddof=1) / np.sqrt(
        np.mean([x.stderr**2 for x in found], axis=0)
    )
    assert np.all(np.abs(ratio - 1) < sigmas(ratio.size) / np.sqrt(2 * 59))


def test_bad_requests_are_refused():
    bound = from_source("simulation", linear())
    for call, message in [
        (lambda: bound.smoothed(-1), "lag must be an integer of at least 0"),
        (lambda: bound.predicted(1.5), "ahead must be an integer"),
        (lambda: bound.smoothed().predicted(1), "smoothed or predicted already"),
        (bound.averaged, "with_detection or with_modes"),
        (bound.outputs, "with_outputs"),
        (bound.known, "with_unknown"),
        (bound.price, "with_unknown"),
        (jax.tree.map(lambda x: np.stack([x, x]), bound).smoothed, "inside jax.vmap"),
    ]:
        with pytest.raises(pcrlb.InputError, match=message):
            call()


def test_an_npz_file_keeps_the_sums_and_json_says_that_it_does_not(tmp_path):
    bound = from_source("simulation", linear())
    for name in ("a.npz", "a.json"):
        bound.save(tmp_path / name)
    assert_allclose(pcrlb.load(tmp_path / "a.npz").smoothed().rmse, bound.smoothed().rmse)
    with pytest.raises(pcrlb.InputError, match=r"save it as \.npz"):
        pcrlb.load(tmp_path / "a.json").smoothed()
