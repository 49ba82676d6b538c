from pathlib import Path

import pytest

import pcrlb_jax as pcrlb


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read():
    def read(content, **options):
        Path("log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return pcrlb.read_records("log.csv", **options)

    return read
