"""Fitting a simulator to data."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import by_ranks

import smras_jax as sm
from smras_jax.selection import moments

TIMES, NOISE = np.arange(4.0), np.array([0.1, 0.2, 0.4, 0.8])
OBSERVED = {"y": np.array([1.05, 2.9, 5.3, 6.2])}
SPACE = {"level": sm.Real(lower=-5, upper=5), "trend": sm.Real(lower=-5, upper=5)}


def line(rng, x):
    return {"y": x["level"] + x["trend"] * TIMES + NOISE * rng.normal(size=4), "unused": np.nan}


def weighted_least_squares(weights):
    terms = np.column_stack([np.ones(4), TIMES])
    solve = np.linalg.solve(terms.T * weights @ terms, terms.T * weights)
    return solve @ OBSERVED["y"], np.sqrt(solve**2 @ NOISE**2)


@pytest.mark.parametrize("weights", [None, {"y": 1}])
def test_a_line_gets_what_least_squares_gives(weights):
    problem = sm.Problem.from_python(line, SPACE)
    fit = sm.calibrate(0, problem, OBSERVED, sm.Config(2000), weights=weights)
    expected, errors = weighted_least_squares(np.ones(4) if weights else NOISE**-2)
    assert fit.ok and not fit.advice and fit.observations <= 2000
    np.testing.assert_array_less(np.abs(list(fit.x.values()) - expected), 0.3 * errors)
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, 0.15)
    table = fit.to_pandas()
    assert table.observed.tolist() == OBSERVED["y"].tolist() and table.output[3] == "y[3]"
    np.testing.assert_allclose(table.simulated, expected[0] + expected[1] * TIMES, atol=0.2)
    assert 0.25 < fit.p_value < 0.5 and "test of fit" in repr(fit)


def test_many_data_sets_are_fitted_without_a_bias_towards_less_noise():
    def sample(key, x):
        values = x[0] + x[1] * jax.random.normal(key, (30,))
        return {"mean": values.mean(), "log sd": jax.numpy.log(values.std())}

    truth, problem = np.array([1.0, 2.0]), sm.Problem(sample, sm.Real(lower=[-5, 0.1], upper=9))
    observed = jax.vmap(sample, (0, None))(jax.random.split(jax.random.key(9), 64), truth)
    fits = sm.calibrate(range(64), problem, observed, by_ranks(2000))
    scores = (fits.x - truth) / fits.standard_errors
    assert fits.ok.all() and np.isnan(fits.p_value).all() and fits[3].x.shape == (2,)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=0.4)
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.3)


@pytest.mark.parametrize("angle", [0, 0.3, 1])
def test_the_unknowns_that_are_tied_do_not_depend_on_which_directions_span_them(angle):
    loose = np.array([[0, 0.6, -0.8, 0], [0, 0, 0, 1]]).T
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    assert [own.nonzero()[0].tolist() for own in moments._tied(loose @ turn)] == [
        [1, 2],
        [1, 2],
        [3],
    ]


def test_it_names_what_the_data_cannot_tell_apart():
    def simulate(rng, x):
        return line(rng, {"level": x["level"], "trend": x["a"] * x["b"]})

    space = {"level": SPACE["level"]} | {own: sm.Real(lower=0.5, upper=4) for own in "abc"}
    fit = sm.calibrate(0, sm.Problem.from_python(simulate, space), OBSERVED, sm.Config(1200))
    assert fit.unidentified == [["a", "b"], ["c"]] and "cannot tell a and b apart" in repr(fit)
    assert fit.standard_errors["a"] == np.inf and fit.standard_errors["level"] < 0.15


def test_a_poor_fit_and_a_bound_are_named():
    space = SPACE | {"trend": sm.Real(lower=0, upper=1)}
    fit = sm.calibrate(0, sm.Problem.from_python(line, space), OBSERVED, sm.Config(600))
    assert fit.x["trend"] == 1 and fit.p_value < 1e-4
    assert "trend is on a bound" in fit.advice[0] and "does not match" in fit.advice[1]


@pytest.mark.parametrize(
    ("observed", "budget", "cause"),
    [
        ({"z": 1.0}, 500, "observed has 'z'"),
        ({"y": [1, 2, np.nan, 4]}, 500, "finite"),
        ({"y": [1, 2]}, 500, "has shape"),
        ({}, 500, "empty"),
        (OBSERVED, 50, "at least 94"),
    ],
)
def test_a_mistake_is_named_early(observed, budget, cause):
    calls = []
    problem = sm.Problem.from_python(lambda rng, x: calls.append(x) or line(rng, x), SPACE)
    with pytest.raises(ValueError, match=cause):
        sm.calibrate(0, problem, observed, sm.Config(budget))
    assert len(calls) <= 25


def test_a_fit_that_the_constraints_hold_back_reports_on_its_own_point():
    problem = sm.Problem.from_python(line, SPACE, constraints=lambda x: x["trend"] - 1.5)
    fit = sm.calibrate(0, problem, OBSERVED, sm.Config(2000))
    expected = fit.x["level"] + fit.x["trend"] * TIMES
    assert fit.x["trend"] <= 1.5
    np.testing.assert_allclose(fit.to_pandas().simulated, expected, atol=0.2)
    with pytest.raises(ValueError, match="above zero"):
        sm.calibrate(0, problem, OBSERVED, sm.Config(2000), weights={"y": [1, 1, 1, 0]})


def test_the_errors_allow_for_an_unknown_whole_number():
    def trials(rng, x):
        counts = rng.binomial(x["n"], x["p"], size=2000)
        return {"mean": counts.mean(), "variance": counts.var()}

    space = {"n": sm.Integer(lower=1, upper=60), "p": sm.Real(lower=0.01, upper=0.99)}
    observed = {"mean": 8.0, "variance": 4.8}
    fit = sm.calibrate(0, sm.Problem.from_python(trials, space), observed, sm.Config(600))
    # p is 1 - variance / mean, and a sample's variance errs by about the root of 2 / 2000.
    assert fit.standard_errors["p"] == pytest.approx(0.6 * 0.001**0.5, rel=0.3)
    assert abs(fit.x["p"] - 0.4) < 2 * fit.standard_errors["p"] and np.isnan(fit.p_value)


def test_a_model_with_no_noise_fits_its_own_outputs():
    def decay(rng, x):
        return {"y": x[0] * np.exp(-x[1] * TIMES)}

    problem = sm.Problem.from_python(decay, sm.Real(lower=[0.1, 0.1], upper=[10, 2]))
    for seed in range(3):
        fit = sm.calibrate(seed, problem, decay(None, [3, 0.7]), sm.Config(600))
        assert fit.ok and not fit.advice
        assert np.all(np.abs(fit.x - [3, 0.7]) < 2 * fit.standard_errors)
    with pytest.raises(ValueError, match="has labels"):
        sm.calibrate(0, problem, {"y": pd.Series(TIMES, list("dcba"))}, sm.Config(600))


@pytest.mark.parametrize(
    ("raised", "caught"), [(KeyboardInterrupt, sm.Interrupted), (OSError, sm.SimulationError)]
)
def test_a_fit_that_ends_in_its_steps_keeps_its_search(raised, caught):
    calls = itertools.count()

    def simulate(rng, x):
        if next(calls) > 300:
            raise raised
        return {"y": x + 0.1 * rng.normal()}

    problem = sm.Problem.from_python(simulate, sm.Real(lower=0.0, upper=10.0))
    with pytest.raises(caught) as ended:
        sm.calibrate(0, problem, {"y": 3.0}, sm.Config(400))
    assert ended.value.result.x == pytest.approx([3], abs=0.3)


def test_an_unknown_that_its_bounds_fix_is_not_called_loose():
    problem = sm.Problem.from_python(
        lambda rng, x: {"a": x[0] * x[1] + 0.1 * rng.normal()}, sm.Real(lower=[0, 2], upper=[5, 2])
    )
    fit = sm.calibrate(0, problem, {"a": 2.0}, sm.Config(300, final_observations=100))
    assert fit.x[0] == pytest.approx(1, abs=0.1) and not fit.advice
