"""The path of the means since the last restart, and its average from where it stopped drifting.

The path is kept as stretches of iterations that grow in length, so it has a fixed size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces.arithmetic import matmul
from smras_jax.support import limits
from smras_jax.support.pytrees import Array

# A stretch is a 24th as long as the path before it: well below the shortest tail that is averaged.
RESOLUTION = 24
# The last stretch begins after 68,000 iterations, and takes all that follow.
STRETCHES = 192
STARTS = (RESOLUTION * np.expm1(np.arange(STRETCHES) / RESOLUTION)).astype(np.int32)
# A few neighbouring means always look alike, so tails below this share or length are not compared.
SHORTEST_SHARE, SHORTEST_LENGTH = 0.1, 3
# A rough path has few steps, each as long as a spread. So many, or this share, are always averaged.
ROUGH_LENGTH, ROUGH_SHARE = 6, 0.7
# In spreads. Beyond it a distance is simply far, and its square might overflow.
FAR = 1e12


class Stretch(NamedTuple):
    """Averages over some iterations, each weighing as much as the observations that moved it."""

    effort: Array  # the same for each coordinate
    mean: Array
    variance: Array  # of the means, in units of the first spread
    spread: Array


class Trail(NamedTuple):
    length: Array  # iterations since the last restart
    stretches: Array  # (STRETCHES, the fields of `Stretch`, dimension); stale beyond `length`

    @property
    def fields(self) -> Stretch:
        return Stretch(*jnp.unstack(self.stretches, axis=1))


def init(dimension: int) -> Trail:
    return Trail(jnp.zeros((), np.int32), jnp.zeros((STRETCHES, len(Stretch._fields), dimension)))


def index_of(iteration: jax.Array) -> jax.Array:
    """The stretch that holds an iteration, counted from 0 at the last restart."""
    return jnp.sum(iteration >= STARTS[1:], dtype=np.int32)


def record(trail: Trail, step: Stretch, first_spread: jax.Array, is_new: jax.Array) -> Trail:
    """Add one iteration, if there `is_new` one."""
    index = index_of(trail.length)
    old = Stretch(
        *trail.stretches.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
    is_first = jnp.any(trail.length == STARTS)
    old = jax.tree.map(lambda new, kept: jnp.where(is_first, new, kept), step, old)
    effort = jnp.where(is_first, step.effort, old.effort + step.effort)
    share, gap = step.effort / effort, step.mean - old.mean
    distance = jnp.clip(gap / jnp.where(first_spread > 0, first_spread, 1), -FAR, FAR)
    merged = Stretch(
        effort,
        old.mean + share * gap,
        (1 - share) * (old.variance + share * distance**2),
        old.spread + share * (step.spread - old.spread),
    )
    place = jnp.where(is_new, index, STRETCHES)
    stretches = trail.stretches.at[place].set(
        jnp.stack(merged), mode="drop", wrap_negative_indices=False
    )
    return Trail(trail.length + is_new.astype(np.int32), stretches)


def precision(spread: jax.Array, first_spread: jax.Array) -> jax.Array:
    """The weight of a mean on a rough path, where its error is in proportion to its spread."""
    widths = jnp.where(first_spread > 0, spread / first_spread, 0)
    return 1 / jnp.maximum(jnp.mean(widths**2), 1 / FAR)


def settled(
    trail: Trail,
    last: jax.Array,
    first_spread: jax.Array,
    is_rough: jax.Array | bool = False,
) -> tuple[jax.Array, jax.Array]:
    """The average of the settled tail, and the iteration at which that begins.

    By the marginal standard error rule (White, 1997): it is the tail whose average has the least
    squared error, taking any drift for error. On a path that still moves, that is its `last` mean,
    unless the path `is_rough`.
    """
    stretches, is_used = trail.fields, trail.length > STARTS
    efforts = jnp.where(is_used, stretches.effort[:, 0], 0)
    efforts /= jnp.maximum(efforts.max(), 1)
    is_recent = np.append(STARTS[1:], np.int32(limits.ITERATIONS)) > trail.length >> 1
    recent = jnp.where(is_recent, efforts, 0)
    spreads = jnp.where(is_used[:, None], stretches.spread, 0)
    unit = matmul(recent / recent.sum(), spreads)
    unit = jnp.where(unit > 0, unit, 1)

    offsets = jnp.where(is_used[:, None], stretches.mean - last[None], 0)
    gaps = jnp.clip(offsets / unit[None], -FAR, FAR)
    within = jnp.minimum(jnp.sqrt(stretches.variance) * (first_spread / unit)[None], FAR)
    squares = jnp.where(is_used, jnp.sum(gaps**2 + within**2, axis=1), 0)
    index = jnp.arange(STRETCHES, dtype=np.int32)
    # This matrix is the same for all seeds, so that a batch makes one product of it.
    tails = (index[None] >= index[:, None]).astype(float)
    sums = matmul(tails, efforts[:, None] * jnp.column_stack([jnp.ones(STRETCHES), squares, gaps]))
    totals, moments = sums[:, 0], sums[:, 1:] / sums[:, :1]
    errors = (moments[:, 0] - jnp.sum(moments[:, 1:] ** 2, axis=1)) / totals

    length = trail.length.astype(float)
    always = jnp.where(is_rough, jnp.minimum(ROUGH_LENGTH, ROUGH_SHARE * length), 0)
    shortest = SHORTEST_SHARE * length
    least = jnp.maximum(always, shortest).clip(SHORTEST_LENGTH)
    is_compared = (trail.length - STARTS).astype(float) >= jnp.floor(least)
    errors = jnp.where(is_compared, errors, jnp.inf)
    best = jnp.max(jnp.where(is_compared & (errors == errors.min()), index, -1))
    is_moving = best == is_compared.sum(dtype=np.int32) - 1
    is_moving &= (always <= shortest) | (best < 0)
    average = last + unit * moments[best, 1:]
    return (
        jnp.where(is_moving, last, average),
        jnp.where(is_moving, trail.length - 1, jnp.asarray(STARTS)[best]),
    )
