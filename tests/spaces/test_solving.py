"""The default `Config` on each kind of space."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SEEDS, bowl, independent

import smras_jax as sm
from smras_jax import spaces


@pytest.mark.parametrize(
    ("space", "answer"),
    [
        (sm.Real(lower=[-1, -1], upper=[0.7, 9]), [0.7, 3]),
        (sm.Real([9.0, 9.0], lower=[4.1, -np.inf]), [4.1, 3]),
        (sm.Real(lower=[1.3, -9], upper=[1.3, 9]), [1.3, 3]),
    ],
)
def test_an_optimum_on_a_bound_is_reached(space, answer):
    results = sm.run(SEEDS, bowl(space), independent(4000))
    assert np.all(results.x[:, 0] == answer[0])
    np.testing.assert_allclose(results.x[:, 1], answer[1], atol=0.2)


@pytest.mark.parametrize("kind", [sm.Real, sm.Integer])
def test_an_optimum_near_a_bound_is_not_mistaken_for_it(kind):
    results = sm.run(SEEDS, bowl(kind([400, 0], lower=0)), independent(5000))
    np.testing.assert_allclose(results.x, 3, atol=0.2)


def test_a_jax_simulator_never_sees_a_bound_rounded_outwards():
    def simulate(key, x):
        return jnp.where((x[0] > np.float32(0.7)) | (x[1] < 0), jnp.nan, x[1] - x[0])

    result = sm.run(0, sm.Problem(simulate, sm.Real(lower=[0, 0], upper=0.7)), sm.Config(1000))
    assert (result.failures, result.x.tolist()) == (0, [0.7, 0])


def test_ranges_of_very_different_size():
    units = np.array([1e-9, 1e9])

    def simulate(key, x):
        return jnp.sum((x / units - 0.3) ** 2) + 0.01 * jax.random.normal(key)

    results = sm.run(SEEDS, sm.Problem(simulate, sm.Real(lower=0, upper=units)), independent(4000))
    np.testing.assert_allclose(results.x / units, 0.3, atol=0.02)


def test_magnitudes_span_many_factors_and_reach_their_bound(tmp_path):
    def simulate(key, x):
        return x[0] + jnp.log(x[1] / 1e6) ** 2 + 0.1 * jax.random.normal(key)

    space = spaces.Magnitude([5.0, 3.0], lower=[0.5, 1.0])
    sm.run(SEEDS, sm.Problem(simulate, space), independent(4000)).save(tmp_path / "result.npz")
    x = sm.Result.load(tmp_path / "result.npz").x
    np.testing.assert_allclose(x, [[0.5, 1e6]] * 4, rtol=0.05)
    np.testing.assert_allclose(space.present(space.encode(x[0])[None]), x[:1])
    capped = sm.Problem(simulate, spaces.Magnitude([5.0, 3.0], lower=[0.5, 1.0], upper=1e3))
    np.testing.assert_allclose(sm.run(SEEDS, capped, independent(4000)).x[:, 1], 1e3, rtol=0.01)


def test_a_mixed_space_keeps_its_discrete_variables_free():
    """The best count and option change as the real variable travels."""
    space = {
        "level": sm.Real(0.0, 1.0),
        "count": sm.Integer(lower=0, upper=9),
        "option": sm.Choice([0.0, 5.0, 20.0]),
        "order": sm.Permutation(3),
    }

    def simulate(key, x):
        cost = (x["level"] - 20) ** 2 + (jnp.arange(10.0)[x["count"]] - 0.35 * x["level"]) ** 2
        cost += jnp.abs(x["option"] - x["level"]) / 5 + jnp.sum(x["order"] != jnp.array([2, 0, 1]))
        return cost + 0.3 * jax.random.normal(key)

    results = sm.run(SEEDS, sm.Problem(simulate, space), independent(10_000))
    assert list(results.x) == list(space)
    np.testing.assert_allclose(results.x["level"], 20, atol=0.3)
    assert np.all(results.x["count"] == 7) and np.all(results.x["option"] == 20)
    assert np.all(results.x["order"] == [2, 0, 1])


@pytest.mark.parametrize("space", [sm.Integer([40, 0], lower=0), spaces.Poisson([9.0, 1.0])])
def test_whole_numbers(space):
    results = sm.run(SEEDS, bowl(space, centre=(3.0, 6.0)), independent(5000))
    assert results.x.tolist() == [[3, 6]] * 4


@pytest.mark.parametrize("kind", ["places", "successors", "precedences"])
def test_orderings_with_any_kind_of_structure(kind):
    def simulate(key, x, which):
        misplaced, gaps = x != 3 * jnp.arange(8) % 8, (jnp.roll(x, -1) - x) % 8 != 3
        inversions = jnp.triu(x[:, None] > x[None])
        costs = jnp.array([misplaced.sum(), gaps.sum(), inversions.sum()])
        return costs[which] + 0.2 * jax.random.normal(key)

    which = ["places", "successors", "precedences"].index(kind)
    results = sm.run(SEEDS, sm.Problem(simulate, sm.Permutation(8), args=which), independent(4000))
    assert np.all(results.value < 0.5)


def test_the_line_is_allocated_best():
    problem, _ = sm.paper.buffer_allocation(3, 5)
    assert sm.run(SEEDS, problem, sm.Config(200)).x.tolist() == [[3, 2]] * 4


def test_an_optimum_on_a_constraint():
    problem = bowl(constraints=lambda x: x[0] + x[1] - 2)
    results = sm.run(SEEDS, problem, independent(5000))
    assert np.all(results.x.sum(axis=1) <= 2 + 1e-6)
    assert np.all(np.sum((results.x - 3) ** 2, axis=1) < 8.05)


def test_a_small_allowed_region_far_away_is_found():
    problem = bowl(constraints=lambda x: jnp.sum((x - 40) ** 2) - 1)
    results = sm.run(SEEDS, problem, independent(3000))
    assert results.ok.all()
    np.testing.assert_allclose(results.x, 40 - 0.5**0.5, atol=0.1)


def test_no_allowed_point():
    results = sm.run(SEEDS, bowl(constraints=lambda x: 1 + x[0] ** 2), independent(3000))
    assert list(results.status) == ["infeasible"] * 4
    assert not results.ok.any() and not results.observations.any()
