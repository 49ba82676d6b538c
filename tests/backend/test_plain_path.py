"""The accelerator's path, taken on the CPU. `make test-plain` holds it to more oracles."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from pcrlb_jax._parallel.reduce import ChunkedReduce
from tests.parallel.scenes import assert_same, bent, records
from tests.support import SHARED, may_lose_track, needs_shared, walk


@pytest.fixture(autouse=True)
def _plain(monkeypatch):
    monkeypatch.setenv("PCRLB_BACKEND", "plain")


def sharp(gain=1.0):
    """Its measurements starve the particles, so that the regularised filter tempers them."""
    return walk(lambda x, _: x - jnp.sin(x) / 2, lambda x, _: gain * (x + x**3 / 10), R=1e-3)


def collapsing(gain):
    f = lambda x, _: jnp.array([x[0] + jnp.sin(x[1]), gain * x[1]])  # noqa: E731
    return walk(f, Q=[0.0, 1.0], prior=pcrlb.Gaussian([0.0, 0.0], 1.0))


@may_lose_track
@pytest.mark.filterwarnings("ignore:The records do not fit")
@pytest.mark.parametrize("kind", ["bootstrap", "regularised"])
def test_both_back_ends_run_the_same_particles(kind, monkeypatch):
    y = pcrlb.simulate(sharp(), steps=4, sequences=83)[1]
    plain = pcrlb.from_measurements(sharp(), y, particles=500, filter=kind)
    monkeypatch.setenv("PCRLB_BACKEND", "auto")
    assert_same(plain, pcrlb.from_measurements(sharp(), y, particles=500, filter=kind))


def test_a_collapse_and_its_gradient_need_no_branch(monkeypatch):
    def traced():
        def size(gain):
            bound = pcrlb.from_simulation(collapsing(gain), steps=3, sequences=80)
            return bound.covariance.sum(), bound.status["collapsed"]

        return jax.jit(jax.value_and_grad(size, has_aux=True)).lower(0.9)

    plain = traced()
    monkeypatch.setenv("PCRLB_BACKEND", "auto")
    tuned = traced()
    assert ["stablehlo.case" in each.as_text() for each in (plain, tuned)] == [False, True]
    found = plain.compile()(0.9)
    assert found[0][1].any()
    jax.tree.map(lambda *both: assert_allclose(*both, rtol=1e-9), found, tuned.compile()(0.9))


def test_rounds_of_rtol_fill_the_card_whatever_the_chunk(monkeypatch):
    sizes, step = [], ChunkedReduce._step
    monkeypatch.setattr(
        ChunkedReduce, "_step", lambda *args: sizes.append(args[2].real.sum()) or step(*args)
    )
    bound = pcrlb.from_simulation(bent(), steps=4, rtol=9e-4)
    assert len(sizes) > 1 and set(sizes) == {400_000}
    assert np.max(bound.stderr / bound.rmse) <= 9e-4
    assert_same(pcrlb.from_simulation(bent(), steps=4, rtol=9e-4, chunk=100_000), bound)


def test_a_gradients_chunks_count_what_it_keeps(monkeypatch):
    room, y = 2**30, records(200, 1000)
    monkeypatch.setattr(pcrlb._backend.limits, "memory", lambda on_device: room)
    size = lambda gain: pcrlb.from_measurements(bent(gain), y).rmse.sum()  # noqa: E731
    code = jax.jit(jax.grad(size)).lower(1.0).compile()
    assert code.memory_analysis().temp_size_in_bytes < room  # all records at once keep 3.4 GiB


def installed(folder, *arguments):
    line = [
        Path(sys.executable).with_name("pcrlb"),
        "bound",
        *arguments,
        "--out",
        folder / "a.json",
    ]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    return np.array(json.loads((folder / "a.json").read_text())["covariance"]), done.stderr


@pytest.mark.parametrize(("precision", "rtol"), [("float64", 1e-9), ("float32", 1e-5)])
def test_the_installed_command_gives_the_niles_variances(tmp_path, precision, rtol):
    flags = "local_level example:nile --time year --set Q=1469.1 --set R=15099"
    flags += f" --set prior_variance=1e7 --precision {precision}"
    found, warnings = installed(tmp_path, *flags.split())
    assert not warnings
    assert_allclose(found[[1, 2, -1], 0, 0], [15076.236391, 7894.557531, 4032.157942], rtol=rtol)
    assert np.array_equal(found, found.astype(np.float32)) == (precision == "float32")


@needs_shared
def test_the_installed_command_gives_the_labyrinths_bound(tmp_path):
    flags = "--time time --columns range --inputs anchor_x,anchor_y"
    flags += " --set prior_mean=1.652,0,2.219,0 --set prior_variance=0.09 --particles 300"
    log = SHARED / "data" / "labyrinth" / "ranges.csv"
    found, warnings = installed(tmp_path, "ranging", log, *flags.split())
    assert len(found) == 7274 and "do not fit" in warnings
    # tests/bounds/test_reference.py finds this along the camera's ground truth.
    assert_allclose(np.sqrt(found[1:, 0, 0] + found[1:, 2, 2]).mean(), 0.1181, rtol=0.02)
