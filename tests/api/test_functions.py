"""Any function of the means, as an objective or a limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same, by_ranks

import smras_jax as sm

LINE = sm.Real(lower=0.0, upper=4.0)


def variance(means):
    return means["square"] - means["gain"] ** 2


UTILITY = sm.Function(lambda means: means["gain"] - variance(means) / 2, "utility")


def bet(key, stake):
    """Its utility is best at 1. A sample variance of two observations would put that at 2."""
    gain = stake * (1 + jax.random.normal(key))
    return {"gain": gain, "square": gain**2}


def python_bet(rng, stake):
    gain = stake * (1 + rng.normal())
    return {"gain": gain, "square": gain**2}


def test_the_search_finds_the_true_optimum_even_with_few_replications():
    problem = sm.Problem(bet, LINE, maximize=True, objective=UTILITY)
    results = sm.run(range(4), problem, sm.Config(50_000))
    assert results.ok.all()
    np.testing.assert_allclose(results.x, 1, atol=0.15)


@pytest.mark.parametrize("count", [1, 3, 12])
def test_the_interval_holds_even_at_the_bottom_of_a_distance(count):
    def simulate(rngs, xs):
        return {"y": xs[:, None] + np.array([rng.normal(size=count) for rng in rngs])}

    distance = sm.Function(lambda means: jnp.sum(means["y"] ** 2))
    problem = sm.Problem.from_python(simulate, LINE, objective=distance, batched=True)
    for x in (0.0, 0.2, 2.0):
        found = sm.evaluate(range(200), problem, x, 60)
        low, high = found.interval.T
        assert np.mean((low <= count * x**2) & (count * x**2 <= high)) > 0.91
        assert abs(found.value.mean() - count * x**2) < 4 * found.value.std() / 200**0.5


@pytest.mark.parametrize("config", [sm.Config(1000), by_ranks(3000)], ids=["surrogate", "smras"])
def test_a_limit_on_a_variance_with_a_python_simulator(config, tmp_path):
    goal = {"objective": "gain", "subject_to": [sm.Function(variance) <= 4], "maximize": True}
    problem, path = sm.Problem.from_python(python_bet, LINE, **goal), tmp_path / "run.npz"
    result = sm.run(0, problem, config, checkpoint=path)
    assert result.ok and 1.5 < result.x <= 2 and "Function(variance) <= 4" in repr(result)
    result.save(tmp_path / "result.npz")
    assert repr(sm.Result.load(tmp_path / "result.npz")) == repr(result)
    assert sm.run(0, problem, config, checkpoint=path).x == result.x
    goal["subject_to"] = [sm.Function(lambda means: 2 * variance(means), "variance") <= 4]
    with pytest.raises(ValueError, match="different subject_to"):
        sm.run(0, sm.Problem.from_python(python_bet, LINE, **goal), config, checkpoint=path)


def test_an_optimizer_asks_for_its_function_again(tmp_path):
    optimizer = sm.Optimizer(0, LINE, sm.Config(600), maximize=True, objective=UTILITY)
    optimizer.tell([python_bet(trial.rng, trial.x) for trial in optimizer.ask()])
    optimizer.save(path := tmp_path / "saved.npz")
    with pytest.raises(ValueError, match="Pass it again"):
        sm.Optimizer.load(path)
    optimizer = sm.Optimizer.load(path, objective=UTILITY)
    while trials := optimizer.ask():
        optimizer.tell([python_bet(trial.rng, trial.x) for trial in trials])
    problem = sm.Problem.from_python(python_bet, LINE, maximize=True, objective=UTILITY)
    assert_same(optimizer.result(), sm.run(0, problem, sm.Config(600)))


def test_a_ratio_is_one_of_them():
    own = sm.Function(lambda means: means["square"] / means["gain"])
    first, second = (
        sm.evaluate(0, sm.Problem.from_python(python_bet, LINE, objective=statistic), 2.0, 2000)
        for statistic in (own, sm.Ratio("square", "gain"))
    )
    assert isinstance(sm.Ratio("a", "b"), sm.Function) and first.value == pytest.approx(4, 0.1)
    np.testing.assert_allclose(first.interval, second.interval, 0.005)


def test_an_infinite_output_breaks_the_limit():
    def simulate(rng, x):
        return {"cost": x, "gain": -np.inf if x < 2 and rng.random() < 0.1 else 1.0, "square": 2.0}

    goal = {"objective": "cost", "subject_to": [sm.Function(variance) <= 4]}
    problem = sm.Problem.from_python(simulate, LINE, **goal)
    assert sm.select(0, problem, [1.0, 3.0], tolerance=0.1, budget=2000).x == 3


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda means: means["gian"], "unknown output 'gian'"),
        (lambda means: 1.0, "reads no output"),
        (lambda means: np.sqrt(means["gain"]), "jax.numpy"),
        (lambda means: means["gain"] * jnp.ones(2), "vector of length 2"),
    ],
)
def test_a_mistake_is_named(f, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        sm.run(0, sm.Problem(bet, LINE, objective=sm.Function(f)), sm.Config(1000))


def test_a_function_may_be_jitted_and_is_known_by_its_constants():
    for target in (np.array([1.0, 2.0]), np.array([50.0, 60.0])):
        distance = jax.jit(lambda means, target=target: jnp.sum((means["y"] - target) ** 2))
        for f in (distance, lambda means, inner=distance: inner({"y": means["y"]})):
            problem = sm.Problem.from_python(
                lambda rng, x: {"y": [x, x]}, LINE, objective=sm.Function(f)
            )
            assert sm.evaluate(0, problem, 0.0, 8).value == pytest.approx(target @ target)


def test_a_closure_that_changed_does_not_stand_in_for_a_later_function():
    def problem(f):
        return sm.Problem.from_python(lambda _, x: {"a": x}, sm.Real(0.0), objective=sm.Function(f))

    cost = {"fixed": 5.0}
    assert sm.evaluate(0, problem(lambda means: means["a"] - cost["fixed"]), 9.0, 2).value == 4
    cost["fixed"] = 2.0
    later = problem(lambda means: means["a"] - 5.0)
    choice = sm.select(0, later, [9.0, 20.0], tolerance=1, budget=99, first_stage=10)
    assert choice.to_pandas().value.tolist() == pytest.approx([4, 15])


def test_limits_of_the_same_name_each_have_a_column():
    limits = [sm.Function(lambda m: m["a"]) <= 5, sm.Function(lambda m: m["a"] + 1) <= 9]
    problem = sm.Problem.from_python(
        lambda _, x: {"cost": x**2, "a": 2.0}, sm.Real(0.0), objective="cost", subject_to=limits
    )
    table = sm.run(0, problem, sm.Config(40)).to_pandas()
    assert set(table.filter(like="limit").iloc[0].round(3)) == {2, 3}
