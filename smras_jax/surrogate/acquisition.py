"""Which candidates to simulate: those that best tell whether any other beats the leader.

A candidate's expected improvement grows with the variance of its lead. An observation is worth the
variance that it takes from all the leads, each weighed by that growth. It is a smooth relative of
the knowledge gradient (Frazier, Powell and Dayanik, 2009), and under noise it observes where a
slope shows, and not merely where the output is best.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from smras_jax.spaces.arithmetic import matmul
from smras_jax.surrogate import pool
from smras_jax.surrogate.outlook import Outlook
from smras_jax.surrogate.process import LEAST_VARIANCE

# An observation is valued as if the model erred by this share of its height above the leader.
DISTRUST = 0.25
# A variance keeps at least this share through one pick, whatever the rounding.
LEAST_KEPT = 0.01


def picks(
    foreseen: Outlook, count: jax.Array, length: int, begins_at_leader: jax.Array
) -> jax.Array:
    """`count` places in the pool, padded to `length`. Each pick allows for those before it."""
    forecast, leader, chances = foreseen.forecast, foreseen.leader, foreseen.chances
    lead, lead_variance = foreseen.leads
    is_loss = (np.arange(len(forecast.mean)) == 0)[:, None]
    means = jnp.where(is_loss, -lead[None], forecast.mean)
    variances = jnp.where(
        is_loss, lead_variance[None], foreseen.variances.clip(lead_variance.min())
    )
    links = forecast.covariance - jnp.where(
        is_loss[..., None], forecast.covariance[:, leader, None], 0
    )
    observed = forecast.observed.at[0].add(jnp.diag((DISTRUST * lead.clip(max=0)) ** 2))

    def pick(turn: jax.Array, carry: tuple) -> tuple:
        links, observed, variances, taken, places = carry
        weights = _weights(means, variances, foreseen.is_feasible) * foreseen.promise[None]
        own = jnp.diagonal(observed, axis1=1, axis2=2).clip(LEAST_VARIANCE)
        worth = jnp.sum(jax.vmap(matmul)(weights, links**2) / own, axis=0) * chances
        worth = jnp.where(jnp.isfinite(worth), worth, 0)
        is_open = (chances > 0) & (taken == jnp.where(chances > 0, taken, length).min())
        # Where nothing is worth anything, as on a plateau, the wide draws at the end win.
        place = pool.SIZE - 1 - jnp.argmax(jnp.where(is_open, worth, -1)[::-1]).astype(np.int32)
        place = jnp.where(begins_at_leader & (turn == 0), leader, place)
        link, gain = links[:, :, place], observed[:, place] / own[:, place, None]
        return (
            links - link[:, :, None] * gain[:, None],
            observed - observed[:, place, :, None] * gain[:, None],
            jnp.maximum(variances - link**2 / own[:, place, None], LEAST_KEPT * variances),
            taken + (place == pool.INDEX).astype(np.int32),
            places.at[turn].set(place),
        )

    first = links, observed, variances, jnp.zeros(pool.SIZE, np.int32), jnp.full(length, leader)
    return jax.lax.fori_loop(np.int32(0), count, pick, first)[-1]


def _weights(means: jax.Array, variances: jax.Array, is_feasible: jax.Array) -> jax.Array:
    """For each output and candidate: what a unit of variance adds to the expected improvement.

    Until the leader `is_feasible`, only the limits count.
    """
    errors = jnp.sqrt(variances)
    below = -means / errors
    density = jnp.exp(-(below.at[0].min(0) ** 2) / 2) / np.sqrt(2 * np.pi).item()
    if len(means) == 1:
        return density / errors
    improvement = (errors[0] * (below[0] * ndtr(below[0]) + density[0])).clip(0)
    improvement = jnp.where(is_feasible, improvement, 1)
    holds = ndtr(below[1:])
    all_hold = holds.prod(axis=0)
    of_loss = jnp.where(is_feasible, density[0] / errors[0] * all_hold, 0)
    # A margin matters where it is in doubt, the others hold, and the loss may be lower.
    others_hold = all_hold[None] / holds.clip(jnp.finfo(holds.dtype).eps)
    return jnp.vstack([of_loss, improvement[None] * others_hold * density[1:] / variances[1:]])
