import inspect
import re
import runpy
from pathlib import Path

import pytest

import pcrlb_jax as pcrlb
from tests.support import EXAMPLES

ROOT = Path(__file__).resolve().parents[1]


BOUND = "Posterior Cramér-Rao bound from measurements"
PAGES = dict.fromkeys(["README.md", "docs/models.md", "docs/noise.md", "docs/records.md"], BOUND)
PAGES |= {"docs/compare.md": "Filters beside the bound", "docs/gradients.md": "{'elevation_sd'"}
PAGES["docs/bounds.md"] = "Posterior Cramér-Rao bound from simulation"
PAGES["docs/tight.md"] = "The best achievable RMS error"
MARKS = {"README.md": [], "docs/bounds.md": [pytest.mark.thorough, pytest.mark.optimised]}


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=MARKS.get(page, pytest.mark.thorough)) for page in PAGES]
)
def test_the_example_runs_and_prints_its_result(page, capsys):
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    exec(example, {})
    assert capsys.readouterr().out.startswith(PAGES[page])


def test_every_public_name_has_an_example():
    modules = pcrlb, pcrlb.data, pcrlb.filters, pcrlb.models
    named = {name: getattr(module, name) for module in modules for name in module.__all__}
    lacking = [k for k, v in named.items() if not inspect.ismodule(v) and ">>>" not in v.__doc__]
    assert not lacking


@pytest.mark.parametrize("name", ["own_filter", "own_distribution", "own_bound"])
def test_an_extension_is_short_public_and_in_the_guide(name):
    text = (EXAMPLES / f"{name}.py").read_text("utf-8")
    assert len(text.splitlines()) < 60
    assert re.findall(r".*pcrlb_jax.*", text) == ["import pcrlb_jax as pcrlb"]
    assert set(re.findall(r"pcrlb\.(\w+)", text)) <= set(pcrlb.__all__)
    assert not re.search(r"\._[a-z]", text)
    [shown] = re.findall(r"^class .*?\n(?=\n\n)", text, re.DOTALL | re.MULTILINE)
    assert f"```python\n{shown}```" in (ROOT / "docs/extending.md").read_text("utf-8")


@pytest.mark.thorough
@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_extension_runs_as_a_script(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert "±" in capsys.readouterr().out
