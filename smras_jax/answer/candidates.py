"""What is known of a point that might be the answer under limits, and its chance of passing a test.

Real coordinates can be moved along the `slopes` until that chance is as high as is wanted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri

from smras_jax.answer import slopes
from smras_jax.answer.slopes import Slopes
from smras_jax.control import select
from smras_jax.pytrees import Array
from smras_jax.spaces import Space
from smras_jax.spaces.base import matmul

# The standard error of a change that the slopes predict, as a share of it.
SLOPE_ERROR = 0.25
# Rounding, and a bound on a coordinate, take some of a move away. These multiples of what is then
# missing are tried, until a margin is at most this many standard errors above its aim.
EXTRAS, TOLERANCE = np.append(0, 2.0 ** np.arange(11)), 0.3
# How far a move leans inside the deterministic constraints, after they have refused so many.
LEANS = np.array([np.nan, 0.03, 0.1, 0.3, 1])
# A margin is resolved to so many roundings of the coordinates.
ROUNDINGS = 8


class Candidate(NamedTuple):
    point: Array
    is_listed: Array
    search: Array  # whose slopes it follows
    refusals: Array  # of its moves, by the deterministic constraints; after too many it stays put
    count: Array  # of its observations
    score: Array  # only differences between candidates mean anything
    score_error: Array
    compared: Array  # the observations behind that
    margins: Array
    variances: Array  # of the errors of those
    noise: Array  # the variance of one observation of each
    freedom: Array  # of that estimate


class Test(NamedTuple):
    observations: Array
    reach: Array  # a margin must be so many standard errors below zero
    chance: Array  # with which a moved candidate should pass


class Ground(NamedTuple):
    """Where a candidate moves."""

    space: Space
    first_spread: Array
    slopes: Slopes  # of each search, on a leading axis
    binds: Array


def unobserved(point: jax.Array, is_listed: Array, search: Array, moves: Array, limits: int) -> Candidate:
    refusals, nothing = jnp.where(moves, 0, len(LEANS)).astype(np.int32), jnp.zeros(())
    return Candidate(point, is_listed, search, refusals, *[nothing] * 4, *[jnp.zeros(limits)] * 3, nothing)


def with_margins(
    own: Candidate, batches: jax.Array, sizes: jax.Array, event: jax.Array
) -> Candidate:
    """Take in the batch means of its margins, by Kalman's filter.

    Batches that show no noise may have missed an `event`.
    """
    count, freedom = sizes.sum(), (jnp.sum(sizes > 0) - 1).clip(0).astype(float)
    origin = batches[:, jnp.argmax(sizes > 0)]
    gaps = jnp.where(sizes[None] > 0, batches - origin[:, None], 0)
    mean = matmul(gaps, sizes) / count
    squares = matmul((gaps - mean[:, None]) ** 2, sizes)
    noise = (own.freedom * own.noise + squares) / jnp.maximum(own.freedom + freedom, 1)
    noise = jnp.where(squares > 0, noise, jnp.minimum(event**2 / (own.count + count), jnp.where(noise > 0, noise, jnp.inf)))
    # The noise is known better now, and so is the error of what was seen before.
    earlier = jnp.maximum(own.variances, noise / own.count.clip(1))
    gain = jnp.where((own.count > 0) & (noise > 0), earlier / (earlier + noise / count), 1)
    return own._replace(
        count=own.count + count,
        margins=(1 - gain) * own.margins + gain * (origin + mean),
        variances=gain * noise / count,
        noise=noise,
        freedom=own.freedom + freedom,
    )


def log_chance(own: Candidate, test: Test) -> jax.Array:
    """That all its limits pass, were they independent."""
    highest, error = _bar(own, test)
    room = highest - own.margins
    return log_ndtr(jnp.where(error > 0, room / error, jnp.where(room >= 0, np.inf, -np.inf))).sum()


def aimed(own: Candidate, test: Test, ground: Ground) -> Candidate:
    """Moved to where it has the test's chance, if the slopes lead there within a first spread."""
    real = np.flatnonzero(ground.space._averaged)
    if not len(real):
        return own
    found = jax.tree.map(lambda part: part[own.search], ground.slopes)
    unit = jnp.where(ground.first_spread > 0, ground.first_spread, 1)[real]
    lean = jnp.asarray(LEANS, float)[own.refusals.clip(max=len(LEANS) - 1)]
    errors = ndtri(test.chance ** (1 / ground.binds.sum().clip(1).astype(float)))
    resolution = ROUNDINGS * jnp.finfo(unit.dtype).eps * jnp.abs(own.point[real]) / unit
    rounding = matmul(jnp.abs(found.gradients[1:-1]), resolution)

    def after(step: jax.Array) -> Candidate:
        point = ground.space.snap(own.point.at[real].add(step * unit))
        change = matmul(found.gradients[:-1], (point - own.point)[real] / unit)
        return own._replace(
            point=point,
            score=own.score + change[0],
            margins=own.margins + change[1:],
            variances=own.variances + (SLOPE_ERROR * change[1:]) ** 2,
        )

    def room_of(moved: Candidate) -> tuple[jax.Array, jax.Array]:
        highest, error = _bar(moved, test)
        return highest - errors * error - rounding - moved.margins, TOLERANCE * error + rounding / 2

    step = slopes.move(found, room_of(own)[0], ground.binds, lean)
    extra = slopes.move(found, room_of(after(step))[0], jnp.zeros_like(ground.binds), lean)
    steps = step[None] + jnp.asarray(EXTRAS, float)[:, None] * extra[None]
    room, tolerance = jax.vmap(lambda step: room_of(after(step)))(steps)
    step = steps[jnp.argmax(jnp.all(room + tolerance >= 0, axis=1))]
    may_move = (own.count > 0) & (own.refusals < len(LEANS)) & jnp.all(jnp.abs(step) <= 1)
    return select(may_move, after(step), own)


def _bar(own: Candidate, test: Test) -> tuple[jax.Array, jax.Array]:
    """The highest mean margins that pass, and the standard errors with which they are foreseen."""
    sampling = own.noise / test.observations.clip(1).astype(float)
    return -test.reach * jnp.sqrt(sampling), jnp.sqrt(own.variances + sampling)
