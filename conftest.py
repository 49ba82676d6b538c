import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

import pcrlb_jax

matplotlib.use("agg")
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _examples_and_figures(doctest_namespace, tmp_path):
    doctest_namespace.update(pcrlb=pcrlb_jax, jax=jax, jnp=jax.numpy, folder=tmp_path)
    yield
    plt.close("all")
