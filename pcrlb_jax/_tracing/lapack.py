"""Keep a CPU from hanging on a model that factors a matrix for each particle.

Batched LAPACK and FFT calls hand work to XLA's thread pool and wait for it, from a thread of that
same pool. With such a call on every core, none is left to do the work.
"""

from collections.abc import Iterable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.lax import linalg

from pcrlb_jax._tracing.frozen import fingerprints_in
from pcrlb_jax._tracing.programs import is_foreign

_CALLERS = {jax.lax.fft_p, *(p for p in vars(linalg).values() if isinstance(p, Primitive))}


def may_call(operations: Iterable[Primitive]) -> bool:
    """Return whether one of these may call LAPACK or an FFT, as another library's always may."""
    return any(each in _CALLERS or is_foreign(each) for each in operations)


def may_be_called_in(tree: Any) -> bool:
    """Return whether any frozen function in a pytree may call LAPACK or an FFT."""
    return any(may_call(each.operations) for each in fingerprints_in(tree))


def is_called(lowered: jax.stages.Lowered) -> bool:
    """Return whether the code has a Fourier transform, or a call to LAPACK."""
    module: Any = lowered.compiler_ir("stablehlo")
    found = []

    def visit(operation: Any) -> Any:
        view = operation.opview
        if isinstance(view, stablehlo.FftOp) or view.call_target_name.value.startswith("lapack"):
            found.append(operation)
        return ir.WalkResult.ADVANCE

    for kind in (stablehlo.FftOp, stablehlo.CustomCallOp):
        module.operation.walk(visit, op_class=kind)
    return bool(found)


def lowered_without(traced: jax.stages.Traced) -> jax.stages.Lowered:
    """Use JAX's portable rules for solving and factoring. It has no public way to ask for them."""
    try:
        from jax._src.interpreters import mlir

        primitives = (linalg.lu_p, linalg.cholesky_p, linalg.triangular_solve_p)
        rules: Any = tuple((p, mlir._lowerings[p].rule) for p in primitives)
        return traced.lower(
            _private_parameters=mlir.LoweringParameters(override_lowering_rules=rules)
        )
    except (ImportError, AttributeError, KeyError, TypeError):
        return traced.lower()
