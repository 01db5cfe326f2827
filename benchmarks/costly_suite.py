"""Python simulators for budgets of 50 to 500, each with an exact objective and a known minimum.

The rules were designed on DEVELOPMENT. SET_ASIDE was first run when they were fixed. Every problem
has a box, which the peers need, and a vector for `x`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

import smras_jax as sm
from smras_jax import problems
from smras_jax.reference import simulators


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    simulate: Callable
    exact: Callable
    minimum: float
    lower: np.ndarray
    upper: np.ndarray
    common: bool = False
    kinds: str = ""  # a letter a coordinate: real, integer or choice; unset, real

    def kind(self, index: int) -> str:
        return self.kinds[index] if self.kinds else "r"

    def regret(self, x: Any) -> float:
        return float(self.exact(self.vector(x)) - self.minimum)

    def vector(self, x: Any) -> np.ndarray:
        return np.array(list(x.values()) if isinstance(x, dict) else x, float)

    def problem(self) -> sm.Problem:
        def variable(index: int) -> Any:
            low, high = self.lower[index], self.upper[index]
            if self.kind(index) == "c":
                return sm.Choice(range(int(high) + 1))
            return (sm.Real if self.kind(index) == "r" else sm.Integer)(lower=low, upper=high)

        space: Any = sm.Real(lower=self.lower, upper=self.upper)
        if self.kinds:
            space = {f"x{index}": variable(index) for index in range(len(self.kinds))}
        return sm.Problem.from_python(lambda rng, x: self.simulate(rng, self.vector(x)), space)


def function(name: str, height: Callable, noise: Callable, dimension: int, reach: float) -> Case:
    """`height(z)`, least at z = 0, turned and moved off the centre of the box from -reach up."""
    rng = np.random.default_rng(list(name.encode()))
    centre = reach * rng.uniform(0.2, 0.6, dimension) * rng.choice([-1, 1], dimension)
    turn = stats.ortho_group.rvs(dimension, random_state=rng)

    def exact(x):
        return height((x - centre) @ turn)

    def simulate(rng, x):
        value = exact(x)
        return value + noise(rng, value)

    box = np.full(dimension, float(reach))
    return Case(name, simulate, exact, exact(centre), -box, box)


def normal(size: float) -> Callable:
    return lambda rng, height: size * rng.normal()


def least(exact: Callable, start: Any, lower: np.ndarray, upper: np.ndarray) -> float:
    bounds = optimize.Bounds(lower, upper)
    return optimize.minimize(exact, start, bounds=bounds, jac="3-point", tol=1e-13).fun


def bowl(z):
    return np.sum(30 ** np.linspace(0, 1, len(z)) * z**2)


def valley(z):
    return np.sum(100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2)


def ackley(z):
    funnel = -20 * np.exp(-0.2 * np.sqrt(np.mean(z**2)))
    return funnel - np.exp(np.mean(np.cos(2 * np.pi * z))) + 20 + np.e


def camel() -> Case:
    """The six-hump camel, tilted so that one of its wells is the deepest."""

    def exact(x):
        a, b = x
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2 + 0.2 * b

    box = np.array([2.5, 1.5])
    minimum = least(exact, [0.1, -0.7], -box, box)
    return Case("camel", lambda rng, x: exact(x) + 0.3 * rng.normal(), exact, minimum, -box, box)


def wells() -> Case:
    """Four bells of different depths and widths in six dimensions, after Hartmann's function."""
    rng = np.random.default_rng(6)
    centres, widths = rng.uniform(0.1, 0.9, (4, 6)), np.exp(rng.uniform(-1.6, -0.3, (4, 6)))

    def exact(x):
        return -np.array([1, 1.5, 2.5, 3.2]) @ np.exp(-np.sum(((x - centres) / widths) ** 2, 1))

    box = np.zeros(6), np.ones(6)
    minimum = min(least(exact, centre, *box) for centre in centres)
    return Case("wells", lambda rng, x: exact(x) + 0.1 * rng.normal(), exact, minimum, *box)


def inventory() -> Case:
    """The paper's (s, S) policy, as s and S - s."""
    stock = problems.Inventory(200, 100, 1000)

    def simulate(rng, x):
        return simulators.inventory((200, 100, 1000), rng, np.cumsum(x)[None], (1, 1)).item()

    def exact(x):
        return stock.exact(np.cumsum(x))

    box = np.zeros(2), np.array([2000.0, 3000.0])
    return Case("inventory", simulate, exact, stock.optimum()[1], *box, common=True)


def newsvendor() -> Case:
    """Order quantities of eight products with exponential demand, over five days."""
    means, shortage = np.linspace(5, 20, 8), np.tile([2.0, 4.0, 9.0, 1.5], 2)

    def simulate(rng, x):
        left = x - means * rng.exponential(size=(5, 8))
        return np.sum(np.maximum(left, -shortage * left)) / 5

    def exact(x):
        left = x - means + means * np.exp(-x / means)
        return np.sum((1 + shortage) * left + shortage * (means - x))

    minimum = exact(means * np.log1p(shortage))
    return Case("newsvendor", simulate, exact, minimum, np.zeros(8), np.full(8, 60.0), common=True)


def workshop() -> Case:
    """Two feed rates, two crews and a machine, on which the best rates depend."""
    rates, prices = np.array([[2, 7], [6, 3], [4, 4], [7, 6]]), np.array([2.0, 0, 1, 3])

    def exact(x):
        gaps, crew = x[:2] - rates[int(x[4])], x[2:4] - [3, 9]
        cost = 0.1 * gaps @ gaps + 0.15 * crew @ crew + 0.05 * (gaps[0] - crew[0]) ** 2
        return cost + prices[int(x[4])]

    box = np.zeros(5), np.array([10.0, 10, 12, 12, 3])
    return Case("workshop", lambda rng, x: exact(x) + rng.normal(), exact, 0, *box, kinds="rriic")


def queues() -> Case:
    """The service rates of three M/M/1 queues in the steady state, for 100 customers."""
    prices = np.array([0.5, 1.0, 3.0])

    def simulate(rng, x):
        sojourn, total = rng.exponential(size=3) / (x - 1), 0.0
        for gap, work in rng.exponential(size=(100, 2, 3)):
            sojourn = np.maximum(sojourn - gap, 0) + work / x
            total += sojourn.sum()
        return total / 100 + prices @ x

    def exact(x):
        return np.sum(1 / (x - 1)) + prices @ x

    box = np.full(3, 1.1), np.full(3, 5.0)
    return Case("queues", simulate, exact, exact(1 + prices**-0.5), *box, common=True)


def spares() -> Case:
    """Spares of three parts, and the upkeep of each, which slows its failures. Over ten years."""
    rates, prices, counts = np.array([6.0, 3, 10]), np.array([1.0, 2.5, 0.6]), np.arange(80)

    def failure_rates(x):
        return rates / (1 + x[3:])

    def simulate(rng, x):
        failures = stats.poisson.ppf(rng.random((10, 3)), failure_rates(x))
        return prices @ x[:3] + 2 * x[3:].sum() + 8 * np.maximum(failures - x[:3], 0).sum() / 10

    def each_part(x):
        chances = stats.poisson.pmf(counts[:, None], failure_rates(x))
        short = np.sum(chances * np.maximum(counts[:, None] - x[:3], 0), axis=0)
        return prices * x[:3] + 2 * x[3:] + 8 * short

    grid = [(stock, upkeep) for stock in range(1, 9) for upkeep in np.linspace(0.3, 2.5, 221)]
    minimum = np.min([each_part(np.repeat(pair, 3)) for pair in grid], axis=0).sum()
    box = np.zeros(6), np.array([15.0, 15, 15, 4, 4, 4])
    return Case("spares", simulate, lambda x: each_part(x).sum(), minimum, *box, True, "iiirrr")


DEVELOPMENT = [
    function("bowl", bowl, normal(1), 6, 3),
    camel(),
    wells(),
    function("cone", lambda z: np.abs(z).sum(), lambda rng, _: 0.3 * rng.standard_t(3), 4, 3),
    function("valley", valley, lambda rng, y: 0.3 * (1 + y) * (rng.exponential() - 1), 3, 2),
    inventory(),
    newsvendor(),
    workshop(),
]

SET_ASIDE = [
    function("ackley", ackley, normal(0.5), 5, 10),
    function("ramp", lambda z: np.sum(np.exp(z) - z), normal(0.3), 12, 2),
    queues(),
    spares(),
]
