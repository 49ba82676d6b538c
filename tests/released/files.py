"""Results to save at a release, and what a program can read from them once they are loaded."""

import jax
import numpy as np

import pcrlb_jax as pcrlb
from tests.released import scenes


def _in_float32():
    with jax.enable_x64(False):
        return pcrlb.from_measurements(scenes.pendulum(), scenes.GAPS, **scenes.WHEN)


# Each result, with a method that needs the parts of its `.npz` file that the others lack.
RESULTS = {
    "features": (scenes.featured_along_states, lambda bound: bound.averaged()),
    # A prediction of no steps computes the same bound again, if the file says which bound that is.
    "outputs": (lambda: scenes.featured_along_states().outputs(), lambda bound: bound.predicted(0)),
    "clutter": (scenes.in_clutter, lambda bound: bound.averaged()),
    "modes": (scenes.with_modes, lambda bound: bound.predicted()),
    "float32": (_in_float32, None),
    "comparison": (scenes.comparison, lambda found: found.bound.smoothed()),
    "sensitivity": (scenes.sensitivity, lambda found: found.bound.smoothed()),
}

_FIELDS = {
    "Bound": "covariance information rmse stderr times records ess names kind unidentified",
    "Comparison": "groups rmse interval bias nees lost verdict best converged tightness",
    "Sensitivity": "groups elasticity stderr",
}


def contents(result):
    """A flat dict of the result's public values, as lists, numbers and text."""
    kind = next(name for name in _FIELDS if isinstance(result, getattr(pcrlb, name)))
    found = {name: getattr(result, name) for name in _FIELDS[kind].split()}
    found["has column"] = dict.fromkeys(result.to_frame().columns, True)
    if kind == "Bound":
        counts = {name: result.status[name] for name in result.status.kinds}
        found["status"] = {name: rows for name, rows in counts.items() if np.any(rows)}
        found |= {"ok": result.status.ok, "precision": result.rmse.dtype.name}
        if result.fit is not None:
            names = ("nis", "offset", "spread", "correlation", "misfit", "verdict")
            found["fit"] = {name: getattr(result.fit, name) for name in names}
    else:
        found["bound"] = contents(result.bound)
    flat = {}
    for name, value in found.items():
        inner = value if isinstance(value, dict) else {"": value}
        flat |= {f"{name} {key}".strip(): np.asarray(v).tolist() for key, v in inner.items()}
    return flat
