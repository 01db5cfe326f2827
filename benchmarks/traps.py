"""Problems that trap a search: rare outcomes, skew, a good start, options and wide ranges.

The first table has problems whose best mean is not at their best median. An entry is the mean
regret as a share of that at the median's optimum, so a search by ranks alone would get 1. The
second counts the seeds that are `ok` and within a regret that the budget can resolve. Arguments
pick the first table's budgets: `traps.py 1e4 1e6`.
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax.random import normal, uniform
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
        return -x + 100 * (uniform(key) < 0.02 * x**2)

    space = sm.Real(lower=0, upper=1)
    return Case("rare loss", simulate, space, shared, lambda x: 2 * x**2 - x, 0.25, 1.0)


def lottery() -> Case:
    """A stake of x nearly always loses, and now and then wins 1,000."""

    def simulate(key, x):
        return x - 1000 * (uniform(key) < 0.004 * jnp.sqrt(x))

    space = sm.Real(lower=0, upper=16)
    return Case("lottery", simulate, space, False, lambda x: x - 4 * np.sqrt(x), 4.0, 0.0)


def newsvendor() -> Case:
    """A shortage costs a thousand times as much as a surplus."""

    def simulate(key, x):
        left = x - 100 - 20 * normal(key)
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
        noise, chance = jax.random.split(key)
        is_out = uniform(chance) < 0.01 / (1 + jnp.exp(2 * x @ axis))
        return x @ x + 0.3 * normal(noise) + 600 * is_out

    def exact(x):
        return np.sum(x**2, axis=-1) + 6 * special.expit(-2 * x @ axis)

    best = least(lambda length: exact(length * axis), 0, 5) * axis
    space = sm.Real(np.resize([2.0, -2.0], dimension), 2.0)
    return Case("outage", simulate, space, shared, exact, best, 0 * axis)


def skew(dimension: int, shared: bool) -> Case:
    """Lognormal noise of mean zero, which grows along the first axis and so lowers the median."""
    mean, first = np.exp(1.5**2 / 2), np.eye(dimension)[0]

    def simulate(key, x):
        return x @ x + (2 + 1.5 * jnp.tanh(x[0])) * (jnp.exp(1.5 * normal(key)) - mean)

    best_median = least(lambda t: t**2 + 1.5 * np.tanh(t) * (1 - mean), 0, 5) * first
    space = sm.Real(np.full(dimension, 2.0), 2.0)
    return Case("skew", simulate, space, shared, lambda x: (x**2).sum(-1), 0 * first, best_median)


def staffing() -> Case:
    def simulate(key, x):
        return x + 3000 * (30 + 4 * normal(key) > x)

    def exact(x):
        return x + 3000 * stats.norm(30, 4).sf(x)

    best = np.argmin(exact(np.arange(61)))
    return Case("staffing", simulate, sm.Integer(lower=10, upper=60), True, exact, best, 31)


def suppliers() -> Case:
    """The cheaper a supplier, the likelier it is to default."""
    prices, risks = np.arange(12.0), 0.02 * 0.6 ** np.arange(12)

    def simulate(key, x):
        noise, chance = jax.random.split(key)
        defaults = uniform(chance) < jnp.asarray(risks)[x]
        return jnp.asarray(prices)[x] + 0.2 * normal(noise) + 1000 * defaults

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


def mean_rows(budgets: list[int]) -> Iterator[list]:
    for case in CASES:
        shares = [share_of_regret(case, budget, SEEDS) for budget in budgets]
        yield [case.name, case.space.dimension, "common" if case.common else "independent", *shares]


class Trap(NamedTuple):
    name: str
    problem: sm.Problem
    budget: int
    regret: Callable[[Any], np.ndarray]  # of a batch of answers
    allowed: float
    common: bool = True


def of_case(case: Case, budget: int, allowed: float) -> Trap:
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


def few_assets() -> Trap:
    """At most three of ten shares may be held, so the allowed set has 120 faces."""
    target = np.zeros(10)
    target[[1, 4, 8]] = 0.5, 0.2, 0.3

    def distance(x):
        return ((x - target) ** 2).sum(axis=-1)

    problem = sm.Problem(
        lambda key, x: distance(x) + 0.01 * normal(key),
        sm.Simplex(10),
        constraints=lambda x: (x > 0.01).sum() - 3,
    )
    return Trap("few assets", problem, 20_000, distance, 0.005)


TRAPS = [
    of_case(rare_loss(True), 10**4, 0.1125), of_case(rare_loss(True), 10**8, 0.0005),
    of_case(newsvendor(), 10**4, 10), failure_rate(), needle(50_000, 0.005),
    needle(10**6, 0.001), start_in_a_well(), start_on_an_island(), kinds(True), kinds(False),
    wide_integer(), portfolio(), few_assets(),
]  # fmt: skip


def regrets(trap: Trap, seeds: range) -> np.ndarray:
    """Infinite where the answer is not `ok`."""
    results = sm.run(seeds, trap.problem, sm.Config(trap.budget, common_random_numbers=trap.common))
    return np.where(results.ok, np.asarray(trap.regret(results.x), float), np.inf)


def trap_rows() -> Iterator[list]:
    for trap in TRAPS:
        found = regrets(trap, SEEDS)
        right = f"{np.sum(found <= trap.allowed)} of {len(found)}"
        yield [trap.name, f"{trap.budget:,}", trap.allowed, right, np.median(found), found.max()]


if __name__ == "__main__":
    budgets = [int(float(text)) for text in sys.argv[1:]] or [10**4, 10**6]
    header = ["problem", "d", "random numbers", *(f"{budget:,}" for budget in budgets)]
    common.table("Regret, as a share of that at the median's optimum", header, mean_rows(budgets))
    header = ["problem", "budget", "regret allowed", "seeds within it", "median regret", "worst"]
    common.table("Traps", header, trap_rows())
