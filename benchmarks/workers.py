"""What process workers gain on a 5 ms Python simulator, and what the library itself costs."""

import time

import common
import loky

import smras_jax as sm

SPACE = sm.Real([0.0, 0.0], 5.0)


def speed_up(budget: int) -> float:
    def busy(rng, x):
        end = time.thread_time() + 0.005
        while time.thread_time() < end:
            pass
        return x @ x + rng.normal()

    problem, times = sm.Problem.from_python(busy, SPACE), []
    config = sm.Config(budget, common_random_numbers=False)
    for count in (1, 2):
        with loky.ProcessPoolExecutor(count) as pool:
            sm.run(0, problem, sm.Config(100), executor=pool)
            times.append(common.seconds(lambda: sm.run(0, problem, config, executor=pool), 1))
    return times[0] / times[1]


def overhead(budget: int) -> float:
    """Microseconds an observation, with a simulator that does next to nothing."""
    problem = sm.Problem.from_python(lambda rng, x: abs(x[0]) + abs(x[1]) + rng.random(), SPACE)
    config = sm.Config(budget, common_random_numbers=False)
    return 1e6 * common.seconds(lambda: sm.run(0, problem, config)) / budget


if __name__ == "__main__":
    print(common.hardware())
    rows = [[f"two workers over one, budget {b:,}", speed_up(b)] for b in (1000, 5000)]
    rows += [[f"µs an observation, budget {b:,}", overhead(b)] for b in (1000, 10_000, 100_000)]
    common.table("Python simulators", ["measure", "result"], rows)
