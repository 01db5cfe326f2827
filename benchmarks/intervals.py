"""How often the 95% interval of a run covers the true value at its answer, in 1,000 runs."""

from collections.abc import Iterator

import common
import jax
import jax.numpy as jnp
import numpy as np

import smras_jax as sm

NOISES = {
    "normal": jax.random.normal,
    "exponential": lambda key: jax.random.exponential(key) - 1,
    "lognormal": lambda key: jnp.exp(jax.random.normal(key)) - np.exp(0.5),
}


def coverage(noise, budget: int) -> str:
    problem = sm.Problem(lambda key, x: jnp.sum(x**2) + noise(key), sm.Real([3.0, 3.0], 2.0))
    results = sm.run(common.seeds(1000), problem, sm.Config(budget, common_random_numbers=False))
    truth, (low, high) = np.sum(results.x**2, axis=1), results.interval.T
    return f"{np.mean((low <= truth) & (truth <= high)):.1%}"


def rows(budgets: list[int]) -> Iterator[list]:
    for name, noise in NOISES.items():
        yield [name, *(coverage(noise, budget) for budget in budgets)]


if __name__ == "__main__":
    budgets = [300, 2_000, 20_000]
    common.table("Coverage", ["noise", *(f"budget {b:,}" for b in budgets)], rows(budgets))
