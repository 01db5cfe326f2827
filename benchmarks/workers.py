"""What workers gain and cost on Python simulators."""

import time
from typing import Any

import common
import loky
import numpy as np
from dask.distributed import Client

import smras_jax as sm

SPACE = sm.Real([0.0, 0.0], 5.0)


def speed_up(budget: int) -> float:
    def busy(rng, x):
        end = time.thread_time() + 0.005
        while time.thread_time() < end:
            pass
        return x @ x + rng.normal()

    problem, times = sm.Problem.from_python(busy, SPACE), []
    config = sm.Config(budget, common_random_numbers=False, surrogate=False)
    for count in (1, 2):
        with loky.ProcessPoolExecutor(count) as pool:
            sm.run(0, problem, sm.Config(100, surrogate=False), executor=pool)
            times.append(common.seconds(lambda: sm.run(0, problem, config, executor=pool), 1))
    return times[0] / times[1]


def overhead(budget: int) -> float:
    """Microseconds an observation, with a simulator that does next to nothing."""
    problem = sm.Problem.from_python(lambda rng, x: abs(x[0]) + abs(x[1]) + rng.random(), SPACE)
    config = sm.Config(budget, common_random_numbers=False, surrogate=False)
    return 1e6 * common.seconds(lambda: sm.run(0, problem, config)) / budget


def cost_of_large_args(pool: Any) -> float:
    """The seconds that workers add to a run of 1,000 observations with 20 MB of `args`."""
    table = np.random.default_rng(0).random(2_500_000)
    problem = sm.Problem.from_python(
        lambda rng, x, table: x @ x + table[rng.integers(len(table))], SPACE, args=table
    )
    config = sm.Config(1000, common_random_numbers=False)
    sm.run(0, problem, config, executor=pool)
    serial, spread = common.in_turns(
        lambda: sm.run(0, problem, config), lambda: sm.run(0, problem, config, executor=pool), 2
    )
    return spread - serial


if __name__ == "__main__":
    print(common.hardware())
    rows = [[f"two workers over one, budget {b:,}", speed_up(b)] for b in (1000, 5000)]
    rows += [[f"µs an observation, budget {b:,}", overhead(b)] for b in (1000, 10_000, 100_000)]
    with loky.ProcessPoolExecutor(2) as processes:
        rows.append(["seconds added by loky with 20 MB of args", cost_of_large_args(processes)])
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, **local) as client:
        rows.append(["seconds added by Dask with 20 MB of args", cost_of_large_args(client)])
    common.table("Python simulators", ["measure", "result"], rows)
