import dataclasses
from concurrent.futures import ThreadPoolExecutor

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import PLANE, by_ranks, independent
from scipy.stats import norm

import smras_jax as sm
from smras_jax.simulation import scenarios

TABLE = pd.DataFrame(
    {"target": [1.0, 2.0, np.nan, 4.0], "note": list("wxyz"), "noise": 0.5},
    index=["bolts", "nuts", "broken", "pins"],
)


def cost(key, x, args):
    return ((x - args["target"]) ** 2).sum() + args["noise"] * jax.random.normal(key)


def python_cost(rng, x, target):
    if target == "broken" and x[0] > 0:
        raise KeyError("no such product")
    return np.sum((x - (3 if target == "broken" else target)) ** 2) * rng.exponential()


@pytest.fixture(scope="module")
def swept():
    return sm.sweep(7, sm.Problem(cost, PLANE), independent(2000), TABLE)


def test_each_scenario_gets_what_run_gives_it_and_a_failing_one_spoils_no_other(swept):
    assert swept.ok.tolist() == [True, True, False, True]
    for index in (0, 3):
        problem = sm.Problem(cost, PLANE, args=TABLE.iloc[index].to_dict())
        alone = sm.run([7] * 4, problem, independent(2000))[0]
        np.testing.assert_allclose(swept[index].x, alone.x, atol=1e-4)
        np.testing.assert_allclose(alone.x, TABLE.target.iloc[index], atol=0.15)
    assert "In 1 of 4 scenarios" in swept.advice[0] and "bolts" in repr(swept)


def test_the_table_survives_indexing_and_a_file(swept, tmp_path):
    table = swept.to_pandas()
    assert table.columns[:6].tolist() == ["scenario", "target", "note", "noise", "x[0]", "x[1]"]
    np.testing.assert_array_equal(table[["x[0]", "x[1]"]], swept.x)
    assert table.status.tolist() == swept.status.tolist()
    assert swept[swept.ok].to_pandas().scenario.tolist() == ["bolts", "nuts", "pins"]
    swept.save(tmp_path / "sweep.npz")
    pd.testing.assert_frame_equal(sm.Result.load(tmp_path / "sweep.npz").to_pandas(), table)
    line = sm.plot.sweep(swept, along="target", show="x[0]").lines[0]
    np.testing.assert_array_equal(line.get_ydata(), swept.x[swept.ok, 0])
    plt.close()


def test_new_scenarios_and_keys_compile_nothing(swept, compilations):
    problem = sm.Problem(cost, PLANE, args={"noise": 0.5})
    again = sm.sweep(range(4), problem, independent(2000), {"target": np.array([0.0, 1, 2, 3])})
    np.testing.assert_allclose(again.x[:, 0], range(4), atol=0.15)
    assert "jit(advance)" not in compilations


def test_all_forms_of_args_are_the_same_scenarios():
    listed = [{"a": 1.0, "b": 5}, {"a": 2.0, "b": 5}]
    forms = {"a": jax.numpy.array([1.0, 2.0]), "b": 5}, {"a": [1.0, 2.0], "b": [5, 5]}
    for form in (listed, pd.DataFrame(listed), *forms):
        assert scenarios.of_args(form, None).args == listed
    models = [sm.problems.Inventory(demand) for demand in (100, 200)]
    assert scenarios.of_args(models, None).columns["mean_demand"].tolist() == [100, 200]


def test_text_that_differs_may_label_a_scenario_but_not_steer_it():
    problem = sm.Problem(lambda key, x, args: x[0] * (args["note"] == "w"), PLANE)
    with pytest.raises(ValueError, match=r"args\['note'\].*no number"):
        sm.sweep(0, problem, independent(2000), TABLE)


def test_an_exception_stops_its_own_scenario_and_a_checkpoint_resumes_it(tmp_path):
    problem, config = sm.Problem.from_python(python_cost, PLANE), by_ranks(300)
    targets, path = [1.0, "broken", 2.0, 3.0], tmp_path / "run.npz"
    with pytest.warns(UserWarning, match="Scenario 1"), ThreadPoolExecutor(2) as pool:
        found = sm.sweep(0, problem, config, targets, executor=pool, checkpoint=path)
    assert found.ok.tolist() == [True, False, True, True] and found.status[1] == "interrupted"
    assert "no such product" in found.advice[0]
    alone = sm.run([0] * 4, dataclasses.replace(problem, args=2.0), config)
    np.testing.assert_array_equal(found.x[2], alone.x[0])
    assert found.value[2] == alone.value[0]

    calls = []
    mended = sm.Problem.from_python(
        lambda rng, x, _: calls.append(x) or python_cost(rng, x, 3), PLANE
    )
    resumed = sm.sweep(0, mended, config, targets, checkpoint=path)
    assert resumed.ok.all() and len(calls) <= 300 + 2  # which check the simulator
    np.testing.assert_array_equal(resumed.x[:, 0], found.x[[0, 3, 2, 3], 0])
    with pytest.raises(ValueError, match="different args"):
        sm.sweep(0, mended, config, [1.0, "broken", 2.0, 4.0], checkpoint=path)


def test_a_bug_in_every_scenario_is_raised():
    with pytest.raises(sm.SimulationError, match="ZeroDivisionError"):
        sm.sweep(0, sm.Problem.from_python(lambda *_: 1 / 0, PLANE), by_ranks(300), range(4))


def stock(key, x):
    demand = jax.random.normal(key) if isinstance(key, jax.Array) else key.normal()
    return {"cost": x[0] + (x[1] - 1) ** 2, "short": demand > x[0]}


@pytest.mark.parametrize("build", [sm.Problem, sm.Problem.from_python])
def test_each_level_is_met_and_no_tighter_one_is(build):
    problem = build(stock, PLANE, objective="cost", subject_to=[sm.Mean("short") <= 0.5])
    levels = np.array([0.3, 0.2, 0.1, -0.1])
    keys = range(20 if build is sm.Problem else 3)
    curves = [sm.trade_off(key, problem, sm.Config(10_000), levels) for key in keys]
    curve, ok = curves[0], np.array([own.ok for own in curves])
    # About one answer in a hundred is feasible but fails both tests, and so is not ok.
    assert curve.ok[:3].all() and ok[:, :3].mean() >= 0.95 and not ok[:, 3].any()
    truth = norm.sf([own.x[:3, 0] for own in curves])
    assert np.all(truth <= levels[:3]) and np.all(np.median(truth, axis=0) > [0.2, 0.1, 0.05])
    np.testing.assert_allclose(curve.limits[0].value, curve.outputs["short"].value, atol=1e-5)
    assert curve[2].limits[0].limit.bound == 0.1
    assert sm.plot.trade_off(curve).lines[0].get_xdata().tolist() == [0.1, 0.2, 0.3]
    plt.close()
