"""The late samples of a search, in a ring of fixed size."""

from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.answer import monomials

# Up to this dimension whole samples are kept, for a model; above it, only their best points.
MODELLED = 16
MOST_POINTS, FEW_POINTS = 512, 16
# For one seed: of a model's table of terms, or else of the points themselves.
MODEL_NUMBERS, POINT_NUMBERS = 2**23, 2**20
# The best quarter of a sample is its elite.
ELITE_ONE_IN = 4
# The bits of a point's tags.
ELITE, EXPLORES = 1, 2


class Evidence(NamedTuple):
    """Iteration k, counted from 1, is in slot (k - 1) mod the number of slots."""

    iteration: jax.Array  # (slots,): zero if the slot is empty
    replications: jax.Array  # (slots,)
    points: jax.Array  # (slots, kept, dimension), snapped
    scores: jax.Array  # (slots, kept): -inf where there is no usable one
    tags: jax.Array  # (slots, kept)

    @property
    def is_usable(self) -> jax.Array:
        return jnp.isfinite(self.scores)

    def has(self, tag: int) -> jax.Array:
        return self.is_usable & (self.tags & tag != 0)

    def where(self, mask: jax.Array) -> Self:
        return self._replace(scores=jnp.where(mask, self.scores, -jnp.inf))

    def last_sample(self) -> Self:
        """The latest one with a usable point, as evidence of one slot."""
        slot = jnp.argmax(jnp.where(self.is_usable.any(axis=1), self.iteration, 0))
        return jax.tree.map(lambda part: part[slot][None], self)


def shape_for(dimension: int, iterations: int, sample_size: int) -> tuple[int, int]:
    """The slots, and the points kept in each, so that memory does not grow with the budget."""
    if dimension > MODELLED:
        return min(iterations, POINT_NUMBERS // (FEW_POINTS * dimension)), FEW_POINTS
    kept = min(sample_size, MOST_POINTS)
    return min(iterations, MODEL_NUMBERS // (kept * monomials.ends(dimension)[-1])), kept


def init(slots: int, kept: int, dimension: int) -> Evidence:
    none = jnp.zeros(slots, np.int32)
    scores, tags = jnp.full((slots, kept), -np.inf, float), jnp.zeros((slots, kept), np.int8)
    return Evidence(none, none, jnp.zeros((slots, kept, dimension)), scores, tags)


def tags_of(better: jax.Array, count: jax.Array, explores: jax.Array) -> jax.Array:
    """From how many of the sample's `count` points are `better` than each."""
    is_elite = ELITE_ONE_IN * better < count
    return (jnp.where(is_elite, ELITE, 0) | jnp.where(explores, EXPLORES, 0)).astype(np.int8)


def record(evidence: Evidence, sample: Evidence, is_new: jax.Array, may_overflow: bool) -> Evidence:
    """Add one `sample`, whose fields have no axis of slots, if there `is_new` one.

    If it `may_overflow` its slot, its best points are kept.
    """
    chex.assert_equal_shape_prefix([sample.points, sample.scores, sample.tags], 1)
    slots, kept = evidence.scores.shape
    rows = [sample.points, sample.scores, sample.tags]
    if len(sample.scores) < kept:
        spare = kept - len(sample.scores)
        rows = [
            jnp.concatenate([part, jnp.full((spare, *part.shape[1:]), fill, part.dtype)])
            for part, fill in zip(rows, (0, -np.inf, 0), strict=True)
        ]
    elif len(sample.scores) > kept:
        best = jax.lax.top_k(sample.scores, kept)[1] if may_overflow else slice(kept)
        rows = [part[best] for part in rows]
    slot = jnp.where(is_new, jax.lax.rem(sample.iteration - 1, np.int32(slots)), slots)
    return jax.tree.map(
        lambda ring, new: ring.at[slot].set(new, mode="drop"),
        evidence,
        Evidence(*sample[:2], *rows),
    )
