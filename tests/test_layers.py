"""What each layer may know of the others. `make lint` checks the order of their imports."""

import ast
import re
from pathlib import Path

import pytest

import pcrlb_jax as pcrlb

PACKAGE = Path(pcrlb.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")
}
PRIVATE = "|".join(name for name in pcrlb.Model.__annotations__ if name.startswith("_"))


@pytest.mark.parametrize(
    ("where", "words", "allowed"),
    [
        ("", rf"\b_?model\.({PRIVATE})\b", "statespace/"),
        ("", r"\blanes?\b|\.filled\(\)|\.part_shape", "_backend/"),
        ("inference/bootstrap|inference/filtering", r"\.modes|\blabels|clutter|thinn|rerun", None),
    ],
)
def test_a_layer_keeps_its_secret(where, words, allowed):
    knowing = {name for name, text in SOURCES.items() if re.search(words, text, re.IGNORECASE)}
    assert knowing, "the pattern no longer finds anything"
    barred = {name for name in knowing if re.match(where, name)}
    assert not {name for name in barred if not (allowed and name.startswith(allowed))}


def test_each_module_and_all_that_another_imports_says_what_it_is_for():
    trees = {name: ast.parse(text) for name, text in SOURCES.items()}
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    used = {alias.name for n in nodes if isinstance(n, ast.ImportFrom) for alias in n.names}
    used |= {
        n.attr for n in nodes if isinstance(n, ast.Attribute) and isinstance(n.value, ast.Name)
    }
    bare = [name for name, tree in trees.items() if not ast.get_docstring(tree)]
    for name, tree in trees.items():
        for node in tree.body:
            shared = isinstance(node, ast.FunctionDef | ast.ClassDef) and node.name in used
            if shared and not node.name.startswith("_") and not ast.get_docstring(node):
                bare.append(f"{name}: {node.name}")
    assert not bare
