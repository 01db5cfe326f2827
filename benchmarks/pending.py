"""What trials in flight gain and cost: how busy eight workers are, and the regret with eight.

An argument picks `busy` or `regret`.
"""

import heapq
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import common
import numpy as np
from costly_suite import DEVELOPMENT, SET_ASIDE, Case

import smras_jax as sm

WORKERS, SEEDS = 8, 10
MEDIAN_SECONDS, SIGMA = 0.4, 0.8
CASES = {case.name: case for case in DEVELOPMENT + SET_ASIDE}


def duration(rng: np.random.Generator) -> float:
    return MEDIAN_SECONDS * rng.lognormal(0, SIGMA)


def busy_share(case: Case, seed: int) -> float:
    """From the first call to the last, at a budget of 400."""
    spans, clock, problem = [], np.random.default_rng(seed), case.problem()

    def simulate(rng, x):
        began = time.perf_counter()
        time.sleep(duration(clock))
        spans.append((began, time.perf_counter()))
        return problem.simulate(rng, x)

    config = sm.Config(400, concurrency=WORKERS, common_random_numbers=case.common)
    with ThreadPoolExecutor(WORKERS) as pool:
        sm.run(seed, sm.Problem.from_python(simulate, problem.space), config, executor=pool)
    return np.diff(spans).sum() / (WORKERS * np.ptp(spans))


def in_a_cold_process(name: str, seed: int) -> str:
    command = [sys.executable, __file__, "one", name, str(seed)]
    return f"{float(subprocess.run(command, capture_output=True, check=True).stdout):.0%}"


def by_hand(case: Case, config: sm.Config, seed: int) -> sm.Result:
    """Each trial is told when its worker would be done with it."""
    problem, clock, now, jobs = case.problem(), np.random.default_rng(seed), 0.0, []
    optimizer = sm.Optimizer(seed, problem.space, config)
    while not optimizer.done:
        for trial in optimizer.ask(WORKERS - len(jobs)):
            value = problem.simulate(trial.rng, trial.x)
            heapq.heappush(jobs, (now + duration(clock), trial.id, value))
        now, name, value = heapq.heappop(jobs)
        optimizer.tell([value], trials=[name])
    return optimizer.result()


def regrets(case: Case) -> list[float]:
    """At a budget of 200: one at a time, eight pending by hand, and `run` with eight workers."""
    plain = sm.Config(200, common_random_numbers=case.common)
    spread = sm.Config(200, common_random_numbers=case.common, concurrency=WORKERS)
    ways = (
        lambda seed: sm.run(seed, case.problem(), plain),
        lambda seed: by_hand(case, plain, seed),
        lambda seed: sm.run(seed, case.problem(), spread),
    )
    return [np.mean([case.regret(way(seed).x) for seed in common.seeds(SEEDS)]) for way in ways]


def regret_rows():
    ratios = []
    for case in CASES.values():
        single, *others = regrets(case)
        ratios.append(np.array(others) / single)
        yield [case.name, single, *ratios[-1]]
    yield ["geometric mean", "", *np.exp(np.log(ratios).mean(axis=0))]


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        sys.exit(print(busy_share(CASES[sys.argv[2]], int(sys.argv[3]))))
    print(common.hardware())
    if "regret" not in sys.argv:
        names, seeds = ("camel", "bowl", "inventory"), common.seeds(3)
        rows = ([name, *(in_a_cold_process(name, seed) for seed in seeds)] for name in names)
        common.table("Eight workers busy", ["problem", *(f"seed {own}" for own in seeds)], rows)
    if "busy" not in sys.argv:
        header = ["problem", "one at a time", "ratio by hand", "ratio in run"]
        common.table("Mean regret", header, regret_rows())
