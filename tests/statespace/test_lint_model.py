"""A model that goes wrong gets one short message, which names the function and the remedy."""

import math
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcrlb_jax as pcrlb
from tests.support import walk

PLANE = pcrlb.Gaussian([1, 1], 1)
TABLE = np.ones(3)


def assign(x, step):
    x[0] = 1
    return x


def fill(x, step):
    result = np.zeros(2)
    result[0] = x[0]
    return result


MISTAKES = {
    "NumPy": (lambda x, _: np.sin(x), "passes the state .* NumPy.*jax.numpy"),
    "NumPy array": (lambda x, _: np.array([x[0], x[1]]), "passes the state"),
    "NumPy buffer": (fill, "passes the state"),
    "math": (lambda x, _: x * math.cos(x[0]), "passes the state .*`math`"),
    "math on the step": (lambda x, step: x * math.exp(step.dt), "passes the state or the step"),
    "if": (lambda x, _: x if x[0] > 0 else -x, "branches .*`if`.*jnp.where"),
    "max": (lambda x, _: x * max(x[0], 0), "branches .*jnp.maximum"),
    "list": (lambda x, step: x * [1, 2, 3][step.k], "uses a traced number as a Python index"),
    "mask": (lambda x, _: x[x > 0], "selects with a mask"),
    "assignment": (assign, r"assigns into an array.*x.at\[i\].set"),
    "one argument": (lambda x: x, r"raised TypeError.*called as .*\(x, step\)"),
    "three arguments": (lambda x, u, dt: x, r"raised TypeError.*called as .*\(x, step\)"),
    "step as a number": (lambda x, k: x * jnp.cos(k), "raised TypeError.*fields k, t, dt"),
    "unknown field": (lambda x, step: x * step.time, "raised AttributeError.*fields k, t, dt"),
    "unknown parameter": (lambda x, step: step.params["b"] * x, "raised KeyError: 'b'.*params"),
    "column": (lambda x, _: x[:, None], r"returns shape \(2, 1\)"),
    "complex": (lambda x, _: x * 1j, "returns complex"),
    "index from 1": (lambda x, _: jnp.array([x[1], x[2]]), "reads index 2 of an array of length 2"),
    "step from 0": (
        lambda x, step: x * jnp.asarray(TABLE)[step.k],
        "reads index 3 of an array of length 3 at step 3",
    ),
    "own noise": (lambda x, _: x + np.random.default_rng().normal(), "gives different numbers"),
    "callback": (
        lambda x, _: jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
        "(derivative )?leaves JAX through a callback",
    ),
}


@pytest.mark.parametrize(
    ("mistake", "name"),
    [
        (mistake, name)
        for mistake in MISTAKES
        for name in ("f", "h", "transition", "measurement")
        if name in "fh" or mistake not in ("column", "complex")  # a distribution refuses these
    ],
)
def test_the_message(mistake, name):
    function, message = MISTAKES[mistake]
    if name in "fh":
        model = walk(**{name: function}, prior=PLANE, params={"a": 1})
    else:
        parts = dict.fromkeys(["transition", "measurement"], lambda x, _: pcrlb.Gaussian(x, 1))
        parts[name] = lambda x, step: pcrlb.Gaussian(function(x, step), 1)
        model = pcrlb.general(**parts, prior=PLANE, params={"a": 1})
    with pytest.raises(pcrlb.InputError, match=f"^{name}('s)? {message}") as caught:
        pcrlb.from_simulation(model, steps=3, sequences=2)
    shown = "".join(traceback.format_exception(caught.value))
    assert "Tracer" not in shown and "racedarray" not in shown.lower()
    assert shown.count("Traceback") == 1


def test_it_quotes_the_users_own_line():
    with pytest.raises(pcrlb.InputError, match=r"test_lint_model.py, line \d+: x\[0\] = 1"):
        pcrlb.simulate(walk(assign), steps=1, sequences=1)


def test_the_noise_functions_are_named_too():
    with pytest.raises(pcrlb.InputError, match=r"^Q branches"):
        pcrlb.simulate(walk(Q=lambda step: 1 if step.k > 1 else 2), steps=1, sequences=1)
    with pytest.raises(pcrlb.InputError, match=r"^h or R reads index 3"):
        pcrlb.simulate(walk(R=lambda step: jnp.asarray(TABLE)[step.k]), steps=3, sequences=1)


def test_a_derivative_that_is_nan_where_the_value_is_not():
    model = walk(lambda x, _: jnp.where(x > 0, x * jnp.sqrt(x), jnp.sqrt(jnp.abs(x))))
    with pytest.raises(pcrlb.InputError, match=r"^f or its derivative is not finite at step 2"):
        pcrlb.from_states(model, [[1.0], [0], [1]])
