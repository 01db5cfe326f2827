"""Fresh observations decide among a few points, by successive halving.

All in a heat share their random numbers, and are paired with its leader. A point that the solver
does not trust must prove better than the best that it does.
"""

from typing import Any, NamedTuple

import numpy as np

from smras_jax.randomness.streams import Purpose
from smras_jax.selection.intervals import Event
from smras_jax.simulation.request import MOST_BATCHES, batch_sizes
from smras_jax.support import limits
from smras_jax.support.arrays import at, broadcasting, in_order
from smras_jax.support.pytrees import Array

MOST_ENTRANTS = 32  # the end of each restart, and the last search's finalists
BATCHES = MOST_BATCHES // MOST_ENTRANTS
# A race admits one entrant for this many of its observations, and two for any.
LEAST_EACH = 6
# In standard errors: a one-sided test at the 2.5% level. It grows with the rivals: see `merits`.
MARGIN = 2.0
# Student's quantiles exceed the normal ones by about this share, over the degrees of freedom.
STUDENT_TERM = 1.4
# A false alarm would hand the race to any rival, so it must be rarer.
FAILURE_MARGIN = 2.5


class Entrant(NamedTuple):
    point: Array
    is_listed: Array
    is_trusted: Array
    is_start: Array
    score: Array  # only differences between entrants mean anything
    error: Array  # of its difference from the leaders of its heats
    compared: Array  # the observations behind those two
    observations: Array
    failures: Array
    belief: Any = None  # under limits: what is known of its margins


class Race(NamedTuple):
    # On a last leading axis: those of the next heat first, and the leader before all.
    entrants: Entrant
    size: Array  # of the next heat
    heat: Array  # how many are done
    heats: Array  # in all
    allowance: Array  # observations left
    unseen: Array  # the size of a rare event that the heats may miss, which adds to their errors

    @property
    def is_over(self) -> Array:
        return (self.heat >= self.heats) | (self.allowance < self.size)

    @property
    def replications(self) -> Array:
        """Of the next heat. Each gets an equal part of the allowance."""
        each = self.allowance // ((self.heats - self.heat) * self.size).clip(1)
        return each.clip(1, limits.REPLICATIONS)

    @property
    def purpose(self) -> Array:
        return Purpose.RACE.value + self.heat


def unobserved(points: Array, is_listed: Array, is_trusted: Array, is_start: Array) -> Entrant:
    zeros = points.__array_namespace__().zeros(is_listed.shape)
    return Entrant(points, is_listed, is_trusted, is_start, *[zeros] * 5)


@broadcasting
def begin(
    entrants: Entrant,
    allowance: Array,
    unseen: Array,
    least_heats: int = 0,
    least_each: float = 0,
    fewest: int = 1,
) -> Race:
    """The listed `entrants` come first. As many enter as can have `least_each` in every heat, or
    else the `fewest`, if each can be observed once.
    """
    xp, counts = allowance.__array_namespace__(), np.arange(1, entrants.score.shape[-1] + 1)
    heats = np.maximum(np.ceil(np.log2(counts)), least_heats).astype(np.int32)
    costs = counts * np.maximum(heats * least_each, np.where(counts > 2, LEAST_EACH, 1))
    costs = np.where(counts <= fewest, counts, costs)
    is_admitted = entrants.is_listed & ((costs <= allowance[..., None]) | (counts == 1))
    size = is_admitted.sum(axis=-1, dtype=np.int32).clip(1)
    entrants = entrants._replace(is_listed=is_admitted)
    return Race(entrants, size, 0 * size, xp.asarray(heats)[size - 1], allowance, unseen)


def in_batches(cells: Array, count: int) -> Array:
    """A heat's cells, for so many entrants."""
    return cells[..., : count * BATCHES].reshape(*cells.shape[:-1], count, BATCHES)


@broadcasting
def observed(
    entrants: Entrant,
    is_observed: Array,
    replications: Array,
    scores: Array,
    finite: Array,
    noise: Array | None = None,
) -> Entrant:
    """After a round with these `scores` in its batches, each the mean of so many `finite` ones.

    A few leads may all agree by luck. They may then have missed what the search saw the `noise` do
    to one observation.

    Failures that strike all alike are left out, or their penalty would drown the leads. But an
    entrant that plainly fails more often than another is dropped, since its finite scores may
    flatter it.
    """
    xp, count = scores.__array_namespace__(), is_observed * replications[..., None]
    observations = entrants.observations + count
    failures = entrants.failures + count - finite.sum(axis=-1)
    rates = failures / observations.clip(1)
    least = xp.where(is_observed, rates, 1).min(axis=-1, keepdims=True)
    fails = (rates - least) * observations > FAILURE_MARGIN * xp.sqrt(
        (rates + least) * observations
    )
    is_sound = entrants.is_listed & ~(is_observed & (fails | (rates == 1)))
    is_listed = xp.where(is_sound.any(axis=-1, keepdims=True), is_sound, entrants.is_listed)
    entrants = entrants._replace(is_listed=is_listed, observations=observations, failures=failures)
    return _with_leads(entrants, scores, finite * is_listed[..., None], noise)


def finite_counts(is_observed: Array, replications: Array, rows: Array, failures: Array) -> Array:
    """In each batch. `rows` has an axis of statistics before it, and one that is not finite, as a
    ratio with nothing below the line, fails them all.
    """
    xp, sizes = rows.__array_namespace__(), batch_sizes(replications, rows.shape[-1])
    finite = (sizes[..., None, :] - failures) * is_observed[..., None]
    has_value = xp.all(xp.isfinite(rows) | (finite[..., None, :] == 0), axis=(-2, -1))
    return (finite * has_value[..., None]).astype(float)


def _with_leads(own: Entrant, scores: Array, finite: Array, noise: Array | None) -> Entrant:
    xp = scores.__array_namespace__()
    is_seen = finite.any(axis=-1)
    leader = is_seen.argmax(axis=-1)
    leaders_scores, leaders_finite, leaders_score = at((scores, finite, own.score), leader)
    sizes = xp.minimum(finite, leaders_finite) * (is_seen.sum(axis=-1) > 1)[..., None, None]
    count, freedom = sizes.sum(axis=-1), (xp.sum(sizes > 0, axis=-1) - 1).clip(1)
    weights = sizes / count.clip(1)[..., None]
    leads = xp.where(sizes > 0, xp.nan_to_num(scores - leaders_scores), 0)
    unit = xp.maximum(xp.abs(leads).max(axis=-1, keepdims=True), xp.finfo(leads.dtype).tiny)
    lead = xp.sum(weights * leads, axis=-1, keepdims=True)
    variance = xp.sum(weights * (leads / unit - lead / unit) ** 2, axis=-1) / freedom
    error = unit[..., 0] * xp.sqrt(variance) * (1 + STUDENT_TERM / freedom)
    if noise is not None:
        missed = Event(noise[..., None], False).if_missed(leads - lead, sizes) / count.clip(1)
        is_rival = np.arange(count.shape[-1]) != leader[..., None]
        error = xp.maximum(error, xp.where(is_rival, missed, 0))
    share = count / (own.compared + count).clip(1)
    # What was seen of all the entrants sets the heat's level: the leader's score may be a forecast.
    seen = own.compared * (count > 0)
    seen = seen / seen.sum(axis=-1, keepdims=True).clip(xp.finfo(np.float32).tiny)
    offsets = xp.where(seen > 0, own.score - lead[..., 0] - leaders_score, 0)
    origin = leaders_score + xp.sum(seen * offsets, axis=-1, keepdims=True)
    return own._replace(
        score=(1 - share) * own.score + share * (origin + lead[..., 0]),
        error=xp.hypot((1 - share) * own.error, share * error),
        compared=own.compared + count,
    )


def merits(entrants: Entrant, unseen: Array) -> Array:
    """The scores, less what an entrant must lead by if it is not trusted."""
    xp, is_trusted = unseen.__array_namespace__(), entrants.is_trusted & entrants.is_listed
    best = xp.argmax(xp.where(is_trusted, entrants.score, -np.inf), axis=-1)
    error = xp.hypot(entrants.error, at(xp.where(is_trusted, entrants.error, 0), best))
    error = xp.hypot(error, unseen[..., None] / entrants.compared.clip(1))
    # Among many rivals one will lead by luck, whose square grows as twice their logarithm.
    rivals = xp.sum(entrants.is_listed & ~is_trusted, axis=-1, keepdims=True).clip(1)
    margin = xp.sqrt(MARGIN**2 + 2 * xp.log(rivals))
    merit = entrants.score - xp.where(is_trusted, 0, margin * error)
    return xp.where(entrants.is_listed, xp.nan_to_num(merit), -np.inf)


def after_heat(race: Race, entrants: Entrant, cost: Array) -> Race:
    """Half of them will go on, and at least two. They are not yet in order."""
    xp, listed = cost.__array_namespace__(), entrants.is_listed.sum(axis=-1, dtype=np.int32)
    size = xp.minimum(((race.size + 1) >> 1).clip(2), listed).clip(1)
    return race._replace(
        entrants=entrants, size=size, heat=race.heat + 1, allowance=race.allowance - cost
    )


@broadcasting
def ranked(race: Race) -> Race:
    """The entrant that would win now comes first, then the best that is trusted, and then the
    others by their scores. So one lucky heat cannot put a trusted one out.
    """
    xp, own = race.size.__array_namespace__(), race.entrants
    places, is_trusted = np.arange(own.score.shape[-1]), own.is_trusted & own.is_listed
    best = xp.where(is_trusted, own.score, -np.inf).argmax(axis=-1)
    key = xp.where(own.is_listed, own.score, -np.inf)
    key = xp.where(is_trusted & (places == best[..., None]), xp.finfo(key.dtype).max, key)
    key = xp.where(places == merits(own, race.unseen).argmax(axis=-1)[..., None], np.inf, key)
    return race._replace(entrants=in_order(own, xp.argsort(-key, axis=-1, stable=True)))


def gain_on_the_start(own: Entrant) -> Array:
    """Of the leader, and its standard error, on a last axis. NaN if it was not measured."""
    xp = own.score.__array_namespace__()
    start = at(own, own.is_start.argmax(axis=-1))
    gain, error = own.score[..., :1] - start.score, xp.hypot(own.error[..., :1], start.error)
    is_measured = (
        start.is_start & (start.compared > 0) & (own.failures[..., :1] + start.failures == 0)
    )
    found = xp.where(is_measured, xp.concatenate([gain, error], axis=-1), np.nan)
    return xp.where(own.is_start[..., :1], 0, found)
