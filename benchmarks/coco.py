"""COCO's 30 noisy functions against pycma, at 2,000 observations a dimension.

A run's score is the share of the ten decades from 100 to 1e-8 that its noiseless regret has passed.
pycma gets the best in hindsight of three populations for each function. Arguments pick dimensions.
"""

import sys
from collections.abc import Iterator

import cma
import common
import numpy as np
from cma import bbobbenchmarks

import smras_jax as sm

FUNCTIONS, RUNS = range(101, 131), 4
# Rules are designed on instances below this one.
INSTANCE = 11
POPULATIONS, SCALE, BUDGET_A_DIMENSION = (16, 50, 150), 2.0, 2000
NOISES = ("Gaussian", "uniform", "Cauchy")  # in turn, through the functions


def instance(number: int, index: int) -> bbobbenchmarks.BBOBFunction:
    np.random.seed(number)  # the functions take their noise from NumPy's global generator
    return bbobbenchmarks.instantiate(number, index)[0]


def score(function: bbobbenchmarks.BBOBFunction, answers: np.ndarray) -> float:
    regrets = function._evalfull(answers)[1] - function.getfopt()
    return float(np.mean(np.clip((2 - np.log10(np.maximum(regrets, 1e-8))) / 10, 0, 1)))


def own_score(number: int, dimension: int, index: int = INSTANCE) -> float:
    function, space = instance(number, index), sm.Real(np.zeros(dimension), SCALE)
    problem = sm.Problem.from_python(lambda _, xs: function(xs), space, batched=True)
    config = sm.Config(BUDGET_A_DIMENSION * dimension, common_random_numbers=False)
    return score(function, sm.run(common.seeds(RUNS), problem, config, progress=False).x)


def pycma_score(number: int, dimension: int) -> float:
    function = instance(number, INSTANCE)

    def answer(population: int, seed: int) -> np.ndarray:
        options = {"popsize": population, "seed": seed, "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(np.zeros(dimension), SCALE, options)
        for _ in range(BUDGET_A_DIMENSION * dimension // population):
            points = strategy.ask()
            strategy.tell(points, list(function(np.array(points))))
            if strategy.sigma * strategy.D.max() < 1e-11:
                break
        return strategy.result.xfavorite

    tries = ([answer(size, seed) for seed in common.seeds(RUNS)] for size in POPULATIONS)
    return max(score(function, np.array(answers)) for answers in tries)


def rows(dimensions: list[int]) -> Iterator[list]:
    for d in dimensions:
        ours = [own_score(number, d) for number in FUNCTIONS]
        theirs = common.cached(f"coco {d}", lambda d=d: [pycma_score(n, d) for n in FUNCTIONS])
        for name, scores in (("default", ours), ("pycma", theirs)):
            by_noise = np.reshape(scores, (-1, len(NOISES))).mean(axis=0)
            yield [d, name, *(f"{part:.2f}" for part in (by_noise.mean(), *by_noise))]


if __name__ == "__main__":
    dimensions = [int(text) for text in sys.argv[1:]] or [5, 20]
    common.table("COCO's noisy suite", ["d", "solver", "all", *NOISES], rows(dimensions))
