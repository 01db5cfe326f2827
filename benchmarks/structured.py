"""A mixed space and permutations against Nevergrad: mean regret on equal budgets.

Nevergrad gets the best in hindsight of several optimisers and numbers of replications. The noise
is additive, so nobody has common random numbers.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import common
import nevergrad as ng
import numpy as np

import smras_jax as sm

SEEDS = common.seeds(10)
# Optimisers and replications.
SETTINGS = [
    ("TBPSA", 1), ("TBPSA", 4), ("CMA", 2), ("CMA", 8), ("TwoPointsDE", 4),
    ("OptimisticNoisyOnePlusOne", 4),
]  # fmt: skip


class Case(NamedTuple):
    name: str
    regret: Callable[[Any], float]
    noise: float
    budget: int
    space: Any
    parameters: Callable[[], Any]  # the same space for Nevergrad
    decode: Callable[[Any], Any]


def workshop() -> Case:
    """Feed rates, crew sizes, a machine and a shift plan. The best rates depend on the machine."""
    best_rates = {"lathe": [2, 7, 4], "mill": [6, 3, 5], "press": [4, 4, 8], "saw": [7, 6, 2]}
    prices = {"lathe": 2.0, "mill": 0.0, "press": 1.0, "saw": 3.0}
    plans = {"one": 1.5, "two": 0.7, "three": 0.0}

    def regret(x: dict) -> float:
        gaps, crew = x["rates"] - best_rates[x["machine"]], x["crew"] - np.array([3, 11, 7])
        cost = 0.1 * gaps @ gaps + 0.15 * crew @ crew + 0.05 * (gaps[0] - crew[0]) ** 2
        return cost + prices[x["machine"]] + plans[x["plan"]]

    space = {
        "rates": sm.Real(lower=[0] * 3, upper=10),
        "crew": sm.Integer(lower=[0] * 3, upper=12),
        "machine": sm.Choice(list(prices)),
        "plan": sm.Choice(list(plans)),
    }

    def parameters() -> Any:
        return ng.p.Dict(
            rates=ng.p.Array(shape=(3,), lower=0, upper=10),
            crew=ng.p.Array(shape=(3,), lower=0, upper=12).set_integer_casting(),
            machine=ng.p.Choice(list(prices)),
            plan=ng.p.Choice(list(plans)),
        )

    return Case("workshop (mixed)", regret, 1.0, 3000, space, parameters, lambda x: x)


def ordering(name: str, regret: Callable, noise: float, budget: int, n: int) -> Case:
    """Nevergrad's manual has an ordering be the argsort of a real vector."""
    return Case(
        name, regret, noise, budget, sm.Permutation(n), lambda: ng.p.Array(shape=(n,)), np.argsort
    )


def schedule() -> Case:
    """Weighted completion time on one machine, which Smith's rule minimises."""
    times, weights = np.random.default_rng(0).uniform(1, 10, (2, 12))

    def cost(order: np.ndarray) -> float:
        return weights[order] @ np.cumsum(times[order])

    least = cost(np.argsort(times / weights))
    return ordering("schedule (12 jobs)", lambda x: cost(x) - least, 30.0, 5000, 12)


def tour() -> Case:
    """Towns on an ellipse, so that the shortest tour goes round it."""
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, 12)
    towns = 2 * np.cos(angles) + 1j * np.sin(angles)

    def length(order: np.ndarray) -> float:
        return np.abs(towns[order] - towns[np.roll(order, 1)]).sum()

    least = length(np.argsort(angles))
    return ordering("tour (12 towns)", lambda x: length(x) - least, 0.5, 5000, 12)


def own_regret(case: Case, seeds: range) -> float:
    def simulate(rng: np.random.Generator, x: Any) -> float:
        return case.regret(x) + case.noise * rng.normal()

    config = sm.Config(case.budget, common_random_numbers=False)
    results = sm.run(seeds, sm.Problem.from_python(simulate, case.space), config)
    return float(np.mean([case.regret(result.x) for result in results]))


def nevergrad_regret(case: Case, name: str, replications: int, seed: int) -> float:
    rng, parameters = np.random.default_rng(seed), case.parameters()
    parameters.random_state = np.random.RandomState(seed)
    optimizer = ng.optimizers.registry[name](parameters, budget=case.budget // replications)
    with warnings.catch_warnings(action="ignore"):
        answer = optimizer.minimize(
            lambda x: case.regret(case.decode(x)) + rng.normal(0, case.noise, replications).mean()
        )
    return case.regret(case.decode(answer.value))


def peer_regrets(case: Case) -> dict[str, float]:
    def compute() -> dict[str, float]:
        return {
            f"{name}, M = {count}": np.mean([nevergrad_regret(case, name, count, s) for s in SEEDS])
            for name, count in SETTINGS
        }

    return common.cached(case.name, compute)


CASES = [workshop(), schedule(), tour()]


def rows() -> Iterator[list]:
    for case in CASES:
        ours, peers = own_regret(case, SEEDS), peer_regrets(case)
        best = min(peers, key=peers.get)
        yield [case.name, f"{case.budget:,}", ours, peers[best], best, ours / peers[best]]


if __name__ == "__main__":
    header = ["problem", "budget", "ours", "Nevergrad", "its best setting", "ratio"]
    common.table(f"Mixed and permutation spaces: mean regret of {len(SEEDS)} seeds", header, rows())
