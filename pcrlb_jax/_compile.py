"""Compile a function of pytrees, once for each shape of problem."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax

from pcrlb_jax._arrays import is_traced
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


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@dataclasses.dataclass(frozen=True)
class _Program:
    """A function with all but its arrays filled in. Programs of one `identity` compute the same."""

    identity: Hashable
    function: Callable[..., Any] = dataclasses.field(compare=False)
    structure: Any = dataclasses.field(compare=False)
    fixed: list[Any] = dataclasses.field(compare=False)

    def run(self, arrays: list[Any]) -> Any:
        leaves = [a if leaf is None else leaf for a, leaf in zip(arrays, self.fixed, strict=True)]
        # A GPU would otherwise round float32 products to ten bits.
        with jax.default_matmul_precision("highest"):
            return self.function(*self.structure.unflatten(leaves))


def compiled(
    function: Callable[..., Any], fingerprint: str, traced: bool, *example: Any
) -> Callable[..., Any]:
    """`function`, for arguments like `example`. Leaves that are not arrays are static.

    A model among the arguments is known by its `fingerprint`, not by which objects its functions
    are. Unless it is traced, the result compiles in the background, and any thread may call it.
    """
    leaves, structure = jax.tree.flatten(example)
    outline, frame = jax.tree.flatten(example, is_leaf=lambda x: isinstance(x, Model))
    settings = tuple(None if _is_array(x) or isinstance(x, Model) else x for x in outline)
    identity = (
        function,
        fingerprint,
        frame,
        settings,
        jax.enable_x64.value,
        jax.default_device.value,
    )
    program = _Program(identity, function, structure, [None if _is_array(x) else x for x in leaves])
    if traced or is_traced(example):
        # Not kept, since the model's functions may hold tracers of this transformation.
        run = jax.jit(lambda arrays: program.run(arrays))
        return lambda *args: run(_arrays_in(args))
    types = tuple(
        x if x is None else jax.ShapeDtypeStruct(x.shape, x.dtype) for x in _arrays_in(example)
    )
    executable = _executable(program, types)
    return lambda *args: executable.result()(_arrays_in(args))


def call(function: Callable[..., Any], fingerprint: str, traced: bool, *args: Any) -> Any:
    """`function(*args)`, compiled."""
    return compiled(function, fingerprint, traced, *args)(*args)


@functools.lru_cache(maxsize=96)
def _executable(program: _Program, types: tuple) -> Future:
    lowered = jax.jit(lambda arrays: program.run(arrays)).lower(list(types))
    background = ThreadPoolExecutor(1)
    executable = background.submit(_compile, lowered, _CPU_CHOICES if on_cpu() else ())
    background.shutdown(wait=False)
    return executable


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
