"""Each family's density is that of what it samples."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import of_a_cpu
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import smras_jax as sm
from smras_jax import spaces
from smras_jax.simulation.program import THREADED, equations
from smras_jax.spaces import bells
from smras_jax.spaces.mixed import as_space
from smras_jax.spaces.triangular import whiten

KEYS = jax.random.split(jax.random.key(0), 20_000)


@jax.jit
def draw(space, theta):
    return jax.vmap(space.sample, (None, 0))(theta, KEYS)


@jax.jit
def log_densities(space, theta, points):
    return jax.vmap(space.log_density, (None, 0))(theta, points)


def uneven(space):
    rng = np.random.default_rng(0)
    return jax.tree.map(
        lambda leaf: rng.dirichlet(np.full(leaf.shape[-1], 3), leaf.shape[:-1]), space.initial()
    )


def assert_frequencies(points, support, masses):
    counts = np.all(np.asarray(points)[:, None] == support, axis=2).sum(axis=0)
    common = masses * len(points) > 5
    observed = np.append(counts[common], len(points) - counts[common].sum())
    expected = np.append(masses[common], max(1 - masses[common].sum(), 1e-9)) * len(points)
    assert stats.chi2.sf(np.sum((observed - expected) ** 2 / expected), common.sum()) > 1e-3


@pytest.mark.parametrize(
    ("space", "support"),
    [
        (sm.Allocation(4, 3), [x for x in itertools.product(range(5), repeat=3) if sum(x) == 4]),
        (sm.Permutation(4), list(itertools.permutations(range(4)))),
        (sm.Choice(["a", "b", "c"]), [[0], [1], [2]]),
    ],
)
def test_finite_families_by_enumeration(space, support):
    theta, support = uneven(space), np.array(support, float)
    masses = np.exp(np.float64(log_densities(space, theta, support)))
    assert masses.sum() == pytest.approx(1, abs=1e-5)
    assert_frequencies(draw(space, theta), support, masses)
    if not isinstance(space, sm.Permutation):
        np.testing.assert_array_equal(jax.jit(space.mode)(theta), support[masses.argmax()])


@pytest.mark.parametrize(
    ("space", "law"),
    [
        (spaces.Poisson(6.5, lower=2), stats.poisson(4.5, loc=2)),
        (spaces.Geometric(3.0), stats.geom(1 / 4, loc=-1)),
        (spaces.Binomial(4.0, lower=1, upper=11), stats.binom(10, 0.3, loc=1)),
    ],
)
def test_counts_against_scipy(space, law):
    support = np.arange(law.support()[0], 12.0)[:, None]
    masses, points = law.pmf(support[:, 0]), draw(space, space.initial())
    np.testing.assert_allclose(np.exp(log_densities(space, space.initial(), support)), masses, 1e-4)
    assert_frequencies(points, support, masses)
    fitted = space.fit(space.initial(), points, jnp.full(len(points), 1 / len(points)))
    np.testing.assert_allclose(fitted, space.initial(), 0.03)
    np.testing.assert_allclose(space.spread(space.initial()), law.std(), 1e-5)


def test_balancing_bells_keeps_their_draws_and_meets_the_total():
    space, centres, widths = sm.Allocation(40, 3), np.array([30.0, 22, 9]), np.array([4.0, 3, 2])
    balanced = bells._balanced(bells._balanced(centres, widths, 40), widths, 40)  # Newton's steps
    before, after = (bells._table(each, widths, 40) for each in (centres, balanced))
    points = draw(space, before)[:50]
    expected = log_densities(space, before, points)
    np.testing.assert_allclose(log_densities(space, after, points), expected, atol=1e-4)
    assert np.sum(after @ np.arange(41)) == pytest.approx(40, abs=0.1)


def test_normal_against_scipy_and_numpy():
    space = sm.Real([1.0, -2.0], 1.0, lower=-2, upper=2)
    theta = space.initial()._replace(factor=jnp.array([[2.0, 0.0], [-1.0, 0.5]]))
    law, points = stats.multivariate_normal(theta.mean, theta.covariance), draw(space, theta)
    np.testing.assert_allclose(log_densities(space, theta, points), law.logpdf(points), 1e-4)
    np.testing.assert_allclose(np.cov(points.T), law.cov, atol=0.1)
    weights = np.random.default_rng(0).dirichlet(np.ones(len(points)))
    fitted = jax.jit(space.fit)(theta, points, weights)
    np.testing.assert_allclose(fitted.mean, weights @ points, 1e-4)
    np.testing.assert_allclose(fitted.covariance, np.cov(points.T, aweights=weights, ddof=0), 1e-3)


def test_a_mixed_density_is_the_product():
    space = as_space({"kind": sm.Choice([1, 2, 3, 4]), "size": sm.Real(1.0, 2.0)})
    points = draw(space, space.initial())
    expected = stats.norm(1, 2).logpdf(space.present(np.asarray(points))["size"]) - np.log(4)
    np.testing.assert_allclose(log_densities(space, space.initial(), points), expected, 1e-4)


@given(
    lower=st.floats(-1e6, 1e6),
    width=st.floats(1, 1e6) | st.just(np.inf),
    scale=st.floats(1e-3, 1e9),
    kind=st.sampled_from([sm.Real, sm.Integer]),
)
def test_samples_lie_inside_the_space(lower, width, scale, kind):
    space = kind(np.ceil(lower), scale, lower=lower, upper=lower + width)
    x = space.present(np.asarray(draw(space, space.initial())))
    assert np.all((lower <= x) & (x <= lower + width))
    assert x.dtype.kind == ("i" if kind is sm.Integer else "f")


@pytest.mark.parametrize("shape", [(1,), (5,), (7, 5), (3, 40)])
def test_whitening_against_scipy_and_without_blas_in_few_dimensions(shape):
    rng, dimension = np.random.default_rng(0), shape[-1]
    factor = np.tril(rng.normal(size=(dimension, dimension))) / 10 + np.eye(dimension)
    gaps = rng.normal(size=shape)
    lowered = jax.jit(whiten).lower(factor, gaps)
    expected = linalg.solve_triangular(factor, gaps.T, lower=True).T
    np.testing.assert_allclose(lowered.compile()(factor, gaps), expected, atol=1e-5)
    assert ("trsm" in lowered.as_text()) == (dimension > 32 and jax.default_backend() == "cpu")


@of_a_cpu
def test_a_batch_of_large_normals_reaches_lapack_one_at_a_time():
    """Batches would hang XLA's threads on a CPU."""
    space, points = sm.Real(np.zeros(40)), np.random.default_rng(0).normal(size=(3, 50, 40))
    weights = np.full(50, 0.02)

    @jax.jit
    @jax.vmap
    def refitted(points):
        theta = space.fit(space.initial(), points, weights)
        adapted = space.adapt(theta, spaces.Feedback(points, weights, weights, 50.0, 1, 1, 0))
        return log_densities(space, theta, points), adapted

    found = [e for e in equations(refitted.trace(points).jaxpr) if e.primitive.name in THREADED]
    assert {e.primitive.name for e in found} == {"qr", "cholesky", "triangular_solve"}
    assert all(e.invars[0].aval.ndim == 2 for e in found)
    law = stats.multivariate_normal(points[2].mean(axis=0), np.cov(points[2].T, bias=True))
    np.testing.assert_allclose(refitted(points)[0][2], law.logpdf(points[2]), rtol=1e-4)


def test_points_far_past_a_bound_come_back_along_their_valley():
    space, factor = sm.Real([0.0, 0.0], lower=[0, -np.inf]), np.array([[1, 0], [1, 0.01]])
    points = np.array([[-3, -2.99], [2, 2.0]])
    np.testing.assert_allclose(
        space._near_the_box(factor, points), [[-1, -0.99], [2, 2]], atol=1e-5
    )
