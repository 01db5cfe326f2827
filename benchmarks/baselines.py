"""What `speed.py` times the library against."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import common
import evosax_rival
import jax
import jax.numpy as jnp
import numba
import numpy as np
import published
import rivals
from suite import Case

import smras_jax as sm


@numba.njit(nogil=True, fastmath=True)
def _numba_mean_cost(draws: np.ndarray) -> float:
    """The paths are the inner loop, so that it vectorises."""
    level, cost = np.full(draws.shape[1], 541.0), np.zeros(draws.shape[1])
    for period in range(100):
        for path, stock in enumerate(level):
            orders = stock < 341.0
            amount = orders * (541.0 - stock)
            cost[path] += (period >= 50) * (amount + 100.0 * orders + max(stock, -10.0 * stock))
            level[path] = stock + amount - 200.0 * draws[period, path]
    return cost.mean() / 50


def numba_inventory(paths: int) -> float:
    """Case 1 on a thread a core. Numba's own `np.random` in a `prange` is five times slower."""
    threads, width = numba.get_num_threads(), 1000

    def share(seed: int) -> list[float]:
        rng, draws = np.random.Generator(np.random.SFC64(seed)), np.empty((100, width))
        blocks = range(seed, paths // width, threads)
        return [_numba_mean_cost(rng.standard_exponential(out=draws)) for _ in blocks]

    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(share, range(threads)))).mean()


def paper_quality_cases() -> Iterator[tuple[Case, int]]:
    """Each with its number of seeds. Regret is measured from the paper's best mean."""
    tasks = [(name, getattr(sm.paper, name)(), q, 50) for name, q in published.TABLE_1.items()]
    for case, row in enumerate(published.TABLE_3, 1):
        tasks.append((f"inventory {case}", sm.paper.inventory(case, 10**7), row[-1], 25))
    for name, (problem, preset), quality, seeds in tasks:
        model, start, scale = problem.args, problem.space.start, problem.space.scale[0]
        shared = name.startswith("inventory")
        facts = quality, start, scale, preset.budget, shared
        yield Case(name, model.simulate, model.exact, *facts), seeds


def budgets(case: Case) -> list[int]:
    """From far below the paper's budget to eight times it."""
    return [int(case.budget * 2.0**power) for power in range(-7, 4)]


@functools.partial(jax.jit, static_argnums=(4, 5, 6, 7))
def _evosax(model, start, scale, keys, shared, budget, population, replications):
    """The model is traced, so that the inventory cases share their compilations, as ours do."""
    case = Case("", model.simulate, model.exact, 0, start, scale, budget, shared)
    return evosax_rival.solver(case, population, replications)(keys)


def quickest_evosax(case: Case, count: int) -> tuple[Callable, str]:
    """The first budget at which one of four settings matches the paper; or else the last tried."""
    keys = jax.vmap(jax.random.key)(jnp.array(common.seeds(count)))
    model = case.simulate.__self__
    solve = functools.partial(_evosax, model, case.start, case.scale, keys, case.common)

    def search() -> list:
        for budget in budgets(case):
            pairs = sorted(set(rivals.settings(dataclasses.replace(case, budget=budget))))
            regrets = [np.mean(case.regret(np.asarray(solve(budget, *pair)))) for pair in pairs]
            best = int(np.nanargmin(regrets))
            if regrets[best] <= 0:
                break
        return [budget, *pairs[best], bool(regrets[best] <= 0)]

    *chosen, reached = common.cached(f"evosax {case.name}", search)
    solve(*chosen)
    return functools.partial(solve, *chosen), f"{chosen[0]:,}" + " (not reached)" * (not reached)
