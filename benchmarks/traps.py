"""Small problems that trap a search: rare outcomes, a good start, options and wide ranges.

Each counts the seeds whose answer is `ok` and within a stated regret, which is set by what the
budget can resolve. Arguments pick problems by the start of their names.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import common
import jax.numpy as jnp
import means
import numpy as np
from jax.random import normal, uniform

import smras_jax as sm

SEEDS = common.seeds(16)


class Trap(NamedTuple):
    name: str
    problem: sm.Problem
    budget: int
    regret: Callable[[Any], np.ndarray]  # of a batch of answers
    allowed: float
    common: bool = True


def of_case(case: means.Case, budget: int, allowed: float) -> Trap:
    def regret(xs):
        return case.exact(xs) - case.exact(case.best)

    return Trap(case.name, sm.Problem(case.simulate, case.space), budget, regret, allowed)


def failure_rate() -> Trap:
    def excess(x):
        return 0.02 * ((x - 0.3) ** 2).sum(axis=-1)

    space = sm.Real(lower=[-1, -1], upper=1)
    problem = sm.Problem(lambda key, x: 1.0 * (uniform(key) < 0.002 + excess(x)), space)
    return Trap("failure rate", problem, 50_000, excess, 0.0005)


def needle(budget: int, allowed: float) -> Trap:
    def rate(x):
        return 0.05 * jnp.exp(-((x - np.array([0.6, -0.5, 0.4])) ** 2).sum(axis=-1) / 0.08)

    space = sm.Real(lower=[-1] * 3, upper=1)
    problem = sm.Problem(lambda key, x: 1.0 * (uniform(key) < rate(x)), space, maximize=True)
    return Trap("needle", problem, budget, lambda xs: 0.05 - rate(xs), allowed)


def start_in_a_well() -> Trap:
    def depth(x):
        is_inside = ((x - 2) ** 2).sum(axis=-1) < 0.0025
        return jnp.where(is_inside, 0, 5 + 0.1 * ((x + 1) ** 2).sum(axis=-1))

    space = sm.Real([2.0, 2.0], lower=-5, upper=5)
    problem = sm.Problem(lambda key, x: depth(x) - 5 + 0.1 * normal(key), space)
    return Trap("start in a well", problem, 5_000, depth, 0)


def start_on_an_island() -> Trap:
    start = np.array([0.7, 0.2, 0.6, 0.3])
    problem = sm.Problem(
        lambda key, x: x.sum() + 0.1 * normal(key),
        sm.Real(start, lower=0, upper=1),
        constraints=lambda x: 1.0 * (((x - start) ** 2).sum() > 0.0025),
    )
    return Trap("start on an island", problem, 10_000, lambda xs: xs.sum(axis=-1) - 1.7, 0.005)


def kinds(shared: bool) -> Trap:
    """The best kind is the worst until its own variables are set well."""

    def cost(x):
        second, third = ((x["b"] - 2) ** 2).sum(axis=-1), 2 + 0.1 * (x["c"] ** 2).sum(axis=-1)
        return jnp.select([x["kind"] == 0, x["kind"] == 1], [1 + 0.1 * x["a"] ** 2, second], third)

    pair = sm.Real(lower=[-5, -5], upper=5)
    space = {"kind": sm.Choice(range(3)), "a": sm.Real(lower=-5, upper=5), "b": pair, "c": pair}
    problem = sm.Problem(lambda key, x: cost(x) + 0.1 * normal(key), space)
    return Trap("kinds" if shared else "kinds, independent", problem, 20_000, cost, 0.05, shared)


def wide_integer() -> Trap:
    def distance(x):
        return abs(x - 1_234_567)

    space = sm.Integer(lower=0, upper=10**7)
    problem = sm.Problem(lambda key, x: distance(x) + normal(key), space)
    return Trap("wide integer", problem, 2_000, distance, 0)


def portfolio() -> Trap:
    """The variance of six correlated assets, in whole percents. Regret is relative."""
    loadings = np.diag([1.0, 1.3, 1.6, 2.0, 2.5, 3.0]) + 0.25 * np.tri(6, k=-1)
    covariance = loadings @ loadings.T
    least = 1 / np.linalg.inv(covariance).sum()

    def simulate(key, x):
        return jnp.mean((x / 100 @ loadings @ normal(key, (6, 20))) ** 2)

    def regret(xs):
        return np.sum(xs @ covariance * xs, axis=-1) / 100**2 / least - 1

    return Trap("portfolio", sm.Problem(simulate, sm.Allocation(100, 6)), 10_000, regret, 0.01)


TRAPS = [
    of_case(means.rare_loss(True), 10**4, 0.1125), of_case(means.rare_loss(True), 10**8, 0.0005),
    of_case(means.newsvendor(), 10**4, 10), failure_rate(), needle(50_000, 0.005),
    needle(10**6, 0.001), start_in_a_well(), start_on_an_island(), kinds(True), kinds(False),
    wide_integer(), portfolio(),
]  # fmt: skip


def regrets(trap: Trap, seeds: range) -> np.ndarray:
    """Infinite where the answer is not `ok`."""
    results = sm.run(seeds, trap.problem, sm.Config(trap.budget, common_random_numbers=trap.common))
    return np.where(results.ok, np.asarray(trap.regret(results.x), float), np.inf)


def rows(names: tuple[str, ...]) -> Iterator[list]:
    for trap in TRAPS:
        if trap.name.startswith(names):
            found = regrets(trap, SEEDS)
            right = f"{np.sum(found <= trap.allowed)} of {len(found)}"
            yield [
                trap.name,
                f"{trap.budget:,}",
                trap.allowed,
                right,
                *np.quantile(found, [0.5, 1]),
            ]


if __name__ == "__main__":
    header = ["problem", "budget", "regret allowed", "seeds within it", "median regret", "worst"]
    common.table("Traps", header, rows(tuple(sys.argv[1:]) or ("",)))
