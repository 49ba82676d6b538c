"""Groups of state components, such as a position, whose squared errors add up."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool

from pcrlb_jax._util.errors import InputError

Names = tuple[str, ...]
Groups = dict[str, Names]


def usual(names: Names) -> Groups:
    """Return the default groups. An x with a rate vx, v_x or x_dot joins position and velocity."""
    rates = {x: v for x in names for v in (f"v{x}", f"v_{x}", f"{x}_dot") if v in names}
    groups = {"position": tuple(rates), "velocity": tuple(rates.values())}
    if not rates or not groups.keys().isdisjoint(names) or set(rates) & set(rates.values()):
        groups = {}
    grouped = {name for members in groups.values() for name in members}
    return groups | {name: (name,) for name in names if name not in grouped}


def checked(given: Any, names: Names) -> Groups:
    """Return the groups that were given, or else the usual ones."""
    given = usual(names) if given is None else given
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"groups is {given!r}. Give a dict, such as {{'position': ['x', 'y']}}.")
    return {str(group): named(f"groups[{group!r}]", each, names) for group, each in given.items()}


def named(argument: str, given: Any, names: Names) -> Names:
    """Return the components that are given by name or index, in the model's order."""
    found = []
    for member in given if np.iterable(given) and not isinstance(given, str) else [given]:
        is_index = isinstance(member, int | np.integer) and 0 <= member < len(names)
        found.append(names[int(member)] if is_index else member)
    if not found or not all(m in names and found.count(m) == 1 for m in found):
        raise InputError(
            f"{argument} is {given!r}. Give different names from {names}, or their indices."
        )
    return tuple(name for name in names if name in found)


def chosen(argument: str, given: Any, names: Names) -> Names:
    """Act as `named`, and also take the name of one of the usual groups."""
    is_group = isinstance(given, str) and given not in names
    return named(argument, usual(names).get(given, given) if is_group else given, names)


def shown(given: Any, names: Names) -> Groups:
    """Return the groups of a table or plot: a dict, or a list of names. By default, each alone."""
    if given is None:
        return {name: (name,) for name in names}
    listed = [given] if isinstance(given, str) else given
    if isinstance(listed, list | tuple) and listed and all(isinstance(x, str) for x in listed):
        return {name: chosen("groups", name, names) for name in listed}
    return checked(given, names)


def members(names: Names, groups: Groups) -> Bool[np.ndarray, "n+G n"]:
    """Return a row for each component, and then for each group."""
    sets = [*[(name,) for name in names], *groups.values()]
    return np.array([[name in each for name in names] for each in sets])


def index(groups: Groups, name: str) -> int:
    """Return the place of a group among all, or refuse its name."""
    if name not in groups:
        raise InputError(f"name is {name!r}. Choose from {', '.join(map(repr, groups))}.")
    return list(groups).index(name)


def saved(names: Names, groups: Groups) -> dict[str, np.ndarray]:
    """Return the groups as keys of a saved result."""
    return {"groups": np.array(list(groups)), "members": members(names, groups)[len(names) :]}


def parsed(file: dict[str, Any], prefix: str) -> Groups:
    """Return the groups that a saved result holds under this prefix."""
    each = [tuple(np.array(file["names"])[row].tolist()) for row in file[f"{prefix}members"]]
    return dict(zip(map(str, file[f"{prefix}groups"]), each, strict=True))
