"""What common random numbers leave of the noise.

They add the same random function to every point of a sample. Close up that is a tilt, which passes
for a slope: more points cannot average it out, and the search would neither narrow nor stand still.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search import Observed, Proposal
from smras_jax.support.control import select
from smras_jax.support.pytrees import Array

# The weight of an iteration in the running tilt.
RATE = 0.15
# The noise counts in full once the reliability is this far below one.
FULL_DISORDER = 0.1


class Tilt(NamedTuple):
    disorder: Array  # from 0 to 1: how much the noise matters to the order of a sample
    share: Array  # of its variance, that moves mirrored points in opposite ways
    log_variance: Array  # of one observation, for a unit of spread


def init() -> Tilt:
    return Tilt(jnp.zeros(()), jnp.zeros(()), jnp.array(-np.inf, float))


def update(
    before: Tilt,
    proposal: Proposal,
    sample: Observed,
    replications: jax.Array,
    spread: jax.Array,
    reliability: jax.Array,
) -> Tilt:
    """Samples count by their variance, so that one jump outweighs many small tilts."""
    gaps = _paired_gaps(proposal, sample)
    count = jnp.sum(gaps != 0).astype(float)
    largest = jnp.abs(gaps).max()
    gaps /= largest
    squares = jnp.sum(gaps**2)
    share = -2 * jnp.sum(gaps[:, 0] * gaps[:, 1]) / squares

    own = jnp.log(RATE * replications.astype(float) * squares / count)
    own += 2 * (jnp.log(largest) - _log_width(spread))
    total = jnp.logaddexp(before.log_variance + np.log1p(-RATE).item(), own)
    before = before._replace(disorder=jnp.clip((1 - reliability) / FULL_DISORDER, 0, 1))
    share = before.share + jnp.exp(own - total) * (share - before.share)
    return select(jnp.isfinite(share), before._replace(share=share, log_variance=total), before)


def usual_slope(tilt: Tilt, spread: jax.Array, replications: jax.Array) -> jax.Array:
    """The difference between the scores of mirrored points that the noise alone makes."""
    deviation = jnp.exp(tilt.log_variance / 2 + _log_width(spread))
    return deviation * jnp.sqrt((1 + tilt.share) / 2 / replications)


def _paired_gaps(proposal: Proposal, observed: Observed) -> jax.Array:
    """The gap between each point's halves, less the mean gap. It is zero for a pair that is not
    wholly observed, and for one from theta_0.
    """
    assert observed.halves is not None
    gaps = (observed.halves[:, 0] - observed.halves[:, 1]).reshape(-1, 2)
    is_used = (proposal.wanted & ~proposal.explores).reshape(-1, 2) & jnp.isfinite(gaps)
    is_used = jnp.broadcast_to(is_used.all(axis=1, keepdims=True), gaps.shape)
    return jnp.where(is_used, gaps - jnp.mean(gaps, where=is_used), 0)


def _log_width(spread: jax.Array) -> jax.Array:
    return jnp.mean(jnp.log(spread), where=spread > 0)
