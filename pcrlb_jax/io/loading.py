"""Open a saved result of any kind."""

import os
from typing import Any

from pcrlb_jax._util import Status
from pcrlb_jax.analysis.comparison import storage
from pcrlb_jax.analysis.comparison.result import Comparison
from pcrlb_jax.analysis.study.elasticities import Sensitivity
from pcrlb_jax.bounds import storage as _io
from pcrlb_jax.bounds.result import Bound
from pcrlb_jax.diagnostics.fit.result import Fit
from pcrlb_jax.diagnostics.fit.verdict import Verdict


def load(path: str | os.PathLike[str]) -> Any:
    """Read the result that `save` wrote as `.npz` or `.json`, in the precision it was saved in.

    Example:
        >>> pcrlb.from_measurements(pcrlb.models.local_level(), [0.3]).save(folder / "bound.npz")
        >>> pcrlb.load(folder / "bound.npz").names
        ('level',)
    """
    return _io.read(path, _result)


def _result(saved: dict[str, Any]) -> Bound | Comparison | Sensitivity:
    fields = _io.bound_fields(saved)
    fit, status = fields.pop("fit"), Status(*fields.pop("status"))
    bound = Bound(fit=fit and Fit(fit[0], fit[1], Verdict(*fit[2:])), status=status, **fields)
    if "sensitivity_names" in saved:
        return Sensitivity._parse(bound, saved)
    return Comparison(bound, **storage.parse(saved)) if "compare_names" in saved else bound
