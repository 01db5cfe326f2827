"""`select`, `sensitivity` and the runners-up of a run."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import PLANE, bowl
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import smras_jax as sm
from smras_jax.simulation import singles
from smras_jax.solvers.evidence import runners_up, samples


def _design(key, x, is_skewed):
    """x is the mean and the deviation. Designs share no noise."""
    key = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x[0] + 3 * x[1], np.uint32))
    noise = jnp.where(is_skewed, jax.random.exponential(key) - 1, jax.random.normal(key))
    return x[0] + x[1] * noise


def designs(is_skewed=False, **options):
    return sm.Problem(_design, PLANE, args=np.array(is_skewed), **options)


@pytest.mark.parametrize("is_skewed", [False, True])
def test_the_guarantee_holds_with_all_rivals_just_beyond_the_tolerance(is_skewed):
    candidates = [[0.201 * (index > 0), 0.3 + 0.4 * index] for index in range(4)]
    found = sm.select(range(400), designs(is_skewed), candidates, tolerance=0.2, budget=10**6)
    assert found.guaranteed.all() and np.mean(found.best == 0) >= 0.95


def test_a_seed_is_the_same_alone_and_names_reach_the_table():
    candidates = {"low": [0, 1], "high": [1, 1], "between": [0.5, 2]}
    problem, demand = designs(maximize=True), {"tolerance": 0.1, "budget": 10**5}
    alone, batch = (sm.select(key, problem, candidates, **demand) for key in (1, range(3)))
    table = alone.to_pandas().set_index("design")
    assert (alone.best, alone.contenders, alone.x.tolist()) == ("high", ["high"], [1, 1])
    assert batch[1].to_pandas().equals(alone.to_pandas()) and "between" in repr(alone)
    # A 95% interval misses one time in twenty, so that of many seeds is counted.
    many = sm.select(range(100), problem, candidates, **demand).to_pandas().query("design == 'low'")
    assert np.mean((many.low < -1) & (many.high > -1)) >= 0.9 and np.all(many.high < 0)
    assert table.observations.sum() == alone.observations and "3 seeds" in repr(batch)
    assert len(sm.plot.selection(alone).get_yticklabels()) == 3
    plt.close()


@given(st.integers(3, 400))
def test_a_budget_that_ends_first_is_kept_and_said(budget):
    found = sm.select(0, designs(), [[0, 1], [0.01, 1], [99, 1]], tolerance=0.001, budget=budget)
    assert not found.guaranteed and budget - 3 < found.observations <= budget
    assert {0, 1} <= set(found.contenders) and "Raise the budget" in found.advice[0]
    assert budget < 200 or len(found.contenders) == 2


@pytest.mark.parametrize("rates", [(0.53, 0.5), (0.04, 0.01)])
def test_outcomes_that_mostly_tie_are_not_taken_for_no_noise(rates):
    problem = sm.Problem(lambda key, x: jax.random.uniform(key) < x, sm.Real(0.0))
    found = sm.select(range(100), problem, rates, tolerance=0.02, budget=10**5)
    assert found.guaranteed.all() and np.mean(found.best == 1) >= 0.95


def test_a_few_mild_shortages_are_not_taken_for_all_the_noise():
    def cost(key, stock):
        return stock + 100 * jnp.maximum(100 + 20 * jax.random.normal(key) - stock, 0)

    demand = {"tolerance": 20, "budget": 10**5}
    found = sm.select(range(200), sm.Problem(cost, sm.Real(0.0)), [130, 145], **demand)
    assert np.mean(found.best == 1) >= 0.93  # the truths are 188.6 and 153.5


def test_equal_designs_need_no_race():
    found = sm.select(0, designs(), [[0, 1]] * 5, tolerance=1e-6, budget=1000)
    assert found.guaranteed and found.observations == 5 * 20


def test_limits_tails_and_failures_in_python():
    def simulate(rng, x):
        loss = np.nan if x[0] < -1 else x[0] + x[1] * rng.normal()
        return {"loss": loss, "late": rng.random() < 0.3 - x[0]}

    goal = {"objective": sm.CVaR("loss", level=0.8), "subject_to": [sm.Mean("late") <= 0.2]}
    problem = sm.Problem.from_python(simulate, PLANE, **goal)
    candidates = {"late": [0, 0.1], "risky": [0.2, 2], "safe": [0.6, 0.5], "fails": [-2, 0]}
    found = sm.select(0, problem, candidates, tolerance=0.1, budget=20_000)
    table = found.to_pandas().set_index("design")
    verdicts = {"safe": "best", "late": "breaks a limit", "risky": "dropped", "fails": "failed"}
    assert table.verdict.to_dict() == verdicts
    assert table.value["safe"] == pytest.approx(0.6 + 0.5 * norm.pdf(norm.ppf(0.8)) / 0.2, abs=0.2)
    none = sm.select(0, problem, [[0, 1], [-0.2, 1]], tolerance=0.1, budget=20_000)
    assert not none.guaranteed and none.best == 0 and "breaks subject_to" in none.advice[0]


def test_it_picks_among_the_answers_of_seeds():
    results = sm.run(
        range(4), bowl(), sm.Config(2000, surrogate=False, common_random_numbers=False)
    )
    best = sm.select(0, bowl(), results, tolerance=1e-4, budget=10**6).best
    assert best == np.sum((results.x - 3) ** 2, axis=1).argmin()


def _service(key, x):
    demand = 5 * jax.random.exponential(key)
    return {"cost": x.sum() + 3 * jnp.maximum(demand - x[0], 0), "short": demand > x}


def test_sensitivities_are_what_compare_gives(monkeypatch):
    monkeypatch.setattr(singles, "MOST_HELD", 777)
    space = sm.Real([5.0, 0.0], 4.0, lower=0)
    problem = sm.Problem(_service, space, objective="cost", constraints=lambda x: x[0] - 6.5)
    found = sm.sensitivity(3, problem, [5.0, 0.0], steps=2)
    table = found.to_pandas().sort_values("variable", kind="stable", ignore_index=True)
    assert table.setting.tolist() == [3, 4, 5, 6, 7, 0, 1, 2] and np.isnan(table.change[4])
    expected = sm.compare(3, problem, [4.0, 0.0], [5.0, 0.0])
    np.testing.assert_allclose(table.loc[1, ["low", "high"]].tolist(), expected.interval, atol=2e-3)
    assert table["output short[0]"][1] == pytest.approx(expected.outputs["short"].value[0])
    assert len(sm.plot.sensitivity(found)) == 2 and "x[1]" in repr(found)
    plt.close()


def test_each_kind_of_variable_moves_within_its_space():
    space = {
        "rule": sm.Choice(["a", "b"]),
        "share": sm.Allocation(9, 3),
        "order": sm.Permutation(3),
    }
    space |= {"staff": sm.Integer(lower=1, upper=4), "count": sm.spaces.Poisson(2)}
    x = {"rule": "b", "share": [0, 3, 6], "order": [2, 0, 1], "staff": 1, "count": 0}
    problem = sm.Problem.from_python(lambda rng, x: x["share"].sum() + x["staff"], space)
    table = sm.sensitivity(0, problem, x, 5).to_pandas()
    settings = table.groupby("variable").setting.agg(sorted)
    assert settings["rule"] == ["a", "b"] and settings["order[0]"] == [0, 1, 2]
    assert settings["count"] == settings["share[0]"] == [0, 1, 2, 3]
    assert table.change[table.change != 0].tolist() == [1, 2, 3]


@pytest.mark.parametrize("common", [False, True])
def test_runners_up_are_the_points_that_noise_hides(common):
    rng, losses = np.random.default_rng(0), np.array([0, 0.05, 3, -0.05, 2])
    scores = -losses + rng.normal(size=(30, 5)) + common * 100 * rng.normal(size=(30, 1))
    points, ones = np.tile(np.arange(5.0)[:, None], (30, 1, 1)), np.ones(30, int)
    seen = samples.Evidence(ones.cumsum(), ones, points, scores, np.zeros((30, 5), int))
    named = runners_up.of(np.zeros(1), seen, common, True)[:, 0]
    assert sorted(named[~np.isnan(named)]) == [1, 3]


def test_a_run_names_an_equal_rival_and_no_plain_loser(tmp_path):
    losses = {"a": 0.0, "b": 0.0, "c": 3.0, "d": 5.0}
    problem = sm.Problem.from_python(lambda rng, x: losses[x] + rng.normal(), sm.Choice(losses))
    result = sm.run(0, problem, sm.Config(1000, common_random_numbers=False))
    assert sorted([result.x, *result.runners_up]) == ["a", "b"] and "runners-up" in repr(result)
    result.save(tmp_path / "result.npz")
    assert sm.Result.load(tmp_path / "result.npz").runners_up == result.runners_up
