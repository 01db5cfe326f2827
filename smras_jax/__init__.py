"""Optimise what you can only simulate: Stochastic Model Reference Adaptive Search in JAX.

>>> import jax, jax.numpy as jnp
>>> import smras_jax as sm
>>> def simulate(key, x):
...     return jnp.sum((x - 3.0) ** 2) * jax.random.exponential(key)
>>> problem = sm.Problem(simulate, sm.Real(start=[0.0, 0.0], scale=5.0))
>>> sm.run(jax.random.key(0), problem, sm.Config(budget=10_000)).x.round(2).tolist()
[3.0, 3.0]
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from smras_jax import interop, loop, paper, plot, problems, queues, reference, search, spaces
    from smras_jax.api.calibration import calibrate
    from smras_jax.api.evaluation import compare, evaluate
    from smras_jax.api.optimizer import Optimizer
    from smras_jax.api.run import run
    from smras_jax.api.selection import select
    from smras_jax.api.sensitivities import sensitivity
    from smras_jax.api.studies import study
    from smras_jax.api.sweeps import sweep, trade_off
    from smras_jax.definition.config import Config
    from smras_jax.definition.functions import Function, Ratio
    from smras_jax.definition.problem import Problem
    from smras_jax.definition.statistics import Mean
    from smras_jax.definition.tails import CVaR, Quantile
    from smras_jax.results.calibration import Calibration
    from smras_jax.results.estimate import Estimate
    from smras_jax.results.history import History
    from smras_jax.results.result import Result
    from smras_jax.results.selection import Selection
    from smras_jax.results.sensitivity import Sensitivity
    from smras_jax.results.status import Status
    from smras_jax.results.study import Study
    from smras_jax.spaces import Allocation, Choice, Integer, Permutation, Real, Simplex
    from smras_jax.support.errors import Interrupted, SimulationError

__version__ = "0.3.0"
__all__ = [
    "Allocation", "CVaR", "Calibration", "Choice", "Config", "Estimate", "Function", "History",
    "Integer", "Interrupted", "Mean", "Optimizer", "Permutation", "Problem", "Quantile", "Ratio",
    "Real", "Result", "Selection", "Sensitivity", "Simplex", "SimulationError", "Status", "Study",
    "calibrate", "compare", "evaluate", "interop", "loop", "paper", "plot", "problems", "queues",
    "reference", "run", "search", "select", "sensitivity", "spaces", "study", "sweep", "trade_off",
]  # fmt: skip

# Names load on first use, so that the NumPy reference and worker processes never import JAX.
_HOMES = {
    "definition.config": ("Config",),
    "api.evaluation": ("compare", "evaluate"),
    "api.optimizer": ("Optimizer",),
    "api.run": ("run",),
    "api.selection": ("select",),
    "api.sensitivities": ("sensitivity",),
    "api.studies": ("study",),
    "api.sweeps": ("sweep", "trade_off"),
    "support.errors": ("Interrupted", "SimulationError"),
    "definition.problem": ("Problem",),
    "results.estimate": ("Estimate",),
    "results.history": ("History",),
    "results.result": ("Result",),
    "results.selection": ("Selection",),
    "results.sensitivity": ("Sensitivity",),
    "results.status": ("Status",),
    "results.study": ("Study",),
    "spaces": ("Allocation", "Choice", "Integer", "Permutation", "Real", "Simplex"),
    "definition.statistics": ("Mean",),
    "definition.tails": ("CVaR", "Quantile"),
    "definition.functions": ("Function", "Ratio"),
    "api.calibration": ("calibrate",),
    "results.calibration": ("Calibration",),
}


def __getattr__(name: str) -> _typing.Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_importlib.import_module(f"{__name__}.{home}"), name)
    return _importlib.import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return __all__
