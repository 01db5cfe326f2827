"""What the families over vectors of whole numbers share."""

import abc
from typing import Any

import jax
import numpy as np

from smras_jax.spaces.base import Space
from smras_jax.spaces.layouts import Layout


class WholeNumbers(Space):
    """A space whose point is its `x`, held as floats."""

    _layout: Layout

    @property
    def shape(self) -> tuple[int, ...]:
        return self._layout.shape

    @abc.abstractmethod
    def _objection(self, point: np.ndarray) -> str | None:
        """What a vector of whole numbers must be to lie in the space, if it does not."""

    def decode(self, point: jax.Array) -> Any:
        return self._layout.built(point.astype(int))

    def present(self, points: np.ndarray) -> Any:
        return self._layout.built(points.astype(np.int64))

    def encode(self, x: Any) -> np.ndarray:
        point = self._layout.flat(x).astype(np.float64)
        objection = "whole numbers" if np.any(point % 1) else self._objection(point)
        if objection:
            raise ValueError(f"x is {x!r}, which lies outside the space. Pass {objection}.")
        return point

    @property
    def labels(self) -> list[str]:
        return self._layout.labels

    def _columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.labels, points.astype(np.int64).T, strict=True))
