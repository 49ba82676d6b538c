import io
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pcrlb_jax as pcrlb
from pcrlb_jax._backend import limits
from pcrlb_jax._parallel import layout, progress, waves
from pcrlb_jax._parallel.layout import Load, Share
from tests.support import walk


@given(st.integers(1, 5000), st.integers(1, 9))
def test_every_record_is_in_one_group_of_one_process_and_no_group_is_empty(records, processes):
    groups, dealt = layout.group_count(records), np.array_split(np.arange(records), processes)
    for places in ([None] * processes, dealt):
        shares = [Share(rank, processes, places[rank]) for rank in range(processes)]
        for group in range(groups):
            members = sorted(i for share in shares for i in share.members(group, groups, records))
            assert members == list(range(group, records, groups)) != []


@given(
    st.integers(1, 45),
    st.integers(1, 10**6),
    st.integers(1, 10**6),
    st.integers(1, 16),
    st.booleans(),
    st.none() | st.integers(1, 500),
)
def test_a_chunk_stays_within_the_request_or_the_budget(
    groups, members, particles, devices, cpu, chunk
):
    load = Load(particles, layout.workspace(particles, 4, 2), 1000, 0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PCRLB_BACKEND", "auto" if cpu else "plain")
        patch.setattr(layout, "cores", lambda: 64)
        patch.setattr(limits, "memory", lambda on_device: 2**32)
        shape = layout.shape_of(groups, members, load, devices, chunk)
    at_once = shape.side_by_side * shape.block
    assert min(shape) >= 1
    assert at_once <= chunk if chunk else at_once * shape.threads * 8 * load.workspace <= 2**30


def test_an_accelerator_gets_the_whole_ballistic_job_at_once(monkeypatch):
    monkeypatch.setenv("PCRLB_BACKEND", "plain")
    monkeypatch.setattr(limits, "memory", lambda on_device: 12 * 2**30)
    load = Load(1000, layout.workspace(1000, 4, 2), 60 * 36, 0)
    assert layout.shape_of(45, 5, load, 1, None) == (1, 45, 5, 1)


@pytest.mark.parametrize(
    ("cores", "devices", "groups", "steps", "chunk", "side_by_side"),
    [
        (2, 1, 45, 60, None, 45),
        (1, 1, 45, 60, None, 1),
        (2, 2, 45, 60, None, 1),
        (2, 1, 8, 60, None, 1),
        (2, 1, 45, 600, None, 1),
        (2, 1, 45, 60, 5, 1),
    ],
)
def test_a_traced_call_shares_a_cpu_only_where_that_pays_and_fits(
    monkeypatch, cores, devices, groups, steps, chunk, side_by_side
):
    monkeypatch.setattr(layout, "cores", lambda: cores)
    load = Load.of(1000, steps, 4, 2, 2, True)
    assert layout.shape_of(groups, 5, load, devices, chunk, True).side_by_side == side_by_side


class Chosen(Exception):
    pass


def looping(x, step):
    return jax.lax.fori_loop(0, 9, lambda _, x: jax.numpy.sin(x), x)


@pytest.mark.parametrize(
    ("model", "options", "shares"),
    [
        (walk(), {}, True),
        (walk(), {"pairs": "full"}, False),
        (walk(), {"filter": "regularised"}, False),
        (walk(), {"information": "hessian"}, False),
        (walk(looping), {}, False),
        (walk(), None, False),
    ],
)
def test_only_steps_without_loops_are_given_to_the_threads_of_a_users_jit(
    monkeypatch, model, options, shares
):
    def chosen(*args):
        raise Chosen(args[-1])

    monkeypatch.setattr(waves, "shape_of", chosen)
    y = np.ones((40, 2, 1))
    with pytest.raises(Chosen, match=str(shares)):
        if options is None:
            pcrlb.sensitivity(model, y=y)
        else:
            jax.jit(lambda y: pcrlb.from_measurements(model, y, **options)).trace(y)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::pcrlb_jax.BoundWarning")
def test_records_side_by_side_under_jit_give_the_plain_result(monkeypatch):
    model, shapes = pcrlb.models.ballistic(), []
    y = pcrlb.simulate(model, steps=3, sequences=79)[1]
    expected = pcrlb.from_measurements(model, y, particles=1600)
    monkeypatch.setattr(layout, "cores", lambda: 2)
    monkeypatch.setattr(
        waves, "shape_of", lambda *x: shapes.append(layout.shape_of(*x)) or shapes[0]
    )
    found = jax.jit(lambda y: pcrlb.from_measurements(model, y, particles=1600))(y)
    assert shapes[0].side_by_side > 1
    np.testing.assert_allclose(found.rmse, expected.rmse, rtol=1e-9)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("terminal", "notebook", "shown"),
    [(True, False, True), (False, True, True), (False, False, False)],
)
def test_progress_shows_in_a_terminal_and_a_notebook_only(monkeypatch, terminal, notebook, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    if not notebook:
        monkeypatch.delitem(sys.modules, "ipykernel")
    with progress.progress(80, " runs") as bar:
        bar.update()
    assert ("/80" in stream.getvalue()) == shown


@pytest.mark.thorough
def test_a_model_that_solves_a_system_for_each_particle_does_not_hang():
    """It also holds that no LAPACK call is left, by making the lock for such programs unusable."""
    script = (
        "import jax.numpy as jnp, pcrlb_jax as pcrlb;"
        "pcrlb._backend.compilation._ONE_AT_A_TIME = None;"
        "f = lambda x, _: jnp.linalg.solve(2 * jnp.eye(4) + jnp.outer(x, x) / 99, x);"
        "prior = pcrlb.Gaussian(0, [1] * 4);"
        "model = pcrlb.additive(f, lambda x, _: x[0], Q=1, R=1, prior=prior);"
        "assert pcrlb.from_measurements(model, jnp.zeros((4, 5)), particles=4000).status.ok"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
