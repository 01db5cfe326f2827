"""pycma, evosax and Nevergrad on a case of the suite, within its budget.

Each peer gets the case's start, scale and random-number scheme, and answers with the point that
its documentation recommends under noise.
"""

import functools
import math
import warnings
from collections.abc import Callable

import cma
import jax
import jax.numpy as jnp
import nevergrad
import numpy as np
from evosax.algorithms import CMA_ES
from suite import Case


def sample_means(case: Case, key: jax.Array, points: jax.Array, replications: int) -> jax.Array:
    shape = (replications,) if case.common else (len(points), replications)
    over_keys = jax.vmap(case.simulate, (0, None))
    values = jax.vmap(over_keys, (None if case.common else 0, 0))(
        jax.random.split(key, shape), points
    )
    return values.mean(axis=1)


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


def evosax_solver(case: Case, population: int, replications: int) -> Callable:
    """CMA-ES as one jitted function from a batch of keys to their answers."""
    strategy = CMA_ES(population_size=population, solution=jnp.zeros(len(case.start)))
    params = strategy.default_params.replace(std_init=case.scale)

    def generation(state, key):
        ask_key, observe_key, tell_key = jax.random.split(key, 3)
        points, asked = strategy.ask(ask_key, state, params)
        values = sample_means(case, observe_key, points, replications)
        told, _ = strategy.tell(tell_key, points, values, asked, params)
        # Keep the last sound state if float32 breaks the covariance.
        sound = jnp.isfinite(told.mean).all()
        return jax.tree.map(lambda new, old: jnp.where(sound, new, old), told, state), None

    def one(key):
        first, rest = jax.random.split(key)
        state = strategy.init(first, jnp.asarray(case.start, float), params)
        keys = jax.random.split(rest, case.budget // (population * replications))
        return jax.lax.scan(generation, state, keys)[0].mean

    return jax.jit(jax.vmap(one))


def evosax(case: Case, seeds: range, population: int, replications: int) -> np.ndarray:
    keys = jax.vmap(jax.random.key)(jnp.array(seeds))
    return np.asarray(evosax_solver(case, population, replications)(keys))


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
