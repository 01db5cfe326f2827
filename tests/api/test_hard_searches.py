"""Searches whose wrong answer would look like a right one."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SEEDS, by_ranks
from jax.random import normal
from scipy import stats

import smras_jax as sm

MANY = range(32)


def test_an_optimum_just_inside_a_bound_is_found_from_afar():
    def cost(key, x):
        return x + 4 * jnp.maximum(jnp.exp(0.3 * normal(key)) - x, 0)

    problem = sm.Problem(cost, sm.Real(100.0, 50.0, lower=0), objective=sm.CVaR(level=0.95))
    np.testing.assert_allclose(sm.run(SEEDS, problem, by_ranks(20_000)).x, 1.96, atol=0.25)


def test_many_cheap_surpluses_do_not_outvote_a_dear_shortage():
    def cost(key, x):
        left = x - 100 - 20 * normal(key)
        return jnp.maximum(left, -1000 * left)

    found = sm.run(range(256), sm.Problem(cost, sm.Real(100.0, 30.0)), by_ranks(10_000))
    z = (found.x - 100) / 20
    means = 20 * (z + 1001 * (stats.norm.pdf(z) - z * stats.norm.sf(z)))
    least = 20 * 1001 * stats.norm.pdf(stats.norm.ppf(1000 / 1001))
    assert np.mean(means < 1.15 * least) > 0.8
    assert np.median(z) == pytest.approx(stats.norm.ppf(1000 / 1001), abs=0.3)


def test_a_restart_on_a_steep_ridge_is_not_taken_for_a_rare_event():
    def cost(key, x):
        return (1e6 * (x[0] + 2 * x[1]) ** 2 + (x[1] - 1) ** 2) * (1 + 0.05 * normal(key))

    found = sm.run(SEEDS, sm.Problem(cost, sm.Real([5.0, 5.0], 3.0)), by_ranks(20_000))
    np.testing.assert_allclose(found.x, [[-2, 1]] * len(SEEDS), atol=0.01)


def test_bits_are_set_right_beside_reals_that_outweigh_them():
    def cost(key, x):
        bits, reals = x
        return ((1 - bits).sum() + np.geomspace(1, 1e4, 8) @ reals**2) * (1 + 0.05 * normal(key))

    space = sm.Integer(lower=[0] * 12, upper=1), sm.Real([3.0] * 8, 1.0)
    bits, _ = sm.run(MANY, sm.Problem(cost, space), by_ranks(40_000)).x
    assert bits.all(axis=1).mean() >= 0.95


def test_scores_lead_the_search_where_few_points_are_allowed():
    centre = np.array([3, 25, 11, 8, 19, 14, 28, 6])

    def cost(key, x):
        return jnp.sum((x - centre + 3 * normal(key, x.shape)) ** 2)

    space = sm.Integer(lower=[0] * 8, upper=30)
    problem = sm.Problem(cost, space, constraints=lambda x: abs(x.sum() - (centre.sum() - 16)))
    found = sm.run(MANY, problem, by_ranks(5_000))
    assert np.sum((found.x - (centre - 2)) ** 2, axis=1).mean() < 5


def test_the_best_of_many_separate_allowed_regions_is_found():
    target = np.zeros(10)
    target[[1, 4, 8]] = 0.5, 0.2, 0.3

    def cost(key, shares):
        return jnp.sum((shares - target) ** 2) + 0.01 * normal(key)

    problem = sm.Problem(cost, sm.Simplex(10), constraints=lambda w: (w > 0.01).sum() - 3)
    found = sm.run(MANY, problem, sm.Config(20_000))
    assert np.mean(np.abs(found.x - target).max(axis=1) < 0.05) >= 7 / 8


def test_the_best_of_all_samples_keeps_each_samples_level_in_python():
    calls = []

    def cost(rng, x):
        calls.append((abs(x - 3) + 5 * rng.normal(), x))
        return calls[-1][0]

    fields = {"sample_size": 10, "replications": 1, "final_observations": 1}
    config = by_ranks(120, refine=False, answer="all_samples", **fields)
    found = sm.run(0, sm.Problem.from_python(cost, sm.Real(0.0, 5.0)), config)
    assert found.x == pytest.approx(min(calls[:-1])[1])
