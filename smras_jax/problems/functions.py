"""The test functions of the paper's section 4.1.1, with additive normal noise."""

import abc
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from smras_jax.problems.model import Model, require_length
from smras_jax.randomness import quick_draws
from smras_jax.support import checks


class _NoisyFunction(Model):
    def __init__(self, noise: float = 10.0) -> None:
        self.noise = checks.number("noise", noise, at_least=0)

    @abc.abstractmethod
    def _height(self, x: Any) -> Any:
        """The function itself, for NumPy and JAX arrays alike."""

    def simulate(self, key: jax.Array, x: jax.Array) -> jax.Array:
        return self._height(x) + self.noise * quick_draws.normal(key)

    def exact(self, x: ArrayLike) -> np.ndarray:
        return self._height(np.asarray(x, np.float64))


class GoldsteinPrice(_NoisyFunction):
    """Four local minima in two dimensions. `noise` is the standard deviation."""

    def _height(self, x: Any) -> Any:
        require_length(x, 2, "x1 and x2")
        # The paper's polynomial in two linear forms, which loses fewer digits in float32.
        u = x[..., 0] + x[..., 1] + 1
        v = 2 * x[..., 0] - 3 * x[..., 1]
        return (1 + u**2 * (36 - 20 * u + 3 * u**2)) * (30 + v**2 * (18 - 16 * v + 3 * v**2))

    def optimum(self) -> tuple[np.ndarray, float]:
        return np.array([0.0, -1.0]), 3.0


class Rosenbrock(_NoisyFunction):
    """A curved valley with a minimum of 1. `noise` is the standard deviation."""

    def __init__(self, dimension: int = 5, noise: float = 10.0) -> None:
        super().__init__(noise)
        self.dimension = checks.whole_number("dimension", dimension, at_least=2)

    def _height(self, x: Any) -> Any:
        require_length(x, self.dimension, "one for each dimension")
        head, tail = x[..., :-1], x[..., 1:]
        return (100 * (tail - head**2) ** 2 + (head - 1) ** 2).sum(axis=-1) + 1

    def optimum(self) -> tuple[np.ndarray, float]:
        return np.ones(self.dimension), 1.0
