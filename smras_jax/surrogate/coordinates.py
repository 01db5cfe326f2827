"""Points as the surrogate sees them: ordered coordinates in first spreads, then options one-hot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.pytrees import Array
from smras_jax.spaces import Space


class Frame(NamedTuple):
    space: Space
    centre: Array  # a point, whose features are zero
    first_spread: Array

    @property
    def ordered(self) -> np.ndarray:
        return np.flatnonzero(options_of(self.space) == 0)

    @property
    def units(self) -> jax.Array:
        """Of the ordered coordinates."""
        return jnp.where(self.first_spread > 0, self.first_spread, 1)[self.ordered]

    @property
    def box(self) -> tuple[jax.Array, jax.Array]:
        """The bounds of the ordered features."""
        lower, upper = (
            (jnp.asarray(bound, float) - self.centre)[self.ordered] / self.units
            for bound in self.space._bounds
        )
        return lower, upper

    def features(self, points: jax.Array) -> jax.Array:
        parts = [(points - self.centre[None])[:, self.ordered] / self.units[None]]
        for index, count in enumerate(options_of(self.space)):
            if count:
                column = jnp.append(self.centre[index], points[:, index]).astype(np.int32)
                hot = jax.nn.one_hot(column, count, dtype=points.dtype)
                parts.append(hot[1:] - hot[:1])
        return jnp.hstack(parts)

    def moved(self, points: jax.Array, steps: jax.Array) -> jax.Array:
        """By steps in the ordered features. They are not snapped."""
        return points.at[:, self.ordered].set(points[:, self.ordered] + steps * self.units[None])


def options_of(space: Space) -> np.ndarray:
    """For each coordinate, how many unordered options it has; zero if it is ordered."""
    assert space._option_counts is not None
    return np.array(space._option_counts)


def feature_count(space: Space) -> int:
    return int(options_of(space).clip(1).sum())
