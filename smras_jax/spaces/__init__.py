"""Search spaces. Each is the family of distributions that the search samples it with."""

from smras_jax.spaces.allocation import Allocation
from smras_jax.spaces.base import Feedback, Space
from smras_jax.spaces.choice import Choice
from smras_jax.spaces.counts import Binomial, Geometric, Poisson
from smras_jax.spaces.magnitude import Magnitude
from smras_jax.spaces.ordered import Integer, Real
from smras_jax.spaces.permutation import Permutation
from smras_jax.spaces.simplex import Simplex

__all__ = [
    "Allocation",
    "Binomial",
    "Choice",
    "Feedback",
    "Geometric",
    "Integer",
    "Magnitude",
    "Permutation",
    "Poisson",
    "Real",
    "Simplex",
    "Space",
]
