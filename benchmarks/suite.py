"""Noisy problems of many kinds, each with an exact objective and a known minimum.

The default rules were designed on both lists, though far more on DEVELOPMENT than on LATER.
Where noise only adds to or multiplies the objective, common random numbers would cancel it, so
they are off.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

from smras_jax import problems


@dataclass(frozen=True)
class Case:
    name: str
    simulate: Callable
    exact: Callable
    minimum: float
    start: np.ndarray
    scale: float
    budget: int
    common: bool = False

    def regret(self, points: np.ndarray) -> np.ndarray:
        return np.array([self.exact(np.asarray(x, np.float64)) for x in points]) - self.minimum


def sample_means(case: Case, key: jax.Array, points: jax.Array, replications: int) -> jax.Array:
    shape = (replications,) if case.common else (len(points), replications)
    over_keys = jax.vmap(case.simulate, (0, None))
    values = jax.vmap(over_keys, (None if case.common else 0, 0))(
        jax.random.split(key, shape), points
    )
    return values.mean(axis=1)


def normal(size: float) -> Callable:
    return lambda key, height, z: size * jax.random.normal(key)


def student(key: jax.Array) -> jax.Array:
    """Student's t with three degrees of freedom."""
    draws = jax.random.normal(key, (4,))
    return draws[0] / jnp.sqrt(jnp.mean(draws[1:] ** 2))


def function(
    name: str,
    height: Callable,
    noise: Callable,
    dimension: int,
    budget: int,
    *,
    scale: float = 2.0,
    rotate: bool = True,
) -> Case:
    """`height(xp, z)`, least at z = 0, moved about 1.5 `scale` away in each coordinate."""
    rng = np.random.default_rng(list(name.encode()))
    centre = scale * rng.uniform(1, 2, dimension) * rng.choice([-1, 1], dimension)
    turn = stats.ortho_group.rvs(dimension, random_state=rng) if rotate else np.eye(dimension)

    def simulate(key: jax.Array, x: jax.Array) -> jax.Array:
        z = (x - centre) @ turn
        value = height(jnp, z)
        return value + noise(key, value, z)

    def exact(x: np.ndarray) -> float:
        return height(np, (x - centre) @ turn)

    return Case(name, simulate, exact, exact(centre), np.zeros(dimension), scale, budget)


def model(
    name: str, simulate: Callable, exact: Callable, start: np.ndarray, scale: float, budget: int
) -> Case:
    """A simulation model, run with common random numbers."""
    minimum = optimize.minimize(exact, start, method="BFGS", jac="3-point", tol=1e-10).fun
    return Case(name, simulate, exact, minimum, start, scale, budget, common=True)


def ellipsoid(condition: float) -> Callable:
    return lambda xp, z: xp.sum(condition ** np.linspace(0, 1, len(z)) * z**2)


def rastrigin(xp, z):
    return xp.sum(z**2 + 10 * (1 - xp.cos(2 * np.pi * z)))


def griewank(xp, z):
    return 1 + xp.sum(z**2) / 4000 - xp.prod(xp.cos(z / np.sqrt(1 + np.arange(len(z)))))


def valley(xp, z):
    return xp.sum(100 * (z[1:] + 1 - (z[:-1] + 1) ** 2) ** 2 + z[:-1] ** 2)


def camel(xp, z):
    a, b = z
    return 2 * a**2 - 1.05 * a**4 + a**6 / 6 + a * b + b**2


def ackley(xp, z):
    funnel = -20 * xp.exp(-0.2 * xp.sqrt(xp.mean(z**2)))
    return funnel - xp.exp(xp.mean(xp.cos(2 * np.pi * z))) + 20 + np.e


def lopsided_noise(key, height, z):
    """Skewed, and larger on one side, so that the best median is not at the best mean."""
    size = 1 + 0.2 * height + 3 * jax.nn.sigmoid(z[0] + z[1])
    return size * (jnp.exp(jax.random.normal(key)) - np.exp(0.5))


def inventory() -> Case:
    stock = problems.Inventory(5000, 100, 100)
    start = np.array([2000.0, 4000.0])
    return Case(
        "inventory", stock.simulate, stock.exact, stock.optimum()[1], start, 1e3, 10_000, True
    )


def newsvendor() -> Case:
    """Order quantities of ten products with exponential demand."""
    means, shortage = np.linspace(5, 20, 10), np.tile([2.0, 4.0, 9.0, 1.5, 6.0], 2)

    def simulate(key, x):
        left = x - means * jax.random.exponential(key, (10,))
        return jnp.sum(jnp.maximum(left, -shortage * left))

    def exact(x):
        stock = np.maximum(x, 0)
        left = stock - means + means * np.exp(-stock / means)
        return np.sum((1 + shortage) * left + shortage * (means - x))

    return model("newsvendor", simulate, exact, np.full(10, 10.0), 10.0, 20_000)


def queues() -> Case:
    """Three M/M/1 queues in the steady state; x is the log of each one's spare service rate."""
    prices = np.array([0.5, 1.0, 3.0])

    def simulate(key, x):
        service = 1 + jnp.exp(x)
        first, rest = jax.random.split(key)

        def customer(sojourn, draws):
            sojourn = jnp.maximum(sojourn - draws[0], 0) + draws[1] / service
            return sojourn, sojourn

        steady = jax.random.exponential(first, (3,)) / jnp.exp(x)
        _, sojourns = jax.lax.scan(customer, steady, jax.random.exponential(rest, (30, 2, 3)))
        return jnp.sum(sojourns.mean(axis=0) + prices * service)

    def exact(x):
        return np.sum(np.exp(-x) + prices * (1 + np.exp(x)))

    return model("queues", simulate, exact, np.full(3, 1.5), 1.0, 1_000)


def maintenance() -> Case:
    """Six parts with Weibull lives; x is the log of the age at which each is replaced."""
    lives, shape = np.array([2.0, 3.0, 5.0, 1.5, 4.0, 6.0]), 3.0
    failure_cost = np.array([8.0, 12.0, 20.0, 6.0, 10.0, 15.0])

    def simulate(key, x):
        failed = lives * jax.random.exponential(key, (10, 6)) ** (1 / shape) < jnp.exp(x)
        return jnp.sum(jnp.exp(-x) + failure_cost * failed.mean(axis=0) + 0.2 * jnp.exp(x))

    def exact(x):
        failed = -np.expm1(-((np.exp(x) / lives) ** shape))
        return np.sum(np.exp(-x) + failure_cost * failed + 0.2 * np.exp(x))

    return model("maintenance", simulate, exact, np.full(6, -1.0), 0.7, 5_000)


def regression() -> Case:
    """Absolute error of a linear forecast from 15 correlated inputs, on 8 cases."""
    rng = np.random.default_rng(15)
    mix, truth = np.eye(15) + 0.2 * rng.normal(size=(15, 15)), rng.normal(size=15)

    def simulate(key, x):
        draws = jax.random.normal(key, (8, 16))
        return jnp.mean(jnp.abs(draws[:, 1:] @ (mix @ (x - truth)) + draws[:, 0]))

    def exact(x):
        return np.sqrt(2 / np.pi * (1 + np.sum((mix @ (x - truth)) ** 2)))

    return Case("regression", simulate, exact, exact(truth), np.zeros(15), 1.0, 30_000, True)


DEVELOPMENT = [
    function("sphere", ellipsoid(1), normal(1), 10, 3_000),
    function("ellipsoid", ellipsoid(1e4), normal(1), 10, 100_000),
    function("wide ellipsoid", ellipsoid(100), normal(5), 50, 100_000, rotate=False),
    function("rastrigin", rastrigin, normal(2), 5, 200_000),
    function("griewank", griewank, normal(0.1), 10, 100_000, scale=100.0),
    function("cone", lambda xp, z: xp.sum(xp.abs(z)), lambda key, *_: student(key), 8, 20_000),
    function("lopsided", ellipsoid(10), lopsided_noise, 20, 200_000),
    function(
        "valley",
        valley,
        lambda key, height, z: 0.3 * (1 + height) * (jax.random.exponential(key) - 1),
        4,
        10_000,
        scale=1.0,
    ),
    function("camel", camel, normal(0.5), 2, 200, scale=1.0),
    inventory(),
    newsvendor(),
    queues(),
]

LATER = [
    function("ackley", ackley, normal(0.5), 10, 50_000, scale=8.0),
    function(
        "pyramid",
        lambda xp, z: xp.max(xp.abs(z)),
        lambda key, *_: jax.random.exponential(key) - 1,
        5,
        10_000,
    ),
    function(
        "discus",
        lambda xp, z: 1e3 * z[0] ** 2 + xp.sum(z[1:] ** 2),
        lambda key, height, z: (1 + jnp.sqrt(height)) * student(key),
        30,
        200_000,
    ),
    function("ramp", lambda xp, z: xp.sum(xp.exp(z) - z), normal(0.3), 6, 600, scale=1.0),
    maintenance(),
    regression(),
]
