"""The paper's experiments, each as `(problem, config)` with the paper's settings.

`problem.args` is the model, so `problem.args.exact(x)` is the true objective.
"""

import math
from typing import Any

from smras_jax import checks
from smras_jax.config import Config
from smras_jax.problem import Problem
from smras_jax.problems import GoldsteinPrice, Inventory, Model, ProductionLine, Rosenbrock
from smras_jax.spaces import Allocation, Real

__all__ = ["buffer_allocation", "goldstein_price", "inventory", "rosenbrock"]

# Table 2: mean demand, shortage cost and set-up cost.
_INVENTORY_CASES = [(d, p, k) for d in (200, 5000) for p in (10, 100) for k in (100, 10_000)]
_SERVICE_RATES = {3: (1.0, 1.2, 1.4), 5: (1.0, 1.1, 1.2, 1.3, 1.5)}
# The N columns of Tables 4 and 5, for 1 to 10 spaces.
_LINE_BUDGETS = {
    3: (33, 47, 44, 50, 50, 64, 59, 64, 61, 64),
    5: (102, 129, 175, 251, 337, 469, 456, 445, 591, 529),
}


def goldstein_price() -> tuple[Problem, Config]:
    """Table 1, H1, at the paper's mean of 54,000 observations."""
    return _test_function(GoldsteinPrice(), 2, 54_000)


def rosenbrock() -> tuple[Problem, Config]:
    """Table 1, H2, at the paper's mean of 10,000,000 observations."""
    return _test_function(Rosenbrock(), 5, 10**7)


def inventory(case: int, periods: int = 10**6) -> tuple[Problem, Config]:
    """Table 3, `case` 1 to 8. x is (s, S), and one observation is 100 of the `periods`."""
    case = checks.whole_number("case", case, at_least=1, at_most=8)
    periods = checks.whole_number("periods", periods, at_least=100)
    space = Real([2000.0, 4000.0], math.sqrt(1e5 if case <= 4 else 1e6))
    return Inventory(*_INVENTORY_CASES[case - 1]).problem(space), _config(
        periods // 100,
        base=1.05,
        min_improvement=0.1,
        mixing=_inverse_root,
        sample_size=100,
        elite_fraction=0.95,
        sample_growth=1.05,
        replications=_Geometric(1.2),
        smoothing=0.3,
    )


def buffer_allocation(servers: int, spaces: int) -> tuple[Problem, Config]:
    """Tables 4 (3 servers) and 5 (5 servers). x holds the `servers - 1` buffer sizes.

    The budget is the paper's mean for that row, or that of its last row above 10 spaces.
    """
    if servers not in (3, 5):
        raise ValueError(
            f"servers is {servers!r}, and the paper has 3 or 5. For other lines, use "
            "problems.ProductionLine."
        )
    spaces = checks.whole_number("spaces", spaces, at_least=1)
    line = ProductionLine(_SERVICE_RATES[servers], spaces)
    return line.problem(Allocation(spaces, servers - 1)), _config(
        _LINE_BUDGETS[servers][min(spaces, 10) - 1],
        base=10.0,
        min_improvement=0.001,
        mixing=0.01,
        sample_size=10 if servers == 3 else 20,
        elite_fraction=0.9,
        sample_growth=1.2,
        replications=_Geometric(1.5),
        smoothing=0.7,
    )


def _test_function(model: Model, dimension: int, budget: int) -> tuple[Problem, Config]:
    return model.problem(Real([10.0] * dimension, 10.0)), _config(
        budget,
        base=1.02,
        min_improvement=0.1,
        mixing=_inverse_root,
        sample_size=100,
        elite_fraction=0.9,
        sample_growth=1.03,
        replications=_Geometric(1.1),
        smoothing=0.2,
    )


def _config(budget: int, **fields: Any) -> Config:
    # The paper keeps nothing back to value its answer, so the presets keep as little as they can.
    kept = max(budget // 100, 1)
    return Config(budget, common_random_numbers=False, refine=False, final_observations=kept, **fields)


def _inverse_root(iteration: int) -> float:
    return (iteration + 1) ** -0.5


class _Geometric(float):
    """M_k = c^k, as a value, so that equal presets compare equal."""

    def __call__(self, iteration: int) -> float:
        return float(self) ** iteration

    def __repr__(self) -> str:
        return f"{float(self)}^k"
