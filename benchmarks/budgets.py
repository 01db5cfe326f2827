"""Mean regret from a budget of 50 up, in steps of two. It should never rise by more than its noise.

The last two problems are the same, in whole numbers and in reals that the simulator rounds.
"""

from collections.abc import Callable, Iterator

import common
import jax.numpy as jnp
import numpy as np
from jax.random import normal

import smras_jax as sm

BUDGETS, SEEDS = [50 * 2**step for step in range(15)], common.seeds(8)
CENTRE = np.array([3, 25, 11, 8, 19, 14, 28, 6])


def distance(x):
    return ((jnp.round(x) - CENTRE) ** 2).sum(axis=-1)


def off_target(key, x):
    return ((jnp.round(x) - CENTRE + 3 * normal(key, x.shape)) ** 2).sum()


def cases() -> dict[str, tuple[sm.Problem, bool, Callable]]:
    """A problem, whether its random numbers are common, and the regrets of its answers."""
    bowl = sm.Problem(lambda key, x: x @ x + normal(key), sm.Real(np.full(4, 2.0), 2.0))
    inventory, box = sm.paper.inventory(1)[0], {"lower": [0] * 8, "upper": 30}
    model = inventory.args
    return {
        "bowl": (bowl, False, lambda xs: (xs**2).sum(axis=1)),
        "inventory": (inventory, True, lambda xs: model.exact(xs) - model.optimum()[1]),
        "whole": (sm.Problem(off_target, sm.Integer(**box)), True, distance),
        "rounded": (sm.Problem(off_target, sm.Real(**box)), True, distance),
    }


def rows() -> Iterator[list]:
    chosen = cases().values()
    for budget in BUDGETS:
        cells = []
        for problem, shared, regret in chosen:
            config = sm.Config(budget, common_random_numbers=shared)
            found = np.asarray(regret(sm.run(SEEDS, problem, config).x))
            cells.append(f"{found.mean():.2g} ({found.std(ddof=1) / np.sqrt(len(found)):.1g})")
        yield [f"{budget:,}", *cells]


if __name__ == "__main__":
    common.table(
        f"Mean regret of {len(SEEDS)} seeds (standard error)", ["budget", *cases()], rows()
    )
