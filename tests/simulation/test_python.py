import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor

import loky
import numpy as np
import pytest
from helpers import PLANE, SEEDS, assert_same, by_ranks, independent, python_bowl
from scipy import stats

import smras_jax as sm
from smras_jax.simulation.worker import generator

CONFIG = by_ranks(600)


@pytest.fixture(scope="module")
def serial():
    return sm.run(0, sm.Problem.from_python(python_bowl, PLANE), CONFIG)


def recording(calls):
    def simulate(rng, x):
        calls.append((x, rng.random()))
        return np.sum((x - 3) ** 2) + calls[-1][1]

    return simulate


@pytest.mark.parametrize("config", [CONFIG, independent(601), sm.paper.inventory(1, 10**5)[1]])
def test_calls_equal_observations(config):
    calls = []
    result = sm.run(0, sm.Problem.from_python(recording(calls), PLANE), config)
    assert len(calls) == result.observations <= config.budget
    first = calls[: result.history.observations[0]]
    distinct = result.history.replications[0] if config.common_random_numbers else len(first)
    assert len({draw for _, draw in first}) == distinct


def test_points_that_break_constraints_are_not_simulated_charged_or_returned():
    calls = []
    problem = sm.Problem.from_python(recording(calls), PLANE, constraints=lambda x: [x.sum() - 2])
    result = sm.run(0, problem, independent(2000))
    assert max(x.sum() for x, _ in calls) <= 2 and result.x.sum() <= 2
    assert len(calls) == result.observations == 2000
    np.testing.assert_allclose(result.x, 1, atol=0.2)


def test_the_simulator_gets_the_users_own_types():
    costs = {"slow": 2.0, None: 1.0, max: 0.0}
    space = {"rule": sm.Choice(list(costs)), "shop": {"staff": sm.Integer(lower=1, upper=4)}}

    def simulate(rng, x, table):
        return costs[x["rule"]] + table[x["shop"]["staff"]] + rng.normal(0, 0.1)

    problem = sm.Problem.from_python(simulate, space, args=[None, 3, 1, 0, 2])
    assert sm.run(0, problem, by_ranks(300)).x == {"rule": max, "shop": {"staff": 3}}


def test_a_batched_simulator_gives_the_same(serial):
    def simulate(rngs, xs):
        return [python_bowl(rng, x) for rng, x in zip(rngs, xs, strict=True)]

    assert_same(sm.run(0, sm.Problem.from_python(simulate, PLANE, batched=True), CONFIG), serial)


def test_generators_are_independent_and_spawn_and_pickle():
    def draws(entropy):
        rng = pickle.loads(pickle.dumps(generator(entropy)))
        return [source.random() for source in (rng, *rng.spawn(1), *rng.spawn(1))]

    neighbours = np.uint32(list(itertools.product(range(4), repeat=5)))
    table = np.array([draws(entropy) for entropy in neighbours])
    assert draws(neighbours[5]) == table[5].tolist() and len(np.unique(table)) == table.size
    assert stats.kstest(table.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(np.hstack([table[1:], table[:-1]]).T) - np.eye(6)).max() < 0.12


def test_a_large_offset_survives_float32():
    problem = sm.Problem.from_python(lambda rng, x: 1e12 + python_bowl(rng, x), PLANE)
    results = sm.run(SEEDS, problem, CONFIG)
    np.testing.assert_allclose(results.x, 3, atol=0.05)
    np.testing.assert_allclose(results.value - 1e12, 1, atol=0.01)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, loky.ProcessPoolExecutor])
def test_workers_change_nothing_and_take_lambdas(serial, pool):
    problem = sm.Problem.from_python(
        lambda rng, x: sum((x - 3) ** 2) * rng.exponential() + 1, PLANE
    )
    with pool(2) as executor:
        assert_same(sm.run(0, problem, CONFIG, executor=executor), serial)


def test_a_dead_worker_leaves_the_result_so_far():
    def simulate(rng, x):
        if np.abs(x - 3).max() < 0.05:
            import os

            os._exit(1)
        return np.sum((x - 3) ** 2)

    with loky.ProcessPoolExecutor(1) as pool, pytest.raises(sm.SimulationError, match="died") as e:
        sm.run(0, sm.Problem.from_python(simulate, PLANE), CONFIG, executor=pool)
    assert e.value.result.iterations > 1


@pytest.mark.parametrize("count", [None, 5])
def test_ask_and_tell_give_what_run_gives(serial, count, tmp_path):
    optimizer, turns = sm.Optimizer(0, PLANE, CONFIG), 0
    while not optimizer.done:
        trials = optimizer.ask(count)
        if (turns := turns + 1) % 4 == 0:
            optimizer.save(tmp_path / "optimizer.npz")
            optimizer = sm.Optimizer.load(tmp_path / "optimizer.npz")
        optimizer.tell([python_bowl(trial.rng, trial.x) for trial in trials])
    assert optimizer.ask() == []
    assert_same(optimizer.result(), serial)


def test_tell_takes_failures_and_refuses_mistakes():
    optimizer = sm.Optimizer(0, PLANE, CONFIG)
    with pytest.raises(RuntimeError, match="ask first"):
        optimizer.tell([1.0])
    count = len(optimizer.ask())
    with pytest.raises(ValueError, match=f"for {count} points"):
        optimizer.tell([1.0])
    assert optimizer.result().status == "interrupted"
    while trials := optimizer.pending or optimizer.ask():
        optimizer.tell([None if t.x[0] < 0 else python_bowl(t.rng, t.x) for t in trials])
    assert optimizer.result().failures > 0
    np.testing.assert_allclose(optimizer.result().x, 3, atol=0.05)
