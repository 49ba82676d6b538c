import gc
import os

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings
from jax._src import compiler

import pcrlb_jax

gc.set_threshold(100_000)  # tracing makes many objects, and collecting them often is slow
matplotlib.use("agg")
# Each core has a worker of its own, so compiling a program in parallel parts only adds work.
os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 " + os.getenv("XLA_FLAGS", "")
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


def _with_the_older_emitters(*args, usual=compiler.get_compile_options, **options):
    """Plain calls choose these too. They compile a gradient in half the time."""
    chosen = {"xla_cpu_use_fusion_emitters": False} | (options["env_options_overrides"] or {})
    return usual(*args, **options | {"env_options_overrides": chosen})


@pytest.fixture(autouse=True)
def _optimise_only_long_runs(request, monkeypatch):
    """Most tests spend their time in the compiler, and half of that in its optimiser."""
    wanted = request.node.get_closest_marker("optimised")
    jax.config.update("jax_disable_most_optimizations", not wanted)
    if not wanted and jax.__version_info__ < (0, 11):
        monkeypatch.setattr(compiler, "get_compile_options", _with_the_older_emitters)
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
