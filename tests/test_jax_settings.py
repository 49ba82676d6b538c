"""A user may make JAX strict about their own code, and still gets the same results."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import walk

# In a process of its own, since code that was compiled under the usual rules would serve again.
STRICTLY = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
from tests.test_jax_settings import results
np.save({file!r}, results())
"""


def results():
    def model(q):
        return pcrlb.additive(
            lambda x, step: x + 0.1 * jnp.sin(x[::-1]),
            lambda x, step: jnp.hypot(x[0] - 9, x[1]),
            Q=q,
            R=1.0,
            prior=pcrlb.Gaussian([0, 0], 1),
        )

    states, y = pcrlb.simulate(model(0.5), steps=2, sequences=3)
    bound, online = pcrlb.from_measurements(model(0.5), y, particles=64), pcrlb.Online(model(0.5))
    law = pcrlb.Gaussian([0, 0], np.eye(2) + 1)
    found = [
        bound.rmse,
        bound.smoothed().stderr,
        pcrlb.lambda_j(bound, 2 * bound.covariance),
        law.log_prob(law.sample(jax.random.key(0))),
        online.bound(online.step(online.init(), y[0, 0])).rmse,
        pcrlb.filters.ukf()(model(0.5), y).mean,
        jax.grad(lambda q: pcrlb.from_states(model(q), states).rmse.sum())(0.5),
    ]
    return np.concatenate([np.ravel(each) for each in found])


@pytest.mark.thorough
def test_rank_promotion_may_raise(tmp_path, request):
    script = STRICTLY.format(file=str(tmp_path / "strict.npy"))
    subprocess.run([sys.executable, "-c", script], check=True, cwd=request.config.rootpath)
    assert_allclose(np.load(tmp_path / "strict.npy"), results(), rtol=1e-9)


def test_the_setting_still_guards_the_users_own_function():
    model = walk(h=lambda x, _: (jnp.ones((3, 2)) * x).sum(), prior=pcrlb.Gaussian([0, 0], 1))
    with (
        jax.numpy_rank_promotion("raise"),
        pytest.raises(pcrlb.InputError, match=r"^h .*broadcast"),
    ):
        pcrlb.from_states(model, np.ones((2, 2)))
