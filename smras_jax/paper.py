"""The paper's experiments, each as `(problem, config)` with the paper's settings.

`problem.args` is the model, so `problem.args.exact(x)` is the true objective. The settings are
those of `smras_jax.reference`.
"""

import dataclasses

import numpy as np

from smras_jax import problems
from smras_jax.definition.config import Config
from smras_jax.definition.problem import Problem
from smras_jax.reference import Parameters, experiments
from smras_jax.spaces import Allocation, Real
from smras_jax.support import checks

__all__ = ["buffer_allocation", "goldstein_price", "inventory", "rosenbrock"]
# The paper keeps nothing back to value its answer, so the presets keep little of their budget.
KEPT_ONE_IN = 100


def goldstein_price() -> tuple[Problem, Config]:
    """Table 1, H1, at the paper's mean of 54,000 observations."""
    return _continuous(problems.GoldsteinPrice(), *experiments.goldstein_price())


def rosenbrock() -> tuple[Problem, Config]:
    """Table 1, H2, at the paper's mean of 10,000,000 observations."""
    return _continuous(problems.Rosenbrock(), *experiments.rosenbrock())


def inventory(case: int, periods: int = 10**6) -> tuple[Problem, Config]:
    """Table 3, `case` 1 to 8. x is (s, S), and one observation is 100 of the `periods`."""
    case = checks.whole_number("case", case, at_least=1, at_most=8)
    periods = checks.whole_number("periods", periods, at_least=100)
    model = problems.Inventory(*experiments.INVENTORY_CASES[case - 1])
    return _continuous(model, *experiments.inventory(case, periods))


def buffer_allocation(servers: int, spaces: int) -> tuple[Problem, Config]:
    """Tables 4 (3 servers) and 5 (5 servers). x holds the `servers - 1` buffer sizes.

    The budget is the paper's mean for that row, or that of its last row above 10 spaces.
    """
    servers = checks.whole_number("servers", servers, at_least=1)
    space = Allocation(checks.whole_number("spaces", spaces, at_least=1), max(servers - 1, 1))
    _, parameters = experiments.buffer_allocation(servers, spaces)
    line = problems.ProductionLine(experiments.SERVICE_RATES[servers], spaces)
    return line.problem(space), _config(parameters)


def _continuous(
    model: problems.Model, plain: experiments.Problem, parameters: Parameters
) -> tuple[Problem, Config]:
    space = Real(plain.first.mean, np.sqrt(np.diag(plain.first.covariance)))
    return model.problem(space), _config(parameters)


def _config(parameters: Parameters) -> Config:
    return _with_budget(Config(**vars(parameters), refine=False), parameters.budget)


def _with_budget(preset: Config, budget: int) -> Config:
    kept = max(budget // KEPT_ONE_IN, 1)
    return dataclasses.replace(preset, budget=budget, final_observations=kept)
