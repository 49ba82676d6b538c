"""A job that passes the estimate, and then runs out of memory, says what to reduce."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from pcrlb_jax._backend import compilation
from pcrlb_jax._cli import main
from pcrlb_jax._parallel.reduce import ChunkedReduce
from tests.support import walk

ON_A_GPU = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 17179869184 bytes."
ERRORS = [
    jax.errors.JaxRuntimeError(ON_A_GPU),
    jax.errors.JaxRuntimeError("INTERNAL: Error dispatching computation: Out of memory allocating"),
    ValueError("RESOURCE_EXHAUSTED: Failed to allocate request for 16.00GiB"),
    MemoryError(),
]
MODEL, Y = walk(), np.zeros(2)
CALLS = {
    "chunk=1,": lambda: pcrlb.from_measurements(MODEL, Y),
    "chunk=100": lambda: pcrlb.from_simulation(MODEL, steps=2, sequences=2),
    "small chunk": lambda: pcrlb.from_states(MODEL, np.zeros((3, 1))),
    "fewer sequences or steps": lambda: pcrlb.simulate(MODEL, steps=2, sequences=2),
    "fewer particles": lambda: pcrlb.particle_filter(MODEL, Y),
    "fewer records": lambda: pcrlb.filters.ekf()(MODEL, Y),
    "Use fewer particles": lambda: pcrlb.Online(MODEL).init(),
    "fewer parameters": lambda: pcrlb.sensitivity(MODEL, steps=2),
    "starts": lambda: pcrlb.optimize(MODEL, "R", steps=2),
    "best=False": lambda: pcrlb.compare(MODEL, {"mine": exhausted}, states=np.zeros(3), y=Y),
}


def exhausted(y):
    raise ERRORS[0]


def fail_with(monkeypatch, error):
    def run(*_):
        raise error

    monkeypatch.setattr(compilation, "_executable", run)


@pytest.mark.parametrize(("remedy", "error"), list(zip(CALLS, itertools.cycle(ERRORS))))
def test_each_entry_point_names_its_remedy(monkeypatch, remedy, error):
    fail_with(monkeypatch, error)
    with pytest.raises(pcrlb.InputError, match=f"ran out of memory.*{remedy}"):
        CALLS[remedy]()


def test_other_failures_pass_through(monkeypatch):
    fail_with(monkeypatch, jax.errors.JaxRuntimeError("INTERNAL: something else"))
    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        CALLS["chunk=100"]()


def test_the_command_says_so_in_one_line(monkeypatch, capsys):
    def read(*_, **__):
        raise ERRORS[2]

    monkeypatch.setattr(pcrlb, "simulate", read)
    assert main(["bound", "local_level"]) == 1
    assert capsys.readouterr().err.startswith("error: Out of memory")


def test_a_checkpoint_keeps_the_work(monkeypatch, tmp_path):
    step, calls = ChunkedReduce._step, itertools.count()

    def fails_once(*args):
        if next(calls) == 1:
            raise ERRORS[0]
        return step(*args)

    monkeypatch.setattr(ChunkedReduce, "_step", fails_once)
    job = {"steps": 2, "sequences": 2, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(pcrlb.InputError, match="ran out of memory"):
        pcrlb.from_simulation(MODEL, **job)
    assert job["checkpoint"].exists()
    assert_allclose(pcrlb.from_simulation(MODEL, **job).covariance[:, 0, 0], [1, 2 / 3, 5 / 8])
