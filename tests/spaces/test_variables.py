"""Shares, pytrees, steps, logarithms and labels."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import by_ranks, independent
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

import smras_jax as sm
from smras_jax.simulation.worker import take
from smras_jax.spaces.mixed import as_space
from smras_jax.storage.stored_spaces import describe_space, is_same_space, rebuild_space

SPACES = {
    "matrix": sm.Real(np.ones((2, 3)), lower=[0, -1, -2]),
    "tree": sm.Real({"w": [np.ones((2, 2)), np.zeros(2)], "b": 1}, {"w": [1, 2], "b": 3}, upper=2),
    "list": [sm.Real(0.0), (sm.Integer(lower=0, upper=5), sm.Choice(["a", "b"]))],
    "step": sm.Real(lower=0.05, upper=0.7, step=0.1),
    "whole step": sm.Integer(lower=[-60, 10], upper=510, step=25),
    "log": sm.Real(lower=1e-6, upper=[1.0, 1e3], log=True),
    "whole log": sm.Integer(lower=1, upper=10**5, log=True),
    "huge": sm.Integer(lower=2**60 + 1, upper=2**60 + 20),
    "labels": sm.Real(lower=pd.Series({"a": 0, "b": 10}), upper=pd.Series({"b": 11, "a": 1})),
    "simplex": {"w": sm.Simplex(3, 50, lower=[5, 0, 1], upper=[50, 10, 50]), "r": sm.Real(1.0)},
}


def draws(space, count=40):
    theta, rng = jax.device_get(space.initial()), np.random.default_rng(0)
    noise = 2 * rng.normal(size=(count, space.dimension)) * np.asarray(space.spread(theta))
    points = np.asarray(space.mode(theta)) + noise * space._sloped
    return points.astype(np.float32)


@pytest.mark.parametrize("name", SPACES)
def test_what_is_presented_is_inside_and_a_file_rebuilds_it(name):
    space = as_space(SPACES[name])
    points, description = draws(space), json.loads(json.dumps(describe_space(space)))
    xs, rebuilt = space.present(points), rebuild_space(description, None, "file")
    np.testing.assert_equal(rebuilt.present(points), xs)
    assert rebuilt.labels == space.labels and is_same_space(description, describe_space(rebuilt))
    again = space.present(np.array([space.encode(take(xs, index)) for index in range(40)]))
    for first, second in zip(*map(jax.tree.leaves, (xs, again)), strict=True):
        assert np.all(first == second) or np.allclose(first, second, rtol=1e-12)
    if name not in ("list", "huge"):
        decoded = jax.jit(jax.vmap(space.decode))(points)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-5), decoded, xs)


def test_the_values_of_each_kind():
    found = {name: as_space(own).present(draws(as_space(own), 400)) for name, own in SPACES.items()}
    assert set(found["step"]) == {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7}
    assert set(found["whole step"][:, 0]) == set(range(-50, 501, 25))
    assert found["log"].min() == 1e-6 and 0.3 < np.mean(found["log"][:, 0] < 1e-3) < 0.7
    assert set(found["huge"].tolist()) == set(range(2**60 + 1, 2**60 + 21))
    assert found["labels"].max(axis=0).tolist() == [1, 11]
    assert found["tree"]["w"][0].shape == (400, 2, 2) and type(found["list"][1]) is tuple
    assert repr(sm.Real([0, 1], upper=2)) == "Real(start=[0, 1], upper=2)"
    with pytest.raises(ValueError, match="labels"):
        sm.Real(lower=pd.Series({"a": 0}), upper=pd.Series({"b": 1}))


@given(st.integers(2, 7), st.integers(0, 10**6))
def test_shares_are_the_nearest_ones_within_their_bounds(count, seed):
    rng = np.random.default_rng(seed)
    inside = 3 * rng.dirichlet(np.ones(count))
    lower, upper = inside * rng.choice([0, 0.5], count), inside + rng.choice([0.1, 9], count)
    space, point = sm.Simplex(count, 3, lower=lower, upper=upper), rng.normal(size=count - 1)
    wanted = np.append(point, 3 - point.sum())
    nearest = minimize(
        lambda x: np.sum((x - wanted) ** 2 * space.give.min() / space.give),
        inside,
        bounds=list(zip(lower, upper, strict=True)),
        constraints={"type": "eq", "fun": lambda x: x.sum() - 3},
        tol=1e-14,
    )
    shares = space.present(point[None].astype(np.float32))[0]
    np.testing.assert_allclose(shares, nearest.x, atol=1e-3)
    assert abs(shares.sum() - 3) < 1e-12 and np.all((lower <= shares) & (shares <= upper))


def test_a_corner_and_a_face_of_a_simplex_are_reached():
    def cost(key, shares, target):
        return jnp.sum((shares - target) ** 2) + 0.1 * jax.random.normal(key)

    targets = [[2, 0, 0, 0], [0, 0, 0, 2], [-1, 0.3, 0.7, -1], [0.1, 0.2, 0.3, 0.4]]
    found = sm.sweep(0, sm.Problem(cost, sm.Simplex(4)), independent(10_000), np.array(targets))
    assert found.x[:2].tolist() == [[1, 0, 0, 0], [0, 0, 0, 1]] and not found.x[2, [0, 3]].any()
    np.testing.assert_allclose(found.x[2:], [[0, 0.3, 0.7, 0], targets[3]], atol=0.03)
    table = sm.sensitivity(
        0, sm.Problem(cost, found._space, args=np.zeros(4)), found[0]
    ).to_pandas()
    assert table.variable.unique().size == 4 and table.change.max() == 0


def test_a_module_is_searched_and_comes_back_as_one(tmp_path):
    start = eqx.nn.Sequential([eqx.nn.Linear(1, 1, key=jax.random.key(0)), eqx.nn.Lambda(abs)])

    def error(rng, model):
        return abs(model.layers[0].weight[0, 0] - 2) + abs(model.layers[0].bias[0] + 1)

    space = sm.Real(start, 1.0)
    result = sm.run(0, sm.Problem.from_python(error, space), by_ranks(600))
    assert result.x(jnp.zeros(1)) == pytest.approx(1, abs=0.01) and "bias" in repr(result)
    in_jax = sm.Problem(lambda key, model: model(jnp.ones(1))[0], space)
    assert sm.evaluate(0, in_jax, result.x, 5).value == pytest.approx(1, abs=0.01)
    result.save(tmp_path / "result.npz")
    assert eqx.tree_equal(sm.Result.load(tmp_path / "result.npz", space).x, result.x)


def test_labels_reach_the_summary_the_tables_and_the_pictures():
    problem = sm.Problem.from_python(lambda rng, x: x[0] - x[1], SPACES["labels"])
    result = sm.run(0, problem, by_ranks(600))
    assert result.x.tolist() == [0, 11] and "x.b" in repr(result)
    assert result.to_pandas()["x.b"][0] == 11 and "mean a" in result.history.to_pandas()
    ax = sm.plot.path(result)
    assert ax.get_ylabel() == "b" and "bound" in ax.get_legend_handles_labels()[1]
    assert sm.evaluate(0, problem, pd.Series({"b": 10, "a": 1}), 5).value == -9


def test_a_bound_of_many_steps_is_reached():
    space = sm.Real(lower=0, upper=150000.08, step=0.01)
    assert space.present(space.upper[None])[0] == 150000.08


def test_a_log_scale_with_no_whole_number_is_refused():
    with pytest.raises(ValueError, match="no value lies"):
        sm.Integer(lower=1.2, upper=1.8, log=True)


@pytest.mark.parametrize("turn, held", [(0, (1, None)), (1, (None, 1)), (2, (None, 2))])
def test_each_other_option_is_held_in_turn_however_deep_it_lies(turn, held):
    space = as_space({"r": sm.Real(0.0), "a": sm.Choice([0, 1]), "b": [sm.Choice([0, 1, 2])]})
    _, first, (second,) = space._pinned(space.initial(), jnp.zeros(3), jnp.int32(turn))
    assert space._other_options == 3
    assert tuple(int(own.argmax()) if own.max() == 1 else None for own in (first, second)) == held
