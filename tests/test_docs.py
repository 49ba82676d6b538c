import inspect
import re
from pathlib import Path

import pytest

import pcrlb_jax as pcrlb

ROOT = Path(__file__).resolve().parents[1]


BOUND = "Posterior Cramér-Rao bound from measurements"
PAGES = dict.fromkeys(["README.md", "docs/models.md", "docs/noise.md", "docs/records.md"], BOUND)
PAGES |= {"docs/compare.md": "Filters beside the bound", "docs/gradients.md": "{'elevation_sd'"}
PAGES["docs/bounds.md"] = "Posterior Cramér-Rao bound from simulation"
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
