"""Models, files and tolerances that several tests share."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import pcrlb_jax as pcrlb

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")
may_lose_track = pytest.mark.filterwarnings("ignore:The filter lost the track")


def reference(name):
    document = json.loads((SHARED / "reference" / f"{name}.json").read_text())
    return np.array(document["rmse"]), np.array(document["stderr"])


def sigmas(comparisons, freedom=39):
    """How many standard errors hold all of so many comparisons, 999 times in 1000."""
    return stats.t.isf(0.0005 / comparisons, freedom)


def same(x, step):
    return x


def walk(f=same, h=same, **changes):
    """The scalar random walk with all variances 1, unless changed."""
    parts = {"Q": 1.0, "R": 1.0, "prior": pcrlb.Gaussian([0.0], 1.0)}
    return pcrlb.additive(f, h, **parts | changes)


def variances(bound):
    return np.asarray(bound.covariance)[1:, 0, 0]
