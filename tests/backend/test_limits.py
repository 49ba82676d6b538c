"""What is too large is refused before it is allocated, and Ctrl-C ends the command cleanly."""

import io
import signal
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import pcrlb_jax as pcrlb
from pcrlb_jax._backend import limits

RADAR, Y = pcrlb.models.ballistic(), np.zeros((3, 2))
COMMAND = str(Path(sys.executable).with_name("pcrlb"))
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's caps and signals")

TOO_LARGE = {
    "particles is 100,000,000": lambda: pcrlb.particle_filter(RADAR, Y, particles=10**8),
    r"10,000,000 × 5,000 × 4 = 2e\+11, and the limit is 1e\+11": lambda: pcrlb.from_measurements(
        RADAR, np.zeros((5000, 3, 2)), particles=10**7
    ),
    "steps is 1,000,000,000,000": lambda: pcrlb.simulate(RADAR, steps=10**12, sequences=1),
    "sequences is 10,000,000,000": lambda: pcrlb.from_simulation(RADAR, steps=1, sequences=10**10),
    "needs about .* GiB.*fewer steps or sequences": lambda: pcrlb.simulate(
        RADAR, steps=10**5, sequences=10**8
    ),
}


@pytest.mark.parametrize("message", TOO_LARGE)
def test_a_job_past_the_limits(message):
    with pytest.raises(pcrlb.InputError, match=message):
        TOO_LARGE[message]()


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(3 * 2**29)
    with pytest.raises(pcrlb.InputError, match=r"log.csv holds 1.50 GiB, and the limit is 1.00"):
        pcrlb.read_records(tmp_path / "log.csv")


def test_a_small_file_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_FILE_BYTES", 10**5)
    np.savez_compressed(tmp_path / "a.npz", y=np.zeros(10**5))
    scipy.io.savemat(tmp_path / "b.mat", {"log": {"y": np.zeros(10**5)}}, do_compression=True)
    claim = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(claim, header)
    with zipfile.ZipFile(tmp_path / "c.npz", "w") as archive:
        archive.writestr("y.npy", claim.getvalue())
    for path in tmp_path.iterdir():
        with pytest.raises(pcrlb.InputError, match=f"{path.name}, unpacked, holds"):
            pcrlb.read_records(path)


@pytest.mark.thorough
@on_linux
def test_under_a_memory_cap_the_command_refuses_what_would_not_fit():
    capped = ["bash", "-c", 'ulimit -d 2000000; exec "$@"', "-", COMMAND]
    job = ["bound", "ballistic", "--sequences", "2", "--steps", "2", "--particles", "10000000"]
    done = subprocess.run([*capped, *job], capture_output=True, text=True, timeout=120)
    assert done.returncode == 1
    assert done.stderr.startswith("error: A job of 2 × 2 steps with 10,000,000 particles needs")
    assert done.stderr.endswith("Use fewer particles.\n")


@on_linux
@pytest.mark.parametrize(
    "during",
    [
        "the imports",
        pytest.param("the filter", marks=pytest.mark.thorough),
        pytest.param("a write", marks=pytest.mark.thorough),
    ],
)
def test_ctrl_c_exits_at_once_and_leaves_nothing(tmp_path, request, during):
    """Each script tells when it has reached that moment, and then takes far too long."""
    hooks = tmp_path / "hooks"
    hooks.mkdir()
    stall = "lambda *a, **k: (print('now', flush=True), __import__('time').sleep(600))"
    model = "import pcrlb_jax as pcrlb\nmodel = pcrlb.models.local_level()\n"
    scripts = {
        "the imports": ("equinox.py", f"({stall})()"),
        "the filter": ("mine.py", f"{model}pcrlb._parallel.reduce.ChunkedReduce._step = {stall}"),
        "a write": ("mine.py", f"{model}import os\nos.fsync = {stall}"),
    }
    (hooks / scripts[during][0]).write_text(scripts[during][1])
    (hooks / "log.csv").write_text("y\n1\n")
    # In a background job the signal is ignored, and the command would inherit that.
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        [COMMAND, "bound", "hooks/mine.py:model", "hooks/log.csv", "--out", "a.npz"],
        cwd=tmp_path,
        env={"PYTHONPATH": str(hooks)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert process.stdout.readline().startswith("now")
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (130, "\ninterrupted\n")
        finally:
            process.kill()
    assert list(tmp_path.iterdir()) == [hooks]
