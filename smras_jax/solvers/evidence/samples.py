"""The late samples of a search, in a ring of fixed size."""

from typing import Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.solvers.evidence import monomials
from smras_jax.support.pytrees import Array

# Up to this dimension whole samples are kept, for a model; above it, only their best points.
MODELLED = 16
MOST_POINTS, FEW_POINTS = 512, 16
# Few seeds pad a sample to this or else to the most, and many seeds pad it less. Slots are counted
# for the larger padding, so that a seed's evidence does not depend on how many run beside it.
USUAL_POINTS = 128
# Under limits there is no model, and a point's margins follow its coordinates.
LIMITED_SLOTS, LIMITED_POINTS = 64, 64
# For one seed: of a model's table of terms, or else of the points themselves.
MODEL_NUMBERS, POINT_NUMBERS = 2**23, 2**20
# The best quarter of a sample is its elite.
ELITE_ONE_IN = 4
# The bits of a point's tags.
ELITE, EXPLORES, FORBIDDEN = 1, 2, 4
# The rows of a slot that follow the points' coordinates.
SCORES, TAGS, REPLICATIONS = -3, -2, -1


class Evidence(NamedTuple):
    """A ring, unpacked. Iteration k, counted from 1, is in slot (k - 1) mod the number of slots."""

    iteration: Array  # (slots,): zero if the slot is empty
    replications: Array  # (slots,)
    points: Array  # (slots, kept, dimension), snapped
    scores: Array  # (slots, kept): -inf where there is no usable one
    tags: Array  # (slots, kept)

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


def shape_for(
    dimension: int, iterations: int, sample_size: int, has_limits: bool = False
) -> tuple[int, int]:
    """The slots, and the points kept in each, so that memory does not grow with the budget."""
    if has_limits:
        slots = min(iterations, LIMITED_SLOTS, POINT_NUMBERS // (LIMITED_POINTS * dimension))
        return slots, min(sample_size, LIMITED_POINTS)
    if dimension > MODELLED:
        return min(iterations, POINT_NUMBERS // (FEW_POINTS * dimension)), FEW_POINTS
    room = USUAL_POINTS if sample_size <= USUAL_POINTS else MOST_POINTS
    slots = min(iterations, MODEL_NUMBERS // (room * monomials.ends(dimension)[-1]))
    return slots, min(sample_size, MOST_POINTS)


def init(slots: int, kept: int, dimension: int) -> jax.Array:
    """An empty ring. It is one array, so that a sample costs one write."""
    return jnp.zeros((slots, dimension + len((SCORES, TAGS, REPLICATIONS)), kept))


def packed(sample: Evidence) -> Any:
    """As slots of a ring."""
    xp, scores = sample.scores.__array_namespace__(), sample.scores
    replications = xp.broadcast_to(sample.replications[..., None], scores.shape)
    rows = (part.astype(scores.dtype)[..., None, :] for part in (scores, sample.tags, replications))
    return xp.concatenate([sample.points.swapaxes(-1, -2), *rows], axis=-2)


def unpacked(ring: Any, latest: Any) -> Evidence:
    """After the iteration `latest`. Takes NumPy arrays with a leading axis of seeds too."""
    xp, slots = ring.__array_namespace__(), ring.shape[-3]
    numbers = np.arange(1, slots + 1, dtype=np.int32).reshape(*[1] * latest.ndim, -1)
    iteration = xp.maximum(latest[..., None] - (latest[..., None] - numbers) % slots, 0)
    scores = xp.where(iteration[..., None] > 0, ring[..., SCORES, :], -np.inf)
    tags = ring[..., TAGS, :].astype(np.int8)
    replications = ring[..., REPLICATIONS, 0].astype(np.int32)
    return Evidence(iteration, replications, ring[..., :SCORES, :].swapaxes(-1, -2), scores, tags)


def as_ring(seen: Evidence, blank: np.ndarray) -> np.ndarray:
    """A batch's samples in a ring like `blank`: the latest of them, and their best points."""
    (_, slots, _, kept), own = blank.shape, packed(seen)
    if own.shape[3] > kept:
        best = np.argsort(-seen.scores, axis=2, kind="stable")[:, :, None, :kept]
        own = np.take_along_axis(own, best, axis=3)
    oldest = np.maximum(seen.iteration.max(axis=1, keepdims=True) - slots, 0)
    seed, slot = np.nonzero(seen.iteration > oldest)
    ring = np.zeros(blank.shape, blank.dtype)
    ring[:, :, SCORES] = -np.inf
    with np.errstate(over="ignore"):
        ring[seed, (seen.iteration[seed, slot] - 1) % slots, :, : own.shape[3]] = own[seed, slot]
    return ring


def tags_of(
    better: jax.Array, count: jax.Array, explores: jax.Array, is_forbidden: Array
) -> jax.Array:
    """From how many of the sample's `count` points are `better` than each."""
    tags = jnp.where(ELITE_ONE_IN * better < count, ELITE, 0) | jnp.where(explores, EXPLORES, 0)
    return (tags | jnp.where(is_forbidden, FORBIDDEN, 0)).astype(np.int8)


def record(ring: jax.Array, sample: Evidence, is_new: jax.Array, may_overflow: bool) -> jax.Array:
    """Add one `sample`, whose fields have no axis of slots, if there `is_new` one.

    If it `may_overflow` its slot, its best points are kept.
    """
    chex.assert_equal_shape_prefix([sample.points, sample.scores, sample.tags], 1)
    (slots, rows, kept), new = ring.shape, packed(sample)
    if new.shape[1] < kept:
        padding = jnp.where(np.arange(rows) == rows + SCORES, -jnp.inf, new[:, 0])
        new = jnp.hstack([new, jnp.tile(padding[:, None], (1, kept - new.shape[1]))])
    elif new.shape[1] > kept:
        new = new[:, jax.lax.top_k(sample.scores, kept)[1] if may_overflow else slice(kept)]
    slot = jnp.where(is_new, jax.lax.rem(sample.iteration - 1, np.int32(slots)), slots)
    return ring.at[slot].set(new, mode="drop", wrap_negative_indices=False)
