"""Describe the library's public surface, and say what would break a program written for another.

A description maps a name to what is promised of it:

    members     what a module, a class or a result has, each a "call" or a "value"
    calls       each function's and method's parameters, written as in a signature
    tuples      the fields of results that a program may unpack
    sets        option strings, status kinds, base classes and the like, which may only grow
    arguments   each command's positional arguments
    flags       each command's flags and aliases, with their defaults
"""

import dataclasses
import inspect
import os
import re
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import jax
import pandas as pd

import pcrlb_jax as pcrlb
from tests.released.scenes import scalar
from tests.support import SAVED

REQUIRED = "required"
_PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__")


def describe(tried=None):
    """Today's surface. `tried` holds an earlier one's `sets`, whose options are all tried."""
    found = {part: {} for part in ("members", "calls", "tuples", "sets", "arguments", "flags")}
    add_module(found, "pcrlb_jax", pcrlb)
    _add_results(found)
    _add_options(found, tried or {})
    _add_commands(found)
    return found


def breaks(old, new):
    """A sentence for each way in which `new` fails a program that was written for `old`."""
    rules = {
        "members": _changed,
        "calls": _call_breaks,
        "tuples": lambda was, now: [f"unpacks as {now}, not {was}"] * (was != now),
        "sets": lambda was, now: [f"has lost {item!r}" for item in was if item not in now],
        "arguments": _argument_breaks,
        "flags": lambda was, now: _changed(was, now) + _newly_required(was, now),
    }
    return [
        f"{name} {fault}"
        for part, entries in old.items()
        for name, was in entries.items()
        for fault in (rules[part](was, new[part][name]) if name in new[part] else ["is gone"])
    ]


def _changed(was, now):
    return [
        f"has changed {name} from {value} to {now[name]}" if name in now else f"has lost {name}"
        for name, value in was.items()
        if now.get(name) != value
    ]


def _newly_required(was, now):
    return [f"now requires {name}" for name in now if name not in was and now[name] == REQUIRED]


def _argument_breaks(was, now):
    moved = [f"takes {list(now)}, not {list(was)}"] * (list(now)[: len(was)] != list(was))
    return (moved or _changed(was, now)) + _newly_required(was, now)


def _call_breaks(was, now):
    (old_order, old_named, old), (order, named, new) = _parsed(was), _parsed(now)
    faults = [
        f"no longer takes {name} at position {place}"
        for place, name in enumerate(old_order)
        if order[place : place + 1] != [name]
    ]
    faults += [f"no longer takes {name} by name" for name in old_named if name not in named]
    optional = {name: value for name, value in old.items() if value != REQUIRED}
    return faults + _changed(optional, new) + _newly_required(old, new)


def _parsed(words):
    """The names that go by position, those that go by name, and each one's default."""
    order, named, defaults, keywords_only = [], [], {}, False
    for word in words:
        name, _, default = word.partition("=")
        if name == "/":
            named.clear()
        elif name.startswith("*"):
            keywords_only = True
            if name != "*":
                (named if name.startswith("**") else order).append(name.rstrip(name.lstrip("*")))
        else:
            named.append(name)
            order += [name] * (not keywords_only)
            defaults[name] = default or REQUIRED
    return order, named, defaults


def parameters(function):
    """Its signature's words, without annotations, `self`, or private options at the end."""
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    while given and given[-1].name.startswith("_") and given[-1].default is not given[-1].empty:
        given.pop()
    words = []
    for p in given:
        if p.kind is p.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        words.append(str(p.replace(annotation=p.empty)))
    if count := sum(p.kind is p.POSITIONAL_ONLY for p in given):
        words.insert(count, "/")
    return words


def add_module(found, name, module):
    members = {member: getattr(module, member) for member in module.__all__}
    found["members"][name] = {k: "call" if callable(v) else "value" for k, v in members.items()}
    for member, value in members.items():
        path = f"{name}.{member}"
        if inspect.ismodule(value):
            # `from pcrlb_jax.models import growth` needs more than an attribute.
            add_module(found, path, sys.modules[path])
        elif inspect.isclass(value):
            _add_class(found, path, value)
            if not issubclass(value, Exception):
                words = parameters(value)
                if not any(word.startswith("_") for word in words):  # else only we can build one
                    found["calls"][path] = words
        elif callable(value):
            found["calls"][path] = parameters(value)


def _add_class(found, name, kind):
    builtin = [base for base in kind.__mro__ if base.__module__ == "builtins"]
    found["sets"][f"bases of {name}"] = [base.__name__ for base in builtin]
    if issubclass(kind, tuple):
        found["tuples"][name] = list(kind._fields)
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    members = found["members"][name] = {}
    for member in sorted({*dir(kind), *fields, *inspect.get_annotations(kind)}):
        private = member.startswith("_") and member not in _PROTOCOLS
        if private or member in dir(builtin[0]):
            continue
        members[member] = "value"
        if member not in fields and callable(method := getattr(kind, member, None)):
            members[member], found["calls"][f"{name}.{member}"] = "call", parameters(method)


def _add_results(found):
    """Types that are not exported go by the way to reach them, since their names are private."""

    def results():
        model = pcrlb.with_unknown(scalar(), {"pull": pcrlb.Gaussian(0.6, 0.01)})
        bound, online = pcrlb.from_measurements(model, [0.3]), pcrlb.Online(model)
        state = online.init()
        return {
            "Bound.status": bound.status,
            "Bound.fit": bound.fit,
            "Bound.price()": bound.price(),
            "Online.init()": state,
            "Online.bound()": online.bound(state),
        }

    reached = jax.eval_shape(results)  # which compiles nothing, and shows that these are pytrees
    for kind in ("Comparison", "Sensitivity"):
        result = pcrlb.load(SAVED / f"{kind.lower()}_2.npz")
        reached[f"{kind}.group()"] = result.group(next(iter(result.groups)))
    for name, result in reached.items():
        _add_class(found, name, type(result))
    found["sets"]["status kinds"] = list(reached["Bound.status"].kinds)
    for name in pcrlb.models.__all__:
        with suppress(TypeError):  # a later model may need arguments
            model = getattr(pcrlb.models, name)()
            found["tuples"][f"models.{name}().names"] = list(model.names)
            found["sets"][f"models.{name}().params"] = sorted(model.params or ())


def _add_options(found, tried):
    """An option counts if the refusal of a wrong one offers it, or else if a call accepts it.

    Calls with all of them would take minutes to compile. The scenes run each filter's options.
    """
    model, y = pcrlb.models.local_level(), [0.3]
    log = pd.DataFrame({"t": [1, 2], "y": [0.3, 0.4]})
    calls = {
        "from_measurements": ((model, y), {}, "filter pairs resampling information"),
        "from_simulation": ((model,), {"steps": 1, "sequences": 2}, "information"),
        "from_states": ((model, [[0.0], [0.3]]), {}, "information"),
        "particle_filter": ((model, y), {}, "filter resampling"),
        "one_step_smoother": ((model, y), {}, "filter pairs resampling"),
        "Online": ((model,), {}, "filter"),
        "optimize": ((model, "R"), {"steps": 1}, "criterion at"),
        "read_records": ((log,), {"time": "t"}, "time_format"),
        "filters.particle": ((), {}, "kind resampling"),
        "models.growth": ((), {}, "noise"),
        "models.ballistic": ((), {}, "case"),
    }
    unquoted = {"time_format": ["ns", "us", "ms", "s", "days"], "case": [1, 2, 3, 4]}
    for name, (args, fixed, options) in calls.items():
        module, _, member = f"pcrlb_jax.{name}".rpartition(".")
        if hasattr(sys.modules[module], member):  # or its loss is reported already
            call = partial(getattr(sys.modules[module], member), *args, **fixed)
            for option in options.split():
                label = f"{name}({option}=)"
                others = [*unquoted.get(option, ()), *tried.get(label, ())]
                found["sets"][label] = accepted(call, option, others)


def accepted(call, option, others):
    values = []
    with suppress(TypeError):  # the loss of the argument is reported already
        try:
            call(**{option: "?"})
        except pcrlb.InputError as error:
            values = re.findall(r"'([\w-]+)'", str(error))
        for value in others:
            if value not in values:
                with suppress(pcrlb.InputError):
                    call(**{option: value})
                    values.append(value)
    return values


def _add_commands(found):
    add_help(found, "pcrlb", top := _help())
    for command in re.findall(r"^│ ([a-z][\w-]*) ", top, re.MULTILINE):
        add_help(found, f"pcrlb {command}", _help(command))


def _help(*command):
    """What `python -m pcrlb_jax` prints, with each entry on one line.

    It takes a new process, since the command keeps the width at which it has first printed.
    """
    text = subprocess.check_output(
        [sys.executable, "-m", "pcrlb_jax", *command, "--help"],
        cwd=Path(pcrlb.__file__).parents[1],
        env=os.environ | {"COLUMNS": "1000", "PYTHONUTF8": "1"},
        encoding="utf-8",
    )
    return re.sub(r"\x1b\[[\d;]*m", "", text)


def add_help(found, name, text):
    arguments = found["arguments"][name] = {}
    flags = found["flags"][name] = {}
    for row in re.findall(r"^│ [* ]*(.*?) *│$", text, re.MULTILINE):
        default = re.search(r"\[default: (.*?)\]", row)
        value = REQUIRED if "[required]" in row else f"default {default and default[1]}"
        if names := re.match(r"(?:\(?--?[a-z][\w-]*[,)]? +)+", row):
            flags |= dict.fromkeys(re.findall(r"-[\w-]+", names[0]), value)
            if choices := re.search(r"\[choices: (.*?)\]", row):
                found["sets"][f"{name} {row.split()[0]}"] = choices[1].split(", ")
        elif argument := re.match(r"[A-Z][A-Z_-]+\b", row):
            arguments[argument[0]] = value
