import io
import subprocess
import sys
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcrlb_jax import _batching


@given(st.integers(1, 5000), st.integers(0, 300))
def test_every_record_is_in_one_block_and_no_group_is_empty(records, largest):
    indices = _batching.layout(records, largest)
    assert sorted(indices[indices < records]) == list(range(records))
    assert np.all(indices[:, 0, 0] < records)
    assert indices.shape[2] <= max(largest, 1)
    assert np.all(indices % len(indices) == np.arange(len(indices))[:, None, None])


@pytest.mark.parametrize(
    ("terminal", "notebook", "shown"),
    [(True, False, True), (False, True, True), (False, False, False)],
)
def test_progress_shows_in_a_terminal_and_a_notebook_only(monkeypatch, terminal, notebook, shown):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_batching, "_PATIENCE", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    if not notebook:
        monkeypatch.delitem(sys.modules, "ipykernel")
    totals = _batching._in_threads(
        lambda total, index: total + len(index), 0, _batching.layout(80, 1), 80
    )
    assert totals == [2] * 40
    assert ("/80" in stream.getvalue()) == shown


def test_a_model_that_solves_a_system_for_each_particle_does_not_hang():
    """It also holds that no LAPACK call is left, by making the lock for such programs unusable."""
    script = (
        "import jax.numpy as jnp, pcrlb_jax as pcrlb;"
        "pcrlb._compile._ONE_AT_A_TIME = None;"
        "f = lambda x, _: jnp.linalg.solve(2 * jnp.eye(4) + jnp.outer(x, x) / 99, x);"
        "prior = pcrlb.Gaussian(0, [1] * 4);"
        "model = pcrlb.additive(f, lambda x, _: x[0], Q=1, R=1, prior=prior);"
        "assert pcrlb.from_measurements(model, jnp.zeros((4, 5)), particles=4000).status.ok"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
