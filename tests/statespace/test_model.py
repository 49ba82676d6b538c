"""A model shows its transition and its measurement, and prints its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pcrlb_jax as pcrlb
from tests.support import walk


def pull(x, step):
    return step.params["gain"] * x + step.dt


MODEL = walk(pull, lambda x, _: x**2, Q=0.25, R=lambda step: step.t, params={"gain": 0.75})
MODES = pcrlb.with_modes(MODEL, {"gain": [0.0, 3.0]}, transitions=np.eye(2))


def test_its_parts_are_the_distributions_that_were_written():
    step = pcrlb.Step(k=2, t=9.0, dt=0.5, u=None)
    assert MODEL.transition([2.0], step).log_prob(1.0) == pytest.approx(
        stats.norm.logpdf(1, 2, 0.5)
    )
    assert MODEL.measurement(2.0, step).log_prob(1.0) == pytest.approx(stats.norm.logpdf(1, 4, 3))
    assert MODEL.transition([2.0], step._replace(params={"gain": 2.0})).mean[0] == 4.5
    assert [MODES.transition([2.0], mode=k).mean[0] for k in (0, 1)] == [1, 7]


def test_noise_inside_a_function_gives_the_outputs_density():
    noise = pcrlb.Gaussian(0.0, 0.04)
    grow = lambda x, v, step: x * jnp.exp(v)  # noqa: E731
    model = pcrlb.nonadditive(grow, grow, process_noise=noise, measurement_noise=noise, prior=noise)
    found = jax.jit(lambda x: model.transition(x).log_prob(2.5))(jnp.array([2.0]))
    assert found == pytest.approx(stats.lognorm.logpdf(2.5, 0.2, scale=2))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: MODEL.transition([1.0, 2.0]), r"x has shape \(2,\)"),
        (lambda: MODEL.transition([1.0], mode=0), "Leave it out"),
        (lambda: MODES.transition([1.0]), "Give one from 0 to 1"),
        (lambda: walk(lambda x, step: x + step.u).transition([1.0]), "f raised"),
    ],
)
def test_a_wrong_call_is_refused(call, words):
    with pytest.raises(pcrlb.InputError, match=words):
        call()


def test_it_prints_its_values_even_while_it_is_traced():
    assert all(part in repr(MODEL) for part in ("f=pull", "Q=0.25", "'gain': 0.75", "cov=1."))
    assert "[0., 3.]" in repr(MODES)
    texts = []
    jax.eval_shape(lambda model: texts.append(repr(model)), MODEL)
    assert "f=pull" in texts[0] and "0.25" not in texts[0]
