"""Compile a function of pytrees, once for each shape of problem."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from types import FunctionType
from typing import Any

import jax
from jax.core import eval_jaxpr

from pcrlb_jax._backend import traces
from pcrlb_jax._backend.choice import backend, default_device, on_cpu
from pcrlb_jax._backend.fence import gated
from pcrlb_jax._backend.limits import release_free_memory
from pcrlb_jax._tracing import lapack
from pcrlb_jax._tracing.fingerprints import Fingerprint, fingerprint
from pcrlb_jax._tracing.frozen import fingerprints_in, is_array
from pcrlb_jax._util import arrays as _arrays

# XLA options for our own programs alone. None loosens the arithmetic.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # YNNPACK is slow on thin matrices
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # each core has records of its own
}
# The first set that this XLA accepts is used. The older emitters, in jax 0.10, are a third faster.
_CPU_CHOICES = _CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False}, _CPU_OPTIONS
_LIGHTLY = {"xla_backend_optimization_level": 1}
_KEPT = 64  # programs, of which each takes about 5 MB
_ONE_AT_A_TIME = threading.Lock()  # for programs that call LAPACK
_IN_OUR_PROGRAM = ContextVar("in our program", default=False)


@dataclasses.dataclass(frozen=True)
class _Program:
    """A function with all but its arrays filled in. Equal programs compute the same."""

    function: Callable[..., Any]
    structure: Any  # which holds the fingerprint of each frozen function
    fixed: tuple[Hashable, ...]
    setting: Hashable
    avoids_lapack: bool
    # Only for a model whose fingerprints do not cover its derivatives:
    whole: Fingerprint | None = None
    trace: jax.stages.Traced | None = dataclasses.field(default=None, compare=False)

    def identity(self, types: tuple) -> tuple:
        """Return all that its trace depends on, as far as that is the same in every process."""
        function = _named(self.function)
        place = default_device().platform, type(backend()), self.avoids_lapack
        return function, self.structure, self.fixed, types, place

    def run(self, arrays: list[Any]) -> Any:
        leaves = [a if leaf is None else leaf for a, leaf in zip(arrays, self.fixed, strict=True)]
        token = _IN_OUR_PROGRAM.set(True)
        try:
            # A GPU would otherwise round float32 products to ten bits.
            with jax.default_matmul_precision("highest"), _arrays.usual_rules():
                return self.function(*self.structure.unflatten(leaves))
        finally:
            _IN_OUR_PROGRAM.reset(token)


def xla_has_threads() -> bool:
    """Return whether XLA may split the kernels of what is traced now. Our own options forbid it."""
    return not _IN_OUR_PROGRAM.get()


def compiled(
    function: Callable[..., Any], traced: bool, *example: Any, brief: bool = False
) -> Callable[..., Any]:
    """Return `function` compiled for arguments like `example`, with all but arrays static.

    Any function of the user's among the arguments must be frozen. Unless it is traced, the result
    compiles in the background, and any thread may call it. A `brief` run is not worth the
    optimiser's full effort.
    """
    program = _program(function, example)
    hidden = any(each.hides_rules for each in fingerprints_in(example))
    if traced or _arrays.is_traced(example):
        return lambda *args: _transformable(program, hidden, _arrays_in(args))
    types = tuple(x if x is None else _type_of(x) for x in _arrays_in(example))
    if hidden:  # then only a new trace, which has applied those rules, tells what it computes
        trace = traced_for(program, types)
        whole = fingerprint(trace.jaxpr, orders=0)
        program = dataclasses.replace(program, whole=whole, trace=trace)
    executable, alone = _executable(program, types, brief)

    def run_compiled(*args: Any) -> Any:
        if executable.exception():  # perhaps for want of memory, so a later call tries again
            _executable.cache_clear()
        if not alone:
            return executable.result()(_arrays_in(args))
        with _ONE_AT_A_TIME:
            return jax.block_until_ready(executable.result()(_arrays_in(args)))

    return run_compiled


def call(function: Callable[..., Any], traced: bool, *args: Any) -> Any:
    """Compile `function` for these arguments, unless that is done already, and call it."""
    return compiled(function, traced, *args)(*args)


def result_types(function: Callable[..., Any], *example: Any) -> Any:
    """Act as `jax.eval_shape`, and trace only once for each shape of problem."""
    types = tuple(x if x is None else _type_of(x) for x in _arrays_in(example))
    return _result_types(_program(function, example), types)


@functools.lru_cache(maxsize=_KEPT)
def _result_types(program: _Program, types: tuple) -> Any:
    shapes = functools.partial(jax.eval_shape, lambda arrays: program.run(arrays), list(types))
    return traces.remembered(shapes, "types", program.identity(types)) or shapes()


def _named(function: Any) -> Any:
    """Return one of our own functions by its name, and any other as it is."""
    if isinstance(function, FunctionType) and not function.__closure__:
        ours = function.__module__.startswith("pcrlb_jax.") and "<" not in function.__qualname__
        return (function.__module__, function.__qualname__) if ours else function
    if dataclasses.is_dataclass(function):
        return type(function), [*map(_named, vars(function).values())]
    if isinstance(function, tuple) and len(function) == 1 and isinstance(function[0], jax.Device):
        return "one device"
    return function


def _program(function: Callable[..., Any], example: Any) -> _Program:
    leaves, structure = jax.tree.flatten(example)
    return _Program(
        function,
        structure,
        tuple(None if is_array(x) else x for x in leaves),
        (jax.enable_x64.value, jax.default_device.value, backend()),
        on_cpu() and lapack.may_be_called_in(example),
    )


def _transformable(program: _Program, hidden: bool, arrays: list[Any]) -> Any:
    """Run under a user's transformation, so that JAX finds the code that it has compiled before."""
    types = tuple(array if array is None else jax.typeof(array) for array in arrays)
    run, results = (_jitted.__wrapped__ if hidden else _jitted)(program, types)
    return results.unflatten(run(jax.tree.leaves(arrays)))


@functools.lru_cache(maxsize=_KEPT)
def _jitted(program: _Program, types: tuple) -> tuple[Callable[..., Any], Any]:
    """The program, and the structure of its results."""
    example = [
        None if t is None else jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)
        for t in types
    ]
    with gated():
        closed, results = jax.make_jaxpr(lambda arrays: program.run(arrays), return_shape=True)(
            example
        )
    run = jax.jit(lambda consts, arrays: eval_jaxpr(closed.jaxpr, consts, *arrays))
    return functools.partial(run, closed.consts), jax.tree.structure(results)


@functools.lru_cache(maxsize=_KEPT)
def _executable(program: _Program, types: tuple, brief: bool) -> tuple[Future, bool]:
    """The code, and whether it must run alone."""
    traced = program.trace or _from_an_earlier_run(program, types) or traced_for(program, types)
    lowered = lapack.lowered_without(traced) if program.avoids_lapack else traced.lower()
    background = ThreadPoolExecutor(1)
    lightly = brief and not jax.config.values["jax_disable_most_optimizations"]  # that does less
    choices = tuple(options | _LIGHTLY if lightly else options for options in _CPU_CHOICES)
    executable = background.submit(_compile, lowered, choices if on_cpu() else ())
    if not brief:
        background.submit(release_free_memory)
    background.shutdown(wait=False)
    return executable, on_cpu() and lapack.is_called(lowered)


def _from_an_earlier_run(program: _Program, types: tuple) -> jax.stages.Traced | None:
    if program.avoids_lapack or any(t is not None and t.sharding is not None for t in types):
        return None
    trace = functools.partial(traces.exported, lambda arrays: program.run(arrays), list(types))
    if (kept := traces.remembered(trace, program.identity(types))) is None:
        return None
    exported, results = kept[0], jax.tree.structure(kept[1])
    return jax.jit(lambda arrays: results.unflatten(exported.call(arrays))).trace(list(types))


def traced_for(program: _Program, types: tuple) -> jax.stages.Traced:
    """Return a plain call's program, for the default device."""
    return jax.jit(lambda arrays: program.run(arrays)).trace(list(types))


def _type_of(array: Any) -> jax.ShapeDtypeStruct:
    """With its place, if it is on several devices."""
    sharding = getattr(array, "sharding", None)
    sharding = sharding if sharding is not None and sharding.num_devices > 1 else None
    return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)


def _arrays_in(tree: Any) -> list[Any]:
    return [leaf if is_array(leaf) else None for leaf in jax.tree.leaves(tree)]


def _compile(lowered: jax.stages.Lowered, choices: tuple[dict, ...]) -> jax.stages.Compiled:
    for options in choices:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in options):
                raise
    return lowered.compile()
