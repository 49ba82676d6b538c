"""A result's words promise no more than its numbers hold."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import pcrlb_jax as pcrlb
from pcrlb_jax.bounds.online.results import NextBound
from tests.support import SAVED, assert_within_error


def test_one_record_gives_no_bound_on_its_own_error():
    model = pcrlb.general(
        lambda x, _: pcrlb.Gaussian(0 * x, 1.0),
        lambda x, _: pcrlb.Poisson(20 * jnp.exp(x)),
        prior=pcrlb.Gaussian(0.0, 1.0),
    )
    bound = pcrlb.from_measurements(model, [150], particles=2000)
    assert_within_error(bound, [1, 1 / (1 + 20 * np.exp(0.5))])

    x = np.linspace(1, 3, 2001)
    logs = 150 * x - 20 * np.exp(x) - x**2 / 2
    deviation = np.sqrt(np.cov(x, aweights=np.exp(logs - logs.max()), ddof=0))
    assert deviation == pytest.approx(0.082, abs=5e-4)
    for words in (repr(bound), bound._repr_html_()):
        assert "no bound on the error given it" in words
        assert "Least possible" not in words and "for this one record" not in words


def test_a_saved_result_gets_the_same_words():
    assert "no bound on the error given" in repr(pcrlb.load(SAVED / "format_1.json"))
    assert "on average over the model's" in repr(pcrlb.load(SAVED / "comparison_2.json").bound)


def test_an_approximation_is_not_the_least_possible_error():
    pooled = pcrlb.load(SAVED / "comparison_2.json").bound
    results = [
        dataclasses.replace(pooled, kind=f"{pooled.kind}: an approximation by the EKF"),
        dataclasses.replace(pooled, kind=f"{pooled.kind}; given the modes, approximately"),
        NextBound(np.eye(1), np.ones(1), np.zeros(1), pooled.status, ("x",)),
    ]
    for result in results:
        assert "may do better" in repr(result) and "Least possible" not in repr(result)
