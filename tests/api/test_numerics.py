"""Hard cases in float32 end with the right answer or an honest status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, SEEDS, bowl, independent

import smras_jax as sm

PAPER = {"base": 1.05, "smoothing": 0.5, "min_improvement": 0.1, "refine": False, "sample_size": 50}


def solve(problem, budget=4000, **fields):
    results = sm.run(SEEDS, problem, independent(budget, **fields))
    assert np.isfinite(results.x).all() and np.all(results.observations <= budget)
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(results.state))
    assert np.isfinite(results.value[results.ok]).all()
    return results


def plain(simulate):
    return sm.Problem(simulate, PLANE)


@pytest.mark.parametrize("fields", [{}, PAPER])
def test_a_constant_objective_is_flat(fields):
    results = solve(bowl(factor=0.0, offset=7.0), 20_000, **fields)
    assert list(results.status) == ["flat"] * 4 and np.all(results.value == 7)


def test_ties_everywhere():
    assert np.all(solve(plain(lambda key, x: jnp.sum(jnp.round(x - 3) ** 2))).value == 0)


@pytest.mark.parametrize("fields", [{}, PAPER])
def test_one_elite_sample(fields):
    results = solve(bowl(noise=0.1), **fields | {"sample_size": 20, "elite_fraction": 0.01})
    np.testing.assert_allclose(results.x, 3, atol=0.6)


def test_a_nearly_singular_covariance():
    results = solve(plain(lambda key, x: 1e10 * (x[0] - x[1]) ** 2 + (x.sum() - 6) ** 2))
    np.testing.assert_allclose(results.x, 3, atol=0.01)


def test_a_start_far_in_a_tail():
    results = solve(bowl(sm.Real([1e4, -1e4], 0.1)))
    np.testing.assert_allclose(results.x, 3, atol=0.3)


def test_no_minimum_diverges():
    results = solve(plain(lambda key, x: x[0] + x[1] ** 2 + jax.random.normal(key)), 20_000)
    assert all(run.status == "diverged" or "travelling" in run.advice[0] for run in results)


@pytest.mark.parametrize(("factor", "offset"), [(1e30, 0.0), (1e-30, 0.0), (1.0, 1e6)])
def test_extreme_scales(factor, offset):
    results = solve(bowl(factor=factor, offset=offset))
    np.testing.assert_allclose(results.x, 3, atol=0.2)
    np.testing.assert_allclose((results.value - offset) / factor, 0, atol=0.5)
    solve(bowl(factor=factor, offset=offset), **PAPER)


def test_an_offset_that_swallows_the_objective_is_not_ok():
    assert not solve(bowl(offset=1e30), 20_000).ok.any()


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_failing_does_not_make_a_point_look_better(bad):
    """To the right of 4 the mean is worse, but its worse half fails."""

    def simulate(key, x, bad):
        noise = jax.random.normal(key) * jnp.where(x[0] > 4, 30, 1)
        return jnp.where((x[0] > 4) & (noise > 0), bad, jnp.sum((x - 3) ** 2) + noise)

    results = solve(sm.Problem(simulate, PLANE, args=bad), 20_000)
    assert results.ok.all() and results.failures.min() > 0 and "NaN" in results.advice[0]
    np.testing.assert_allclose(results.x, 3, atol=0.3)


def test_failures_at_random_leave_the_answer_and_the_interval_sound():
    def simulate(key, x):
        fails, noise = jax.random.normal(key, (2,))
        return jnp.where(fails > 1.3, jnp.nan, jnp.sum((x - 3) ** 2) + noise)

    results = solve(plain(simulate), 20_000)
    truth, (low, high) = np.sum((results.x - 3) ** 2, axis=1), results.interval.T
    assert np.all((low < truth) & (truth < high) & (truth < 0.01))


@pytest.mark.parametrize("fields", [{}, PAPER])
def test_no_finite_observation_is_not_ok(fields):
    results = solve(bowl(offset=np.nan), **fields)
    assert list(results.status) == ["no finite observation"] * 4 and not results.ok.any()
    np.testing.assert_array_equal(results.failures, results.observations)


def test_counts_above_2_to_the_31():
    fixed = {"sample_size": 128, "replications": 2**22, "final_observations": 9, "refine": False}
    config = sm.Config(2**31 + 2**28, **fixed)
    result = sm.run(0, plain(lambda key, x: x[0] ** 2), config)
    assert 2**31 < result.observations <= config.budget
    assert result.history.observations[3] == 2**31


def test_a_schedule_without_end_stops_at_the_budget():
    assert solve(bowl(), replications=lambda k: 10.0 ** (k**8)).iterations.max() == 2
