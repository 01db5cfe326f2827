"""Which solver runs, and what the result says of it."""

import numpy as np
import pytest
from helpers import PLANE, bowl

import smras_jax as sm
from smras_jax.solvers.surrogate import solver as on_the_host

CUBE = sm.Real(np.zeros(3), 5.0)


def height(x):
    return np.sum((x - 3.0) ** 2)


def additive(rng, x):
    return height(x) + rng.normal()


def rough(rng, x):
    return height(x) + np.cos(rng.normal(0, 1e4, len(x)) @ x)


def tilted(rng, x):
    """But so slightly that it is all but exact."""
    return height(x + rng.normal(size=len(x)) / 10)


def kinked(rng, x):
    return np.abs(np.maximum(x - 3 + 2 * rng.normal(size=len(x)), -1)).sum() * rng.exponential()


def solve(simulate, config, seed=0, space=PLANE, **options):
    return sm.run(seed, sm.Problem.from_python(simulate, space), config, **options)


@pytest.mark.parametrize(
    ("simulate", "budget", "fields", "solver"),
    [
        (additive, 1000, {}, "surrogate"),
        (rough, 1000, {}, "surrogate"),
        (tilted, 1000, {}, "surrogate"),
        (kinked, 100, {}, "surrogate"),
        (tilted, 100, {"surrogate": False}, "smras"),
        (tilted, 1000, {"common_random_numbers": False}, "surrogate"),
        (tilted, 10**5, {"surrogate": True}, "surrogate"),
        (rough, 10**5, {}, "smras"),
    ],
)
def test_the_budget_and_the_noise_decide_unless_the_config_does(simulate, budget, fields, solver):
    config = sm.Config(budget, max_iterations=5, final_observations=8, **fields)
    for seed in range(3):
        result = solve(simulate, config, seed, CUBE)
        assert result.solver == solver and solver in repr(result)


def test_smras_soon_takes_over_where_close_points_share_much_noise():
    config = sm.Config(1000, max_iterations=12, final_observations=8)
    solvers = [solve(kinked, config, seed, CUBE).solver for seed in range(12)]
    assert all(own.endswith("smras") for own in solvers)
    assert solve(kinked, config).solver == "surrogate"


def test_a_first_sample_that_may_show_a_loss_keeps_the_surrogate_on_trial():
    def solver(is_struck):
        calls = iter(range(10**4))

        def simulate(rng, x):
            loss = 1000 * np.exp(-x[0] / 5) * (is_struck and next(calls) in range(1, 32, 2))
            return kinked(rng, x) + loss

        return solve(simulate, sm.Config(1000, max_iterations=4, final_observations=8), 0, CUBE)

    assert solver(True).solver == "surrogate" and solver(False).solver.endswith("smras")


def test_beside_a_choice_the_surrogate_serves_larger_budgets():
    def briefly(budget):
        config = sm.Config(budget, max_iterations=1, final_observations=1)
        return solve(lambda rng, x: rough(rng, x[0]), config, space=(PLANE, sm.Choice([1, 2])))

    assert [briefly(budget).solver for budget in (9999, 10_000)] == ["surrogate", "smras"]


@pytest.mark.parametrize("field", [{"tolerance": 0.1}, {"sample_size": 10}])
def test_a_field_that_changes_the_solver_says_so(field):
    def mentions(**fields):
        result = solve(rough, sm.Config(200, **field, **fields))
        assert result.solver == "smras"
        return [text for text in result.advice if "surrogate" in text]

    assert f"{next(iter(field))} is set" in mentions()[0]
    assert not mentions(surrogate=False)


def test_fields_that_nothing_would_obey_are_refused():
    with pytest.raises(ValueError, match="answer acts only with refine=False"):
        sm.Config(200, answer="last_fit")
    with pytest.raises(ValueError, match="surrogate, which needs the host"):
        sm.loop.Task.of(bowl(), sm.Config(200, surrogate=True))


@pytest.mark.parametrize("simulate", [rough, tilted])
def test_a_finished_run_that_is_given_more_budget_searches_on(simulate, tmp_path):
    budgets, path = (400, 520, 3000), tmp_path / "run.npz"
    results = [solve(simulate, sm.Config(budget), checkpoint=path) for budget in budgets]
    assert [result.observations for result in results] == list(budgets)
    # The new budget pays for the old closing and for a new one, each about an eighth of 400.
    assert results[0].iterations < results[1].iterations < results[2].iterations - 10
    assert height(results[-1].x) < 0.05


def test_whole_numbers_gain_from_each_budget_and_do_as_well_as_rounded_reals():
    centre = np.array([3, 25, 11, 8, 19, 14, 28, 6])

    def regret(family, budget):
        def simulate(rng, x):
            return np.sum((np.round(x) - centre + 3 * rng.normal(size=8)) ** 2)

        found = solve(simulate, sm.Config(budget), range(4), family(lower=[0] * 8, upper=30)).x
        return np.sum((np.round(found) - centre) ** 2, axis=1).mean()

    assert regret(sm.Integer, 500) > regret(sm.Integer, 1000) < 1 + 1.5 * regret(sm.Real, 1000)


def around_the_best(own, question):
    """A solver in one function: a random search about the best row."""
    rows, radius = own.rows, 3 / (1 + own.rows.size / 20)
    best = rows.points[rows.values[:, 0].argmin()] if rows.size else own.centre
    queue = question.axes.snapped(best + radius * question.rng.normal(size=(question.size, 2)))
    return own._replace(centre=best, queue=queue, findings=own.findings._replace(answer=best))


def test_a_new_solver_on_the_host_gets_files_and_the_closing(monkeypatch, tmp_path):
    monkeypatch.setattr(on_the_host, "consulted", around_the_best)
    result = solve(lambda rng, x: height(x), sm.Config(200), checkpoint=tmp_path / "run.npz")
    assert (
        result.ok and 1e-6 < height(result.x) == pytest.approx(result.value) and result.value < 0.1
    )
    again = solve(lambda rng, x: height(x), sm.Config(200), checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(again.x, result.x)
