import functools
import itertools

import jax
import numpy as np
import pytest

from smras_jax.solvers.evidence import local_model, monomials
from smras_jax.solvers.evidence.samples import Evidence


def products(points, degree):
    axes = range(len(points))
    orders = (itertools.combinations_with_replacement(axes, n) for n in range(degree + 1))
    return np.array([points[list(factors)].prod(axis=0) for factors in itertools.chain(*orders)])


def terms(points):
    if len(points) <= 7:
        return products(points, 4 if len(points) <= 5 else 3)
    return np.concatenate([products(points, 2), points * np.sum(points**2, axis=0)])


@pytest.mark.parametrize("dimension", [1, 5, 6, 8])
def test_monomials_and_their_gradients_are_the_plain_products(dimension, x64):
    point = np.random.default_rng(0).normal(size=dimension)
    values, slopes = jax.jit(lambda z: (monomials.values(z), monomials.slopes(z)))(point)
    np.testing.assert_allclose(values, terms(point))
    np.testing.assert_allclose(
        slopes, [terms(point + 1e-20j * e).imag * 1e20 for e in np.eye(dimension)]
    )


def evidence(height, noise):
    rng, iteration = np.random.default_rng(0), np.arange(1, 10)
    points = rng.uniform(-1, 1, (9, 700, 3))
    scores = height(points) + noise * rng.normal(size=(9, 700))
    return Evidence(iteration, 1 + iteration % 3, points, scores, np.zeros((9, 700), np.int8))


@functools.partial(jax.jit, static_argnums=1)
def fitted(seen, common):
    fit = local_model.regress(np.zeros(3), *[jax.numpy.ones(3, bool)] * 2, seen, common)
    return fit, local_model.correction(fit, 9, common)


@pytest.mark.parametrize("common", [False, True])
def test_a_fit_is_weighted_least_squares_with_a_level_for_each_iteration(common, x64):
    seen = evidence(lambda x: np.arange(9)[:, None] - np.sum(x**2, axis=2), noise=1)
    fit, _ = jax.device_get(fitted(seen, common))
    levels = np.repeat(np.eye(9), 700, axis=0) if common else np.ones((6300, 1))
    standard = np.linalg.solve(fit.frame, seen.points.reshape(-1, 3).T)
    table = np.column_stack([terms(standard)[1:].T, levels])
    variances = standard.reshape(3, 9, 700).var(axis=2).mean(axis=0) + local_model.LEAST_WIDTH**2
    roots = np.sqrt(np.repeat(seen.replications / (variances if common else 1), 700))
    scores = seen.scores.ravel() / np.ptp(seen.scores)
    expected = np.linalg.lstsq(table * roots[:, None], scores * roots)[0][:34]
    np.testing.assert_allclose((fit.root.T @ fit.root @ fit.moments)[1:], expected, atol=1e-10)


def test_the_correction_finds_the_peak_of_a_lopsided_hill_and_ignores_pure_noise(x64):
    peak = np.array([0.2, -0.1, 0.0])
    hill = evidence(lambda x: np.sum((x - peak) - np.exp(x - peak), axis=2), noise=0.01)
    np.testing.assert_allclose(fitted(hill, False)[1], peak, atol=0.003)
    assert not fitted(evidence(lambda x: x.sum(axis=2), noise=0.01), False)[1].any()
