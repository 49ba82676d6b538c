"""Markov switching."""

import itertools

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
    from_source,
    over_sequences,
    pendulum,
    rauch,
)
from tests.oracles import kalman
from tests.support import assert_slope_matches_differences, assert_within_error, sigmas, walk

thorough = pytest.mark.thorough
SLOPES = np.array([F, [[1.0, 0.5], [0.4, 0.6]]])
NOISES = np.array([np.outer([1, 2], [1, 2]) / 20, 5 * Q])
CHAIN, FIRST = np.array([[0.9, 0.1], [0.4, 0.6]]), np.array([0.7, 0.3])


def jump_linear(chain=CHAIN, first=FIRST, scale=1.0):
    model = pcrlb.additive(
        lambda x, step: step.params["F"] @ x,
        lambda x, step: H @ x,
        Q=lambda step: step.params["Q"],
        R=scale * R,
        prior=pcrlb.Gaussian([1.0, -1.0], PRIOR),
        params={"F": F, "Q": Q},
    )
    return pcrlb.with_modes(model, {"F": SLOPES, "Q": NOISES}, transitions=chain, initial=first)


def chance(modes, chain=CHAIN, first=FIRST):
    return first[modes[0]] * np.prod([chain[pair] for pair in itertools.pairwise(modes)])


def given(modes, scale=1.0, measured=None):
    each = list(modes)
    return kalman(
        PRIOR, SLOPES[each], NOISES[each], [H] * len(each), [scale * R] * len(each), measured
    )


def enumerated(steps=STEPS, scale=1.0, **chain):
    return over_sequences((0, 1), steps, lambda m: chance(m, **chain), lambda m: given(m, scale))


@pytest.mark.parametrize("source", ["simulation", pytest.param("measurements", marks=thorough)])
@pytest.mark.filterwarnings("ignore:The filter")
def test_a_jump_linear_model_matches_exact_enumeration(source):
    bound = from_source(source, jump_linear())
    assert_allclose(bound.covariance, enumerated())
    assert bound.kind.endswith("all 16 sequences: optimistic, as no filter is told the modes")
    assert bound.records.tolist() == [8] * (STEPS + 1)
    never = {"chain": np.array([[1.0, 0], [0.5, 0.5]]), "first": np.array([0.0, 1])}
    assert_allclose(from_source(source, jump_linear(**never)).covariance, enumerated(**never))


@thorough
def test_one_mode_gives_the_plain_bound():
    one = pcrlb.with_modes(pendulum(), {"pull": [0.6]}, transitions=[[1.0]])
    found, plain = (
        from_source("measurements", model, particles=200) for model in (one, pendulum())
    )
    assert_allclose(found.covariance, plain.covariance, rtol=1e-9)
    assert_allclose(found.stderr, plain.stderr, rtol=1e-6)


@thorough
def test_drawn_sequences_agree_with_enumeration():
    bound = from_source("simulation", jump_linear(), 13, 40)
    assert "drawn sequences" in bound.kind
    expected = enumerated(13)
    assert_within_error(bound, np.einsum("tii->ti", expected))
    assert_allclose(bound.averaged(2**13).covariance, expected)


@thorough
def test_modes_and_missed_detections_combine():
    bound = from_source("simulation", pcrlb.with_detection(jump_linear(), 0.6), 3)
    assert_allclose(bound.covariance, enumerated(3, 1 / 0.6))

    def probability(outcomes):
        modes, seen = zip(*outcomes, strict=True)
        return chance(modes) * np.where(seen, 0.6, 0.4).prod()

    def rows(outcomes):
        modes, seen = zip(*outcomes, strict=True)
        return given(modes, measured=np.c_[seen, seen])

    outcomes = list(itertools.product((0, 1), (False, True)))
    assert_allclose(bound.averaged().covariance, over_sequences(outcomes, 3, probability, rows))


@thorough
def test_smoothing_is_averaged_too():
    model = walk(Q=lambda step: step.params["q"], params={"q": 1.0})
    bound = from_source("simulation", pcrlb.with_modes(model, {"q": [2, 2]}, transitions=CHAIN))
    one = np.ones((1, 1))
    expected = rauch(kalman(one, *([x * one] * STEPS for x in (1, 2, 1, 1))), one, 2 * one)
    assert_allclose(bound.smoothed().covariance, expected)


@thorough
@pytest.mark.optimised
def test_the_filter_follows_the_modes_and_stays_above_the_bound():
    model = jump_linear(scale=0.1)
    states, y = pcrlb.simulate(model, steps=STEPS, sequences=1000)
    found = pcrlb.particle_filter(model, y, particles=4000, filter="regularised")
    squares = (found.mean - states) ** 2
    error = sigmas(10) * squares.std(axis=0) / np.sqrt(1000)
    assert np.all(
        np.abs(squares.mean(axis=0) - np.einsum("mtii->ti", found.covariance) / 1000) < error
    )
    assert np.all(squares.mean(axis=0) + error > np.einsum("tii->ti", enumerated(scale=0.1)))


def gusty(chain=CHAIN, pull=1.5):
    return pcrlb.with_modes(pendulum(), {"pull": jnp.array([0.1, pull])}, transitions=chain)


@thorough
def test_a_nonlinear_model_matches_a_simulation_for_each_sequence(tmp_path):
    outputs = {"height": lambda x, step: 2 * x[0] + jnp.sin(x[0])}
    simulated = pcrlb.from_simulation(
        pcrlb.with_outputs(gusty(), outputs), steps=STEPS, sequences=40
    )
    assert "over drawn sequences: optimistic" in simulated.kind
    plain = pendulum()
    move = lambda x, step: plain._transition.mean(x, step._replace(params={"pull": step.u}))  # noqa: E731
    told = walk(move, plain._measurement.function, Q=Q, R=0.2, prior=plain.prior)

    def rows(modes):
        pulls, model = np.array([0.1, 1.5])[list(modes)], pcrlb.with_outputs(told, outputs)
        bound = pcrlb.from_simulation(model, steps=STEPS, sequences=400_000, inputs=pulls)
        return np.c_[bound.rmse, bound.smoothed().outputs().rmse] ** 2

    nested = over_sequences((0, 1), STEPS, lambda m: chance(m, first=[0.5, 0.5]), rows)
    assert_within_error(simulated, nested[:, :2])
    simulated.save(tmp_path / "a.npz")
    assert_within_error(pcrlb.load(tmp_path / "a.npz").smoothed().outputs(), nested[:, 2:])


@thorough
@pytest.mark.filterwarnings("ignore:By step 2, earlier modes")
def test_records_are_pooled_by_their_present_mode_and_say_so():
    inputs = np.zeros((4000, STEPS, 1)) + np.arange(4000)[:, None, None]
    with pytest.warns(pcrlb.BoundWarning, match="may be well below the one given each mode"):
        pooled = pcrlb.from_simulation(gusty(), steps=STEPS, sequences=4000, inputs=inputs)
    measured = from_source("measurements", gusty(), sequences=1000, particles=500)
    assert_agree(measured, pooled)
    assert "approximately" in measured.kind and measured.fit.verdict == "fits"


@thorough
def test_the_gradient_matches_enumeration_in_the_chain_and_the_noise():
    def chain(stay):
        return jnp.array([[stay, 1 - stay], [0.4, 0.6]])

    def size(stay, scale):
        return from_source("simulation", jump_linear(chain(stay), scale=scale)).covariance.sum()

    def exact(stay, scale):
        return enumerated(scale=scale, chain=np.array(chain(stay))).sum()

    expected = [(exact(*([0.9, 1] + d)) - exact(*([0.9, 1] - d))) / 2e-5 for d in 1e-5 * np.eye(2)]  # noqa: RUF005
    assert_allclose(jax.jit(jax.grad(size, (0, 1)))(0.9, 1.0), expected, rtol=1e-6)


@thorough
def test_a_nonlinear_gradient_matches_differences():
    def size(pull):
        model = walk(lambda x, step: x - step.params["pull"] * jnp.sin(x), params={"pull": 0.0})
        model = pcrlb.with_modes(model, {"pull": jnp.array([0.1, pull])}, transitions=CHAIN)
        return from_source("simulation", model, sequences=40).rmse.sum()

    assert_slope_matches_differences(size, 1.5)


def switched(values=(1, 2), transitions=CHAIN, **options):
    model = walk(h=lambda x, step: step.params["gain"] * x, params={"gain": 1.0})
    return pcrlb.with_modes(model, {"gain": values}, transitions=transitions, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: switched([1, 2, 3]), r"modes\['gain'\] has shape \(3,\). Give \(2,\)"),
        (lambda: switched(transitions=CHAIN.T), r"transitions\[0\] is \[0.9, 0.4\]"),
        (lambda: switched(transitions=[0.5, 0.5]), r"transitions has shape \(2,\)"),
        (lambda: switched(initial=[1, 1]), "initial is"),
        (lambda: from_source("simulation", switched()), "Only the motion may switch"),
        (
            lambda: pcrlb.with_unknown(switched(), {"gain": pcrlb.Gaussian(0, 1)}),
            "both unknown and",
        ),
        (lambda: pcrlb.particle_filter(gusty(), [0.1], filter="guided"), "cannot follow modes"),
        (lambda: pcrlb.from_measurements(gusty(), [0.1], filter="ekf"), "cannot follow modes"),
        (lambda: pcrlb.from_simulation(gusty(), steps=2, rtol=0.1), "Leave rtol out"),
        (lambda: pcrlb.Online(gusty()), "model has modes"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pcrlb.InputError, match=message):
        call()
