"""The order of a sample, and how much of it is noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search.state import Observed, Proposal
from smras_jax.support import platforms

# XLA sorts so slowly that, up to this size, comparing all pairs is quicker.
LONGEST_UNSORTED = 2048
# Ranks are multiples of a half, so a smaller norm means that all of them tie.
LEAST_NORM = 1 / 4


class Ranks(NamedTuple):
    better: jax.Array  # how many counted points are better than each
    not_worse: jax.Array  # and how many are at least as good, itself included

    @property
    def middle(self) -> jax.Array:
        return (self.better + self.not_worse - 1).astype(float) / 2


def usable_scores(proposal: Proposal, observed: Observed) -> jax.Array:
    """The scores, with -inf for padding, failed points and points that break the constraints."""
    scores = jnp.asarray(observed.scores, float)[proposal.original]
    is_usable = proposal.counted & jnp.isfinite(scores)
    if observed.violations is not None:
        is_usable &= observed.violations[proposal.original] <= 0
    return jnp.where(is_usable, scores, -jnp.inf)


def rank(values: jax.Array, counted: jax.Array) -> Ranks:
    losses = jnp.where(counted, -values, jnp.inf)
    if len(losses) <= LONGEST_UNSORTED:
        better, not_worse = _by_pairs(jax.lax.optimization_barrier(losses))
    else:
        ordered = jnp.sort(losses)
        method = "scan" if platforms.current().loops_are_cheap else "scan_unrolled"
        better, not_worse = (
            jnp.searchsorted(ordered, losses, side, method=method) for side in ("left", "right")
        )
    return Ranks(better, jnp.minimum(not_worse, counted.sum(dtype=np.int32)))


def _by_pairs(losses: jax.Array) -> tuple[jax.Array, jax.Array]:
    """XLA would store all the pairs for a plain sum, but it streams them through a double one."""
    pairs = losses[None] < losses[:, None], losses[None] <= losses[:, None]
    return jax.lax.reduce(
        tuple(pair.astype(np.int32) for pair in pairs),
        (np.int32(0), np.int32(0)),
        lambda a, b: (a[0] + b[0], a[1] + b[1]),
        (1,),
    )


def rank_sample(proposal: Proposal, observed: Observed) -> Ranks:
    """Usable points by score, then failed ones, then those that break constraints, by how far."""
    scores = usable_scores(proposal, observed)
    by_score = rank(scores, proposal.counted)
    if observed.violations is None:
        return by_score
    is_usable = jnp.isfinite(scores)
    excess = jnp.maximum(observed.violations[proposal.original], 0)
    by_excess = rank(jnp.where(is_usable, jnp.inf, -excess), proposal.counted)
    return jax.tree.map(lambda a, b: jnp.where(is_usable, a, b), by_score, by_excess)


def rank_halves(proposal: Proposal, observed: Observed) -> Ranks:
    """The sample's ranks by each half of the replications, on a leading axis."""
    assert observed.halves is not None
    halves = jnp.where(jnp.isfinite(observed.scores)[:, None], observed.halves, jnp.nan)
    return jax.vmap(lambda half: rank_sample(proposal, observed._replace(scores=half)))(halves.T)


def agreement(proposal: Proposal, observed: Observed, halves: Ranks) -> tuple[jax.Array, jax.Array]:
    """The correlation between the ranks of the `halves` (NaN if unmeasured), over how many points.

    Draws from theta_0 are left out: both halves find them bad, which says nothing of the rest.
    """
    assert observed.halves is not None
    used = proposal.wanted & ~proposal.explores & jnp.isfinite(usable_scores(proposal, observed))
    used &= jnp.isfinite(observed.halves).all(axis=1)
    count = used.sum().astype(float)
    middles = jnp.where(used[None], halves.middle, 0)
    centres = middles.sum(axis=1, keepdims=True) / jnp.maximum(count, 1)
    first, second = jnp.where(used[None], middles - centres, 0)
    norm = jnp.sqrt(jnp.sum(first**2) * jnp.sum(second**2))
    correlation = jnp.sum(first * second) / jnp.maximum(norm, LEAST_NORM)
    correlation = jnp.where(jnp.all(first == second), 1, correlation)
    return jnp.where(count >= 2, correlation, jnp.nan), count
