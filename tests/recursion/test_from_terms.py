"""The public terms and recursion."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import pcrlb_jax as pcrlb
from tests.support import walk

NORMAL = np.random.RandomState(0).standard_normal
F, Q, C, I = NORMAL((5, 3, 3)), *(root @ root.mT for root in NORMAL((3, 5, 3, 3)))
TERMS, ONE = pcrlb.Terms(F, Q, C, I), np.ones((2, 1, 1))


def test_it_is_tichavskys_recursion():
    W, rows = np.linalg.inv(Q), [np.eye(3)]
    for D11, D12, D22 in zip(C + F.mT @ W @ F, -F.mT @ W, W + I, strict=True):
        rows.append(D22 - D12.T @ np.linalg.solve(rows[-1] + D11, D12))
    assert_allclose(pcrlb.covariance_recursion(np.eye(3), TERMS), np.linalg.inv(rows), rtol=1e-7)


def test_a_bounds_terms_are_the_means_along_its_paths_and_give_it_back():
    x = NORMAL((6, 4))
    bound = pcrlb.from_states(walk(lambda x, _: jnp.sin(x), lambda x, _: x**2, Q=0.5), x[..., None])
    terms, slopes = bound.terms(), np.cos(x[:, :-1])
    expected = slopes.mean(0), [0.5] * 3, slopes.var(0) / 0.5, 4 * np.mean(x[:, 1:] ** 2, axis=0)
    assert_allclose(np.squeeze([terms.F, terms.Q, terms.C, terms.I]), expected)
    assert_allclose(pcrlb.covariance_recursion(bound.covariance[0], terms), bound.covariance)


def test_a_collapse_is_in_the_terms():
    with pytest.warns(pcrlb.BoundWarning, match="collapses"):
        bound = pcrlb.from_states(walk(lambda x, _: jnp.sin(x), Q=0.0), NORMAL((6, 4, 1)))
    assert not pcrlb.covariance_recursion([[1.0]], bound.terms())[1:].any()


def test_it_has_a_gradient_and_under_jit_a_fault_gives_nan():
    def variance(Q):
        return pcrlb.covariance_recursion(ONE[0], pcrlb.Terms(ONE, Q * ONE[0], 0 * ONE, ONE))[
            1, 0, 0
        ]

    both = jax.jit(jax.value_and_grad(variance))
    assert both(1.0) == pytest.approx((2 / 3, 1 / 9))
    assert np.isnan(both(-0.5)).all()


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ((F, Q, C, I), "terms is a tuple"),
        (dataclasses.replace(TERMS, Q=Q[1:]), r"Q \(4, 3, 3\)"),
        (pcrlb.Terms(F[0], Q[0], C[0], I[0]), "at least one of them with the axis T"),
        (dataclasses.replace(TERMS, I=I * np.array([1, 1, -9, 1, 1])[:, None, None]), "step 3"),
        (dataclasses.replace(TERMS, C=C + np.tri(3)), "step 1"),
        (dataclasses.replace(TERMS, F=F * np.nan), "fails at step 1"),
    ],
)
def test_unusable_terms_are_refused(terms, words):
    with pytest.raises(pcrlb.InputError, match=words):
        pcrlb.covariance_recursion(np.eye(3), terms)
