"""Measure a case's figures and their Monte Carlo error, and judge later figures by them."""

import jax
import numpy as np

from tests.support import sigmas

RUNS = 40
ROUNDING = 1e-9
# Another search may stop at a slightly different point, and be just as right.
SEARCHES = {"optimize": 1e-3}


def measure(case):
    """Each figure's `value`. If the key moves it, that is a mean, and `sd` is one run's error."""
    keys = [jax.random.key(seed) for seed in range(1000, 1000 + RUNS)]  # the tests use others
    runs = [case(key) for key in keys[:2]]
    sampled = [
        name
        for name in runs[0]
        if not np.allclose(runs[0][name], runs[1][name], rtol=ROUNDING / 100, atol=0)
    ]
    runs += [case(key) for key in keys[2:] if sampled]
    found = {name: {"value": np.asarray(value).tolist()} for name, value in runs[0].items()}
    for name in sampled:
        values = np.array([run[name] for run in runs])
        found[name] = {"value": _short(values.mean(0), 12), "sd": _short(values.std(0, ddof=1), 3)}
    return found


def _short(values, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()


def tolerance(kept, case, name):
    """Other random numbers pass all the kept figures together, 999 times in 1000.

    The error is that of one new run and of the kept mean. It is measured over keys, since a
    `stderr` also covers the choice of the records, which never change here.
    """
    figure = kept[case][name]
    count = sum(np.size(f.get("sd", ())) for figures in kept.values() for f in figures.values())
    error = np.asarray(figure.get("sd", 0.0)) * np.sqrt(1 + 1 / RUNS)
    rounding = SEARCHES.get(case, ROUNDING) * np.abs(figure["value"]).max()
    return sigmas(count, RUNS - 1) * error + rounding


def departures(kept, case, found):
    """A sentence for each of the case's kept figures that `found` misses."""
    faults = []
    for name, figure in kept[case].items():
        was, now = np.asarray(figure["value"]), np.asarray(found[name])
        if now.shape != was.shape:
            faults.append(f"{name} has shape {now.shape}, not {was.shape}")
        elif not (gap := np.max(np.abs(now - was) / tolerance(kept, case, name))) <= 1:
            faults.append(f"{name} is off by {gap:.3g} tolerances: {now.tolist()}")
    return faults
