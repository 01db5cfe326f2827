import os
import time
import warnings

import numpy as np
import pytest
from helpers import PLANE, SEEDS, assert_same, bowl, independent, python_bowl, start_program
from jax.random import normal
from programs import resumable
from storage.released_cases import LIMITED, python_outputs

import smras_jax as sm
from smras_jax.selection import closing
from smras_jax.storage import archive

CONFIG = independent(2000)
CHECKS = 2  # the calls by which a resumed run knows a Python simulator


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def interrupt_at(iteration):
    def callback(entry):
        if np.max(entry.iteration) == iteration:
            raise KeyboardInterrupt

    return callback


@pytest.mark.parametrize(
    ("key", "problem", "config"),
    [
        (0, bowl(), CONFIG),
        (SEEDS, bowl(constraints=lambda x: x[0] + x[1] - 2), CONFIG),
        (SEEDS, *sm.paper.inventory(1)),
        (0, sm.Problem.from_python(python_bowl, PLANE), CONFIG),
    ],
)
def test_a_resumed_run_is_the_uninterrupted_one(key, problem, config, path):
    with pytest.raises(sm.Interrupted):
        sm.run(key, problem, config, checkpoint=path, callback=interrupt_at(3))
    stopped = sm.run(key, problem, config, checkpoint=path, callback=lambda _: True)
    assert np.all(stopped.iterations == 4)
    expected = sm.run(key, problem, config)
    assert_same(sm.run(key, problem, config, checkpoint=path), expected)
    assert_same(sm.run(key, problem, config, checkpoint=path, callback=pytest.fail), expected)


def test_a_killed_process_resumes(path):
    for delay in (0.02, 0.17):
        with start_program("resumable", path) as child:
            assert child.stdout.readline() == "running\n"
            with pytest.raises(ValueError, match="in use by another run"):
                resumable.solve(path)
            time.sleep(delay)
            child.kill()
    assert_same(resumable.solve(path), resumable.solve())


def test_a_finished_run_goes_on_with_a_larger_budget(path):
    calls = []
    problem = sm.Problem.from_python(lambda rng, x: calls.append(x) or python_bowl(rng, x), PLANE)
    first = sm.run(0, problem, independent(300), checkpoint=path)
    sm.run(0, problem, independent(300), checkpoint=path)
    assert len(calls) == 300 + CHECKS
    second = sm.run(0, problem, independent(900), checkpoint=path)
    assert len(calls) - 2 * CHECKS == second.observations == 900
    np.testing.assert_array_equal(second.history.mean[: first.iterations], first.history.mean)


@pytest.mark.parametrize("change", [{"budget": 201}, {"budget": 240}, {"max_seconds": 2000}])
def test_an_answer_stands_where_new_limits_could_not_pay_for_a_better_one(change, path):
    calls, given = [], {"budget": 200, "max_seconds": 1000}
    problem = sm.Problem.from_python(
        lambda rng, x: calls.append(x) or python_outputs(rng, x), PLANE, **LIMITED
    )
    first = sm.run(0, problem, sm.Config(**given), checkpoint=path)
    again = sm.run(0, problem, sm.Config(**given | change), checkpoint=path)
    assert again.ok and again.observations == len(calls) - CHECKS == first.observations
    np.testing.assert_array_equal([again.x, again.interval], [first.x, first.interval])


def test_seeds_with_and_without_a_fit_are_saved_together(path):
    def simulate(rng, x, args):
        return python_bowl(rng, x) / args["works"]

    problem, scenarios = sm.Problem.from_python(simulate, PLANE), {"works": [1, np.nan]}
    with warnings.catch_warnings(action="ignore"):
        saved, opened = (
            sm.sweep(0, problem, sm.Config(60), scenarios, checkpoint=path) for _ in range(2)
        )
    assert saved.ok.tolist() == opened.ok.tolist() == [True, False]
    np.testing.assert_array_equal(saved.x, opened.x)


def test_a_search_that_goes_on_beside_a_closing_keeps_its_whole_history(path, monkeypatch):
    def solve(budget):
        config = independent(budget, refine=False, tolerance=1e-3)
        return sm.sweep(0, problem, config, {"noise": [0.0, 30.0]}, checkpoint=path)

    def interrupt(*_):
        raise KeyboardInterrupt

    problem = sm.Problem(lambda key, x, args: x @ x + args["noise"] * normal(key), PLANE)
    with monkeypatch.context() as patch, pytest.raises(sm.Interrupted):
        patch.setattr(closing, "tell", interrupt)
        solve(6000)
    results = solve(7000)
    assert results.status.tolist() == ["converged", "budget"]
    assert results[1].history.iteration.tolist() == [*range(1, results.iterations[1] + 1)]


def newer(path):
    header, arrays = archive.read(path, "checkpoint")
    archive.write(path, "checkpoint", header | {"version": 99}, arrays)


@pytest.mark.parametrize(
    ("damage", "changes", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-99]), {}, "truncated"),
        (lambda path: path.write_bytes(b""), {}, "truncated"),
        (lambda path: np.savez(path, x=np.zeros(3)), {}, "no file of smras_jax"),
        (lambda path: np.savez(path, header=np.array([{}])), {}, "no file of smras_jax"),
        (newer, {}, "version 99"),
        (lambda path: sm.run(0, bowl(), independent(99)).save(path), {}, "saved result"),
        (os.stat, {"key": 1}, "different key"),
        (os.stat, {"problem": bowl(sm.Real([0.0, 1.0], 5.0))}, "different space"),
        (os.stat, {"problem": bowl(noise=2.0)}, "different args"),
        (os.stat, {"config": independent(200, mixing=0.5)}, "different config.mixing"),
        (os.stat, {"config": independent(100)}, "cannot shrink"),
    ],
)
def test_a_wrong_file_is_refused_and_left_alone(damage, changes, message, path):
    arguments = {"key": 0, "problem": bowl(), "config": independent(200), "checkpoint": path}
    sm.run(**arguments)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        sm.run(**arguments | changes)
    assert path.read_bytes() == before


def test_a_full_disk_leaves_the_last_good_checkpoint(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    def fill_disk(entry):
        monkeypatch.setattr(os, "fsync", full)

    with pytest.warns(UserWarning, match="No space left"):
        result = sm.run(0, bowl(), CONFIG, checkpoint=path, callback=fill_disk)
    monkeypatch.undo()
    assert os.listdir(path.parent) == [path.name]
    assert_same(sm.run(0, bowl(), CONFIG, checkpoint=path), result)


def test_a_result_comes_back_whole(path):
    results = sm.run(SEEDS, bowl(), CONFIG)
    for result in (results, results[1]):
        result.save(path)
        assert_same(sm.Result.load(path), result)
        assert repr(sm.Result.load(path)) == repr(result)


def shifted(centre, is_python, **options):
    if is_python:
        return sm.Problem.from_python(lambda rng, x: python_bowl(rng, x - centre), PLANE, **options)
    return sm.Problem(lambda key, x: (x - centre) @ (x - centre) + normal(key), PLANE, **options)


@pytest.mark.parametrize("is_python", [False, True])
@pytest.mark.parametrize(("centre", "most"), [(7.0, 9.0), (1.0, 2.0)])
def test_a_changed_simulator_is_refused(is_python, centre, most, path):
    def solve(centre, most):
        problem = shifted(np.full(2, centre), is_python, constraints=lambda x: x[0] - most)
        return sm.run(0, problem, sm.Config(40), checkpoint=path)

    first = solve(1.0, 9.0)
    with pytest.raises(ValueError, match="different simulator"):
        solve(centre, most)
    with warnings.catch_warnings(action="error"):
        assert_same(solve(1.0, 9.0), first)


def test_a_simulator_with_a_seed_of_its_own_cannot_be_checked(path):
    own = np.random.default_rng(0)
    problem = sm.Problem.from_python(lambda rng, x: python_bowl(own, x), PLANE)
    first = sm.run(0, problem, sm.Config(40), checkpoint=path)
    with pytest.warns(UserWarning, match="cannot check that the simulator"):
        assert_same(sm.run(0, problem, sm.Config(40), checkpoint=path), first)


def test_a_second_run_on_a_path_is_refused(path):
    problem = sm.Problem.from_python(python_bowl, PLANE)

    def second(entry):
        with pytest.raises(ValueError, match="in use by another run"):
            sm.run(0, problem, sm.Config(40), checkpoint=path)

    assert sm.run(0, problem, sm.Config(40), checkpoint=path, callback=second).ok
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("offset", [0, 100], ids=["the same", "changed"])
def test_the_calls_of_a_first_round_that_died_count_only_for_their_own_simulator(offset, path):
    calls = []

    def solve(offset, fails_at=None, checkpoint=path):
        def simulate(rng, x):
            calls.append(x)
            assert len(calls) != fails_at
            return python_bowl(rng, x) + offset

        calls.clear()
        return sm.run(
            0, sm.Problem.from_python(simulate, PLANE), sm.Config(60), checkpoint=checkpoint
        )

    expected = solve(offset, checkpoint=None)
    with pytest.raises(sm.SimulationError):
        solve(0, fails_at=5)
    assert_same(solve(offset), expected)
    assert (len(calls) > expected.observations) == bool(offset)  # reuse pays for the check


def test_a_little_more_budget_does_not_spoil_the_answer_of_a_run_that_its_iterations_stopped(path):
    most = sm.run(0, bowl(), CONFIG).iterations
    first, second = (
        sm.run(0, bowl(), independent(budget, max_iterations=most), checkpoint=path)
        for budget in (2000, 2001)
    )
    assert first.status == "iterations"
    assert np.ptp(second.interval) == pytest.approx(np.ptp(first.interval), rel=0.3)


def test_a_run_that_converged_takes_a_larger_budget(path):
    first, second = (
        sm.run(0, bowl(noise=0.01), independent(budget, tolerance=0.1), checkpoint=path)
        for budget in (5000, 20_000)
    )
    assert first.status == second.status == "converged" and second.iterations > first.iterations


def test_a_runaway_is_not_ok_whatever_stops_it():
    problem = sm.Problem.from_python(lambda rng, x: x[0] + rng.normal(), PLANE)
    result = sm.run(0, problem, CONFIG, callback=lambda entry: entry.mean[0] < -1e7)
    assert result.status == "diverged"
