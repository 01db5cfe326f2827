"""What is known of an entrant's margins, and its chance of passing a test of the limits."""

from types import ModuleType
from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy

from smras_jax.selection.intervals import Event
from smras_jax.support.pytrees import Array

# The slopes come from wider samples, so each margin's are learnt up to a factor. This is its
# largest standard error, as a share of it, and these are its bounds.
FACTOR_ERROR, FACTORS = 0.3, (0.05, 3)
# A few batches may show little noise by luck, and that entrant would pass for a safe one. So the
# search's noise counts as so many more batches, up to so many times the entrant's own.
PRIOR_FREEDOM, MOST_PRIOR = 8, 30


class Belief(NamedTuple):
    """Each field has a last axis of limits, whose length is one for the first three."""

    moves_left: Array  # before the deterministic constraints have refused too many
    count: Array  # of its observations
    freedom: Array  # of the estimate of the noise
    margins: Array
    variances: Array  # of their errors
    factors: Array
    factor_variances: Array
    covariances: Array  # of the errors of the margins with those of the factors
    noise: Array  # the variance of one observation


class Test(NamedTuple):
    observations: Array
    critical_value: Array  # a margin must be so many standard errors below zero


def special(like: Array) -> ModuleType:
    return scipy.special if isinstance(like, np.ndarray) else jax.scipy.special


def first(moves: Array, margins: Array, variances: Array, noise: Array) -> Belief:
    """What a solver knew is worth the observations that would have told as much."""
    xp = margins.__array_namespace__()
    is_known, zeros = xp.isfinite(variances).all(axis=-1, keepdims=True), xp.zeros(variances.shape)
    worth = xp.min(noise / variances.clip(xp.finfo(np.float32).tiny), axis=-1, keepdims=True)
    margins, variances, noise = (xp.where(is_known, own, 0) for own in (margins, variances, noise))
    count = xp.where(is_known, worth.clip(1), 0)
    factors = zeros + 1, zeros + FACTOR_ERROR**2, zeros
    return Belief(moves, count, 0 * count + PRIOR_FREEDOM, margins, variances, *factors, noise)


def observed(
    own: Belief, batches: Array, sizes: Array, usual: Array, event: Event, luck: Array
) -> Belief:
    """Take in the means of the margins in `batches` of these `sizes`, by Kalman's filter.

    Their noise is drawn towards the `usual` one of the search, and they may have missed an `event`.
    Their variance counts `luck` times.
    """
    xp = batches.__array_namespace__()
    count, freedom = sizes.sum(axis=-1), (xp.sum(sizes > 0, axis=-1) - 1).clip(0)
    origin = xp.take_along_axis(batches, xp.argmax(sizes > 0, axis=-1)[..., None], axis=-1)
    gaps = xp.where(sizes > 0, batches - origin, 0)
    mean = xp.sum(gaps * sizes, axis=-1) / count
    deviations = gaps - mean[..., None]
    squares = xp.sum(deviations**2 * sizes, axis=-1)
    shown = squares / freedom.clip(1)
    prior = xp.where(freedom > 0, xp.clip(usual, shown, MOST_PRIOR * shown), usual)
    before = xp.where(own.count > 0, own.noise, prior)
    noise = (own.freedom * before + squares) / (own.freedom + freedom)
    noise = xp.maximum(noise, event.if_missed(deviations, sizes) ** 2 / (own.count + count))

    # The noise is known better now, and so is the error of what was seen before.
    earlier, new = xp.maximum(own.variances, noise / own.count.clip(1)), luck * noise / count
    is_known = (own.count > 0) & (earlier + new > 0)
    gain = xp.where(is_known, earlier / (earlier + new), 1)
    lever = xp.where(is_known, own.covariances / (earlier + new), 0)
    surprise = origin[..., 0] + mean - own.margins
    factors = xp.clip(own.factors + lever * surprise, *FACTORS)
    factor_variances = (own.factor_variances - lever * own.covariances).clip(0)
    kept = xp.minimum(FACTOR_ERROR * factors / xp.sqrt(factor_variances), 1)
    return own._replace(
        count=own.count + count,
        freedom=own.freedom + freedom,
        margins=origin[..., 0] + mean - (1 - gain) * surprise,
        variances=gain * new,
        factors=factors,
        factor_variances=kept**2 * factor_variances,
        covariances=kept * (1 - gain) * own.covariances,
        noise=noise,
    )


def room(own: Belief, test: Test) -> tuple[Array, Array]:
    """By how much each margin may rise and still pass, and the standard error of that forecast."""
    xp = own.margins.__array_namespace__()
    sampling = own.noise / test.observations.clip(1)[..., None, None]
    return -test.critical_value * xp.sqrt(sampling) - own.margins, xp.sqrt(own.variances + sampling)


def chance(own: Belief, test: Test) -> Array:
    """That all the limits pass, were they independent."""
    xp, (gap, error) = own.margins.__array_namespace__(), room(own, test)
    return xp.prod(xp.where(error > 0, special(gap).ndtr(gap / error), gap >= 0), axis=-1)
