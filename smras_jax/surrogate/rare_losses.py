"""Rare losses among the surrogate's rows, which it would discount as outliers.

Losses near the best point hand the search to ranks. That is costly, so those far from it, where the
model errs more, only widen the answer's interval.
"""

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.surrogate import process
from smras_jax.surrogate.outlook import WALL, Fit
from smras_jax.surrogate.process import Memory
from smras_jax.surrogate.rows import Rows

# A near row that should be in the better half, and lies this many units higher, met a rare loss.
NEAR_LOSS = 8
# Noise explains a row that is too high, if it has been seen to reach this share of the excess.
EXPLAINED_SHARE = 1 / 2


def near_the_centre(fit: Fit) -> tuple[jax.Array, jax.Array]:
    """The iterations that had one there, and the largest error of a prediction there, in units."""
    seen, values, residuals = fit.rows, fit.models.values[0], fit.models.residuals[0]
    distances = jnp.sum(fit.design.features**2, axis=1)
    is_near = seen.has_value & (distances <= process.quantile(distances, seen.has_value, 0.5))
    should_be_good = values - residuals <= 0
    errors = jnp.where(is_near & should_be_good, residuals, 0)

    is_loss, index = errors > NEAR_LOSS, np.arange(len(values))
    is_earlier = (seen.streams[:, None] == seen.streams[None]) & (index[None] < index[:, None])
    is_first_of_iteration = is_loss & ~jnp.any(is_earlier & is_loss[None], axis=1)
    return is_first_of_iteration.sum().astype(float), jnp.abs(errors).max()


def largest_anywhere(seen: Rows, memory: Memory, noise: jax.Array) -> jax.Array:
    """The size of the largest as one observation, or zero.

    A loss is as high as a wall. But repeats at a wall agree, and lately they differed by `noise`.
    """
    unit, heights = memory.unit[0], memory.heights[0]
    is_fitted = seen.has_value & (heights >= 0)
    excesses = seen.values[0] - unit * heights
    excesses -= process.quantile(excesses, is_fitted, 0.5)
    sizes = excesses * seen.replications.astype(float)
    # Ordinary noise may grow with the height, so a high row must stand out further.
    is_loss = is_fitted & (excesses > WALL * unit * (1 + heights))
    return jnp.where(is_loss & (noise >= EXPLAINED_SHARE * sizes), sizes, 0).max()
