"""The notebooks' first cell, with pip and the machine mocked."""

import importlib.util
import json
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[1]


def first_cell(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return "".join(next(cell for cell in cells if cell["cell_type"] == "code")["source"])


CELL = first_cell(ROOT / "notebooks" / "quickstart.ipynb")


@pytest.fixture
def run(monkeypatch):
    def run(modules, has_card=False, status=0):
        lines = []

        def pip(line, **_):
            lines.append(line[-1])
            return subprocess.CompletedProcess(line, status, "", "no such repository")

        with monkeypatch.context() as patch:
            patch.setattr(importlib.util, "find_spec", lambda name: name in modules or None)
            patch.setattr(shutil, "which", lambda _: has_card or None)
            patch.setattr(subprocess, "run", pip)
            exec(CELL, {"input": lambda _: " URL "})
        return lines

    return run


def test_all_notebooks_start_alike():
    assert {first_cell(path) for path in (ROOT / "notebooks").glob("*.ipynb")} == {CELL}


def test_it_installs_the_plugin_that_the_machine_has(run):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    extras = extras["project"]["optional-dependencies"]
    for modules, extra in [([], "cuda12"), (["jax_cuda13_plugin"], "cuda13")]:
        assert run(modules, has_card=True) == [f"pcrlb_jax[{extra}] @ git+URL"]
        assert extras[extra][0].startswith(f"jax[{extra}]")
    assert run([]) == ["pcrlb_jax @ git+URL"]
    assert run(["pcrlb_jax"], has_card=True) == []


def test_it_tells_of_a_failure_and_of_a_restart(run, monkeypatch):
    with pytest.raises(RuntimeError, match="installation failed:\nno such repository"):
        run([], status=1)
    monkeypatch.setattr(np, "__version__", "1.0")
    with pytest.raises(
        RuntimeError, match=r"numpy was upgraded while in use\. Restart the session"
    ):
        run(["pcrlb_jax"])
