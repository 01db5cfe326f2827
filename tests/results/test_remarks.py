"""A result explains itself, in tables that fit."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import SEEDS, bowl, independent

import smras_jax as sm
from smras_jax.results import display, remarks


def solve(simulate, space, config, key=0, **goal):
    return sm.run(key, sm.Problem.from_python(simulate, space, **goal), config)


def line_of(result, name):
    (found,) = (own for own in repr(result).splitlines() if own.startswith(f"  {name}"))
    return found


def test_it_says_whether_the_search_had_finished():
    near = sm.run(SEEDS, bowl(), independent(2000))
    assert not near.is_gaining.any() and "had settled" in line_of(near[0], "search")
    assert line_of(near, "seeds").endswith(" agree")
    short = sm.run(SEEDS, bowl(centre=(90.0, 90.0)), independent(2000, max_iterations=6))
    assert short.is_gaining.all() and "still gaining in 4 of 4" in repr(short)
    assert "disagree" in line_of(short, "seeds")


def test_it_names_variables_on_a_bound_and_those_that_made_no_difference():
    def simulate(rng, x):
        return (x["price"] - 3) ** 2 + x["waste"] + rng.normal()

    space = {name: sm.Real(lower=0, upper=10) for name in ("price", "waste", "colour")}
    result = solve(simulate, space, sm.Config(150))
    assert line_of(result, "on a bound").endswith("waste (lower)")
    assert line_of(result, "no difference").endswith("  colour")
    sides = sm.Simplex(3)._on_bounds(np.array([[0.4, 0.6]]))
    assert [own[0] for own in sides.values()] == [0, 0, -1]


@pytest.mark.parametrize("config", [sm.Config(150), sm.Config(3000, surrogate=False)])
def test_no_variable_that_matters_is_said_to_make_no_difference(config):
    def simulate(rng, x):
        return (x["price"] - 3) ** 2 + 2 * x["bit"] + 2 * abs(x["few"] - 2) + rng.normal()

    space = {name: sm.Real(lower=0, upper=10) for name in ("price", "colour")}
    space |= {"bit": sm.Integer(lower=0, upper=1), "few": sm.Integer(lower=0, upper=3)}
    found = remarks.of(solve(simulate, space, config, range(4)))
    assert {name for own in found for name in own.idle} <= {"colour"}
    assert all("bit (lower)" in own.on_bounds for own in found)


@pytest.fixture(scope="module")
def stocks():
    start = pd.DataFrame(
        np.full((3, 3), 5.0), ["north", "south", "west"], ["bolts", "nuts", "pins"]
    )
    weights = np.arange(1.0, 10).reshape(3, 3)

    def simulate(rng, x, wanted):
        outputs = {f"a rather long name {n}": 10.0**n * (x.sum() + rng.normal()) for n in range(5)}
        return {"cost": np.sum(weights * (x - wanted) ** 2), **outputs}

    return sm.Problem.from_python(simulate, sm.Real(start, 2.0), args=4.0, objective="cost")


def test_tables_fit_and_keep_the_shape_and_the_labels(stocks):
    results = sm.sweep(0, stocks, sm.Config(40), [3.0, 4.0])
    moves = sm.sensitivity(0, stocks, np.full((3, 3), 4.0), 5)
    choice = sm.select(0, stocks, results, tolerance=1, budget=50)
    for shown in (results, sm.run(0, stocks, sm.Config(40)), moves, choice):
        assert max(map(len, repr(shown).splitlines())) <= 100
    rows = [own.split() for own in repr(sm.run(0, stocks, sm.Config(40))).splitlines()[1:5]]
    assert rows[0][-3:] == ["bolts", "nuts", "pins"] and [len(own) for own in rows[1:]] == [4] * 3
    assert [own[0] for own in rows[1:]] == ["north", "south", "west"]
    assert list(moves.ranking)[::8] == ["x[west, pins]", "x[north, bolts]"]
    assert moves.variable[0] == "x[west, pins]"


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((741.2345, 739.1, 743.4), "741.2 (95% interval 739.1 to 743.4)"),
        ((0.00123, -0.52, 0.53), "0.00 (95% interval -0.52 to 0.53)"),
        ((123456.7, 121000.0, 126000.0), "123457 (95% interval 121000 to 126000)"),
        ((3e-9, 2.9e-9, 3.1e-9), "3.00e-09 (95% interval 2.90e-09 to 3.10e-09)"),
        ((32.0, 32.0, 32.0), "32 (95% interval 32 to 32)"),
        ((1.5, -np.inf, np.inf), "1.5 (no interval)"),
    ],
)
def test_an_estimate_has_the_digits_that_its_interval_supports(numbers, text):
    assert display.estimate(*numbers) == text


def test_progress_shows_the_objective_and_each_limit():
    def simulate(rng, x):
        return {"cost": x + rng.normal(), "short": 5 - x + rng.normal(size=2)}

    goal = {"objective": "cost", "subject_to": [sm.Mean("short") <= 1]}
    result = solve(simulate, sm.Real(20.0, 5.0), independent(2000), **goal)
    top, below = sm.plot.progress(result).figure.axes
    assert top.get_ylabel() == "Mean('cost')" and "short" in below.get_title("left")
    first, *_, last = top.lines[0].get_ydata()
    assert first > 15 and last == pytest.approx(4, abs=1)
    *shortages, bound = (own.get_ydata()[-1] for own in below.lines)
    assert bound == 1 and shortages == pytest.approx([5 - last] * 2, abs=0.3)
    top.figure.canvas.draw()
    plt.close(top.figure)


def test_an_x_that_is_far_larger_than_its_range_shows_the_digits_that_matter():
    space = sm.Real(lower=1_700_000_000, upper=1_700_001_000)
    result = solve(lambda rng, x: (x - 1_700_000_123) ** 2, space, sm.Config(60))
    assert "1700000123" in repr(result) or "1700000122.9" in repr(result)
