"""Real variables that vary by factors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from smras_jax.spaces.base import as_numbers
from smras_jax.spaces.ordered import Ordered, broadcast, require

# The scale is logarithmic down to about this share of the start's distance from the bound.
KNEE = 1 / 16
# Of u, so that x stays finite.
HIGHEST = 40


class Magnitude(Ordered):
    """A real scalar or vector from `lower` up, such as a rate or a size, on a logarithmic scale.

    The normal is over u, with x = lower + unit * sinh(u). That turns linear near `lower`, so the
    bound can be reached. It ends at `upper`, or 10^16 times as far from `lower` as `start` is.
    `scale` and the history are in units of u: 1 is a factor of e.
    """

    is_whole = False

    def __init__(
        self,
        start: ArrayLike,
        scale: ArrayLike = 1.0,
        *,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
    ) -> None:
        shape, given = broadcast(start=start, scale=scale, lower=lower, upper=upper)
        self.first, self.least, self.most = given["start"], given["lower"], given["upper"]
        require(
            np.isfinite(self.first - self.least) & (self.first > self.least),
            "start is {} and lower is {}. Pass a finite start above a finite lower",
            self.first,
            self.least,
        )
        require(
            self.most >= self.first,
            "start is {} and upper is {}. Pass a start of at most upper",
            self.first,
            self.most,
        )
        top = np.arcsinh((self.most - self.least) / (KNEE * (self.first - self.least)))
        top = np.minimum(top, HIGHEST).reshape(shape)
        super().__init__(np.full(shape, np.arcsinh(1 / KNEE)), scale, lower=0, upper=top)

    def _unwarped(self, u: Any, xp: Any) -> Any:
        first, least, most = (v.reshape(self.shape) for v in (self.first, self.least, self.most))
        return xp.minimum(least + KNEE * (first - least) * xp.sinh(u), most)

    def decode(self, point: jax.Array) -> jax.Array:
        return self._unwarped(super().decode(point), jnp)

    def present(self, points: np.ndarray) -> np.ndarray:
        return self._unwarped(super().present(points), np)

    def encode(self, x: Any) -> np.ndarray:
        values = as_numbers(x, self.shape)
        require(values >= self.least, "x = {} is below {}. Pass at least that", values, self.least)
        require(values <= self.most, "x = {} is above {}. Pass at most that", values, self.most)
        return np.arcsinh((values - self.least) / (KNEE * (self.first - self.least)))

    @property
    def labels(self) -> list[str]:
        return [f"{label} (log scale)" for label in super().labels]
