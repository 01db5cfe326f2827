"""Choose an answer under limits, and test it on observations that did not choose it.

Heats go to the candidates whose feasibility or worth is still in doubt. The first test is of a bold
one, near the limits. If that fails, the second is of a safe one. Each test is one-sided at half the
risk allowed, so an answer that passes has its whole interval within each limit. Several limits need
no correction, since an answer that breaks any one must pass that one's test.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import limits
from smras_jax.answer import candidates
from smras_jax.answer.candidates import Candidate, Ground, Test
from smras_jax.answer.contest import ENTRANTS, Heat
from smras_jax.control import select
from smras_jax.counts import bit_length
from smras_jax.objectives import TOLERATED_ONE_IN
from smras_jax.pytrees import Array
from smras_jax.randomness.streams import Purpose
from smras_jax.simulation.request import MOST_BATCHES, Summary

HEATS = 5
# The chances at which the two tests aim. The first costs little if it fails, and the second all.
CHANCES = np.array([0.8, 0.99])
# A heat has nothing to pass, so among whole numbers it may try the next cheaper one.
HEAT_CHANCES = np.array([0.05, CHANCES[1]])
# The least chances of a candidate that is worth a heat, the first test, and being the fallback.
HOPEFUL, BOLD, SAFE = 0.01, 0.1, 0.95
# A candidate is observed only if its expected gain is at least this share of the best one's.
WORTHWHILE = 0.1
# Standard errors of a score: added to choose whom to observe, and taken off to choose the answer.
SCORE_ERRORS = 2
# The first heat admits one candidate for this many of its observations.
LEAST_EACH = 4


class Screen(NamedTuple):
    known: Candidate  # on a leading axis, each where it was last observed; the leaders first
    moved: Candidate  # the same, each where it is to be observed next
    size: Array  # of the next heat
    heats: Array  # that are done
    allowance: Array  # observations left for heats
    tests: Array  # the observations of each
    attempts: Array  # tests that are done
    verdict: Array  # (limits, 3): the low end, the value and the high end of each margin

    @property
    def is_testing(self) -> Array:
        return (self.heats >= HEATS) | (self.allowance < self.size)

    @property
    def is_met(self) -> Array:
        return self.verdict[..., 2] <= 0


def begin(entrants: Candidate, allowance: jax.Array, tests: jax.Array) -> Screen:
    """The listed `entrants` come first."""
    admitted = jax.lax.div(allowance, np.int32(HEATS * LEAST_EACH))
    size = jnp.minimum(entrants.is_listed.sum(dtype=np.int32), admitted).clip(1)
    entrants = entrants._replace(
        is_listed=entrants.is_listed & (np.arange(ENTRANTS, dtype=np.int32) < size)
    )
    zero, unknown = jnp.zeros((), np.int32), jnp.full((entrants.margins.shape[1], 3), np.nan, float)
    return Screen(entrants, entrants, size, zero, allowance, tests, zero, unknown)


def init(dimension: int, count: int) -> Screen:
    zero, no = jnp.zeros((), np.int32), jnp.zeros((), bool)
    none = candidates.unobserved(jnp.zeros(dimension), no, no, zero, no, count)
    entrants = jax.tree.map(lambda part: jax.lax.broadcast(part, (ENTRANTS,)), none)
    return begin(entrants, zero, jnp.zeros(2, np.int32))


def next_heat(screen: Screen) -> Heat:
    """Or the next test."""
    each = jax.lax.div(screen.allowance, (HEATS - screen.heats).clip(1) * screen.size).clip(1)
    batches = np.int32(MOST_BATCHES) >> bit_length(screen.size - 1)
    heat = (
        screen.size,
        each.clip(max=limits.REPLICATIONS),
        batches,
        Purpose.RACE.value + screen.heats,
    )
    purpose = jnp.where(screen.attempts == 0, Purpose.ESTIMATE.value, Purpose.RETEST.value)
    test = np.int32(1), screen.tests[screen.attempts.clip(max=1)], np.int32(MOST_BATCHES), purpose
    return Heat(screen.moved.point, *select(screen.is_testing, test, heat))


def observed(
    screen: Screen, summary: Summary, noise: jax.Array, event: jax.Array
) -> tuple[Screen, jax.Array]:
    """Take in the summary of `next_heat`. Also whether the constraints refused a leader's move."""
    assert summary.readings is not None
    heat, index = next_heat(screen), np.arange(ENTRANTS, dtype=np.int32)
    batch = np.arange(MOST_BATCHES, dtype=np.int32)
    cell = jnp.minimum(index[:, None] * heat.batches + batch[None], MOST_BATCHES - 1)
    sizes = (heat.replications + heat.batches - 1 - batch) // heat.batches
    sizes = jnp.where(batch < heat.batches, sizes, 0)
    finite = jnp.where(sizes[None] > 0, sizes[None] - summary.failures[cell], 0).astype(float)
    rows = jnp.vstack([summary.means, summary.readings.margins])[:, cell].swapaxes(0, 1)

    is_asked = index < heat.size
    is_refused = jnp.zeros(ENTRANTS, bool)
    if summary.violations is not None:
        is_refused = is_asked & (summary.violations[:ENTRANTS] > 0)
    is_seen = is_asked & ~is_refused & finite.any(axis=1)
    is_seen &= jnp.isfinite(jnp.where(finite[:, None] > 0, rows, 0)).all(axis=(1, 2))
    # A candidate that often fails is dropped, unless all do so.
    failed = sizes.sum().astype(float) - finite.sum(axis=1)
    least = jnp.where(is_seen, failed, jnp.inf).min()
    is_seen &= failed <= 2 * least + sizes.sum().astype(float) / TOLERATED_ONE_IN

    take_in = functools.partial(candidates.with_margins, rivals=heat.size, usual=noise, event=event)
    after = jax.vmap(take_in)(screen.moved, rows[:, 1:], finite)
    after = _with_scores(after, rows[:, 0], finite, is_seen)
    unseen = screen.known._replace(
        is_listed=screen.known.is_listed & (~is_asked | is_refused),
        refusals=screen.known.refusals + is_refused.astype(np.int32),
    )
    known = jax.vmap(select)(is_seen, after, unseen)
    spent = jnp.sum(is_asked & ~is_refused, dtype=np.int32) * heat.replications
    has_moved = jnp.any(screen.moved.point[0] != screen.known.point[0])
    is_free = (spent == 0) & is_refused[0] & has_moved
    is_heat = ~screen.is_testing & ~is_free
    return screen._replace(
        known=known,
        size=jnp.where(is_heat, (screen.size + 1) >> 1, screen.size),
        heats=screen.heats + is_heat.astype(np.int32),
        allowance=screen.allowance - jnp.where(is_heat, spent, 0),
        attempts=screen.attempts + (screen.is_testing & ~is_free).astype(np.int32),
    ), is_free


def ranked(screen: Screen, ground: Ground, reach: jax.Array) -> Screen:
    """Put the candidates of the next heat first, or the one for the next test."""
    aims = jnp.where(screen.is_testing | ground.space._averaged.any(), CHANCES, HEAT_CHANCES)
    tests = Test(screen.tests, jnp.stack([reach, reach]), aims)

    def foresee(own: Candidate, test: Test) -> tuple[Candidate, jax.Array]:
        moved = candidates.aimed(own, test, ground)
        return moved, jnp.where(own.is_listed, jnp.exp(candidates.log_chance(moved, test)), 0)

    moved, chances = jax.vmap(jax.vmap(foresee, (0, None)), (None, 0))(screen.known, tests)
    error = SCORE_ERRORS * moved.score_error
    benefit = jnp.where(moved.is_favourite, error, -error)
    assured = jnp.where(chances[1] >= SAFE, moved.score[1] + benefit[1], -jnp.inf)
    is_second, has_fallback = screen.attempts > 0, jnp.isfinite(assured).any()
    gains = moved.score[0] + jnp.where(screen.is_testing, benefit[0], error[0]) - assured.max()
    is_hopeful = (chances[0] >= jnp.where(screen.is_testing, BOLD, HOPEFUL)) & (gains > 0)
    is_fallback = has_fallback & (np.arange(ENTRANTS) == jnp.argmax(assured))
    is_hopeful &= ~is_second

    # With no fallback, passing is all that counts. With no hope, the nearest point is returned.
    moved, chance = jax.tree.map(lambda part: part[screen.attempts.clip(max=1)], (moved, chances))
    worth = jnp.where(has_fallback, jnp.where(is_hopeful, chance * gains, 0), chance)
    is_wanted = jnp.where(has_fallback, is_hopeful | is_fallback, chance >= HOPEFUL)
    moved = jax.vmap(select)(is_wanted, moved, screen.known)
    is_kept = screen.known.is_favourite & ~screen.is_testing
    worth = jnp.where(is_kept & is_wanted, worth.max(), worth)
    key = jnp.where(is_wanted, worth * (1 + is_kept.astype(float)), -1 - _shortfall(screen.known))
    order = jax.lax.top_k(jnp.where(screen.known.is_listed, key, -jnp.inf), ENTRANTS)[1]
    wanted = jnp.sum(is_wanted & (worth >= WORTHWHILE * worth.max()), dtype=np.int32)
    size = jnp.where(is_wanted.any(), jnp.minimum(screen.size, wanted), screen.size)
    size = jnp.minimum(size, screen.known.is_listed.sum(dtype=np.int32)).clip(1)
    known, moved = jax.tree.map(lambda part: part[order], (screen.known, moved))
    heats = jnp.where(screen.is_testing, HEATS, screen.heats)
    return screen._replace(known=known, moved=moved, size=size, heats=heats)


def _with_scores(
    own: Candidate, batches: jax.Array, finite: jax.Array, is_seen: jax.Array
) -> Candidate:
    """Each is paired with the heat's leader, which takes out the luck that they share."""
    leader = jnp.argmax(is_seen)
    sizes = jnp.minimum(finite, finite[leader][None])
    count, used = sizes.sum(axis=1).clip(1), jnp.sum(sizes > 0, axis=1).astype(float)
    leads = jnp.where(sizes > 0, batches - batches[leader][None], 0)
    lead = jnp.sum(sizes * leads, axis=1) / count
    gaps = jnp.sqrt(sizes) * (leads - lead[:, None])
    unit = jnp.maximum(jnp.abs(gaps).max(axis=1), jnp.finfo(gaps.dtype).tiny)
    error = unit * jnp.sqrt(
        jnp.sum((gaps / unit[:, None]) ** 2, axis=1) / (used - 1).clip(1) / count
    )
    # A pair shares the error of its difference.
    is_other = is_seen & (np.arange(ENTRANTS) != leader)
    error = jnp.where(is_other, error, jnp.where(is_other, error, jnp.inf).min()) / 2**0.5
    error, count = (jnp.where(is_other.any(), part, 0) for part in (error, count))
    share = count / (own.compared + count).clip(1)
    # After a long move, what was seen before counts for less.
    total = jnp.hypot(own.score_error, error)
    share = jnp.maximum(
        share, jnp.where((count > 0) & (total > 0), (own.score_error / total) ** 2, 0)
    )
    return own._replace(
        score=own.score + share * (own.score[leader] + lead - own.score),
        score_error=jnp.hypot((1 - share) * own.score_error, share * error),
        compared=own.compared + count,
    )


def _shortfall(known: Candidate) -> jax.Array:
    """The sum of the margins that may be broken, each as a share of the largest of its limit."""
    excess = jnp.where(known.is_listed[:, None], known.margins + jnp.sqrt(known.variances), 0)
    largest = jnp.abs(excess).max(axis=0, keepdims=True)
    return jnp.sum(excess.clip(0) / jnp.where(largest > 0, largest, 1), axis=1)
