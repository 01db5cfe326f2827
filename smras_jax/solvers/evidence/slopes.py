"""How the score and the margins change with the ordered coordinates, in the late samples."""

import jax
import jax.numpy as jnp

from smras_jax.solvers.evidence import regression
from smras_jax.solvers.evidence.samples import EXPLORES, FORBIDDEN, Evidence
from smras_jax.spaces.arithmetic import matmul

# The weight of an iteration grows as this power of its number, so the last third counts.
RECENCY = 4
# In first spreads. A narrower sample would show rounding, and counts for ever less.
NARROWEST = 1e-4
# Of the diagonal. Coordinates that always move together would have slopes of any size.
RIDGE = 1e-4


def fitted(seen: Evidence, margins: jax.Array, scales: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The `gradients` and the `directions` of a `Ground`.

    `scales` turn coordinates into first spreads, and are zero for those that cannot move.
    """
    is_drawn = seen.tags & EXPLORES == 0
    is_used, is_forbidden = is_drawn & seen.is_usable, is_drawn & (seen.tags & FORBIDDEN != 0)
    points, rows = jnp.moveaxis(seen.points, 2, 0), jnp.concatenate([seen.scores[None], margins])
    gaps, drawn = (
        regression.within_samples(points, own) * scales[:, None, None]
        for own in (is_used, is_used | is_forbidden)
    )
    counts = is_used.sum(axis=1).clip(1).astype(float) * jnp.sum(scales > 0).clip(1).astype(float)
    widths = jnp.maximum(jnp.sum(gaps**2, axis=(0, 2)) / counts, NARROWEST**2)
    lateness = seen.iteration.astype(float) / seen.iteration.max().clip(1).astype(float)
    weights = jnp.broadcast_to((lateness**RECENCY / widths)[:, None], is_used.shape)
    gaps, drawn, rows, outside = (
        regression.weighted(own, weights / weights.sum())
        for own in (
            gaps,
            drawn,
            regression.within_samples(rows, is_used),
            is_forbidden[None].astype(float),
        )
    )
    gram = matmul(gaps, gaps.T)
    root = regression.factored(gram + RIDGE * jnp.diag(jnp.diag(gram)))[1]
    directions = jnp.vstack([matmul(rows, gaps.T), matmul(outside, drawn.T)]) / jnp.trace(gram)
    gradients = matmul(matmul(directions * jnp.trace(gram), root.T), root)
    is_sound = jnp.isfinite(gradients).all()
    return jnp.where(is_sound, gradients, 0), jnp.where(is_sound, directions, 0)
