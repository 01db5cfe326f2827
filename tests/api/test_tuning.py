"""What the self-tuning rules promise. How well they do it is measured in the benchmarks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, SEEDS, bowl, independent
from scipy import stats

import smras_jax as sm
from smras_jax.selection.intervals import mean_and_interval


def test_scale_offset_and_units_do_not_matter():
    config = independent(3000, max_iterations=12)
    plain = sm.run(0, bowl(), config).history
    moved = sm.run(0, bowl(factor=1024.0, offset=-512.0), config).history
    np.testing.assert_array_equal(moved.mean, plain.mean)
    stretched = bowl(sm.Real([0.0, 0.0], 5.0 * 64), centre=(192.0, 192.0), noise=64.0**2)
    np.testing.assert_allclose(sm.run(0, stretched, config).history.mean / 64, plain.mean, 1e-3)


def test_replications_follow_the_noise():
    def replications(noise):
        history = sm.run(0, bowl(noise=noise), independent(100_000)).history
        return history.replications

    assert np.mean(replications(0.0) == 1) > 0.9
    assert replications(30.0)[3:8].mean() > 2 * replications(1e-4)[3:8].mean()


def test_it_travels_twenty_deviations():
    results = sm.run(SEEDS, bowl(centre=(100.0, -100.0)), independent(2000))
    np.testing.assert_allclose(results.x, [[100, -100]] * 4, atol=0.3)


def test_it_leaves_a_plateau():
    def simulate(key, x):
        return jnp.minimum(jnp.sum((x - 60) ** 2), 2500)

    results = sm.run(SEEDS, sm.Problem(simulate, PLANE), independent(5000))
    np.testing.assert_allclose(results.x, 60, atol=0.01)


def test_it_finds_the_edge_of_a_plateau_in_one_coordinate():
    """Where s is above S, the cost does not depend on s."""
    model = sm.problems.Inventory()
    results = sm.run(range(256), model.problem(sm.Real([1100.0, 500.0], 300.0)), sm.Config(10_000))
    assert np.mean(model.exact(results.x) < 743) >= 0.94


def test_what_remains_after_convergence_finds_a_better_basin():
    def simulate(key, x):
        return jnp.minimum(jnp.sum(x**2), 2 * jnp.sum((x - 3) ** 2) - 1)

    results = sm.run(SEEDS, sm.Problem(simulate, PLANE), independent(30_000))
    assert results.history.restarts.max(axis=1).min() > 0
    np.testing.assert_allclose(results.x, 3, atol=0.01)


def test_a_budget_of_thirty_helps_and_a_smaller_one_admits_it_has_no_interval():
    results = sm.run(SEEDS, bowl(), independent(30))
    assert np.mean(np.sum((results.x - 3) ** 2, axis=1)) < 9
    results = sm.run(SEEDS, bowl(), independent(12))
    assert np.all(results.interval == [-np.inf, np.inf]) and "interval" in results.advice[0]


def test_two_hundred_dimensions_with_small_samples():
    problem = bowl(sm.Real(np.zeros(200), 5.0), centre=np.full(200, 3.0))
    result = sm.run(0, problem, independent(15_000))
    assert result.history.sample_size.max() < 200
    assert np.sum((result.x - 3) ** 2) < 18  # a hundredth of the start's


def test_skewed_noise_does_not_pull_the_answer_to_the_best_median():
    def simulate(key, x):
        size = 1 + 3 * jax.nn.sigmoid(x[0])
        return jnp.sum(x**2) + size * (jax.random.exponential(key) - 1)

    results = sm.run(SEEDS, sm.Problem(simulate, PLANE), independent(50_000))
    assert abs(results.x[:, 0].mean()) < 0.05


@pytest.mark.parametrize("law", [stats.norm(), stats.expon()])
def test_the_interval_covers(law):
    values = law.rvs((4000, 60), random_state=0)
    low, high = mean_and_interval(values, np.ones_like(values))[1].T
    assert 0.93 < np.mean((low < law.mean()) & (law.mean() < high)) < 0.97


def test_compare_is_paired():
    problem, _ = sm.paper.inventory(1)
    x, other = [341.0, 541.0], [380.0, 600.0]
    low, high = sm.compare(0, problem, x, other, 4000).interval
    assert low < problem.args.exact(x) - problem.args.exact(other) < high < 0
    assert high - low < np.ptp(sm.evaluate(0, problem, x, 4000).interval) / 2
