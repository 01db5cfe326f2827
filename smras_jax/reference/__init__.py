"""SMRAS as the paper gives it, in NumPy and float64. It imports no JAX.

>>> from smras_jax import reference
>>> problem, parameters = reference.goldstein_price()
>>> reference.run(0, problem, parameters).x.round(1) + 0
array([ 0., -1.])
"""

from smras_jax.reference.algorithm import Answer, Parameters, Problem, State, begin, run, step
from smras_jax.reference.experiments import (
    buffer_allocation,
    goldstein_price,
    inventory,
    rosenbrock,
)
from smras_jax.reference.families import Allocation, Normal

__all__ = [
    "Allocation", "Answer", "Normal", "Parameters", "Problem", "State", "begin",
    "buffer_allocation", "goldstein_price", "inventory", "rosenbrock", "run", "step",
]  # fmt: skip
