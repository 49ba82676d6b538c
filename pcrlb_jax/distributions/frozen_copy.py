"""All that we read of a user's distribution, as frozen functions under the same names."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from pcrlb_jax._tracing.frozen import Frozen, freeze
from pcrlb_jax.distributions.circular import spans_a_turn

Source = Callable[[], Any]  # it returns the distribution


class _Support(eqx.Module):
    """Its ends tell only whether it is a circle."""

    check: Frozen | None
    lower_bound: float = eqx.field(static=True)
    upper_bound: float = eqx.field(static=True)


class FrozenCopy(eqx.Module):
    """None stands for what the distribution does not offer."""

    sample: Frozen
    log_prob: Frozen
    support: _Support | None
    mean: Frozen | None
    variance: Frozen | None
    covariance_matrix: Frozen | None
    parameters: Frozen | None
    fisher_information: Frozen | None

    def __init__(self, source: Source, key: Any, value: Any, closed: bool) -> None:
        self.sample = freeze(source, key, use=partial(_read, "sample"))
        self.log_prob = freeze(source, value, use=partial(_read, "log_prob"))
        self.support = _support(source, value)
        self.mean, self.variance, self.covariance_matrix = (
            _if_offered(source, name) for name in ("mean", "variance", "covariance_matrix")
        )
        self.parameters, self.fisher_information = (
            freeze(source, use=partial(_entries, name)) if closed else None
            for name in ("parameters", "fisher_information")
        )

    def __call__(self) -> "FrozenCopy":
        """It serves as its own `Source`."""
        return self


def _support(source: Source, value: Any) -> _Support | None:
    if (support := getattr(source(), "support", None)) is None:
        return None
    end = math.pi if spans_a_turn(support) else math.inf
    check = partial(_read, "support.check")
    return _Support(
        freeze(source, value, use=check) if hasattr(support, "check") else None, -end, end
    )


def _if_offered(source: Source, name: str) -> Frozen | None:
    try:
        return freeze(source, use=partial(_read, name))
    except Exception:  # most filters never ask for it, and the others can use draws
        return None


def _read(name: str, source: Source, *args: Any) -> Array:
    found = operator.attrgetter(name)(source())
    return jnp.asarray(found(*args) if callable(found) else found)


def _entries(name: str, source: Source) -> Any:
    return jax.tree.map(jnp.asarray, getattr(source(), name)())
