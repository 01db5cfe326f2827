"""Problems on which ranks, ties or one search alone give a wrong answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, SEEDS, bowl, by_ranks, independent
from jax.random import fold_in, normal, uniform
from scipy import stats

import smras_jax as sm

CUBE = sm.Real(lower=[-1] * 3, upper=1)
PEAK = np.array([0.6, -0.5, 0.4])


def rare_loss(key, x):
    return -x + 100 * (uniform(key) < 0.02 * x**2)


def zero_or_one(key, x, which):
    failure = 0.002 + 0.02 * jnp.sum((x[:2] - 0.3) ** 2)
    success = 0.05 * jnp.exp(-jnp.sum((x - PEAK) ** 2) / 0.08)
    return jnp.array([1.0, -1.0, 0.0])[which] * (uniform(key) < jnp.where(which, success, failure))


@pytest.mark.parametrize(("budget", "error"), [(10**5, 0.15), (10**7, 0.03)])
def test_a_rare_loss_is_weighed(budget, error):
    problem = sm.Problem(rare_loss, sm.Real(lower=0, upper=1))
    np.testing.assert_allclose(sm.run(SEEDS, problem, sm.Config(budget)).x, 0.25, atol=error)


def test_rare_failures_and_rare_successes_are_not_taken_for_a_flat_objective():
    failures, successes, nothing = (
        sm.run(SEEDS, sm.Problem(zero_or_one, CUBE, args=which), sm.Config(50_000))
        for which in range(3)
    )
    assert failures.ok.all() and successes.ok.all()
    np.testing.assert_allclose(failures.x[:, :2], 0.3, atol=0.15)
    np.testing.assert_allclose(successes.x, [PEAK] * 4, atol=0.06)
    assert np.all(nothing.status == "flat") and np.all(nothing.observations > 25_000)


def test_a_start_in_a_narrow_well_is_kept():
    def simulate(key, x, loss):
        in_well = jnp.sum((x - 2) ** 2) < 0.0025
        noise = 0.1 * normal(key) + loss * (uniform(fold_in(key, 1)) < 0.005)
        return jnp.where(in_well, -5, 0.1 * jnp.sum((x + 1) ** 2)) + noise

    space = sm.Real([2.0, 2.0], lower=-5, upper=5)
    plain, with_losses = (sm.Problem(simulate, space, args=loss) for loss in (0.0, 200.0))
    np.testing.assert_allclose(sm.run(SEEDS, plain, sm.Config(5000)).value, -5, atol=0.05)
    assert np.all(sm.run(SEEDS, plain, by_ranks(400)).x == 2)  # a race with room for only two
    assert np.all(sm.run(SEEDS, with_losses, sm.Config(30_000)).x == 2)


def test_the_summary_gives_the_gain_on_the_start():
    first = sm.run(0, bowl(noise=0.0), independent(3000))
    assert "gain on start  18 (95% interval 18 to 18)" in repr(first)
    assert "gain on start  none" in repr(
        sm.run(0, bowl(PLANE, (0.0, 0.0), noise=0.0), sm.Config(60))
    )
    again = sm.run(1, bowl(centre=(3.0, 5.0), noise=0.0), independent(3000), start=first)
    assert "gain on start  4 (" in repr(again)


@pytest.mark.parametrize(("radius", "least"), [(0.05, 1.7), (0.0, 1.8)])
def test_an_allowed_start_is_never_lost(radius, least):
    start = np.float32([0.7, 0.2, 0.6, 0.3])
    problem = sm.Problem.from_python(
        lambda rng, x: x.sum() + 0.1 * rng.normal(),
        sm.Real(start, lower=0, upper=1),
        constraints=lambda x: 1.0 * (np.sum((x - start) ** 2) > radius**2),
    )
    result = sm.run(0, problem, sm.Config(3000))
    assert result.status != "infeasible" and result.x.sum() == pytest.approx(least, abs=0.01)


def test_an_option_is_judged_at_its_own_best_reals():
    def simulate(key, x):
        costs = [1 + 0.1 * x["a"] ** 2, jnp.sum((x["b"] - 4) ** 2), 2.0]
        return jnp.array(costs)[x["kind"]] + 0.1 * normal(key)

    reals = {"a": sm.Real(lower=-5, upper=5), "b": sm.Real(lower=[-5, -5], upper=5)}
    problem = sm.Problem(simulate, reals | {"kind": sm.Choice(range(3))})
    results = sm.run(SEEDS, problem, independent(20_000))
    assert np.all(results.x["kind"] == 1)
    np.testing.assert_allclose(results.x["b"], 4, atol=0.1)


def test_a_wide_integer_is_found_exactly():
    space = sm.Integer(lower=0, upper=10**7)
    problem = sm.Problem(lambda key, x: abs(x - 1_234_567) + normal(key), space)
    assert np.all(sm.run(SEEDS, problem, sm.Config(2000)).x == 1_234_567)


def test_a_large_allocation_uses_the_order_of_its_amounts():
    variances = np.array([1.0, 2, 4, 5, 10, np.inf])

    def simulate(key, x):
        return jnp.mean((x[:5] * np.sqrt(variances[:5]) @ normal(key, (5, 20))) ** 2) + 999 * x[5]

    results = sm.run(SEEDS, sm.Problem(simulate, sm.Allocation(100, 6)), sm.Config(10_000))
    assert np.all(results.x.sum(axis=1) == 100)
    np.testing.assert_allclose(results.x, [100 / variances / np.sum(1 / variances)] * 4, atol=3)


def test_an_interval_has_width_though_the_final_observations_all_agree():
    def simulate(rng, x):
        return x + 50.0 * (rng.normal(20, 2) > x)

    problem = sm.Problem.from_python(simulate, sm.Integer(lower=10, upper=40))
    results = [sm.run(seed, problem, sm.Config(600)) for seed in range(12)]
    for result in results:
        low, high = result.interval
        assert low < result.x + 50 * stats.norm(20, 2).sf(result.x) < high
    assert any("rare" in text for result in results for text in result.advice)
