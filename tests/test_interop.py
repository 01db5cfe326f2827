from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import assert_same, by_ranks

import smras_jax as sm
from smras_jax.simulation.worker import take

problem_directory = pytest.importorskip("simopt.directory").problem_directory


def converted(name, **options):
    return sm.interop.from_simopt(problem_directory[name](), **options)


def test_a_known_optimum_with_any_executor():
    problem = converted("EXAMPLE-1")
    result = sm.run(0, problem, by_ranks(300))
    np.testing.assert_allclose(result.x, 0, atol=0.05)
    with ThreadPoolExecutor(2) as threads:
        assert_same(sm.run(0, problem, by_ranks(300), executor=threads), result)


def test_direction_bounds_and_streams_carry_over():
    problem = converted("CNTNEWS-1")
    assert problem.maximize and problem.space.lower.tolist() == [0]
    assert sm.compare(0, problem, [0.2], [0.2], 20).interval.tolist() == [0, 0]
    assert 0.3 < sm.evaluate(0, problem, [0.19], 2000).value < 0.6


def test_integers_and_constraints_carry_over():
    problem = converted("TABLEALLOCATION-1")
    assert isinstance(problem.space, sm.Integer)
    assert problem.constraints([10, 5, 4, 2]) == 0 < problem.constraints([99, 5, 4, 2])
    mixed = converted("IRONORE-1")
    x = {"x0": 80.0, "x1": 7000, "x2": 40.0, "x3": 100.0}
    assert mixed.space.continuous.tolist() == [True, False, True, True]
    assert sm.evaluate(0, mixed, x, 5).value > 0


def test_stochastic_constraints_carry_over():
    problem = converted("SAN-2")
    assert isinstance(problem.space, sm.spaces.Magnitude)
    assert list(problem.subject_to) == [sm.Mean("constraints") <= 0]
    # With only the first activity of any length, both nodes are reached at its end.
    found = sm.evaluate(0, problem, [8] + [0.01] * 12, 1000).outputs["constraints"]
    excess = 8 - np.array(problem_directory["SAN-2"]().factors["length_to_node_constraint"])
    assert np.all((found.interval[:, 0] < excess) & (found.interval[:, 1] > excess))


def test_shares_become_a_simplex_on_which_every_draw_is_allowed():
    problem = converted("NETWORK-1")
    draws = np.random.default_rng(0).normal(0.1, 0.2, (50, 9)).astype(np.float32)
    assert isinstance(problem.space, sm.Simplex)
    assert not any(map(problem.constraints, problem.space.present(draws)))


@pytest.mark.parametrize("name", sorted(set(problem_directory) - {"ERM-EXAMPLE-1"}))
def test_every_problem_converts_with_its_start_inside(name):
    space = converted(name).space
    x = take(space.present(np.asarray(space.mode(space.initial()))[None]), 0)
    expected = problem_directory[name]().factors["initial_solution"]
    if name == "AMUSEMENTPARK-1":  # its random solutions share out 350 places
        return np.testing.assert_allclose(x, 50, atol=10)
    np.testing.assert_allclose(list(x.values()) if isinstance(x, dict) else x, expected, 1e-5, 1e-6)
