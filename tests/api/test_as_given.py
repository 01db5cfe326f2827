"""Options, labels, earlier observations and floats mean what they say."""

import enum
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import PLANE, bowl, by_ranks

import smras_jax as sm
from smras_jax.simulation import scenarios


@pytest.mark.parametrize(
    "options", [[(3, 0.1), (5, 0.2)], [[1, 2], [3, 4]], [1, 1.0, True, "all"], [1, 2.0]], ids=str
)
def test_a_choice_hands_back_the_very_option(options):
    calls, space = [], {"rule": sm.Choice(options)}
    problem = sm.Problem.from_python(lambda rng, x: calls.append(x["rule"]) or 0.0, space)
    for option in options:
        assert sm.select(0, problem, [{"rule": option}], tolerance=1, budget=1).x["rule"] is option
        sm.evaluate(0, problem, {"rule": option}, 1)
        assert calls[-1] is option


def told(as_values):
    optimizer = sm.Optimizer(0, PLANE, sm.Config(60))
    for _ in range(2):
        costs = pd.Series([np.sum((trial.x - 3) ** 2) for trial in optimizer.ask()])
        optimizer.tell(as_values(costs))
    return optimizer.result().x


def test_a_series_is_told_by_label():
    expected = told(list)
    np.testing.assert_array_equal(told(pd.Series.sort_values), expected)
    np.testing.assert_array_equal(told(lambda own: own.set_axis(own.index + 7)[::-1]), expected)
    with pytest.raises(ValueError, match="labels"):
        told(lambda own: own.set_axis(own.to_numpy()).sort_index())


def test_labels_that_nothing_can_match_are_refused():
    def simulate(rng, x):
        return {"cost": x, "counts": pd.Series(rng.choice(["a", "b"], 31)).value_counts()}

    with pytest.raises(sm.SimulationError, match="sort_index"):
        sm.evaluate(0, sm.Problem.from_python(simulate, sm.Real(0.0), objective="cost"), 0.0)
    with pytest.raises(ValueError, match="has labels"):
        sm.Mean("late").__le__(pd.Series({"b": 0.1, "a": 0.2}))


def test_the_interval_is_as_wide_as_the_rounding():
    problem = bowl(offset=1e7, noise=0.1)
    result = sm.run(0, problem, by_ranks(2000))
    truth = 1e7 + np.sum((result.x - 3) ** 2)
    for low, high in (result.interval, sm.evaluate(0, problem, result.x).interval):
        assert low < truth < high < low + 4
    assert "jax_enable_x64" in " ".join(result.advice)
    assert not sm.run(0, bowl(offset=1.0, noise=0.0), by_ranks(2000)).advice


def test_no_earlier_observations_are_none():
    problem = sm.Problem.from_python(lambda rng, x: x @ x, PLANE)
    found = [sm.run(0, problem, sm.Config(30), earlier=own).x for own in (None, [])]
    np.testing.assert_array_equal(*found)


def test_a_surrogate_learns_from_earlier_points_beyond_the_bounds_and_under_a_ratio():
    calls, rng = [], np.random.default_rng(0)

    def outputs(rng, x):
        demand = rng.uniform(9, 11)
        return {"cost": np.sum((x - 3) ** 2), "sold": demand * (1 - x[0] / 10), "demand": demand}

    xs = np.array([x for x in rng.uniform(-3, 9, (200, 2)) if x.min() < 0 or x.max() > 5])
    goal = {"objective": "cost", "subject_to": [sm.Ratio("sold", "demand") >= 0.8]}
    space = sm.Real(lower=[0, 0], upper=5)
    problem = sm.Problem.from_python(
        lambda rng, x: calls.append(x) or outputs(rng, x), space, **goal
    )
    earlier = [(x, outputs(rng, x)) for x in xs]
    result = sm.run(0, problem, sm.Config(300, max_iterations=1), earlier=earlier)
    np.testing.assert_allclose(result.x, [2, 3], atol=0.2)
    assert np.min(calls) >= 0 and np.max(calls) <= 5


class Endless(list):
    """It says that it is huge, and fails the test that walks through it."""

    def __len__(self):
        return 10**9

    def __iter__(self):
        pytest.fail("The input was read before it was refused.")


@pytest.mark.parametrize(
    "make",
    [
        lambda: sm.Real(np.broadcast_to(1.0, 10**10), 1.0),
        lambda: sm.Integer(lower=Endless(), upper=5),
        lambda: sm.Choice(itertools.count()),
        lambda: sm.Problem(print, Endless()),
        lambda: sm.Mean("late") <= Endless(),
        lambda: sm.sweep(0, bowl(), sm.Config(99), range(10**9)),
        lambda: sm.evaluate(
            0, sm.Problem(lambda key, x: {"a": jax.numpy.ones(10**9)}, PLANE), [0, 0]
        ),
    ],
)
def test_input_past_a_limit_is_refused_unread(make):
    with pytest.raises(ValueError, match=r"2,000|100,000|1,000"):
        make()


def test_series_are_matched_by_label_inside_a_tree_and_in_a_sweep():
    first, second = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 20.0, "a": 10.0})
    assert sm.Real({"p": first}, upper={"p": second}).upper.tolist() == [10, 20]
    each = scenarios.of_args({"d": first, "c": second}, None).args
    assert each == [{"d": 1, "c": 10}, {"d": 2, "c": 20}]
    with pytest.raises(ValueError, match="same ones"):
        scenarios.of_args({"d": first, "c": second.rename({"a": "z"})}, None)


@pytest.mark.parametrize("wide", [np.int64(3e9), np.array([1, -3e9], int), np.uint64(5e9)])
def test_integers_that_jax_would_wrap_are_refused(wide):
    in_args = sm.Problem(lambda key, x, n: x * jnp.sum(n), sm.Real(0.0), args=wide)
    in_options = sm.Problem(lambda key, x: 1.0 * x, sm.Choice([*np.ravel(wide)] * 2))
    for problem in (in_args, in_options):
        with pytest.raises(ValueError, match="beyond 32 bits"):
            sm.run(0, problem, sm.Config(100))


@pytest.mark.parametrize("labels", [[*enum.Enum("Rule", "a b")], [min, max], ["a", "b"]])
def test_what_is_no_number_cannot_steer_a_jax_simulator_unnoticed(labels):
    def simulate(key, x, label):
        return x * (str(label) == "a" if labels[0] == "a" else label is labels[0])

    with pytest.raises(ValueError, match="is no number"):
        sm.sweep(0, sm.Problem(simulate, sm.Real(0.0)), sm.Config(100), labels)


def test_an_infinite_denominator_breaks_a_lower_limit():
    def simulate(rng, x):
        return {"x": x, "sold": 1.0, "demand": np.inf if x < 1 and rng.random() < 0.1 else 1.0}

    goal = {"objective": "x", "subject_to": [sm.Ratio("sold", "demand") >= 0.9]}
    problem = sm.Problem.from_python(simulate, sm.Integer(lower=0, upper=3), **goal)
    assert sm.select(0, problem, [0, 1], tolerance=0.1, budget=2000).x == 1
    result = sm.run(0, problem, sm.Config(300))
    assert result.ok and result.x >= 1


def test_a_series_bounds_the_columns_of_a_table():
    table = pd.DataFrame(np.ones((2, 2)), ["north", "south"], ["tea", "jam"])
    assert list(sm.Real(table, upper=pd.Series({"jam": 9, "tea": 2})).upper) == [2, 9, 2, 9]
    with pytest.raises(ValueError, match="labels"):
        sm.Real(table, upper=pd.Series({"north": 9, "south": 2}))


def test_an_array_that_is_not_searched_arrives_whole():
    mask = np.array([True, False, True])
    problem = sm.Problem.from_python(
        lambda _, x: np.sum(x["w"][x["mask"]] ** 2), sm.Real({"w": np.ones(3), "mask": mask})
    )
    np.testing.assert_array_equal(sm.run(0, problem, sm.Config(20)).x["mask"], mask)


def test_a_retry_gets_the_x_that_the_failed_batch_got():
    def in_minutes(rngs, x):
        x["hours"] *= 60
        return x["hours"] if len(rngs) == 1 else 1 / 0

    problem = sm.Problem.from_python(
        in_minutes, {"hours": sm.Real(1.0)}, batched=True, on_error="count"
    )
    assert sm.evaluate(0, problem, {"hours": 1.0}, 4).value == 60


def test_a_flag_in_args_stays_a_bool():
    problem = sm.Problem(lambda _, x, on: x + (on is True), sm.Real(0.0), args=True)
    assert sm.evaluate(0, problem, 0.0, 2).value == 1
