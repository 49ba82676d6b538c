"""A model's `params`, by name. A nested one is named by its path, as in "radar.bias"."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax

from pcrlb_jax._util.arrays import Numbers
from pcrlb_jax._util.errors import InputError


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"


def named(params: Any) -> dict[str, Numbers]:
    """Return each array of numbers in `params`, under its name."""
    return {
        _name(path): leaf
        for path, leaf in jax.tree.leaves_with_path(params)
        if eqx.is_array(leaf) and leaf.dtype.kind in "fiu"
    }


def replaced(params: Any, values: Mapping[str, Any]) -> Any:
    """Return `params` with these values in place of those of the same names."""
    return jax.tree.map_with_path(lambda path, leaf: values.get(_name(path), leaf), params)


def require_known(argument: str, name: Any, known: Iterable[str]) -> None:
    """Refuse a name that is not among those `known`, and list them."""
    if name not in (known := list(known)):
        choice = (
            f"Choose from {', '.join(known)}. To use any other number" if known else "To use it"
        )
        raise InputError(f"{argument} names {name!r}. {choice}, put it in the model's params.")
