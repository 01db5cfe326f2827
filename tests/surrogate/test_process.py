"""The Gaussian process against the textbook in float64, and the descent against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import smras_jax as sm
from smras_jax.surrogate import descent, kernel, process
from smras_jax.surrogate.coordinates import Frame

ROWS, USED = 48, 40
fit, forecast = map(jax.jit, (process.fit, process.forecast))


@jax.jit
def signal(own, left, right):
    return kernel.signal(own, kernel.Pairs.of(left, right))


def fitted(function, noise, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(ROWS, 2)).astype(np.float32)
    values = function(features) + noise * rng.normal(size=ROWS)
    design = process.Design(features, np.float32(np.arange(ROWS) < USED), None)
    return design, fit(design, values.astype(np.float32), process.blank(2, ROWS), np.int32(40))


def waves(features):
    return np.sin(2 * features[:, 0]) + features[:, 1] ** 2


def kriged(whole, across, values):
    """The weights of ordinary kriging solve a system that is bordered by ones."""
    system = np.block([[whole, np.ones((len(whole), 1))], [np.ones(len(whole)), 0]])
    sides = np.vstack([across.T, np.ones(len(across))])
    weights = np.linalg.solve(system, sides)
    return values @ weights[:-1], np.sum(weights * sides, axis=0)


def test_predictions_and_left_out_residuals_are_those_of_ordinary_kriging():
    design, model = fitted(waves, 0.2)
    own, values = kernel.Parameters.of(model.parameters), np.float64(model.values[:USED])
    whitener = np.float64(model.whitener[:USED, :USED])
    whole = np.linalg.inv(whitener.T @ whitener)
    across = np.float64(signal(own, design.features, design.features)[0])
    mean, explained = kriged(whole, across[USED:, :USED], values)
    found = forecast(model, design, design.features[USED:], np.float32(1))
    np.testing.assert_allclose(found.mean, mean, atol=2e-3)
    variances = np.diag(across)[USED:] - explained
    np.testing.assert_allclose(np.diag(found.covariance), variances, rtol=0.02, atol=1e-4)
    for row in range(0, USED, 7):
        rest = np.arange(USED) != row
        (guess,), _ = kriged(whole[rest][:, rest], whole[[row]][:, rest], values[rest])
        np.testing.assert_allclose(model.residuals[row], values[row] - guess, atol=2e-3)


def test_the_noise_is_learnt_and_skill_tells_signal_from_none():
    skill = jax.jit(process.skill)
    for noise in (0.1, 0.5):
        design, model = fitted(waves, noise)
        found = forecast(model, design, design.features[USED:], np.float32(1))
        learnt = model.unit * np.sqrt(np.median(np.diag(found.observed - found.covariance)))
        assert noise / 2 < learnt < 2 * noise
        assert skill(model, design.replications > 0) > 0.7
    design, model = fitted(lambda features: 0, 1.0)
    assert skill(model, design.replications > 0) < 2 / np.sqrt(USED)


@given(st.integers(0, 2**32 - 1))
def test_every_covariance_is_positive_semidefinite(seed):
    rng, (centre, deviation) = np.random.default_rng(seed), kernel.priors(2)
    own = kernel.Parameters.of(centre + deviation * rng.normal(size=len(centre)).astype(np.float32))
    features = rng.normal(size=(ROWS, 2)).astype(np.float32)
    matrix = np.float64(signal(own, features, features)[0])
    sizes = np.sqrt(np.diag(matrix))
    assert np.linalg.eigvalsh(matrix / np.outer(sizes, sizes)).min() > -1e-4


def test_the_curves_are_integrated_brownian_motions():
    """By brute force: each is a sum of hinges that open away from the centre."""
    features = np.random.default_rng(0).uniform(-2, 2, (6, 2)).astype(np.float32)
    knots, step = np.linspace(0, 2, 20_001, retstep=True)
    hinges = np.hstack([features, -features])[..., None] - knots
    hinges = hinges.clip(0).reshape(len(features), -1)
    curves = jax.jit(kernel.Pairs.of)(features, features).curves
    np.testing.assert_allclose(curves, 3 * step * hinges @ hinges.T / 2, rtol=0.01, atol=1e-4)


def test_the_descent_finds_the_least_point_within_the_bounds():
    space = sm.Real([0.0, 0.0, 0.0], 1.0, lower=-1, upper=[0.5, 2, 2])
    curvature, target = np.array([[9.0, 2, 1], [2, 3, 0], [1, 0, 1]]), np.array([1.0, 0.5, -0.5])

    def loss(features):
        gaps = features - target[None]
        return ((gaps @ curvature) * gaps).sum(axis=1)

    frame = Frame(space, jnp.zeros(3), jnp.ones(3))
    end, _ = jax.jit(lambda: descent.descend(loss, frame, frame.centre, jnp.ones(())))()
    bounds = optimize.Bounds(space.lower, space.upper)
    best = optimize.minimize(lambda x: loss(x[None])[0], np.zeros(3), bounds=bounds)
    np.testing.assert_allclose(end, best.x, atol=1e-3)
