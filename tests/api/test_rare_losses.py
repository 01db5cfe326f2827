"""A loss that was seen counts, in every mode. Where it was met too seldom, the run is not ok."""

import re

import honesty
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import by_ranks
from jax.random import fold_in, normal, uniform

import smras_jax as sm

LINE, MANY = sm.Real(lower=0.0, upper=10.0), range(32)


def risky(key, x, chance):
    """Its mean is least at 4.605, and its median at 0."""
    return x + normal(key) + (uniform(fold_in(key, 1)) < chance) * 20 / chance * jnp.exp(-x / 2)


def in_python(rng, x):
    return x + rng.normal() + (rng.random() < 0.1) * 200 * np.exp(-x / 2)


def beside_a_limit(key, x, chance):
    return {"cost": risky(key, x, chance), "x": x}


@pytest.mark.parametrize("has_limit", [False, True])
def test_a_loss_in_a_hundred_is_weighed_with_or_without_a_limit_that_never_binds(has_limit):
    goal = {"objective": "cost", "subject_to": [sm.Mean("x") <= 99]} if has_limit else {}
    problem = sm.Problem(beside_a_limit if has_limit else risky, LINE, args=0.01, **goal)
    results = sm.run(MANY, problem, sm.Config(20_000))
    assert results.ok.mean() >= 0.8 and np.all(results.x[results.ok] > 2)
    assert np.median(results.x) == pytest.approx(4.6, abs=0.5)


@pytest.mark.parametrize("budget", [150, 500])
def test_a_surrogate_weighs_a_loss_in_ten(budget):
    results = sm.run(range(8), sm.Problem.from_python(in_python, LINE), sm.Config(budget))
    is_right = (results.x > 3) & (results.x < 7)
    assert np.all(is_right | ~results.ok) and is_right.sum() >= 7
    assert budget == 150 or results.ok.sum() >= 6


@pytest.mark.parametrize("budget", [600, 2000])
def test_a_loss_that_wide_samples_hide_is_seen_at_the_answer(budget):
    def simulate(key, x):
        return risky(key, x[0], 0.1) + jnp.sum((x[1:] - 1 + normal(fold_in(key, 2), (2,))) ** 2)

    space = sm.Real(lower=[0, -5, -5], upper=[10, 5, 5])
    results = sm.run(range(128), sm.Problem(simulate, space), by_ranks(budget))
    is_risky = results.x[:, 0] < 2
    assert is_risky.any() and np.sum(results.ok & is_risky) <= 2
    assert results.ok.sum() >= 20


@pytest.mark.parametrize("common", [True, False])
def test_a_surrogate_does_not_take_a_loss_in_five_for_noise(common):
    case, rng = honesty.Case("", 200, "Python", "none", common, "mixed"), np.random.default_rng(200)
    scenarios = [honesty.drawn(rng, "loss 1 in 5", 2) for _ in range(8)]
    config = sm.Config(200, common_random_numbers=common)
    results = sm.sweep(range(8), honesty.problem_of(case), config, scenarios)
    for own, result in zip(scenarios, results, strict=True):
        regret = honesty.regret_of_the_median(np.array(result.x, float), own, "none")
        assert regret < 0.5 or not result.ok
    assert sum(result.ok for result in results) >= 3


def test_an_unsettled_run_names_a_budget_that_settles_it(tmp_path):
    problem = sm.Problem(risky, LINE, args=0.01)
    results = sm.run(MANY, problem, by_ranks(1500))
    assert np.mean(results.ok & (results.x < 1)) <= 0.15
    unsettled = results[results.status == "unsettled"]
    assert len(unsettled) > 20 and np.isfinite(unsettled.value).all()
    budgets = [re.search(r"about ([\d,]+)", own.advice[0])[1] for own in unsettled]
    needed = int(np.median([int(own.replace(",", "")) for own in budgets]))
    assert needed < 10**5 and sm.run(MANY, problem, by_ranks(needed)).ok.mean() >= 0.8
    unsettled.save(tmp_path / "result.npz")
    assert sm.Result.load(tmp_path / "result.npz").advice == unsettled.advice


def test_a_loss_that_only_the_last_observations_meet_counts():
    calls = []

    def simulate(rng, x):
        calls.append(x)
        return x + rng.normal() + 5000 * (len(calls) == 148)

    assert sm.run(0, sm.Problem.from_python(simulate, LINE), sm.Config(150)).status == "unsettled"


def test_a_surrogate_weighs_a_loss_in_a_limit():
    def simulate(rng, x):
        return {"cost": x, "harm": in_python(rng, x) - x}

    goal = {"objective": "cost", "subject_to": [sm.Mean("harm") <= 3]}
    results = sm.run(range(4), sm.Problem.from_python(simulate, LINE, **goal), sm.Config(600))
    assert results.ok.sum() >= 3 and np.all(20 * np.exp(-results.x[results.ok] / 2) <= 3)


def test_select_has_looked_before_it_guarantees():
    def simulate(key, x):
        loss = (1 - x) * (uniform(fold_in(key, 1)) < 0.02) * 250
        return (10 + x) * (1 + 0.1 * normal(key)) + loss

    problem, demand = sm.Problem(simulate, LINE), {"tolerance": 0.1, "budget": 100_000}
    found = sm.select(range(200), problem, [0.0, 1.0], **demand)
    assert found.guaranteed.all() and np.mean(found.best == 1) >= 0.95
    vouched = sm.select(range(200), problem, [0.0, 1.0], first_stage=20, **demand)
    assert np.median(vouched.observations) < 100 < found.observations.min()
    short = sm.select(range(200), problem, [0.0, 1.0], tolerance=0.1, budget=500)
    assert not short.guaranteed.any() and "736 observations" in short.advice[0]


def test_a_slice_of_the_random_problems():
    cases = [
        honesty.Case("smras", 10_000, "JAX", "none", True, "1 real"),
        honesty.Case("smras", 10_000, "JAX", "binding", False, "1 real"),
        honesty.Case("surrogate", 200, "Python", "slack", True, "2 whole"),
    ]
    runs = [run for own in cases for run in honesty.verdicts(own, 0, honesty.repeats_of(own))]
    assert all(run["ok"] for run in runs if run["noise"] == "normal")
    assert np.mean([run["misses"] for run in runs]) <= 0.1
    assert np.mean([run["ignores"] for run in runs]) <= 0.05


def test_a_search_that_cannot_weigh_a_loss_is_not_ok():
    def simulate(rng, x):
        """Its mean is least at 0, and its median at 5."""
        return (x - 5) ** 2 / 25 + 0.1 * rng.normal() + 100 * x * (rng.random() < 0.01)

    result = sm.run(0, sm.Problem.from_python(simulate, LINE), sm.Config(5000, refine=False))
    assert result.x > 4 and result.status == "unsettled" and "refine" in result.advice[0]
