"""Results in any order: by `ask` and `tell`, and from the workers of `run`."""

import json
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import PLANE, assert_same, independent, python_bowl
from storage.released_cases import LIMITED, python_outputs

import smras_jax as sm
from smras_jax.simulation import host

CONFIG = sm.Config(100)


def noisy(rng, x):
    return np.sum((x - 3) ** 2) + rng.normal()


def observed(trials, simulate=noisy):
    return [simulate(trial.rng, trial.x) for trial in trials]


def ids(trials):
    return [trial.id for trial in trials]


@pytest.mark.parametrize(
    ("simulate", "config", "goal", "optimum"),
    [
        (noisy, CONFIG, {}, 3),
        (python_outputs, sm.Config(150), LIMITED, 2),
        (python_bowl, independent(200), {}, 3),
        (python_bowl, sm.Config(400, refine=False), {}, 3),
    ],
    ids=["surrogate", "limits", "smras", "rechecks"],
)
def test_trials_come_back_in_any_order_through_saves(simulate, config, goal, optimum, tmp_path):
    optimizer, rng = sm.Optimizer(0, PLANE, config, **goal), random.Random(0)
    path, jobs, told = tmp_path / "saved.npz", {}, set()
    while not optimizer.done:
        for trial in optimizer.ask(8 - len(jobs)):
            assert trial.id not in told and trial.id not in jobs
            jobs[json.loads(json.dumps(trial.id))] = simulate(trial.rng, trial.x)
        assert set(ids(optimizer.pending)) == set(jobs) != set()
        if len(told) % 23 == 22:
            optimizer.save(path)
            optimizer = sm.Optimizer.load(path)
            assert set(ids(optimizer.ask(len(jobs)))) == set(jobs)
        told.add(name := rng.choice(sorted(jobs)))
        optimizer.tell([jobs.pop(name)], trials=[name])
    result = optimizer.result()
    assert result.ok and result.observations == len(told) <= config.budget
    np.testing.assert_allclose(result.x, optimum, atol=0.7)


def test_a_surrogate_plans_past_a_trial_that_never_comes_back():
    optimizer, told = sm.Optimizer(0, PLANE, CONFIG), 0
    (lost,) = optimizer.ask(1)
    while trials := optimizer.ask():
        optimizer.tell(observed(trials))
        told += len(trials)
    assert told > 80 and not optimizer.done and ids(optimizer.pending) == [lost.id]
    optimizer.tell([None], trials=[lost])
    while trials := optimizer.ask():
        optimizer.tell(observed(trials))
    result = optimizer.result()
    assert result.ok and result.failures == 1
    np.testing.assert_allclose(result.x, 3, atol=0.3)


def test_new_trials_keep_away_from_pending_ones():
    optimizer = sm.Optimizer(0, PLANE, CONFIG)
    optimizer.tell(observed(optimizer.ask()))
    first, second = (np.array([trial.x for trial in optimizer.ask()]) for _ in range(2))
    assert len(second) and not np.all(first[:, None] == second, axis=2).any()


def test_a_mistake_in_telling_loses_nothing():
    optimizer, other = (sm.Optimizer(seed, PLANE, CONFIG) for seed in range(2))
    assert optimizer.ask(0) == optimizer.pending == []
    first, second, third = optimizer.ask(3)
    optimizer.tell([1.0], trials=[second])
    for trials, cause in [
        ([first, second], "told already"),
        ([first, *other.ask(1)], "not of this optimizer"),
        ([first, 7], "not of this optimizer"),
        ([first, first], "twice"),
        ([first], "for 1 points"),
    ]:
        with pytest.raises(ValueError, match=cause):
            optimizer.tell([1.0, 2.0], trials=trials)
    with pytest.raises(TypeError, match="not a list"):
        optimizer.tell([1.0], trials=first)
    assert ids(optimizer.pending) == [first.id, third.id]


def test_the_order_within_an_iteration_changes_nothing():
    plain, mixed = (sm.Optimizer(0, PLANE, sm.Config(50)) for _ in range(2))
    while trials := plain.ask():
        plain.tell(observed(trials))
        trials = mixed.ask()
        values = pd.Series(observed(trials), ids(trials))
        mixed.tell(values[::2][::-1], trials=trials[::2])
        mixed.tell(values[1::2].tolist()[::-1], trials=ids(trials)[1::2][::-1])
    assert_same(mixed.result(), plain.result())


WITH_WORKERS = sm.Config(120, concurrency=4)


@pytest.fixture(scope="module")
def serial():
    return sm.run(0, sm.Problem.from_python(noisy, PLANE), WITH_WORKERS)


def test_the_order_in_which_calls_end_changes_nothing(serial):
    def uneven(rng, x):
        time.sleep(random.Random().choice([0, 0, 0, 0.03]))
        return noisy(rng, x)

    with ThreadPoolExecutor(6) as pool:
        problem = sm.Problem.from_python(uneven, PLANE)
        assert_same(sm.run(0, problem, WITH_WORKERS, executor=pool, callback=repr), serial)
    np.testing.assert_allclose(serial.x, 3, atol=0.3)


def test_a_seed_plans_ahead_in_a_batch_as_it_does_alone(serial):
    both = sm.run([1, 0], sm.Problem.from_python(noisy, PLANE), WITH_WORKERS)
    np.testing.assert_array_equal(both.x[1], serial.x)


def test_workers_go_on_past_a_slow_call():
    calls, lock, has_gone_on = [], threading.Lock(), threading.Event()

    def simulate(rng, x):
        with lock:
            calls.append(x)
            number = len(calls)
        if number == 50 + 12:
            has_gone_on.set()
        assert number != 50 or has_gone_on.wait(60)
        return noisy(rng, x)

    with ThreadPoolExecutor(4) as pool:
        assert sm.run(0, sm.Problem.from_python(simulate, PLANE), WITH_WORKERS, executor=pool).ok


@pytest.mark.parametrize("last", [5, 60, 105])
def test_open_rounds_resume_with_no_call_lost(serial, last, tmp_path, monkeypatch):
    monkeypatch.setattr(host, "TASK_SECONDS", (0, 0))  # as if each call were slow
    calls = []

    def simulate(rng, x):
        calls.append(x)
        if len(calls) == last:
            raise KeyboardInterrupt
        return noisy(rng, x)

    run = 0, sm.Problem.from_python(simulate, PLANE), WITH_WORKERS
    with pytest.raises(sm.Interrupted):
        sm.run(*run, checkpoint=tmp_path / "run.npz")
    assert_same(sm.run(*run, checkpoint=tmp_path / "run.npz"), serial)
    assert len(calls) <= serial.observations + 1 + 2  # the one in flight, and two that check it


def test_values_may_come_in_a_dict_by_id():
    optimizer = sm.Optimizer(0, PLANE, CONFIG)
    first, second, third = ids(optimizer.ask(3))
    optimizer.tell({third: 1.0, first: None})
    assert ids(optimizer.pending) == [second]
