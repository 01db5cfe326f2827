"""What common random numbers leave of the noise, and whole searches that depend on it."""

import calibration
import field_solvers
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import service
from field_models import design
from helpers import SEEDS, by_ranks
from scipy import stats

import smras_jax as sm
from smras_jax.search import Observed, Proposal
from smras_jax.solvers.smras import tilt
from smras_jax.spaces import Feedback, normal_remedies

PAIRS, ITERATIONS = 200, 30
NOISES = {
    "a random slope": (lambda rng, x: x @ rng.normal(size=3) + 100 * rng.normal(), 1),
    "a random curvature": (lambda rng, x: (x**2).sum(axis=1) * rng.normal(), -1),
    "streams out of step": (lambda rng, x: rng.normal(size=len(x)), 0),
}


def measured(noise, unit=1.0):
    rng, record, index = np.random.default_rng(0), tilt.init(), np.arange(2 * PAIRS)
    for _ in range(ITERATIONS):
        points = np.repeat(rng.normal(size=(PAIRS, 3)), 2, axis=0) * (-1) ** index[:, None]
        halves = unit * np.column_stack([noise(rng, points), noise(rng, points)])
        proposal = Proposal(points, index >= 0, index < 0, index)
        sample = Observed(halves.mean(axis=1), halves=halves)
        record = jax.jit(tilt.update)(record, proposal, sample, 2, np.ones(3), 0.5)
    return record


@pytest.mark.parametrize("unit", [1e-25, 1.0, 1e25])
@pytest.mark.parametrize("name", NOISES)
def test_only_noise_that_passes_for_a_slope_is_a_tilt(name, unit):
    noise, share = NOISES[name]
    assert measured(noise, unit).share == pytest.approx(share, abs=0.15)


def test_noise_that_cancels_leaves_no_tilt():
    assert measured(lambda rng, x: np.full(len(x), float(rng.integers(9)))).share == 0


@pytest.mark.parametrize("dimension", [2, 5])
def test_orthogonal_draws_keep_their_distribution(dimension):
    rng, space = np.random.default_rng(dimension), sm.Real(np.zeros(dimension), 1.0)
    factor = np.tril(rng.uniform(0.5, 1.5, (dimension, dimension)))
    theta = space.initial()._replace(mean=jnp.full(dimension, 3.0), factor=jnp.asarray(factor))
    draws = 3 + rng.normal(size=(1000, dimension, dimension)) @ factor.T
    turned = jax.vmap(space._orthogonal, (None, 0))(theta, jnp.asarray(draws))
    white = (np.asarray(turned) - 3) @ np.linalg.inv(factor).T

    directions = white / np.linalg.norm(white, axis=2, keepdims=True)
    cosines = directions @ directions.swapaxes(1, 2) - np.eye(dimension)
    assert np.median(np.abs(cosines).max(axis=(1, 2))) < 0.01
    assert stats.kstest(white[:, -1, 0], "norm").pvalue > 0.001
    np.testing.assert_allclose(np.cov(white[:, -1].T), np.eye(dimension), atol=0.15)


@pytest.mark.parametrize("dimension", [6, 9, 20])
def test_orthogonal_draws_do_not_depend_on_the_padding(dimension):
    draws = np.random.default_rng(0).normal(size=(64, dimension))
    turn = jax.jit(normal_remedies.orthogonal)
    few, many = (turn(np.zeros(dimension), np.eye(dimension), draws[:n]) for n in (16, 64))
    np.testing.assert_allclose(few, many[:16], atol=1e-3)


def forecast_error(key, x, best):
    return jnp.abs(x - best + 100 * jax.random.normal(key, x.shape)).sum()


def test_a_tilt_does_not_stop_the_search_short_of_a_distant_optimum():
    best = np.array([1000.0, -500.0])
    problem = sm.Problem(forecast_error, sm.Real([0.0, 0.0], 1.0), args=best)
    found = sm.run(SEEDS, problem, by_ranks(20_000))
    # The median of the whole budget's observations would have a standard error of 0.9.
    assert np.abs(found.x - best).max() < 20


def evened(deviations, turns=600):
    """The factor after many slopes, whose coordinates have these deviations."""
    rng, factor = np.random.default_rng(0), jnp.eye(len(deviations))
    turn = jax.jit(normal_remedies.evened)
    for slope in rng.normal(size=(turns, len(deviations))) * deviations:
        factor = turn(factor, np.ones(len(deviations)), slope @ factor, 1.0)
    return np.asarray(factor)


def test_unequal_noise_is_evened_out_at_the_same_volume():
    deviations = np.array([1, 1, 3, 9])
    factor = evened(deviations)
    slopes = deviations * np.linalg.norm(factor, axis=1)
    assert slopes.max() < 2 * slopes.min()
    assert np.linalg.det(factor) == pytest.approx(1, rel=1e-2)


def test_a_lone_noisy_coordinate_narrows_beside_the_others_but_does_not_freeze():
    noisy, *flat = np.diag(evened([1, 0, 0, 0]))
    assert 0.1 < noisy < 0.5 and min(flat) > 1


def first_spreads(noise):
    def simulate(key, x, noise):
        return jnp.sum((x + noise * jax.random.normal(key, x.shape)) ** 2)

    problem = sm.Problem(simulate, sm.Real(np.full(16, 12.0), 3.0), args=noise)
    found = sm.run(SEEDS, problem, by_ranks(20_000))
    return np.array([own.history.spread[0].mean() for own in found]), found.x


def test_shared_noise_draws_a_wide_search_in_which_still_reaches_a_distant_optimum():
    (exact, _), (noisy, x) = first_spreads(0.0), first_spreads(6.0)
    assert exact.min() > 2 and noisy.max() < 1.5
    # A mean of every 32nd observation's noise would have a standard error of 0.24.
    assert np.sqrt(np.mean(x**2)) < 0.6


def test_loose_stocks_of_a_supply_chain_do_not_stray():
    (chain,) = (model for model in design.MODELS if model.name == "serial chain")
    assert chain.regret(field_solvers.own(chain, SEEDS, 300_000)).mean() < 3


@pytest.mark.parametrize(("drift", "is_wider"), [(0, False), (3, True)])
def test_the_spread_grows_on_a_slope_but_not_on_a_tilt(drift, is_wider):
    rng, space = np.random.default_rng(0), sm.Real(np.zeros(4), 1.0)
    theta, adapt = space.initial(), jax.jit(space.adapt)
    by_rank = np.log(5.5 / np.arange(1, 11)).clip(0)
    for _ in range(40):
        draws = rng.normal(size=(5, 4))
        white = np.vstack([draws, -draws])
        ranks = np.argsort(np.argsort(white @ (drift + rng.normal(size=4))))
        weights, rejected = by_rank[[ranks, 9 - ranks],] / by_rank.sum()
        points = theta.mean + white @ theta.factor.T
        theta = adapt(theta, Feedback(points, weights, rejected, 10, 0, 1, 0, cooling=0, tilt=1))
    assert (np.exp(np.log(space.spread(theta)).mean()) > 10) == is_wider


def test_a_portfolio_under_heavy_shared_noise_settles_near_its_optimum():
    def utility(means):
        return means["gain"] - calibration.variance(means) ** 0.5 / 2

    goal = {"maximize": True, "objective": sm.Function(utility)}
    problem = sm.Problem(calibration.portfolio, sm.Simplex(5), **goal)
    found = sm.run(range(16), problem, sm.Config(10**5))
    # The best, by SLSQP on the exact moments, is 0.09539.
    assert utility(calibration.of_portfolio(found.x)).mean() > 0.99 * 0.09539


def test_the_loud_tilts_of_a_poor_start_do_not_stall_the_search():
    case = service.quantile()
    found = sm.run(range(32), case.problem, sm.Config(10_000)).x
    assert np.mean([case.exact(x) / case.best for x in found]) < 1.01
