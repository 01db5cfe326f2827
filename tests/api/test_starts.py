"""Searches that go on from an answer, or share one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, SEEDS, bowl, by_ranks, independent, python_bowl

import smras_jax as sm
from smras_jax.selection import neighbours


@pytest.mark.parametrize("config", [sm.Config(60), by_ranks(200)], ids=["surrogate", "smras"])
def test_a_search_begins_at_a_given_point(config):
    points = np.array([trial.x for trial in sm.Optimizer(0, PLANE, config, start=[40, -40]).ask()])
    np.testing.assert_allclose(np.median(points, axis=0), [40, -40], atol=5)


def test_any_kind_of_point_is_a_start_and_is_not_lost():
    space = {"order": sm.Permutation(7), "rule": sm.Choice(["a", "b"]), "size": sm.Real(0.0)}
    best = {"order": np.array([3, 1, 6, 0, 2, 5, 4]), "rule": "b", "size": 0.25}

    def needle(rng, x):
        return float(np.any(x["order"] != best["order"]) or x["size"] != 0.25) + rng.normal()

    result = sm.run(0, sm.Problem.from_python(needle, space), sm.Config(300), start=best)
    assert result.x["order"].tolist() == best["order"].tolist() and result.x["size"] == 0.25


def test_a_short_search_ends_no_worse_than_the_answer_that_it_starts_from():
    def regret(result):
        return np.sum((result.x - 3) ** 2, axis=-1)

    first = sm.run(SEEDS, bowl(), independent(20_000))
    later = sm.run(range(4, 8), bowl(), independent(2000, max_iterations=2), start=first[0])
    assert np.all(regret(later) < regret(first)[0] + 0.05)


def test_a_start_that_is_no_point_is_refused():
    with pytest.raises(ValueError, match="neither a result nor a point"):
        sm.run(0, sm.Problem.from_python(python_bowl, PLANE), sm.Config(100), start=[1, 2, 3])


def test_the_levels_of_a_trade_off_change_in_order():
    means = jnp.array([100.0, 60.0, 30.0, 80.0])

    def week(key, stock):
        demand = means * jnp.exp(0.3 * jax.random.normal(key, means.shape))
        return {"stock": stock.sum(), "sold": jnp.minimum(stock, demand).sum(), "all": demand.sum()}

    goal = {"objective": "stock", "subject_to": [sm.Ratio("sold", "all") >= 0.9]}
    problem = sm.Problem(week, sm.Real(lower=[0] * 4, upper=300), **goal)
    curve = sm.trade_off(0, problem, sm.Config(20_000), [0.9, 0.92, 0.9201, 0.94, 0.96])
    assert curve.ok.all() and np.all(np.diff(curve.value) >= 0)
    assert np.all(np.diff(curve.x, axis=0) > -0.5)
    (limit,) = curve.limits
    np.testing.assert_allclose(
        limit.value, curve.outputs["sold"].value / curve.outputs["all"].value, 1e-4
    )


def test_a_level_takes_the_better_answer_of_a_tighter_one():
    bounds, losses = np.array([[1.0], [2], [3], [4]]), np.array([5.0, 6, 1, 4.5])
    is_ok = np.array([True, True, False, True])
    assert neighbours.lenders(bounds, losses, is_ok, is_ok | True).tolist() == [0, 0, 0, 3]


def test_the_start_does_not_win_by_a_few_leads_that_agree_by_luck():
    """Whenever demand is under 50, stocking 50 beats the best stock of 75 by exactly 25."""
    problem = sm.Problem.from_python(
        lambda rng, x: 4 * min(x, 100 * rng.random()) - x,
        sm.Real(lower=0, upper=100),
        maximize=True,
    )
    np.testing.assert_allclose(sm.run(range(8), problem, sm.Config(200)).x, 75, atol=12)
