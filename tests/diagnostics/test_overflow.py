"""An error shows a state that caused it, and tells an overflow from a function's domain."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pcrlb_jax as pcrlb
from tests.support import walk


def integrate(x):
    """Euler's method for x' = -x³ diverges beyond |x| = √20, and ends in ∞ - ∞."""
    for _ in range(10):
        x = x - 0.1 * x**3
    return x


def cubic(prior=4.0):
    return walk(lambda x, _: integrate(x), prior=pcrlb.Gaussian([0.0], prior), Q=3.0, R=100.0)


def failure(run):
    with pytest.raises(pcrlb.InputError) as caught:
        run()
    message = str(caught.value)
    return message, float(re.search(r"the state \(x = ([^)]+)\)", message)[1])


def follow(model):
    online = pcrlb.Online(model, particles=100)
    online.bound(online.init())


CALLS = {
    "bound": lambda: pcrlb.from_measurements(cubic(0.01), np.zeros((2, 3)), particles=500),
    "simulate": lambda: pcrlb.simulate(cubic(0.01), steps=3, sequences=1000),
    "ukf": lambda: pcrlb.filters.ukf()(cubic(100.0), np.zeros(3)),
    "online": lambda: follow(cubic()),
}


@pytest.mark.parametrize("call", CALLS)
def test_an_unstable_integrator(call):
    message, state = failure(CALLS[call])
    assert re.match(r"f is not finite at step [12]\b.*overflow.*shorter steps", message)
    assert "logarithm" not in message
    with np.errstate(all="ignore"):
        assert not abs(integrate(np.float64(state))) < 1e150


# One program serves all: the input chooses the sensor.
SENSORS = [
    jnp.sqrt,
    lambda x: x * jnp.log(x),
    lambda x: 1 / x**2,
    lambda x: jnp.exp(x) - jnp.exp(x / 2),
]
SWITCHED = walk(h=lambda x, step: jax.lax.switch(step.u, SENSORS, x), prior=pcrlb.Gaussian(1, 1))


@pytest.mark.parametrize(("sensor", "state"), list(enumerate([-1.0, -3.0, 0.0, 200.0])))
def test_a_root_a_logarithm_and_a_pole_are_no_overflow(sensor, state):
    with jax.enable_x64(False):
        message, shown = failure(
            lambda: pcrlb.from_states(SWITCHED, [[1], [1], [state]], inputs=[sensor] * 2)
        )
    assert shown == state and message.startswith("h ") and "at step 2" in message
    assert ("overflow of float32" in message) == (sensor == 3)
    assert ("logarithm" in message) == (sensor != 3)
