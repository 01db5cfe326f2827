"""Whether the noise shrinks as the search narrows, as noise in proportion to a cost does.

If so, narrowing loses no signal, and need not wait for it. A running regression of the log of the
noise on the log of the spread tells. It forgets as the spread changes, and not as time passes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smras_jax.support.pytrees import Array

# The change in log spread over which old evidence fades by a factor of e.
MEMORY = 0.4
# Until the spread has moved, the slope is taken to be this, with the weight of this sum of squares.
FIRST_SLOPE, PRIOR_SQUARES = 1.0, 0.15
# Narrowing is restrained in full up to the first slope, and not at all from the second. At a slope
# of one, the noise shrinks as fast as the differences on a slope or in a cone do.
SLOPES = 0.6, 1.05


class Scaling(NamedTuple):
    weight: Array
    last_spread: Array  # logs, as are the two means
    mean_spread: Array
    mean_noise: Array
    squares: Array  # sums about the means
    products: Array


def init() -> Scaling:
    return Scaling(*[jnp.zeros(())] * len(Scaling._fields))


def update(
    scaling: Scaling, spread: jax.Array, gaps: jax.Array, replications: jax.Array
) -> Scaling:
    """After a sample whose halves differed by `gaps`. Zeros of either are left out."""
    log_spread = _mean_log(spread)
    log_noise = _mean_log(gaps) + jnp.log(replications.astype(float)) / 2
    kept = jnp.exp(-jnp.abs(log_spread - scaling.last_spread) / MEMORY)
    weight = kept * scaling.weight + 1
    across, up = log_spread - scaling.mean_spread, log_noise - scaling.mean_noise
    after = Scaling(
        weight,
        log_spread,
        scaling.mean_spread + across / weight,
        scaling.mean_noise + up / weight,
        kept * scaling.squares + (1 - 1 / weight) * across**2,
        kept * scaling.products + (1 - 1 / weight) * across * up,
    )
    is_measured = jnp.isfinite(log_spread + log_noise)
    return jax.tree.map(lambda new, old: jnp.where(is_measured, new, old), after, scaling)


def restraint(scaling: Scaling) -> jax.Array:
    """From 1 for noise of a fixed size, to 0 for noise that shrinks with the spread."""
    slope = (scaling.products + FIRST_SLOPE * PRIOR_SQUARES) / (scaling.squares + PRIOR_SQUARES)
    return jnp.clip((SLOPES[1] - slope) / (SLOPES[1] - SLOPES[0]), 0, 1)


def _mean_log(values: jax.Array) -> jax.Array:
    is_used = values > 0
    return jnp.where(is_used, jnp.log(values), 0).sum() / is_used.sum().astype(float)
