"""Find the model or the filter that a command line names."""

import ast
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pcrlb_jax import models
from pcrlb_jax._util import InputError
from pcrlb_jax.statespace.model import Model


def find_model(source: str, settings: Sequence[str]) -> Model:
    """Return the ready-made model of that name, or `file.py:name`, with each `name=value`."""
    file, _, name = source.rpartition(":")
    if file.endswith(".py"):
        found = from_file(Path(file), name, "MODEL", "a model, or a function that returns one")
    elif source.replace("-", "_") in models.__all__:
        found = getattr(models, source.replace("-", "_"))
    else:
        raise InputError(
            f"MODEL is {source!r}. Give file.py:name, or one of {', '.join(models.__all__)}."
        )
    arguments = dict(map(_argument, settings))
    if callable(found):
        signature = inspect.signature(found)
        try:
            signature.bind(**arguments)
        except TypeError as error:
            takes = ", ".join(signature.parameters) or "nothing"
            raise InputError(f"--set does not fit {source}: {error}. It takes: {takes}.") from None
        found = _users_code(source, lambda: found(**arguments))  # pyright: ignore[reportCallIssue]
    elif arguments:
        raise InputError(f"--set needs a function that returns a model, and {source} is not one.")
    if not isinstance(found, Model):
        raise InputError(
            f"{source} gives a {type(found).__name__}. Name a model, or a function for one."
        )
    return found


def _argument(setting: str) -> tuple[str, Any]:
    name, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"--set is {setting!r}. Write it as name=value.")
    try:
        return name.strip(), ast.literal_eval(text.strip())
    except (ValueError, SyntaxError):
        return name.strip(), text


def from_file(path: Path, name: str, argument: str, wanted: str) -> Any:
    """Run a user's Python file, and return what it defines as `name`."""
    spec = importlib.util.spec_from_file_location("pcrlb_user_model", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"{path} is not a file. Check the path in {argument}.")
    module, loader = importlib.util.module_from_spec(spec), spec.loader
    sys.modules[spec.name] = module
    sys.path.append(str(path.resolve().parent))  # so that it can import its neighbours
    _users_code(str(path), lambda: loader.exec_module(module))
    if not hasattr(module, name):
        raise InputError(f"{path} defines no {name!r}. Name {wanted}.")
    return getattr(module, name)


def _users_code(source: str, run: Callable[[], Any]) -> Any:
    try:
        return run()
    except InputError:
        raise
    except Exception as error:
        frames = traceback.walk_tb(error.__traceback__)
        lines = [
            line for frame, line in frames if frame.f_globals["__name__"] == "pcrlb_user_model"
        ]
        where = f"{source}, line {lines[-1]}," if lines else source
        raise InputError(f"{where} raised {type(error).__name__}: {error}") from error
