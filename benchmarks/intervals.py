"""How often the 95% interval of a run covers the true value at its answer."""

from collections.abc import Iterator

import common
import jax
import jax.numpy as jnp
import numpy as np
import traps
from scipy.stats import norm

import smras_jax as sm

NOISES = {
    "normal": jax.random.normal,
    "exponential": lambda key: jax.random.exponential(key) - 1,
    "lognormal": lambda key: jnp.exp(jax.random.normal(key)) - np.exp(0.5),
}


def seeds(budget: int) -> range:
    """Fewer at the small budgets, where the surrogate takes about a second for each."""
    return common.seeds(1000 if budget >= 10_000 else 100)


def coverage(noise, budget: int) -> str:
    problem = sm.Problem(lambda key, x: jnp.sum(x**2) + noise(key), sm.Real([3.0, 3.0], 2.0))
    results = sm.run(seeds(budget), problem, sm.Config(budget, common_random_numbers=False))
    truth, (low, high) = np.sum(results.x**2, axis=1), results.interval.T
    return f"{np.mean((low <= truth) & (truth <= high)):.1%}"


def rows(budgets: list[int]) -> Iterator[list]:
    for name, noise in NOISES.items():
        yield [name, *(coverage(noise, budget) for budget in budgets)]


def rare_losses(budget: int) -> list[str]:
    """How often the interval covers or there is advice, and in brackets how often it covers."""

    def loss(key, x):
        noise, chance = jax.random.split(key)
        is_lost = jax.random.uniform(chance) < 0.005
        return jnp.sum(x**2) + 0.1 * jax.random.normal(noise) + 200 * is_lost

    def shortage(key, x):
        return x + 50.0 * (20 + 2 * jax.random.normal(key) > x)

    rare = traps.rare_loss(True)
    cases = [
        (loss, sm.Real([3.0, 3.0], 2.0), False, lambda xs: np.sum(xs**2, axis=1) + 1),
        (rare.simulate, rare.space, True, rare.exact),
        (shortage, sm.Integer(lower=10, upper=40), True, lambda x: x + 50 * norm(20, 2).sf(x)),
    ]
    cells = []
    for simulate, space, shared, exact in cases:
        config = sm.Config(budget, common_random_numbers=shared)
        results = sm.run(seeds(budget), sm.Problem(simulate, space), config)
        truth, (low, high) = exact(results.x), results.interval.T
        covers = (low <= truth) & (truth <= high)
        is_advised = np.array([bool(result.advice) for result in results])
        cells.append(f"{np.mean(covers | is_advised):.1%} ({np.mean(covers):.1%})")
    return cells


if __name__ == "__main__":
    budgets = [300, 20_000]
    common.table("Coverage", ["noise", *(f"budget {b:,}" for b in budgets)], rows(budgets))
    header = ["budget", "a loss in 200", "the rare loss", "a shortage of staff"]
    cells = ([f"{budget:,}", *rare_losses(budget)] for budget in (600, 20_000))
    common.table("With rare losses: covered or advised (covered)", header, cells)
