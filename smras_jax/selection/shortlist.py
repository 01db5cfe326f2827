"""What a solver hands over once it stops: the points that might be the answer, and its findings."""

from typing import NamedTuple

import jax
import numpy as np

from smras_jax.selection.intervals import Event
from smras_jax.selection.losses import Losses
from smras_jax.selection.shares import Need
from smras_jax.support.arrays import at, either, in_order
from smras_jax.support.pytrees import Array


class Entries(NamedTuple):
    points: Array  # (entries, dimension)
    is_listed: Array  # false for padding, and for points that the constraints forbid
    is_trusted: Array  # the others must prove better than these
    may_move: Array  # along the slopes, under limits


class Shortlist(NamedTuple):
    favourites: Entries  # only the first that is listed counts; the last one was observed
    peak: Entries  # at most one point: a model's correction of the favourite
    uphill: Entries  # under constraints: steps from the favourite up that model's slope
    start: Entries  # one point
    rivals: Entries  # the likeliest first


class Ground(NamedTuple):
    """What a solver has learnt of the limits. Lengths are in first spreads."""

    unit: Array  # of each coordinate: that spread, or one
    spread: Array  # of the last sample
    # (rows, dimension). Rows: the score, each margin, and the violation of the constraints.
    gradients: Array
    directions: Array  # the same times the samples' covariance, which shuns steep directions
    binds: Array
    noise: Array  # the variance of one observation of each margin
    margins: Array  # at the favourite
    variances: Array  # of their errors; infinite if they are not known


class Findings(NamedTuple):
    stop: Array
    need: Need
    events: Event  # of the score and of each margin, on a last axis
    losses: Losses  # of the score
    averaged: Array  # the observations whose mean the solver follows, or infinity
    finest: Array  # the width of the totals that it compared, for where the noise has none; or zero
    unseen: Array  # the size of an event that a few heats may well miss, or zero
    vouched: Array  # the observations on which the start rests
    ground: Ground | None


def entries(
    points: Array, is_listed: Array = True, is_trusted: Array = False, may_move: Array = False
) -> Entries:
    xp, flags = points.__array_namespace__(), (is_listed, is_trusted, may_move)
    return Entries(points, *(xp.broadcast_to(xp.asarray(own), points.shape[:-1]) for own in flags))


def joined(*parts: Entries) -> Entries:
    xp, axis = parts[0].points.__array_namespace__(), parts[0].is_listed.ndim - 1
    return jax.tree.map(lambda *each: xp.concatenate(each, axis), *parts)


def allowed(listed: Shortlist, violations: Array) -> Shortlist:
    """Without the entries that break the constraints. `violations` are of them all, `joined`."""
    xp = listed.start.points.__array_namespace__()
    ends = np.cumsum([own.is_listed.shape[-1] for own in listed])[:-1]
    parts = zip(listed, xp.split(violations <= 0, ends, axis=-1), strict=True)
    return Shortlist(*(own._replace(is_listed=own.is_listed & met) for own, met in parts))


def finalists(listed: Shortlist, count: int) -> tuple[Entries, Array]:
    """So many distinct entries, the listed ones first; and which of them is the start.

    If none is listed, the first is the first of the favourites.
    """
    xp, start = listed.start.points.__array_namespace__(), listed.start
    favourite = at(listed.favourites, listed.favourites.is_listed.argmax(axis=-1))
    corrected = _corrected(listed, favourite)
    # The start is not to be lost for want of room, nor to be the answer unobserved.
    early_start = start._replace(is_listed=start.is_listed & favourite.is_listed)
    others = joined(favourite, listed.rivals)
    others = others._replace(is_trusted=others.is_trusted & ~corrected.is_listed)
    field = joined(either(corrected.is_listed, corrected, favourite), early_start, others, start)

    index, points = np.arange(field.is_listed.shape[-1]), field.points
    is_same = xp.all(points[..., None, :] == points[..., None, :, :], axis=-1)
    is_same &= field.may_move[..., None] == field.may_move[..., None, :]
    is_same &= field.is_listed[..., None, :]
    field = field._replace(
        is_listed=field.is_listed & ~xp.any(is_same & (index < index[:, None]), axis=-1),
        is_trusted=xp.any(is_same & field.is_trusted[..., None, :], axis=-1),
    )
    places = xp.cumsum(field.is_listed, axis=-1)
    order = xp.argmax(places[..., None, :] > np.arange(count)[:, None], axis=-1)
    found = in_order(field, order)._replace(is_listed=places[..., -1:] > np.arange(count))
    return found, xp.all(found.points == start.points, axis=-1) & start.is_listed


def _corrected(listed: Shortlist, favourite: Entries) -> Entries:
    """A model pools far more observations than any race has, so its point takes all the trust."""
    corrected = favourite._replace(is_listed=favourite.is_listed & False)
    if listed.peak.is_listed.shape[-1]:
        corrected = either(listed.peak.is_listed, listed.peak, corrected)
    if listed.uphill.is_listed.shape[-1]:
        # If a constraint cuts the way uphill, the optimum is on it, and the average short of it.
        # A peak is then a wiggle of the polynomial.
        last = listed.uphill.is_listed.argmin(axis=-1) - 1
        corrected = either(last >= 0, at(listed.uphill, last.clip(0)), corrected)
    return corrected._replace(is_trusted=corrected.is_listed)
