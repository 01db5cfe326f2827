import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smras_jax.answer import local_model, monomials
from smras_jax.answer.evidence import Evidence


def products(points, degree):
    axes = range(len(points))
    orders = (itertools.combinations_with_replacement(axes, n) for n in range(1, degree + 1))
    return np.array([points[list(factors)].prod(axis=0) for factors in itertools.chain(*orders)])


@given(st.integers(1, 5), st.integers(2, 4))
def test_monomials_and_their_gradients_are_the_plain_products(dimension, degree):
    points = np.random.default_rng(0).normal(size=(dimension, 3))
    np.testing.assert_allclose(monomials.values(points, degree), products(points, degree))
    slopes = [products(points + 1e-20j * axis[:, None], degree).imag for axis in np.eye(dimension)]
    np.testing.assert_allclose(monomials.gradients(points, degree), np.multiply(slopes, 1e20))


@pytest.mark.parametrize("common", [False, True])
def test_a_fit_in_pieces_is_weighted_least_squares_with_a_level_for_each_block(common):
    rng, count = np.random.default_rng(0), 6000
    iteration, points = 1 + np.arange(count) // 700, rng.uniform(-1, 1, (count, 3))
    scores = rng.normal(size=count) + iteration - np.sum(points**2, axis=1)
    seen = Evidence(iteration, 1 + iteration % 3, points, scores)
    fit = local_model.regress(np.zeros(3), np.ones(3, bool), seen, common)
    assert len(fit.scores) == count and len(list(monomials.in_pieces(fit.points, fit.degree))) > 2

    levels = np.eye(9)[iteration - 1] if common else np.ones((count, 1))
    table = np.column_stack([products(fit.points, fit.degree).T, levels])
    roots, standard = np.sqrt(seen.replications), local_model._standardised(scores)
    expected = np.linalg.lstsq(table * roots[:, None], standard * roots)[0][: len(fit.gram)]
    np.testing.assert_allclose(np.linalg.solve(fit.gram, fit.moments), expected, atol=1e-10)
