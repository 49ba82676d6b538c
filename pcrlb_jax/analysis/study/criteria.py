"""One number for a bound, which a design makes small."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pcrlb_jax._tracing.frozen import Frozen, freeze
from pcrlb_jax._util import InputError, Units, arrays, blamed, require_choice
from pcrlb_jax._util import components as _groups

# Each gives a step's term, and turns their mean into a length in the state's units.
_NAMED: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array], str]] = {
    "trace": (jnp.trace, jnp.sqrt, "RMS error"),
    "logdet": (
        lambda P: jnp.linalg.slogdet(P)[1] / len(P),
        lambda s: jnp.exp(s / 2),
        "geometric mean error",
    ),
    "worst": (lambda P: jnp.linalg.eigvalsh(P)[-1], jnp.sqrt, "RMS error in the worst direction"),
}


def frozen(name: str, function: Any, example: Any, usage: str) -> Frozen:
    """Return a user's function of one argument, which returns an array."""
    with blamed(name, usage):
        return freeze(function, example, use=lambda function, x: jnp.asarray(function(x)))


class Criterion(NamedTuple):
    """What is minimised, of which components, and at which steps."""

    kind: str | Frozen
    components: tuple[int, ...]
    at: str

    def size(self, covariances: Float[Array, "T+1 n n"]) -> Float[Array, ""]:
        """Return the criterion of a bound."""
        chosen = np.array(self.components)
        blocks = covariances[-1 if self.at == "last" else 1 :, chosen[:, None], chosen]
        if isinstance(self.kind, Frozen):
            return jax.vmap(self.kind)(blocks).mean()
        term, length, _ = _NAMED[self.kind]
        return length(jax.vmap(term)(blocks).mean())

    def loss(self, size: Float[Array, ""]) -> Float[Array, ""]:
        """A logarithm frees the optimiser from the units. A user's criterion may be negative."""
        return size if isinstance(self.kind, Frozen) else jnp.log(size)

    def words(self, names: tuple[str, ...], units: Units) -> str:
        """Return what the criterion is, in words."""
        what = "your criterion" if isinstance(self.kind, Frozen) else _NAMED[self.kind][2]
        when = "at the last step" if self.at == "last" else "over all steps"
        own = [names[index] for index in self.components]
        what = what if isinstance(self.kind, Frozen) else units.label(what, own)
        return f"{what} of {', '.join(own)}, {when}"


def checked(criterion: Any, components: Any, at: Any, names: tuple[str, ...]) -> Criterion:
    """Return the criterion that these arguments describe, or refuse them."""
    require_choice("at", at, ("mean", "last"))
    chosen = names if components is None else _groups.chosen("components", components, names)
    if callable(criterion):
        block = jax.ShapeDtypeStruct((len(chosen),) * 2, arrays.float_type())
        usage = "It is called with one step's covariance of the chosen components."
        criterion = frozen("criterion", criterion, block, usage)
        if (shape := criterion.result_shape.shape) != ():
            raise InputError(f"criterion returns shape {shape}. Return one number.")
    else:
        require_choice("criterion", criterion, tuple(_NAMED))
    return Criterion(criterion, tuple(map(names.index, chosen)), at)
