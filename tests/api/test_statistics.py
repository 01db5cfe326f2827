"""Named outputs and their statistics at given points, against closed forms and NumPy."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import smras_jax as sm
from smras_jax.definition.statistics import Statistic

LINE = sm.Real(1.0)


def lives(key, x):
    first, second = jax.random.exponential(key, (2,))
    return {"life": x * first, "both": jnp.stack([first, x + second]), "time": 1 + first + second}


def replayed(values, **goal):
    """A simulator whose observations are these."""

    def simulate(rngs, xs):
        return {"a": values[:, 0], "b": values[:, 1]}

    problem = sm.Problem.from_python(simulate, LINE, batched=True, **goal)
    return sm.evaluate(0, problem, 1.0, len(values))


@given(st.integers(0, 999), st.sampled_from([200, 400, 1000]), st.sampled_from([0.1, 0.5, 0.95]))
def test_statistics_are_those_of_the_sample(seed, count, level):
    values = 1e6 + np.random.default_rng(seed).lognormal(size=(count, 2))
    ordered, tail = np.sort(values[:, 0]), round((1 - level) * count)
    close = {"rel": 1e-12}

    found = replayed(values, objective=sm.Ratio("a", "b"))
    assert found.value == pytest.approx(values[:, 0].sum() / values[:, 1].sum(), **close)
    assert found.outputs["b"].value == pytest.approx(values[:, 1].mean(), **close)

    risk = sm.CVaR("a", level=level)
    assert replayed(values, objective=risk).value == pytest.approx(ordered[-tail:].mean(), **close)
    found = replayed(values, objective=risk, maximize=True)
    assert found.value == pytest.approx(ordered[:tail].mean(), **close)

    found = replayed(values, objective=sm.Quantile("a", level=level))
    assert found.value == np.quantile(ordered, level, method="inverted_cdf")
    low, high = np.searchsorted(ordered, found.interval)
    assert 0.948 < np.diff(stats.binom.cdf([low, high], count, level)) < 0.985


@pytest.mark.parametrize(
    ("objective", "maximize", "truth"),
    [
        (sm.Ratio("life", "time"), False, 2 / 3),
        (sm.Quantile("life", level=0.9), True, 2 * np.log(10)),
        (sm.CVaR("life", level=0.9), False, 2 * (1 + np.log(10))),
    ],
    ids=str,
)
def test_intervals_hold_the_truth(objective, maximize, truth):
    problem = sm.Problem(lives, LINE, objective=objective, maximize=maximize)
    alone = sm.evaluate(range(400), problem, 2.0, 500)
    paired = sm.compare(range(400), problem, 2.0, 1.0, 500)
    cases = (alone, truth), (paired, truth / 2), (alone.outputs["both"], np.array([1, 3]))
    for found, exact in cases:
        low, high = np.moveaxis(found.interval, -1, 0)
        assert np.mean((low <= exact) & (exact <= high)) > 0.92
        assert np.all((high - low).mean(axis=0) < 6 * found.value.std(axis=0))
    np.testing.assert_allclose(paired.outputs["both"].value - [0, 1], 0, atol=1e-5)


def test_a_tail_longer_than_the_buffer():
    problem = sm.Problem(lives, LINE, objective=sm.Quantile("life", level=0.9))
    found, error = sm.evaluate(range(4), problem, 1.0, 150_000), 3 / np.sqrt(150_000)
    np.testing.assert_allclose(found.value, np.log(10), atol=3 * error)
    assert np.mean(np.diff(found.interval)) == pytest.approx(3.92 * error, rel=0.15)


def test_an_output_that_is_only_reported_may_be_missing():
    values = np.column_stack([np.arange(100.0), np.tile([np.nan, 2], 50)])
    found = replayed(values, objective="a")
    assert (found.value, found.failures) == (pytest.approx(49.5), 0)
    assert (found.outputs["b"].value, found.outputs["b"].failures) == (2, 50)


def changing(rng, x):
    return {"a": 1.0} if rng.random() < 0.5 else {"a": 1.0, "b": 2.0}


def solve(budget=1000, **goal):
    return sm.run(0, sm.Problem(lives, LINE, **goal), sm.Config(budget))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(objective="cost"), "'cost'.*'both' of length 2, 'life', 'time'"),
        (lambda: solve(objective="life", subject_to=[sm.Mean("x") <= 1]), "subject_to.*unknown"),
        (solve, "objective names no output"),
        (lambda: solve(objective="both"), "vector of length 2"),
        (lambda: solve(objective="life", subject_to=[sm.Mean("both") <= [1] * 3]), "3 bounds"),
        (lambda: solve(objective="life", subject_to=[abs]), "no limit"),
        (lambda: solve(objective=sm.Mean("life") <= 1), "limits go into subject_to"),
        (lambda: solve(objective=sm.CVaR("life", level=0.999)), "too extreme.*budget of 1,000"),
        (lambda: sm.Quantile(level=95), "level"),
        (lambda: sm.CVaR(level=0), "level"),
        (lambda: sm.Mean("a") < 1, "strict"),
        (lambda: 0 <= sm.Mean("a") <= 1, "two limits"),
        (lambda: sm.Mean("a") <= np.nan, "bound"),
        (lambda: sm.Config(100, confidence=1), "confidence"),
        (
            lambda: sm.evaluate(0, sm.Problem.from_python(changing, LINE, objective="a"), 1.0),
            "outputs changed between calls",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError, sm.SimulationError), match=message):
        call()


@dataclasses.dataclass(frozen=True, repr=False)
class AboveMedian(Statistic):
    """The mean of the worse half, by the formula of a CVaR."""

    output: str
    tail = 0.5

    def read(self, values, cells, use):
        median = cells.at_rank(cells.ordered(values), cells.total(cells.finite) // 2)
        return use.margins(median + 2 * (values - median).clip(0)), None


def test_a_new_statistic_needs_only_its_own_class():
    values = np.random.default_rng(0).lognormal(size=(400, 2))
    found = replayed(values, objective=AboveMedian("a"))
    assert found.value == pytest.approx(np.sort(values[:, 0])[200:].mean())
    assert found.interval[0] < found.value < found.interval[1]
