"""The Gaussian process against the textbook, and the descent against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import smras_jax as sm
from smras_jax.solvers.surrogate import descent, findings, kernel, process
from smras_jax.solvers.surrogate.coordinates import Coordinates

ROWS, seeds = 40, st.integers(0, 2**32 - 1)


def waves(features):
    return np.sin(2 * features[:, 0]) + features[:, 1] ** 2


def design_at(features, is_shared=None):
    curves = kernel.curves(features, features)
    return process.Design(features, curves, np.ones(len(features)), is_shared)


def fitted(function, noise):
    rng = np.random.default_rng(0)
    design = design_at(rng.normal(size=(ROWS, 2)))
    values = function(design.features) + noise * rng.normal(size=ROWS)
    model = process.fit(design, values, None)
    for _ in range(10):
        memory = process.Memory(model.parameters, model.unit, np.full(ROWS, np.nan), np.zeros(ROWS))
        model = process.fit(design, values, memory)
    return model


def forecast(model):
    new = np.random.default_rng(1).normal(size=(8, 2))
    return new, model.forecast(new, kernel.curves(new, np.vstack([model.design.features, new])), 1)


def kriged(whole, across, values):
    """The weights of ordinary kriging solve a system that is bordered by ones."""
    system = np.block([[whole, np.ones((len(whole), 1))], [np.ones(len(whole)), 0]])
    sides = np.vstack([across.T, np.ones(len(across))])
    weights = np.linalg.solve(system, sides)
    return values @ weights[:-1], np.sum(weights * sides, axis=0)


def drawn(seed, is_common):
    """A design, an output and parameters from the prior."""
    rng, (centre, deviation) = np.random.default_rng(seed), kernel.priors(3)
    streams = np.arange(ROWS) // 5
    design = design_at(
        rng.normal(size=(ROWS, 3)), streams == streams[:, None] if is_common else None
    )
    output = process.Output(
        0, 1, 3 * rng.normal(size=ROWS), rng.exponential(size=ROWS), np.ones(ROWS, bool)
    )
    return design, output, centre + deviation * rng.uniform(-1, 1, len(centre))


def covariance(model):
    return np.linalg.inv(model._whitener.T @ model._whitener)


def misfit(model):
    """Minus the log of the likelihood of the differences between the values, but for a constant."""
    contrasts = np.diff(np.eye(ROWS), axis=0)
    density = stats.multivariate_normal(cov=contrasts @ covariance(model) @ contrasts.T)
    return -density.logpdf(contrasts @ model.values)


def differences(function, at):
    return (
        np.transpose([function(at + h) - function(at - h) for h in 1e-5 * np.eye(at.size)]) / 2e-5
    )


def test_predictions_and_left_out_residuals_are_those_of_ordinary_kriging():
    model = fitted(waves, 0.2)
    own, values = kernel.Parameters.of(model.parameters), model.values
    whole, (new, found) = covariance(model), forecast(model)
    every = np.vstack([model.design.features, new])
    across = kernel.Signal(own, every, every, kernel.curves(every, every)).covariance
    mean, explained = kriged(whole, across[ROWS:, :ROWS], values)
    np.testing.assert_allclose(found.mean, mean, atol=1e-6)
    np.testing.assert_allclose(np.diag(found.covariance), np.diag(across)[ROWS:] - explained, 1e-3)
    for row in range(0, ROWS, 7):
        rest = np.arange(ROWS) != row
        (guess,), _ = kriged(whole[rest][:, rest], whole[[row]][:, rest], values[rest])
        np.testing.assert_allclose(model.residuals[row], values[row] - guess, atol=1e-6)


def test_the_noise_is_learnt_and_skill_tells_signal_from_none():
    for noise in (0.1, 0.5):
        found = forecast(model := fitted(waves, noise))[1]
        learnt = model.unit * np.sqrt(np.median(np.diag(found.observed - found.covariance)))
        assert noise / 2 < learnt < 2 * noise
        assert findings.skill(model) > 0.7
    assert findings.skill(fitted(lambda features: 0, 1.0)) < 2 / np.sqrt(ROWS)


@given(seeds, st.booleans())
def test_the_slopes_in_the_parameters_and_in_a_point_are_the_derivatives(seed, is_common):
    design, output, parameters = drawn(seed, is_common)
    model, point = process.Process(design, output, parameters), design.features[0] + 0.3
    expected = differences(lambda own: misfit(process.Process(design, output, own)), parameters)
    assert model.misfit_slopes() == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())
    expected = differences(lambda own: model.mean_and_slopes(own[None])[0], point)
    assert model.mean_and_slopes(point[None])[1] == pytest.approx(expected, abs=1e-4)


@given(seeds)
def test_every_covariance_is_positive_semidefinite(seed):
    (features, curves, *_), _, parameters = drawn(seed, False)
    matrix = kernel.Signal(kernel.Parameters.of(parameters), features, features, curves).covariance
    sizes = np.sqrt(np.diag(matrix))
    assert np.linalg.eigvalsh(matrix / np.outer(sizes, sizes)).min() > -1e-9


def test_the_curves_are_integrated_brownian_motions():
    """By brute force: each is a sum of hinges that open away from the centre."""
    features = np.random.default_rng(0).uniform(-2, 2, (6, 2))
    knots, step = np.linspace(0, 2, 20_001, retstep=True)
    hinges = np.hstack([features, -features])[..., None] - knots
    hinges = hinges.clip(0).reshape(len(features), -1)
    curves = kernel.curves(features, features)
    np.testing.assert_allclose(curves, 3 * step * hinges @ hinges.T / 2, rtol=0.01, atol=1e-4)


def test_the_descent_finds_the_least_point_within_the_bounds():
    space = sm.Real([0.0, 0.0, 0.0], 1.0, lower=-1, upper=[0.5, 2, 2])
    curvature, target = np.array([[9.0, 2, 1], [2, 3, 0], [1, 0, 1]]), np.array([1.0, 0.5, -0.5])

    def loss(points):
        gaps = points - target
        return ((gaps @ curvature) * gaps).sum(axis=1), 2 * gaps @ curvature

    end = descent.descend(loss, Coordinates(space, np.ones(3), np.dtype(float)), np.zeros(3), 1)
    bounds = optimize.Bounds(space.lower, space.upper)
    best = optimize.minimize(lambda x: loss(x[None])[0][0], np.zeros(3), bounds=bounds)
    np.testing.assert_allclose(end, best.x, atol=1e-3)


def test_a_row_without_a_value_is_left_out():
    design, output, parameters = drawn(0, False)
    is_known = np.arange(ROWS) > 1
    masked = process.Process(design, output._replace(is_known=is_known), parameters)
    fewer = process.Design(
        design.features[2:], design.curves[2:, 2:], design.replications[2:], None
    )
    expected = process.Process(
        fewer, process.Output(0, 1, *(own[2:] for own in output[2:])), parameters
    )
    np.testing.assert_allclose(masked.fitted[2:], expected.fitted, rtol=1e-6)
    np.testing.assert_allclose(masked.misfit_slopes(), expected.misfit_slopes(), atol=1e-6)
