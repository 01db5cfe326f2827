"""What the built-in models share."""

import abc
from typing import Any, ClassVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from smras_jax.definition.problem import Problem
from smras_jax.support.pytrees import Pytree


class Model(Pytree, abc.ABC):
    """A simulator whose expected value is known."""

    maximize: ClassVar[bool] = False

    @abc.abstractmethod
    def simulate(self, key: jax.Array, x: jax.Array) -> jax.Array:
        """One observation at `x`."""

    @abc.abstractmethod
    def exact(self, x: ArrayLike) -> np.ndarray:
        """The objective in float64. `x` may have leading axes."""

    @abc.abstractmethod
    def optimum(self) -> tuple[np.ndarray, float]:
        """The best `x` and its objective."""

    def problem(self, space: Any) -> Problem:
        """The model as a `Problem`. It becomes `problem.args`, so its numbers are traced."""
        return Problem(_simulate, space, maximize=self.maximize, args=self)


def require_length(x: Any, length: int, meaning: str) -> None:
    """JAX clamps an index that is out of range, so a short `x` would otherwise pass unnoticed."""
    if np.shape(x)[-1:] != (length,):
        raise ValueError(
            f"x has shape {np.shape(x)}, but this model takes {length} numbers ({meaning}). "
            "Use a space of that length."
        )


def _simulate(key: jax.Array, x: jax.Array, model: Model) -> jax.Array:
    return model.simulate(key, x)
