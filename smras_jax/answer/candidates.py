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
from smras_jax.spaces.arithmetic import matmul

# The slopes come from wider samples, so each margin's are learnt up to a factor. As shares of it,
# these are its largest standard error, and that of a change which no factor explains.
FACTOR_ERROR, SLOPE_ERROR = 0.3, 0.1
FACTORS = 0.05, 3
# The standard error of a gain in score that only the slopes foresee, as a share of it.
GAIN_ERROR = 0.5
# The longest move, in first spreads or in last ones.
FARTHEST = 3
# A few batches may show little noise by luck, and that candidate would pass for a safe one. So the
# search's noise counts as so many more batches, up to so many times the candidate's own.
PRIOR_FREEDOM, MOST_PRIOR = 8, 30
# Ordinary noise moves some batch by more than this share of the largest event of the search.
TRACE = 1 / 16
# Rounding, and a bound on a coordinate, take some of a move away. These multiples of what is then
# missing are tried, until a margin is at most this many standard errors above its aim.
EXTRAS, TOLERANCE = np.append(0, 2.0 ** (np.arange(21) / 2)), 0.3
MOST_REPAIRS = 16
# How far a move leans inside the deterministic constraints, after they have refused so many.
LEANS = np.array([np.nan, 0.03, 0.1, 0.3, 1])
# A margin is resolved to so many roundings of the coordinates.
ROUNDINGS = 8


class Candidate(NamedTuple):
    point: Array
    is_listed: Array
    is_favourite: Array  # the search's own average, which another must prove better than
    search: Array  # whose slopes it follows
    refusals: Array  # of its moves, by the deterministic constraints; after too many it stays put
    count: Array  # of its observations
    score: Array  # only differences between candidates mean anything
    score_error: Array
    compared: Array  # the observations behind that
    freedom: Array  # of the estimate of the noise
    margins: Array
    factors: Array
    variances: Array  # of the errors of the margins
    covariances: Array  # of those with the errors of the factors
    factor_variances: Array
    noise: Array  # the variance of one observation of each


class Test(NamedTuple):
    observations: Array
    reach: Array  # a margin must be so many standard errors below zero
    chance: Array  # with which a moved candidate should pass


class Ground(NamedTuple):
    """Where a candidate moves."""

    space: Space
    first_spread: Array
    last_spread: Array
    slopes: Slopes  # of each search, on a leading axis
    binds: Array


def unobserved(
    point: jax.Array,
    is_listed: Array,
    is_favourite: Array,
    search: Array,
    moves: Array,
    limits: int,
) -> Candidate:
    refusals, zeros = jnp.where(moves, 0, len(LEANS)).astype(np.int32), jnp.zeros(limits)
    return Candidate(
        point,
        is_listed,
        is_favourite,
        search,
        refusals,
        **dict.fromkeys(("count", "score", "score_error", "compared"), jnp.zeros(())),
        **dict.fromkeys(("margins", "variances", "covariances", "noise"), zeros),
        freedom=jnp.asarray(PRIOR_FREEDOM, float),
        factors=zeros + 1,
        factor_variances=zeros + FACTOR_ERROR**2,
    )


def with_margins(
    own: Candidate,
    batches: jax.Array,
    sizes: jax.Array,
    rivals: jax.Array,
    usual: jax.Array,
    event: jax.Array,
) -> Candidate:
    """Take in the batch means of its margins, by Kalman's filter.

    Their noise is drawn towards the `usual` one of the search. They may also have missed a
    rare `event`.
    """
    count, freedom = sizes.sum(), (jnp.sum(sizes > 0) - 1).clip(0).astype(float)
    origin = batches[:, jnp.argmax(sizes > 0)]
    gaps = jnp.where(sizes[None] > 0, batches - origin[:, None], 0)
    mean = matmul(gaps, sizes) / count
    squares = matmul((gaps - mean[:, None]) ** 2, sizes)
    shown = squares / freedom.clip(1)
    before = jnp.where(own.count > 0, own.noise, jnp.clip(usual, shown, MOST_PRIOR * shown))
    noise = (own.freedom * before + squares) / (own.freedom + freedom)
    noise = jnp.maximum(
        noise, unseen(event, gaps - mean[:, None], sizes) ** 2 / (own.count + count)
    )

    # Among many, one will look safe by luck. The square of that luck grows as their logarithm.
    new = noise / count * jnp.where(own.is_favourite, 1, 1 + jnp.log(rivals.astype(float)))
    # The noise is known better now, and so is the error of what was seen before.
    earlier = jnp.maximum(own.variances, noise / own.count.clip(1))
    is_known = (own.count > 0) & (earlier + new > 0)
    gain = jnp.where(is_known, earlier / (earlier + new), 1)
    lever = jnp.where(is_known, own.covariances / (earlier + new), 0)
    surprise = origin + mean - own.margins
    factors = jnp.clip(own.factors + lever * surprise, *FACTORS)
    factor_variances = (own.factor_variances - lever * own.covariances).clip(0)
    kept = jnp.minimum(FACTOR_ERROR * factors / jnp.sqrt(factor_variances), 1)
    return own._replace(
        count=own.count + count,
        margins=origin + mean - (1 - gain) * surprise,
        factors=factors,
        variances=gain * new,
        covariances=kept * (1 - gain) * own.covariances,
        factor_variances=kept**2 * factor_variances,
        noise=noise,
        freedom=own.freedom + freedom,
    )


def unseen(event: jax.Array, deviations: jax.Array, sizes: jax.Array) -> jax.Array:
    """For each margin, the size of its `event` if no batch shows a trace of one, or else zero."""
    totals = jnp.where(sizes[None] > 0, jnp.abs(deviations) * sizes[None], 0)
    return jnp.where(totals.max(axis=1) < TRACE * event, event, 0)


def log_chance(own: Candidate, test: Test) -> jax.Array:
    """That all its limits pass, were they independent."""
    highest, error = _bar(own, test)
    room = highest - own.margins
    return log_ndtr(jnp.where(error > 0, room / error, jnp.where(room >= 0, np.inf, -np.inf))).sum()


def aimed(own: Candidate, test: Test, ground: Ground) -> Candidate:
    """Moved to where it has the test's chance, if the slopes lead there within reach."""
    real = np.flatnonzero(ground.space._sloped)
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
        rise = change[1:]
        factors = _factors(own, rise)
        is_own = factors == own.factors
        covariances = jnp.where(is_own, own.covariances, 0)
        factor_variances = jnp.where(is_own, own.factor_variances, FACTOR_ERROR**2)
        added = 2 * rise * covariances + rise**2 * (factor_variances + (SLOPE_ERROR * factors) ** 2)
        return own._replace(
            point=point,
            score=own.score + change[0],
            score_error=jnp.hypot(own.score_error, GAIN_ERROR * change[0].clip(0)),
            margins=own.margins + factors * rise,
            variances=(own.variances + added).clip(0),
            covariances=jnp.where(is_own, covariances + rise * factor_variances, 0),
        )

    def room_of(moved: Candidate) -> tuple[jax.Array, jax.Array]:
        highest, error = _bar(moved, test)
        room = highest - errors * error - moved.margins
        room = room / _factors(own, room) - rounding
        return room, room + TOLERANCE * error / own.factors + rounding / 2 < 0

    def repair(carry: tuple) -> tuple:
        turn, step, _ = carry
        room, is_short = room_of(after(step))
        extra = slopes.move(
            found, jnp.where(is_short, room, room.clip(0)), jnp.zeros_like(is_short), lean
        )
        steps = step[None] + jnp.asarray(EXTRAS, float)[:, None] * extra[None]
        short = jax.vmap(lambda step: room_of(after(step))[1].sum(dtype=np.int32))(steps)
        first = jnp.argmax(short < short[0])
        return turn + 1, steps[first], (first > 0) & (short[first] > 0)

    step = slopes.move(found, room_of(own)[0], ground.binds, lean)
    start = np.int32(0), step, jnp.ones((), bool)
    step = jax.lax.while_loop(lambda carry: carry[2] & (carry[0] < MOST_REPAIRS), repair, start)[1]
    farthest = FARTHEST * jnp.maximum(ground.last_spread[real] / unit, 1)
    may_move = (own.count > 0) & (own.refusals < len(LEANS)) & jnp.all(jnp.abs(step) <= farthest)
    return select(may_move, after(step), own)


def _factors(own: Candidate, rise: jax.Array) -> jax.Array:
    """A margin often flattens far inside its limit, which says nothing of the way back out."""
    return jnp.where(rise > 0, jnp.maximum(own.factors, 1), own.factors)


def _bar(own: Candidate, test: Test) -> tuple[jax.Array, jax.Array]:
    """The highest mean margins that pass, and the standard errors with which they are foreseen."""
    sampling = own.noise / test.observations.clip(1).astype(float)
    return -test.reach * jnp.sqrt(sampling), jnp.sqrt(own.variances + sampling)
