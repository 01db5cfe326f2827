"""Where a statistic finds the observations of each point, in NumPy or in JAX."""

from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.randomness.rewrites import sorted_by_bits
from smras_jax.support import platforms


class Cells(NamedTuple):
    """Replication j of point i is in cell i * length + j mod length."""

    length: Any
    point: Any
    finite: Any  # how many observations each holds that did not fail

    def total(self, values: Any) -> Any:
        """In each cell, the sum over all the cells of its point."""
        return folded(values, 1, self.length)[..., self.point * self.length]

    def ordered(self, values: Any) -> Any:
        """Each point's single observations in rising order, the failed ones last."""
        xp = values.__array_namespace__()
        values = xp.where(self.finite[None] > 0, values, np.inf)
        points = xp.broadcast_to(self.point[None], values.shape)
        if xp is np:
            return np.take_along_axis(values, np.lexsort((values, points)), axis=1)
        return sorted_by_bits((points, values), keys=2, axis=1, is_stable=False)[1]

    def at_rank(self, ordered: Any, rank: Any) -> Any:
        """In each cell, its point's observation of this rank, counted from 1."""
        return ordered[:, self.point * self.length + (rank.clip(1) - 1).astype(np.int32)]


def folded(values: Any, first: Any, length: Any) -> Any:
    """Add to each of a point's `first` cells its later ones, at multiples of `first`, in pairs."""
    if isinstance(values, np.ndarray):
        while first < length:
            values, first = values + np.roll(values, -first, axis=-1), 2 * first
        return values

    if not platforms.current().loops_are_cheap:
        for distance in 1 << np.arange((values.shape[-1] - 1).bit_length(), dtype=np.int32):
            later = jax.numpy.roll(values, -int(distance), axis=-1)
            is_added = (first <= distance) & (distance < length)
            values = jax.numpy.where(is_added, values + later, values)
        return values

    def double(carry: tuple) -> tuple:
        distance, sums = carry
        twice = jax.numpy.concatenate([sums, sums], axis=-1)
        later = jax.lax.dynamic_slice_in_dim(twice, distance, sums.shape[-1], -1)
        return 2 * distance, sums + later

    start = jax.numpy.asarray(first, np.int32), values
    return jax.lax.while_loop(lambda carry: carry[0] < length, double, start)[1]
