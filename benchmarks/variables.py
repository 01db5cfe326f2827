"""A CVaR portfolio on a `Simplex`, and a neural policy as a pytree against evosax's strategies.

Arguments pick sections: `variables.py portfolio policy`.
"""

import functools
import sys
from collections.abc import Iterator

import common
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize
from scipy.stats import norm

import smras_jax as sm

# Yearly returns of six assets, with one common factor. The last is not worth holding.
RETURNS = np.array([0.03, 0.05, 0.07, 0.09, 0.11, 0.04])
RISKS = np.array([0.08, 0.10, 0.14, 0.18, 0.25, 0.30])
LOADINGS = np.array([0.2, 0.3, 0.5, 0.6, 0.6, 0.8])
LEVEL = 0.95
POLICY_BUDGET, POLICY_SEEDS, STEPS, SCALE = 100_000, 4, 30, 0.1
STRATEGIES = "CMA_ES", "Sep_CMA_ES", "SNES", "Open_ES", "PGPE", "CR_FM_NES"
# Population and replications. Each strategy gets its best in hindsight.
SETTINGS = (32, 4), (128, 1), (128, 4)


def loss(key: jax.Array, weights: jax.Array) -> jax.Array:
    draws = jax.random.normal(key, (7,))
    shocks = LOADINGS * draws[0] + np.sqrt(1 - LOADINGS**2) * draws[1:]
    return -weights @ (RETURNS + RISKS * shocks)


def exact_cvar(weights: np.ndarray) -> float:
    exposures = weights * RISKS
    variance = (exposures @ LOADINGS) ** 2 + exposures**2 @ (1 - LOADINGS**2)
    return np.sqrt(variance) * norm.pdf(norm.ppf(LEVEL)) / (1 - LEVEL) - weights @ RETURNS


def portfolio() -> Iterator[list]:
    total = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(
        exact_cvar, np.full(6, 1 / 6), bounds=[(0, 1)] * 6, constraints=total, tol=1e-12
    )
    problem = sm.Problem(loss, sm.Simplex(6), objective=sm.CVaR(level=LEVEL))
    found = sm.run(common.seeds(40), problem, sm.Config(100_000))
    gaps = np.array(list(map(exact_cvar, found.x))) / best.fun - 1
    yield [best.fun, f"{gaps.mean():.2%}", f"{gaps.max():.2%}", f"{np.sum(gaps <= 0.01)} of 40"]


def first_policy() -> list[dict]:
    """4 inputs, 28 hidden units and 2 outputs: 198 weights, and 2 gains."""
    rng = np.random.default_rng(0)
    hidden = {"w": rng.normal(size=(4, 28)) / 2, "b": np.zeros(28)}
    return [hidden, {"w": np.zeros((28, 2)), "b": np.zeros(2), "gain": np.ones(2)}]


def flight(key: jax.Array, policy: list[dict]) -> jax.Array:
    """Steer a mass in the plane to the origin, against gusts, a swirl and a steady wind."""
    hidden, last = policy

    def step(state: jax.Array, gust: jax.Array) -> tuple:
        push = jnp.tanh(jnp.tanh(state @ hidden["w"] + hidden["b"]) @ last["w"] + last["b"])
        push *= 2 * jnp.tanh(last["gain"])
        swirl = 0.5 * jnp.stack([-state[1], state[0]])
        speed = state[2:] + 0.2 * (push + swirl + np.array([0.3, 0]) + 0.5 * gust)
        state = jnp.concatenate([state[:2] + 0.2 * speed, speed])
        return state, jnp.log1p(state[:2] @ state[:2]) + 0.1 * push @ push

    draws = jax.random.normal(key, (STEPS + 2, 2))
    return jax.lax.scan(step, 0.7 * draws[:2].ravel(), draws[2:])[1].mean()


@jax.jit
def true_cost(policy: list[dict]) -> jax.Array:
    return jax.vmap(flight, (0, None))(jax.random.split(jax.random.key(1), 20_000), policy).mean()


def evosax_costs(name: str, population: int, replications: int) -> list[float]:
    """With the same start, first spread and common random numbers. The answer is its last mean."""
    from evosax import algorithms

    start, unravel = ravel_pytree(first_policy())
    strategy = getattr(algorithms, name)(population_size=population, solution=start)
    settings = strategy.default_params
    if hasattr(settings, "std_init"):
        settings = settings.replace(std_init=SCALE)
    else:
        spread = {"std_schedule": lambda _: SCALE}
        strategy = getattr(algorithms, name)(population_size=population, solution=start, **spread)

    def generation(state, key):
        asking, noise, telling = jax.random.split(key, 3)
        points, state = strategy.ask(asking, state, settings)
        keys = jax.random.split(noise, replications)
        costs = jax.vmap(lambda x: jax.vmap(flight, (0, None))(keys, unravel(x)).mean())(points)
        return strategy.tell(telling, points, costs, state, settings)[0], None

    @jax.jit
    def solve(key):
        keys = jax.random.split(key, POLICY_BUDGET // (population * replications) + 1)
        return jax.lax.scan(generation, strategy.init(keys[0], start, settings), keys[1:])[0].mean

    keys = map(jax.random.key, common.seeds(POLICY_SEEDS))
    return [float(true_cost(unravel(solve(key)))) for key in keys]


def policy() -> Iterator[list]:
    problem = sm.Problem(flight, sm.Real(first_policy(), SCALE))
    found = sm.run(common.seeds(POLICY_SEEDS), problem, sm.Config(POLICY_BUDGET))
    yield ["ours", "", common.mean_and_error(np.array([true_cost(own.x) for own in found]), 4)]
    for name in STRATEGIES:
        costs = {}
        for setting in SETTINGS:
            compute = functools.partial(evosax_costs, name, *setting)
            costs[setting] = np.array(common.cached(f"policy-{name}-{setting}", compute))
        best = min(costs, key=lambda setting: np.nan_to_num(costs[setting].mean(), nan=np.inf))
        yield [name, "{} × {}".format(*best), common.mean_and_error(costs[best], 4)]


SECTIONS = {
    "portfolio": ("CVaR on a Simplex", ["optimum", "mean gap", "largest", "within 1%"], portfolio),
    "policy": ("A policy of 200 weights", ["", "population × replications", "cost"], policy),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        title, header, rows = SECTIONS[name]
        common.table(title, header, rows())
