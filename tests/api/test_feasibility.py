"""The best feasible point is not lost, and a limit reads its output as it is."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SEEDS, by_ranks
from jax.random import uniform

import smras_jax as sm

EIGHT = range(8)


def limited(simulate, space, limit, **options):
    return sm.Problem.from_python(simulate, space, objective="cost", subject_to=[limit], **options)


def queue(key, servers):
    return {"cost": servers, "wait": jnp.where(uniform(key) < 0.1 * (servers < 4), jnp.inf, 1.0)}


def waiting(limit, objective="cost"):
    return sm.Problem(queue, sm.Integer(lower=1, upper=8), objective=objective, subject_to=[limit])


def test_an_infinite_output_breaks_its_limit():
    problem = waiting(sm.Mean("wait") <= 5)
    results = sm.run(EIGHT, problem, sm.Config(10_000))
    assert results.ok.all() and np.all(results.x == 4)
    chosen = sm.select(EIGHT, problem, range(1, 6), tolerance=0.1, budget=20_000)
    assert chosen.guaranteed.all() and np.all(chosen.x == 4)
    assert sm.evaluate(0, problem, 1).outputs["wait"].value == np.inf


@pytest.mark.parametrize(
    ("limit", "best"),
    [
        (sm.Quantile("wait", level=0.8) <= 5, 1),
        (sm.Quantile("wait", level=0.95) <= 5, 4),
        (sm.CVaR("wait", level=0.5) <= 5, 4),
        (sm.Ratio("wait", "cost") <= 5, 4),
        (sm.Mean("wait") >= 0, 1),
    ],
    ids=str,
)
def test_an_infinity_counts_as_its_statistic_counts_it(limit, best):
    def simulate(rng, x):
        return {"cost": x, "wait": np.inf if rng.random() < 0.1 * (x < 4) else 2.0}

    problem = limited(simulate, sm.Integer(lower=1, upper=8), limit)
    chosen = sm.select(0, problem, [1, 4], tolerance=1.0, budget=20_000)
    assert chosen.guaranteed and chosen.x == best


def test_a_limit_that_is_always_infinite_is_not_met():
    problem = limited(
        lambda rng, x: {"cost": x, "wait": np.inf}, sm.Real(0.0), sm.Mean("wait") <= 5
    )
    result = sm.run(0, problem, sm.Config(100))
    assert result.status == "infeasible" and result.limits[0].value == np.inf


def test_a_tiny_budget_ends_no_worse_than_a_feasible_start():
    def simulate(rng, x):
        return {"cost": x.sum(), "stress": (1 / x).max()}

    problem = limited(simulate, sm.Real(lower=[0.02] * 4, upper=1.0), sm.Mean("stress") <= 5)
    results = sm.run(range(80), problem, sm.Config(30))
    assert results.ok.all() and np.all(results.x >= 0.2) and np.all(results.x.sum(axis=1) < 2.0401)


def test_a_limit_that_pulls_against_the_constraints():
    need = np.array([1, 3, 2, 2, 5, 4, 2, 5, 4])

    def simulate(rng, x):
        late = 1 - 0.92 * 0.85 ** np.maximum(need - x, 0).sum()
        return {"cost": x.sum(), "late": late * rng.lognormal(-0.125, 0.5)}

    space, limit = sm.Integer(lower=[1] * 9, upper=8), sm.Mean("late") <= 0.1
    problem = limited(simulate, space, limit, constraints=lambda x: x.sum() - 30)
    results = sm.run(range(2), problem, sm.Config(1500))
    assert results.ok.all() and np.all(results.x == need)


@pytest.mark.parametrize("config", [sm.Config(400), by_ranks(2000)], ids=["surrogate", "smras"])
def test_the_limits_lead_to_where_the_objective_works(config):
    def simulate(rng, x):
        distance = np.linalg.norm(x - 4)
        return {"d": distance, "cost": x.sum() + 0.1 * rng.normal() if distance <= 0.8 else np.nan}

    problem = limited(simulate, sm.Real(lower=[-5.0] * 3, upper=5.0), sm.Mean("d") <= 0.8)
    results = sm.run(SEEDS, problem, config)
    assert results.ok.all()
    np.testing.assert_allclose(results.x.sum(axis=1), 12 - 0.8 * 3**0.5, atol=0.2)


def test_a_limit_is_to_be_loosened_only_after_the_search_has_settled():
    def advice(space, config):
        limit = sm.Mean("load") >= 1000
        result = sm.run(0, limited(lambda rng, x: {"cost": x, "load": x}, space, limit), config)
        assert result.status == "infeasible"
        return result.advice[0]

    assert "loosen" in advice(sm.Real(lower=0, upper=10), sm.Config(150)).lower()
    assert "loosen" not in advice(sm.Real(0.0), sm.Config(150, max_iterations=2)).lower()
