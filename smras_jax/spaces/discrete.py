"""What the families over vectors of whole numbers share."""

import abc
from typing import Any

import jax
import numpy as np

from smras_jax.spaces.base import Space, as_numbers


class WholeNumbers(Space):
    """A space whose point is its `x`, held as floats."""

    shape: tuple[int, ...]

    @abc.abstractmethod
    def _objection(self, point: np.ndarray) -> str | None:
        """What a vector of whole numbers must be to lie in the space, if it does not."""

    def decode(self, point: jax.Array) -> jax.Array:
        return point.astype(int).reshape(self.shape)

    def present(self, points: np.ndarray) -> np.ndarray:
        return points.astype(int).reshape(-1, *self.shape)

    def encode(self, x: Any) -> np.ndarray:
        point = as_numbers(x, self.shape)
        objection = "whole numbers" if np.any(point % 1) else self._objection(point)
        if objection:
            raise ValueError(f"x is {x!r}, which lies outside the space. Pass {objection}.")
        return point

    @property
    def labels(self) -> list[str]:
        return super().labels if self.shape else [""]
