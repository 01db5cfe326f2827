"""Python simulators that are large, slow, hung, broken or careless with their random numbers."""

import os
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import loky
import numpy as np
import pytest
from helpers import PLANE, assert_same, by_ranks, python_bowl

import smras_jax as sm

CONFIG = by_ranks(600)


@pytest.fixture(scope="module")
def pool():
    with loky.ProcessPoolExecutor(2) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    from dask.distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def bowl_with(misbehave, **options):
    """One generator in fifty, or every one that is told to, does what `misbehave` does."""

    def simulate(rng, x):
        value = np.sum((x - 3.0) ** 2) * rng.exponential() + 1
        return misbehave() if rng.random() < 0.02 else value

    return sm.Problem.from_python(simulate, PLANE, **options)


def estimate(problem, **options):
    found = sm.evaluate(0, problem, [0, 0], 150, **options)
    return found.value, found.failures


@pytest.mark.parametrize("workers", ["pool", "client"])
def test_args_reach_each_worker_once_and_change_nothing(workers, request, tmp_path):
    class Table:
        def __init__(self, log):
            self.log = log

        def __setstate__(self, state):
            vars(self).update(state)
            with open(self.log, "a") as file:
                print(os.getpid(), file=file)

    problem = sm.Problem.from_python(
        lambda rng, x, _: sum((x - 3) ** 2) * rng.exponential() + 1,
        PLANE,
        args=Table(tmp_path / "arrivals"),
    )
    result = sm.run(0, problem, CONFIG, executor=request.getfixturevalue(workers))
    assert_same(result, sm.run(0, problem, CONFIG))
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals)) <= 2


def test_dask_tells_its_size_and_logs_nothing_when_a_call_fails(client, caplog):
    from smras_jax.simulation.pools import pool_of

    assert pool_of(client, len).workers() == 2
    with pytest.raises(sm.SimulationError, match="ZeroDivisionError"):
        estimate(bowl_with(lambda: 1 / 0), executor=client.get_executor())
    assert client.submit(time.sleep, 0.2).result() is None
    assert "Traceback" not in caplog.text


@pytest.mark.parametrize("workers", [None, "pool", "client"])
def test_a_call_that_hangs_is_a_failed_observation(workers, request):
    expected = estimate(bowl_with(lambda: np.nan))
    executor = workers and request.getfixturevalue(workers)
    with pytest.warns(UserWarning, match=r"took over 0.5 s at x = array\(\[0., 0.\]\)"):
        found = estimate(bowl_with(lambda: time.sleep(1000), timeout=0.5), executor=executor)
    assert found == expected
    assert expected[1] > 0


@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")
def test_a_timeout_ends_the_programs_that_the_call_started(tmp_path):
    def simulate(rng, x):
        program = subprocess.Popen(["sleep", "1000"])
        (tmp_path / "pid").write_text(str(program.pid))
        return program.wait()

    with pytest.warns(UserWarning, match="took over"):
        sm.evaluate(0, sm.Problem.from_python(simulate, PLANE, timeout=1), [0, 0], 1)
    status = Path("/proc", (tmp_path / "pid").read_text(), "status")
    for _ in range(100):
        if not status.exists() or "zombie" in status.read_text():
            return
        time.sleep(0.05)
    pytest.fail("the program still runs")


def test_a_timeout_that_cannot_be_enforced_is_refused_before_any_call():
    problem = sm.Problem.from_python(lambda *_: 1 / 0, PLANE, args=threading.Lock(), timeout=1)
    with pytest.raises(ValueError, match=r"timeout cannot be enforced.*cannot be pickled"):
        sm.run(0, problem, CONFIG)
    # Another process cannot import this module by the name that pytest gives it.
    with pytest.raises(ValueError, match=r"timeout cannot be enforced.*could not load"):
        sm.run(0, sm.Problem.from_python(estimate, PLANE, timeout=1), CONFIG)


def test_with_a_timeout_a_crash_ends_only_its_own_call():
    with pytest.raises(sm.SimulationError, match="exit code 7") as caught:
        estimate(bowl_with(lambda: os._exit(7), timeout=60))
    assert caught.value.x.tolist() == [0, 0]
    with pytest.warns(UserWarning, match="ended its process"):
        found = estimate(bowl_with(lambda: os._exit(7), timeout=60, on_error="count"))
    assert found == estimate(bowl_with(lambda: np.nan))


@pytest.mark.parametrize("batched", [False, True])
def test_exceptions_can_count_as_failures(batched):
    raising = bowl_with(lambda: 1 / 0).simulate
    simulate = (lambda rngs, xs: list(map(raising, rngs, xs))) if batched else raising
    problem = sm.Problem.from_python(simulate, PLANE, batched=batched, on_error="count")
    with pytest.warns(UserWarning, match="raised ZeroDivisionError") as caught:
        result = sm.run(0, problem, CONFIG)
    assert len(caught) == 1
    assert result.failures > 0
    assert_same(result, sm.run(0, bowl_with(lambda: np.nan), CONFIG))


def test_a_wrong_kind_of_value_is_never_counted_as_a_failure():
    with pytest.raises(sm.SimulationError, match="returned None"):
        estimate(bowl_with(lambda: None, on_error="count"))


def test_an_exception_that_cannot_be_rebuilt_keeps_its_message_and_its_point(pool):
    class JamError(Exception):
        def __init__(self, machine, minute):
            super().__init__(f"{machine} jammed at {minute}")

    def jam():
        raise JamError("the press", 12)

    with pytest.raises(sm.SimulationError, match="the press jammed at 12") as caught:
        estimate(bowl_with(jam), executor=pool)
    assert caught.value.x.tolist() == [0, 0]
    assert pool.submit(abs, -1).result() == 1


def test_a_global_generator_on_threads_gets_a_warning(pool):
    def simulate(rng, x):
        random.seed(int(rng.integers(2**63)))
        return random.random()

    problem = sm.Problem.from_python(simulate, PLANE)
    with ThreadPoolExecutor(2) as threads, pytest.warns(UserWarning, match="global generator"):
        estimate(problem, executor=threads)
    assert estimate(problem, executor=pool) == estimate(problem)


def test_a_simulator_that_ignores_rng_gets_advice():
    def advice(generator_of):
        problem = sm.Problem.from_python(lambda rng, x: python_bowl(generator_of(rng), x), PLANE)
        return " ".join(sm.run(0, problem, CONFIG).advice)

    assert "never drew from rng" in advice(lambda rng: np.random.default_rng(42))
    assert "rng" not in advice(lambda rng: rng)
    assert "rng" not in advice(lambda rng: rng.spawn(1)[0])


def test_a_run_that_ends_in_mid_iteration_loses_no_finished_call(tmp_path):
    calls, path = [], tmp_path / "run.npz"

    def simulate(rng, x):
        if len(calls) == 2:
            time.sleep(0.06)
        if len(calls) == 3 and not (tmp_path / "mended").exists():
            raise OSError("no licence")
        calls.append(x)
        time.sleep(0.06 * (len(calls) < 3))
        return python_bowl(rng, x)

    problem = sm.Problem.from_python(simulate, PLANE)
    with pytest.raises(sm.SimulationError, match="no licence"):
        sm.run(0, problem, CONFIG, checkpoint=path)
    with (tmp_path / "run.npz.calls").open("a") as journal:
        journal.write('\n["a line that a kill cut sh')
    (tmp_path / "mended").touch()
    result = sm.run(0, problem, CONFIG, checkpoint=path)
    assert len(calls) == result.observations + 1  # by which it knows the simulator
    assert not (tmp_path / "run.npz.calls").exists()
    assert_same(result, sm.run(0, sm.Problem.from_python(python_bowl, PLANE), CONFIG))


@pytest.mark.parametrize("surrogate", [False, True])
def test_each_iteration_has_work_for_every_worker(surrogate):
    config = sm.Config(600 - 450 * surrogate, concurrency=24, surrogate=surrogate)
    result = sm.run(0, sm.Problem.from_python(python_bowl, PLANE), config)
    assert np.all(np.diff(result.history.observations, prepend=0)[:-1] >= 24)
    np.testing.assert_allclose(result.x, 3, atol=0.5)


def test_a_cluster_may_begin_with_no_worker_and_lose_one(tmp_path):
    from dask.distributed import Client, LocalCluster

    def simulate(rng, x, marker):
        with open(marker, "a") as file:
            file.write(".")
            if file.tell() == 20:
                file.flush()
                os._exit(1)
        return np.sum((x - 3) ** 2) + rng.normal()

    def solve(marker, **options):
        problem = sm.Problem.from_python(simulate, PLANE, args=marker)
        return sm.run(0, problem, sm.Config(60), **options)

    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=0, **here) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, wait_count=1000)
        found = solve(tmp_path / "calls", executor=client)
    assert 60 < (tmp_path / "calls").stat().st_size < 75
    (tmp_path / "safe").write_text("." * 20)
    assert_same(found, solve(tmp_path / "safe"))
