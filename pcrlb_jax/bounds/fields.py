"""The data of a `Bound`, which its tables, plots and saved files read."""

import equinox as eqx
from jaxtyping import Array, Float, Int

from pcrlb_jax._util import ERRORS, Numbers, Status, doubts
from pcrlb_jax.bounds.further.history import History, View
from pcrlb_jax.diagnostics.fit.result import Fit


class BoundFields(eqx.Module):
    """`Bound` describes these fields, and adds the methods."""

    covariance: Float[Array, "T+1 n n"]
    information: Float[Array, "T+1 n n"]
    rmse: Float[Array, "T+1 n"]
    stderr: Float[Array, "T+1 n"]
    times: Numbers
    records: Int[Array, " T+1"]
    ess: Float[Array, " T+1"] | None
    fit: Fit | None
    status: Status
    names: tuple[str, ...] = eqx.field(static=True)
    kind: str = eqx.field(static=True)
    stderr_covers: str = eqx.field(static=True)
    _history: History | None = eqx.field(default=None, repr=False)
    _view: View = eqx.field(static=True, default=View(), repr=False)

    @property
    def warnings(self) -> list[str]:
        """`status` in words."""
        return self.status._describe(ERRORS) + doubts(self.status, self.fit)
