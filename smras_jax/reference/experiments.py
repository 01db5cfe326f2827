"""The paper's experiments, with the same arguments as in `smras_jax.paper`."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from smras_jax.reference import simulators
from smras_jax.reference.algorithm import Parameters, Problem
from smras_jax.reference.families import Allocation, Normal

# Table 2: mean demand, shortage cost and set-up cost.
INVENTORY_CASES = [(d, p, k) for d in (200, 5000) for p in (10, 100) for k in (100, 10_000)]
SERVICE_RATES = {3: (1.0, 1.2, 1.4), 5: (1.0, 1.1, 1.2, 1.3, 1.5)}
# The N columns of Tables 4 and 5, for 1 to 10 spaces.
LINE_BUDGETS = {
    3: (33, 47, 44, 50, 50, 64, 59, 64, 61, 64),
    5: (102, 129, 175, 251, 337, 469, 456, 445, 591, 529),
}


@dataclass(frozen=True)
class Schedule:
    """factor * growth^k * (k + 1)^power, as a value, so that equal presets compare equal."""

    factor: float = 1.0
    growth: float = 1.0
    power: float = 0.0
    rounds_down: bool = False

    def __call__(self, iteration: int) -> float:
        value = self.factor * self.growth**iteration * (iteration + 1) ** self.power
        return math.floor(value) if self.rounds_down else value


def goldstein_price() -> tuple[Problem, Parameters]:
    return _test_function(simulators.goldstein_price, 2, 54_000)


def rosenbrock() -> tuple[Problem, Parameters]:
    return _test_function(simulators.rosenbrock, 5, 10**7)


def inventory(case: int, periods: int = 10**6) -> tuple[Problem, Parameters]:
    if case not in range(1, 9):
        raise ValueError(f"case is {case!r}, which is not in the paper. Pass one from 1 to 8.")
    simulate = functools.partial(simulators.inventory, INVENTORY_CASES[int(case) - 1])
    first = Normal(np.array([2000.0, 4000.0]), np.eye(2) * (1e5 if case <= 4 else 1e6))
    return Problem(simulate, first), Parameters(
        budget=int(periods) // 100,
        sample_size=100,
        sample_growth=1.05,
        elite_fraction=0.95,
        min_improvement=0.1,
        base=1.05,
        replications=Schedule(growth=1.2, rounds_down=True),
        mixing=Schedule(power=-0.5),
        smoothing=0.3,
        common_random_numbers=True,
        answer="last_fit",
    )


def buffer_allocation(servers: int, spaces: int) -> tuple[Problem, Parameters]:
    if servers not in SERVICE_RATES:
        raise ValueError(
            f"servers is {servers!r}, and the paper has 3 or 5. For other lines, use "
            "problems.ProductionLine."
        )
    if not spaces >= 1 or spaces != math.floor(spaces):
        raise ValueError(f"spaces is {spaces!r}, which is out of range. Pass a whole number >= 1.")
    servers, spaces = int(servers), int(spaces)
    simulate = functools.partial(simulators.production_line, SERVICE_RATES[servers])
    first = Allocation(np.full((servers - 1, spaces + 1), 1 / (spaces + 1)))
    return Problem(simulate, first, maximize=True), Parameters(
        budget=LINE_BUDGETS[servers][min(spaces, 10) - 1],
        sample_size=10 if servers == 3 else 20,
        sample_growth=1.2,
        elite_fraction=0.9,
        min_improvement=0.001,
        base=10.0,
        replications=Schedule(growth=1.5, rounds_down=True),
        mixing=Schedule(0.01),
        smoothing=0.7,
        common_random_numbers=True,
        answer="all_samples",
    )


def _test_function(simulate: Callable, dimension: int, budget: int) -> tuple[Problem, Parameters]:
    first = Normal(np.full(dimension, 10.0), 100 * np.eye(dimension))
    return Problem(simulate, first), Parameters(
        budget=budget,
        sample_size=100,
        sample_growth=1.03,
        elite_fraction=0.9,
        min_improvement=0.1,
        base=1.02,
        replications=Schedule(growth=1.1),
        mixing=Schedule(power=-0.5),
        smoothing=0.2,
    )
