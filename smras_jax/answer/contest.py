"""Fresh observations decide among a few points: by successive halving, and then by a duel.

In the duel the winner meets an incumbent, which stays unless it proves worse by a margin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import limits
from smras_jax.control import select
from smras_jax.pytrees import Array
from smras_jax.randomness.streams import Purpose
from smras_jax.search import Observed
from smras_jax.simulation.request import HALVES, Summary, batch_sizes

ENTRANTS = 32
# A race admits one entrant for this many of its observations.
LEAST_EACH = 6
DUEL_BATCHES = 32


class Contest(NamedTuple):
    points: Array  # (ENTRANTS, dimension), the leader first
    entrants: Array  # how many of them are still in the race
    means: Array  # their mean scores so far
    replications: Array  # behind each of those means
    turn: Array
    race_allowance: Array  # observations left
    must_duel: Array  # for each point: whether it has to face the incumbent if it wins
    incumbent: Array
    duel_allowance: Array
    margin: Array  # in standard errors


class Heat(NamedTuple):
    """What a contest wants observed next."""

    points: Array
    size: Array
    replications: Array
    batches: Array
    purpose: Array


def begin(
    points: jax.Array,
    count: jax.Array,
    race_allowance: jax.Array,
    must_duel: jax.Array,
    incumbent: jax.Array,
    duel_allowance: jax.Array,
    margin: float,
) -> Contest:
    """The first `count` points enter, or as many as the allowance admits."""
    count = jnp.clip(jax.lax.div(race_allowance, np.int32(LEAST_EACH)), 1, jnp.maximum(count, 1))
    must_duel &= jnp.any(points != incumbent[None], axis=1)
    zero = jnp.zeros((), np.int32)
    race = points, count, jnp.zeros(ENTRANTS), zero, zero, race_allowance
    return Contest(*race, must_duel, incumbent, duel_allowance, jnp.array(margin, float))


def init(dimension: int) -> Contest:
    """A contest that is over."""
    zero, points = jnp.zeros((), np.int32), jnp.zeros((ENTRANTS, dimension))
    return begin(points, zero, zero, jnp.zeros(ENTRANTS, bool), points[0], zero, 0.0)


def is_over(contest: Contest) -> jax.Array:
    """If so, the winner is `points[0]`."""
    return ~_is_racing(contest) & ~(contest.must_duel[0] & (contest.duel_allowance >= 2))


def next_heat(contest: Contest) -> Heat:
    count, is_racing = contest.entrants, _is_racing(contest)
    turns_left = jnp.maximum(32 - jax.lax.clz(count - 1), 1)
    each = jnp.maximum(jax.lax.div(contest.race_allowance, turns_left * count), 1)
    is_incumbent = ~is_racing & (np.arange(ENTRANTS) == 1)
    return Heat(
        jnp.where(is_incumbent[:, None], contest.incumbent[None], contest.points),
        jnp.where(is_racing, count, 2),
        jnp.minimum(jnp.where(is_racing, each, contest.duel_allowance >> 1), limits.REPLICATIONS),
        jnp.where(is_racing, np.int32(HALVES), np.int32(DUEL_BATCHES)),
        jnp.where(is_racing, Purpose.RACE.value + contest.turn, Purpose.CHECK.value),
    )


def update(
    contest: Contest, summary: Summary, observed: Observed, replications: jax.Array
) -> Contest:
    """Take the summary of `next_heat`. In a race, `observed` has the scores of its points."""
    halved = _halve(contest, observed, replications)
    return select(_is_racing(contest), halved, _duel(contest, summary, replications))


def _is_racing(contest: Contest) -> jax.Array:
    return (contest.entrants > 1) & (contest.race_allowance >= contest.entrants)


def _halve(contest: Contest, observed: Observed, replications: jax.Array) -> Contest:
    scores = observed.scores[:ENTRANTS]
    has_value = jnp.isfinite(scores) & (np.arange(ENTRANTS, dtype=np.int32) < contest.entrants)
    if observed.violations is not None:
        has_value &= observed.violations[:ENTRANTS] <= 0
    total = contest.replications + replications
    share = replications.astype(float) / total.astype(float)
    means = (1 - share) * contest.means + share * scores
    means, order = jax.lax.top_k(
        jnp.where(has_value & ~jnp.isnan(means), means, -jnp.inf), ENTRANTS
    )
    return contest._replace(
        points=contest.points[order],
        entrants=(contest.entrants + 1) >> 1,
        means=means,
        replications=total,
        turn=contest.turn + 1,
        race_allowance=contest.race_allowance - contest.entrants * replications,
        must_duel=contest.must_duel[order],
    )


def _duel(contest: Contest, summary: Summary, replications: jax.Array) -> Contest:
    """The point with fewer failures wins. Otherwise a paired test on the batches decides."""
    means, failures = (part[: 2 * DUEL_BATCHES].reshape(2, -1) for part in summary[:2])
    failures = failures.sum(axis=1, dtype=np.int32)
    if summary.violations is not None:
        failures = jnp.where(summary.violations[:2] > 0, replications + 1, failures)
    is_used = batch_sizes(replications, DUEL_BATCHES) > 0
    count = jnp.minimum(replications, DUEL_BATCHES).astype(float)
    leads = jnp.where(is_used, means[0] / 2 - means[1] / 2, 0)
    leads /= jnp.maximum(jnp.abs(leads).max(), jnp.finfo(leads.dtype).tiny)
    lead = leads.sum() / count
    variance = jnp.sum(jnp.where(is_used, leads - lead, 0) ** 2) / jnp.maximum(count - 1, 1)
    is_better = lead > contest.margin * jnp.sqrt(variance / count)
    has_won = jnp.where(failures[0] == failures[1], is_better, failures[0] < failures[1])
    is_replaced = ~has_won & (np.arange(ENTRANTS) == 0)
    return contest._replace(
        points=jnp.where(is_replaced[:, None], contest.incumbent[None], contest.points),
        duel_allowance=jnp.zeros_like(contest.duel_allowance),
    )
