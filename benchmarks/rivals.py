"""pycma, evosax and Nevergrad on a case of the suite, within its budget.

Each peer gets the case's start, scale and random-number scheme, and answers with the point that
its documentation recommends under noise.
"""

import functools
import math
import warnings
from collections.abc import Callable

import cma
import evosax_rival
import jax
import jax.numpy as jnp
import nevergrad
import numpy as np
from suite import Case, sample_means


def host_sampler(case: Case) -> Callable:
    @functools.partial(jax.jit, static_argnums=3)
    def sample(seed: int, stream: int, points: jax.Array, replications: int) -> jax.Array:
        key = jax.random.fold_in(jax.random.key(seed), stream)
        return sample_means(case, key, points, replications)

    return lambda seed, stream, points, replications: np.asarray(
        sample(seed, stream, np.asarray(points, np.float32), replications), float
    )


def settings(case: Case) -> list[tuple[int, int]]:
    """Four (population, replications): a short and a long run, spent on either of the two."""
    dimension = len(case.start)
    usual = 4 + int(3 * math.log(dimension))
    short = max(case.budget // (40 + 6 * dimension), 2 * usual)
    long = max(short // 4, usual)
    pairs = [(usual, long), (4 * usual, short), (min(long, 300), long), (min(short, 1000), short)]
    return [(size, max(spend // size, 1)) for size, spend in pairs]


def _strategy(case: Case, seed: int, **options: int) -> cma.CMAEvolutionStrategy:
    return cma.CMAEvolutionStrategy(
        case.start, case.scale, {"seed": seed + 1, "verbose": -9, **options}
    )


def pycma(case: Case, seeds: range, population: int, replications: int) -> np.ndarray:
    sample, answers = host_sampler(case), []
    for seed in seeds:
        strategy = _strategy(case, seed, popsize=population)
        for generation in range(case.budget // (population * replications)):
            points = strategy.ask()
            strategy.tell(points, list(sample(seed, generation, points, replications)))
            if generation % 20 == 0 and {"tolx", "noeffectaxis"} & set(strategy.stop()):
                break
        answers.append(strategy.result.xfavorite)
    return np.array(answers)


def pycma_noise_handler(case: Case, seeds: range) -> np.ndarray:
    sample = host_sampler(case)

    def one(seed: int) -> np.ndarray:
        strategy = _strategy(case, seed)
        most = max(case.budget // (20 * strategy.popsize), 1)
        handler = cma.NoiseHandler(len(case.start), maxevals=[1, 1, most], aggregate=None)
        spent = stream = 0

        def observe(points: list, count: float) -> np.ndarray:
            nonlocal spent, stream
            count = 2 ** round(math.log2(count))  # few shapes to compile
            spent, stream = spent + count * len(points), stream + 1
            return sample(seed, stream, points, count)

        def observe_again(x: np.ndarray) -> float:
            return observe([x], handler.evaluations)[0]

        answer = case.start
        while spent <= case.budget:
            answer = strategy.result.xfavorite
            points = strategy.ask()
            values = list(observe(points, handler.evaluations))
            strategy.tell(points, values)
            strategy.sigma *= handler(points, values, observe_again, strategy.ask)
        return answer

    return np.array([one(seed) for seed in seeds])


def evosax(case: Case, seeds: range, population: int, replications: int) -> np.ndarray:
    keys = jax.vmap(jax.random.key)(jnp.array(seeds))
    return np.asarray(evosax_rival.solver(case, population, replications)(keys))


def tbpsa(case: Case, seeds: range) -> np.ndarray:
    """Nevergrad's population-control method. Large budgets go into replications."""
    sample, answers = host_sampler(case), []
    replications = math.ceil(case.budget / (1000 + 100 * len(case.start)))
    steps = case.budget // replications
    for seed in seeds:
        space = nevergrad.p.Array(init=case.start).set_mutation(sigma=case.scale)
        space.random_state = np.random.RandomState(seed)
        optimizer = nevergrad.optimizers.TBPSA(space, budget=steps)
        stream = 0
        for _ in range(steps):
            candidate = optimizer.ask()
            value = sample(seed, stream, [candidate.value], replications)[0]
            with warnings.catch_warnings(action="ignore"):
                optimizer.tell(candidate, value)
            # Common numbers last for one generation.
            stream += not (case.common and optimizer.children)
        answers.append(optimizer.recommend().value)
    return np.array(answers)


def regrets(case: Case, seeds: range) -> dict[str, float]:
    """Each peer's mean regret; for CMA-ES, that of the best of its settings in hindsight."""

    def regret(answers: np.ndarray) -> float:
        return float(np.nan_to_num(case.regret(answers), nan=np.inf).mean())

    pairs = set(settings(case))
    return {
        "pycma": min(regret(pycma(case, seeds, *pair)) for pair in pairs),
        "noise handler": regret(pycma_noise_handler(case, seeds)),
        "evosax": min(regret(evosax(case, seeds, *pair)) for pair in pairs),
        "TBPSA": regret(tbpsa(case, seeds)),
    }
