"""Small budgets, on which a surrogate searches."""

import field_solvers
import numpy as np
import pytest
from field_models import design
from helpers import PLANE, SEEDS, assert_same, bowl, by_ranks

import smras_jax as sm
from smras_jax.solvers.surrogate import process

CONFIG = sm.Config(150)


def height(x):
    return np.sum((x - 3.0) ** 2, axis=-1)


def noisy(rng, x):
    """Its noise is a rough function of x, so common random numbers cannot cancel it."""
    return height(x) + np.sqrt(2) * np.cos(rng.normal(0, 1e4, 2) @ x + rng.uniform(0, 2 * np.pi))


def solve(simulate, seed=0, config=CONFIG, **options):
    return sm.run(seed, sm.Problem.from_python(simulate, PLANE), config, **options)


@pytest.fixture(scope="module")
def usual():
    return solve(noisy)


def test_it_beats_ranks_and_spends_exactly_the_budget():
    calls = []
    guided = [solve(lambda rng, x: calls.append(x) or noisy(rng, x), seed) for seed in range(3)]
    ranked = [solve(noisy, seed, by_ranks(150)) for seed in range(3)]
    assert len(calls) == sum(result.observations for result in guided) == 3 * 150
    assert all(result.ok and not result.advice for result in guided)
    regrets = [np.mean([height(result.x) for result in own]) for own in (guided, ranked)]
    assert regrets[0] < min(0.02, regrets[1])


@pytest.mark.parametrize(
    ("simulate", "best", "error"),
    [
        (lambda rng, x: 1e12 + noisy(rng, x), 3, 0.2),
        (lambda rng, x: 1e-30 * noisy(rng, x), 3, 0.2),
        (lambda rng, x: height(x) + 100 * rng.normal(), 3, 0.1),
        (lambda rng, x: height(x) * rng.exponential() + 1, 3, 0.1),
        (lambda rng, x: noisy(rng, x - 1000), 1003, 1),
        (lambda rng, x: np.nan if x[0] > 4 else noisy(rng, x), 3, 0.4),
        (lambda rng, x: np.nan if np.sin(1e4 * x[0]) > 0.97 else noisy(rng, x), 3, 0.4),
    ],
    ids=["offset", "tiny", "shared", "proportional", "far", "failing region", "chance failures"],
)
def test_awkward_objectives(simulate, best, error):
    result = solve(simulate)
    assert result.ok
    np.testing.assert_allclose(result.x, best, atol=error)


def test_where_one_point_in_three_fails_the_answer_is_one_that_works():
    def simulate(rng, x):
        return np.nan if np.sin(1e4 * x[0] + 3) > 0.5 else noisy(rng, x)

    results = [solve(simulate, seed, sm.Config(80)) for seed in range(6)]
    assert all(result.ok and height(result.x) < height(PLANE.start) / 4 for result in results)


@pytest.mark.parametrize(
    "simulate",
    [lambda rng, x: rng.normal(), lambda rng, x: height(x) + 1e12 * (x[0] > 0.5)],
    ids=["a plateau", "penalties"],
)
def test_it_falls_back_on_ranks_where_a_model_cannot_help(simulate):
    result = solve(simulate)
    assert result.solver == "surrogate, then smras"
    assert result.value < 100


@pytest.mark.parametrize("well", [0, 30])
def test_on_a_tiny_budget_only_a_start_that_did_well_gets_a_duel(well):
    calls = []

    def simulate(rng, x):
        calls.append(np.array_equal(x, PLANE.start))
        return noisy(rng, x) - well * calls[-1]

    result = solve(simulate, config=sm.Config(60))
    assert len(calls) == 60
    if well:
        np.testing.assert_array_equal(result.x, PLANE.start)
    else:
        assert not any(calls[30:]) and height(result.x) < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_an_objective_with_no_minimum_diverges(seed):
    assert solve(lambda rng, x: x[0] + rng.normal(), seed, sm.Config(2000)).status == "diverged"


def test_ranks_go_on_from_a_full_surrogate_and_keep_its_answer():
    result = solve(noisy, config=sm.Config(4999))
    assert result.history.restarts[-1] == 1
    assert result.observations == 4999
    assert height(result.x) < 0.002


def test_a_simulator_that_always_fails_is_not_ok():
    assert solve(lambda rng, x: np.nan).status == "no finite observation"


def test_ask_and_tell_with_saves_give_what_run_gives(usual, tmp_path):
    optimizer, path, turns = sm.Optimizer(0, PLANE, CONFIG), tmp_path / "optimizer.npz", 0
    while trials := optimizer.ask(3):
        if (turns := turns + 1) % 8 == 0:
            optimizer.save(path)
            optimizer = sm.Optimizer.load(path)
        optimizer.tell([noisy(trial.rng, trial.x) for trial in trials])
    assert_same(optimizer.result(), usual)


def test_a_pause_changes_nothing_and_a_larger_budget_goes_on(usual, tmp_path):
    path = tmp_path / "run.npz"
    paused = solve(noisy, checkpoint=path, callback=lambda entry: bool(entry.iteration == 9))
    np.testing.assert_allclose(paused.x, paused.history.mean[-1])
    assert_same(solve(noisy, checkpoint=path), usual)
    longer = solve(noisy, config=sm.Config(10_000), checkpoint=path)
    np.testing.assert_equal(longer.history.mean[: usual.iterations], usual.history.mean)
    assert height(longer.x) < 0.02


def test_earlier_observations_are_used_and_cost_nothing():
    rng = np.random.default_rng(0)
    xs = rng.normal(0, 5, (300, 2))
    earlier = [(x, 1e9 + noisy(rng, x)) for x in xs] + [(xs[0], None)]
    first_only = sm.Config(150, max_iterations=1)
    guided = solve(lambda rng, x: 1e9 + noisy(rng, x), config=first_only, earlier=earlier)
    assert height(guided.x) < 0.02
    assert guided.observations < 30
    first_only = by_ranks(150, max_iterations=1)
    ranked = solve(lambda rng, x: 1e9 + noisy(rng, x), config=first_only, earlier=earlier)
    assert height(ranked.x) < height(np.zeros(2)) / 2


def test_a_jax_simulator_does_not_depend_on_where_the_host_wakes():
    result = sm.run(0, bowl(), CONFIG)
    assert_same(result, sm.run(0, bowl(), CONFIG, callback=lambda entry: False))
    np.testing.assert_allclose(result.x, 3, atol=0.01)


def test_a_batch_on_a_mixed_space_with_a_constraint_and_a_limit():
    """The least cost is 7, with the second kind, three staff and a speed of two."""
    calls = []

    def simulate(rng, x):
        calls.append(x)
        cost = [2, 0, 4][x["kind"]] + (x["staff"] - 4) ** 2 + 3 * x["speed"]
        return {"cost": cost + rng.normal(), "delay": 6 - x["speed"] + 0.1 * rng.normal()}

    space = {
        "kind": sm.Choice(range(3)),
        "staff": sm.Integer(lower=0, upper=9),
        "speed": sm.Real(lower=0, upper=8),
    }
    goal = {"objective": "cost", "subject_to": [sm.Mean("delay") <= 4]}
    problem = sm.Problem.from_python(simulate, space, constraints=lambda x: x["staff"] - 3, **goal)
    results = sm.run([0, 1], problem, CONFIG)
    assert results.ok.all()
    assert max(x["staff"] for x in calls) == 3
    assert results.x["kind"].tolist() == [1, 1]
    assert results.x["staff"].tolist() == [3, 3]
    assert np.all((results.x["speed"] > 2) & (results.x["speed"] < 2.2))
    assert results.limits[0].binds.all()


@pytest.mark.parametrize(("budget", "size"), [(150, 15), (500, 20)])
def test_the_first_sample_grows_with_the_budget_up_to_ten_points_a_coordinate(budget, size):
    config = sm.Config(budget, surrogate=True)
    points = [trial.x for trial in sm.Optimizer(0, PLANE, config).ask()]
    assert len(np.unique(points, axis=0)) == size


@pytest.mark.parametrize("is_chance", [True, False], ids=["a rare loss", "a cliff"])
def test_a_loss_far_from_the_answer_counts_only_if_it_struck_by_chance(is_chance):
    calls, struck = [], []

    def simulate(rng, x):
        calls.append(x)
        is_first = not struck and len(calls) > 300 and height(x) > 2
        if is_first:
            struck.append(x)
        is_hit = is_first or (not is_chance and any(np.array_equal(x, own) for own in struck))
        return noisy(rng, x) + 5000 * is_hit

    result = solve(simulate, config=sm.Config(600))
    assert struck and (result.status == "unsettled" if is_chance else height(result.x) < 0.1)
    assert bool(result.advice) == is_chance == (np.ptp(result.interval) > 10)


def test_five_noes_do_not_give_a_chance_an_interval_of_no_width():
    problem = sm.Problem.from_python(
        lambda rng, x: rng.random() < 0.08 + 0.01 * x**2, sm.Real(lower=-8, upper=8)
    )
    results = sm.run(range(16), problem, sm.Config(50, common_random_numbers=False))
    assert np.any(results.value == 0) and np.all(results.interval[:, 1] > 0.08)


def in_the_field(name, budget):
    """The regrets of some seeds over the start's."""
    (model,) = (model for model in design.MODELS if model.name == name)
    return model.regret(field_solvers.own(model, range(4), budget)) / model.regret([model.start])


def test_a_good_start_is_not_lost_to_a_model_of_too_few_rows():
    assert in_the_field("distribution tree", 150).mean() < 2


def test_wild_noise_at_a_few_points_does_not_hide_that_it_is_shared():
    assert np.median(in_the_field("repair shops", 1000)) < 1 / 8


def test_noise_that_shows_only_now_and_then_is_not_taken_for_none():
    def simulate(rng, x):
        return height(x) + 3 * rng.normal(size=2) @ x * (rng.random() < 1 / 4)

    for seed in range(4):
        history = solve(simulate, seed, sm.Config(1000, max_iterations=30)).history
        assert history.replications[-1] > 2


def test_two_lucky_observations_do_not_bring_back_a_poor_start():
    (model,) = (own for own in design.MODELS if own.name == "standing order")
    results = sm.run(range(48), field_solvers.problem(model), sm.Config(100))
    assert np.all(results.x != model.start)


def test_a_fit_that_fails_late_does_not_lose_the_answer(monkeypatch):
    def fit(design, *rest, working=process.fit):
        if len(design.features) > 120:
            raise np.linalg.LinAlgError
        return working(design, *rest)

    monkeypatch.setattr(process, "fit", fit)
    results = solve(noisy, SEEDS)
    assert set(results.solver) == {"surrogate, then smras"} and np.all(height(results.x) < 0.1)


def test_a_rise_that_comes_with_the_noise_is_not_taken_for_luck():
    def waits(rng, rate):
        wait = total = 0.0
        for gap, work in rng.exponential(size=(100, 2)).tolist():
            wait = max(wait + work / rate - gap, 0.0)
            total += wait
        return total / 100 + rate

    # A long queue's wait is 1 / (rate² - rate), so the best rate is near 1.9, and 1.3 is far worse.
    problem = sm.Problem.from_python(waits, sm.Real(lower=1.0, upper=5.0))
    rates = sm.run([0, 1, 2, 18], problem, sm.Config(150, concurrency=4)).x
    np.testing.assert_allclose(rates, 1.9, atol=0.4)
