"""Compile a function of pytrees, once for each shape of problem."""

import dataclasses
import functools
import re
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
from jax.core import eval_jaxpr
from jax.lax import linalg

from pcrlb_jax import _arrays
from pcrlb_jax._backend import backend, gated, on_cpu
from pcrlb_jax._inspection import Fingerprint
from pcrlb_jax._model import Model

# XLA options for our own programs alone. None loosens the arithmetic.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # YNNPACK is slow on thin matrices
}
_NO_SPLITTING = "cpu-parallel-task-assigner"  # each core has records of its own
# The first set that this XLA accepts is used.
_CPU_CHOICES = (
    # The older emitters, in jax 0.10, compile a third faster.
    _CPU_OPTIONS | {"xla_disable_hlo_passes": _NO_SPLITTING, "xla_cpu_use_fusion_emitters": False},
    # jax 0.12 takes the filter's loop for a small one, and makes it a third as fast.
    _CPU_OPTIONS | {"xla_disable_hlo_passes": f"{_NO_SPLITTING},small-while-loop-hoisting"},
)
_LIGHTLY = {"xla_backend_optimization_level": 1}
# On a CPU, batched LAPACK and FFT calls hand work to XLA's thread pool and wait for it, from a
# thread of that same pool. With such a call on every core, none is left to do the work.
_WAITS_FOR_THE_POOL = re.compile(r"@lapack_|stablehlo\.fft")
_ONE_AT_A_TIME = threading.Lock()


@dataclasses.dataclass(frozen=True)
class _Program:
    """A function with all but its arrays filled in. Programs of one `identity` compute the same."""

    identity: Hashable
    avoids_lapack: bool
    function: Callable[..., Any] = dataclasses.field(compare=False)
    structure: Any = dataclasses.field(compare=False)
    fixed: list[Any] = dataclasses.field(compare=False)

    def run(self, arrays: list[Any]) -> Any:
        leaves = [a if leaf is None else leaf for a, leaf in zip(arrays, self.fixed, strict=True)]
        # A GPU would otherwise round float32 products to ten bits.
        with jax.default_matmul_precision("highest"):
            return self.function(*self.structure.unflatten(leaves))


def compiled(
    function: Callable[..., Any],
    fingerprint: Fingerprint,
    traced: bool,
    *example: Any,
    brief: bool = False,
) -> Callable[..., Any]:
    """`function`, for arguments like `example`. Leaves that are not arrays are static.

    A model among the arguments is known by its `fingerprint`, not by which objects its functions
    are. Unless it is traced, the result compiles in the background, and any thread may call it.
    A `brief` run is not worth the optimiser's full effort.
    """
    leaves, structure = jax.tree.flatten(example)
    outline, frame = jax.tree.flatten(example, is_leaf=lambda x: isinstance(x, Model))
    outline = [x._guards_gaps if isinstance(x, Model) else x for x in outline]
    settings = tuple(None if _is_array(x) else x for x in outline)
    identity = (
        function,
        fingerprint,
        frame,
        settings,
        jax.enable_x64.value,
        jax.default_device.value,
        backend(),
    )
    program = _Program(
        identity,
        fingerprint.factors_matrices and on_cpu(),
        function,
        structure,
        [None if _is_array(x) else x for x in leaves],
    )
    if traced or _arrays.is_traced(example):
        return lambda *args: _transformable(program, fingerprint.holds_tracers, _arrays_in(args))
    types = tuple(x if x is None else _type_of(x) for x in _arrays_in(example))
    executable, alone = _executable(program, types, brief)

    def run_compiled(*args: Any) -> Any:
        if not alone:
            return executable.result()(_arrays_in(args))
        with _ONE_AT_A_TIME:
            return jax.block_until_ready(executable.result()(_arrays_in(args)))

    return run_compiled


def call(function: Callable[..., Any], fingerprint: Fingerprint, traced: bool, *args: Any) -> Any:
    """`function(*args)`, compiled."""
    return compiled(function, fingerprint, traced, *args)(*args)


def _transformable(program: _Program, holds_tracers: bool, arrays: list[Any]) -> Any:
    """Run under a user's transformation, so that JAX finds the code that it has compiled before."""
    types = tuple(array if array is None else jax.typeof(array) for array in arrays)
    # If the model's functions have closed over tracers, only a new trace picks up the new ones.
    closed, results = (_trace if holds_tracers else _trace_once)(program, types)
    held = tuple(variable.aval for variable in closed.jaxpr.constvars)
    run = _jitted(_Traced((program.identity, types, held), closed.jaxpr))
    return results.unflatten(run(closed.consts, jax.tree.leaves(arrays)))


def _trace(program: _Program, types: tuple) -> tuple[Any, Any]:
    """The program, and the structure of its results."""
    example = [
        None if t is None else jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)
        for t in types
    ]
    with gated():
        closed, results = jax.make_jaxpr(lambda arrays: program.run(arrays), return_shape=True)(
            example
        )
    return closed, jax.tree.structure(results)


_trace_once = functools.lru_cache(maxsize=96)(_trace)


@dataclasses.dataclass(frozen=True)
class _Traced:
    identity: Hashable
    jaxpr: Any = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=96)
def _jitted(program: _Traced) -> Callable[..., Any]:
    return jax.jit(lambda consts, arrays: eval_jaxpr(program.jaxpr, consts, *arrays))


@functools.lru_cache(maxsize=96)
def _executable(program: _Program, types: tuple, brief: bool) -> tuple[Future, bool]:
    """The code, and whether it must run alone."""
    traced = traced_for(program, types)
    lowered = _lower_without_lapack(traced) if program.avoids_lapack else traced.lower()
    background = ThreadPoolExecutor(1)
    choices = tuple(options | _LIGHTLY if brief else options for options in _CPU_CHOICES)
    executable = background.submit(_compile, lowered, choices if on_cpu() else ())
    background.shutdown(wait=False)
    return executable, on_cpu() and bool(_WAITS_FOR_THE_POOL.search(lowered.as_text()))


def traced_for(program: _Program, types: tuple) -> jax.stages.Traced:
    """A plain call's program, for the default device."""
    return jax.jit(lambda arrays: program.run(arrays)).trace(list(types))


def _lower_without_lapack(traced: jax.stages.Traced) -> jax.stages.Lowered:
    """With JAX's portable rules for solving and factoring. It has no public way to ask for them."""
    try:
        from jax._src.interpreters import mlir

        primitives = (linalg.lu_p, linalg.cholesky_p, linalg.triangular_solve_p)
        rules: Any = tuple((p, mlir._lowerings[p].rule) for p in primitives)
        return traced.lower(
            _private_parameters=mlir.LoweringParameters(override_lowering_rules=rules)
        )
    except (ImportError, AttributeError, KeyError, TypeError):
        return traced.lower()


def _type_of(array: Any) -> jax.ShapeDtypeStruct:
    """With its place, if it is on several devices."""
    sharding = getattr(array, "sharding", None)
    sharding = sharding if sharding is not None and sharding.num_devices > 1 else None
    return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=sharding)


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _arrays_in(tree: Any) -> list[Any]:
    return [leaf if _is_array(leaf) else None for leaf in jax.tree.leaves(tree)]


def _compile(lowered: jax.stages.Lowered, choices: tuple[dict, ...]) -> jax.stages.Compiled:
    for options in choices:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in options):
                raise
    return lowered.compile()
