"""Problems on which the best mean is not at the best median: rare losses, lotteries and skew.

An entry is the mean regret as a share of the regret at the median's optimum. So 0 is right, and 1
is what a search by ranks alone would get. Arguments pick the budgets: `means.py 1e4 1e6`.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import common
import jax.numpy as jnp
import numpy as np
from jax import random
from scipy import optimize, special, stats

import smras_jax as sm

SEEDS = common.seeds(16)


class Case(NamedTuple):
    name: str
    simulate: Callable
    space: Any
    common: bool
    exact: Callable  # the mean, of points on leading axes
    best: Any
    best_median: Any


def least(function: Callable, low: float, high: float) -> float:
    return optimize.minimize_scalar(function, bounds=(low, high)).x


def rare_loss(shared: bool) -> Case:
    def simulate(key, x):
        return -x + 100 * (random.uniform(key) < 0.02 * x**2)

    space = sm.Real(lower=0, upper=1)
    return Case("rare loss", simulate, space, shared, lambda x: 2 * x**2 - x, 0.25, 1.0)


def lottery() -> Case:
    """A stake of x nearly always loses, and now and then wins 1,000."""

    def simulate(key, x):
        return x - 1000 * (random.uniform(key) < 0.004 * jnp.sqrt(x))

    space = sm.Real(lower=0, upper=16)
    return Case("lottery", simulate, space, False, lambda x: x - 4 * np.sqrt(x), 4.0, 0.0)


def newsvendor() -> Case:
    """A shortage costs a thousand times as much as a surplus."""

    def simulate(key, x):
        left = x - 100 - 20 * random.normal(key)
        return jnp.maximum(left, -1000 * left)

    def exact(x):
        z = (x - 100) / 20
        return 20 * (z + 1001 * (stats.norm.pdf(z) - z * stats.norm.sf(z)))

    best, best_median = stats.norm(100, 20).ppf([1000 / 1001, 0.75])
    return Case("newsvendor", simulate, sm.Real(100.0, 30.0), True, exact, best, best_median)


def outage(dimension: int, shared: bool) -> Case:
    """A noisy bowl, and a large loss that is rarer on one side of it."""
    axis = np.ones(dimension) / np.sqrt(dimension)

    def simulate(key, x):
        noise, chance = random.split(key)
        is_out = random.uniform(chance) < 0.01 / (1 + jnp.exp(2 * x @ axis))
        return x @ x + 0.3 * random.normal(noise) + 600 * is_out

    def exact(x):
        return np.sum(x**2, axis=-1) + 6 * special.expit(-2 * x @ axis)

    best = least(lambda length: exact(length * axis), 0, 5) * axis
    space = sm.Real(np.resize([2.0, -2.0], dimension), 2.0)
    return Case("outage", simulate, space, shared, exact, best, 0 * axis)


def skew(dimension: int, shared: bool) -> Case:
    """Lognormal noise of mean zero, which grows along the first axis and so lowers the median."""
    mean, first = np.exp(1.5**2 / 2), np.eye(dimension)[0]

    def simulate(key, x):
        return x @ x + (2 + 1.5 * jnp.tanh(x[0])) * (jnp.exp(1.5 * random.normal(key)) - mean)

    best_median = least(lambda t: t**2 + 1.5 * np.tanh(t) * (1 - mean), 0, 5) * first
    space = sm.Real(np.full(dimension, 2.0), 2.0)
    return Case("skew", simulate, space, shared, lambda x: (x**2).sum(-1), 0 * first, best_median)


def staffing() -> Case:
    def simulate(key, x):
        return x + 3000 * (30 + 4 * random.normal(key) > x)

    def exact(x):
        return x + 3000 * stats.norm(30, 4).sf(x)

    best = np.argmin(exact(np.arange(61)))
    return Case("staffing", simulate, sm.Integer(lower=10, upper=60), True, exact, best, 31)


def suppliers() -> Case:
    """The cheaper a supplier, the likelier it is to default."""
    prices, risks = np.arange(12.0), 0.02 * 0.6 ** np.arange(12)

    def simulate(key, x):
        noise, chance = random.split(key)
        defaults = random.uniform(chance) < jnp.asarray(risks)[x]
        return jnp.asarray(prices)[x] + 0.2 * random.normal(noise) + 1000 * defaults

    costs = prices + 1000 * risks
    space = sm.Choice(list(range(12)))
    return Case("suppliers", simulate, space, False, costs.__getitem__, costs.argmin(), 0)


CASES = [
    rare_loss(True), rare_loss(False), lottery(), newsvendor(), outage(2, False), outage(10, True),
    outage(20, False), skew(3, False), skew(8, True), staffing(), suppliers(),
]  # fmt: skip


def share_of_regret(case: Case, budget: int, seeds: range) -> float:
    config = sm.Config(budget, common_random_numbers=case.common)
    xs = sm.run(seeds, sm.Problem(case.simulate, case.space), config).x
    floor = case.exact(case.best)
    return float((case.exact(xs).mean() - floor) / (case.exact(case.best_median) - floor))


def rows(budgets: list[int]) -> Iterator[list]:
    for case in CASES:
        shares = [share_of_regret(case, budget, SEEDS) for budget in budgets]
        yield [case.name, case.space.dimension, "common" if case.common else "independent", *shares]


if __name__ == "__main__":
    budgets = [int(float(text)) for text in sys.argv[1:]] or [10**4, 10**6, 10**8]
    header = ["problem", "d", "random numbers", *(f"{budget:,}" for budget in budgets)]
    common.table("Regret, as a share of that at the median's optimum", header, rows(budgets))
