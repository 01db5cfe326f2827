"""COCO's 30 noisy functions against pycma, at 2,000 observations a dimension.

A run's score is the share of the ten decades from 100 to 1e-8 that its noiseless regret has passed.
pycma gets the best in hindsight of three populations for each function. Arguments pick dimensions.
"""

import sys
from collections.abc import Callable, Iterator

import cma
import common
import numpy as np
from cma import bbobbenchmarks

import smras_jax as sm

FUNCTIONS = range(101, 131)
# One run on each. Rules are designed on instances below these.
INSTANCES = range(11, 15)
POPULATIONS, SCALE, BUDGET_A_DIMENSION = (16, 50, 150), 2.0, 2000
NOISES = ("Gaussian", "uniform", "Cauchy")  # in turn, through the functions


def score(solve: Callable, number: int, dimension: int) -> float:
    regrets = []
    for index, seed in zip(INSTANCES, common.seeds(len(INSTANCES)), strict=True):
        np.random.seed(seed)  # the functions take their noise from NumPy's global generator
        function = bbobbenchmarks.instantiate(number, index)[0]
        answer = solve(function, dimension, seed)
        regrets.append(function._evalfull(answer)[1] - function.getfopt())
    return float(np.mean(np.clip((2 - np.log10(np.maximum(regrets, 1e-8))) / 10, 0, 1)))


def default(function: Callable, dimension: int, seed: int) -> np.ndarray:
    space = sm.Real(np.zeros(dimension), SCALE)
    problem = sm.Problem.from_python(lambda _, xs: function(xs), space, batched=True)
    config = sm.Config(BUDGET_A_DIMENSION * dimension, common_random_numbers=False)
    return sm.run(seed, problem, config, progress=False).x


def pycma(population: int) -> Callable:
    def solve(function: Callable, dimension: int, seed: int) -> np.ndarray:
        options = {"popsize": population, "seed": seed, "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(np.zeros(dimension), SCALE, options)
        for _ in range(BUDGET_A_DIMENSION * dimension // population):
            points = strategy.ask()
            strategy.tell(points, list(function(np.array(points))))
            if strategy.sigma * strategy.D.max() < 1e-11:
                break
        return strategy.result.xfavorite

    return solve


def peer_scores(dimension: int) -> list[float]:
    def best(number: int) -> float:
        return max(score(pycma(size), number, dimension) for size in POPULATIONS)

    return common.cached(f"coco {dimension}", lambda: [best(number) for number in FUNCTIONS])


def rows(dimensions: list[int]) -> Iterator[list]:
    for d in dimensions:
        ours = [score(default, number, d) for number in FUNCTIONS]
        for name, scores in (("default", ours), ("pycma", peer_scores(d))):
            by_noise = np.reshape(scores, (-1, len(NOISES))).mean(axis=0)
            yield [d, name, *(f"{part:.3f}" for part in (by_noise.mean(), *by_noise))]


if __name__ == "__main__":
    dimensions = [int(text) for text in sys.argv[1:]] or [5, 20]
    common.table("COCO's noisy suite", ["d", "solver", "all", *NOISES], rows(dimensions))
