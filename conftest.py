import gc
import os

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

import pcrlb_jax

gc.set_threshold(100_000)  # tracing makes many objects, and collecting them often is slow
matplotlib.use("agg")
jax.config.update("jax_enable_x64", True)
# Tests use the first of three devices, unless they ask for more.
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_default_device", jax.devices()[0])
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _compile_equal_programs_once(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base  # all workers share it
    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")  # for the command
    if not jax.config.jax_compilation_cache_dir:  # CI names one for all of its steps
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True)
def _optimise_only_long_runs(request):
    """Most tests spend their time in the compiler, and half of that in its optimiser."""
    wanted = request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not wanted)
    yield
    # A module's fixtures must not inherit this choice.
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def _examples_and_figures(doctest_namespace, tmp_path):
    doctest_namespace.update(pcrlb=pcrlb_jax, jax=jax, jnp=jax.numpy, folder=tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def compilations():
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
