"""Fresh observations decide among a few points: by successive halving, and then by a duel.

In the duel the winner meets an incumbent, which stays unless it proves worse by a margin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import limits, objectives
from smras_jax.control import select
from smras_jax.counts import bit_length
from smras_jax.pytrees import Array
from smras_jax.randomness.streams import Purpose
from smras_jax.search import Observed
from smras_jax.simulation.request import HALVES, Summary, batch_sizes

ENTRANTS = 32
# A race admits one entrant for this many of its observations.
LEAST_EACH = 6
DUEL_BATCHES = 32
# Student's quantiles exceed the normal ones by about this share, over the degrees of freedom.
STUDENT_TERM = 1.4
# In standard errors: a one-sided test at the 2.5% level, for a challenger that may have been lucky.
WIDE_MARGIN = 2.0
# A false alarm would hand the duel to any challenger, so it must be rare.
FAILURE_MARGIN = 2.5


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
    unseen: Array  # the size of a rare event that the duel may miss, which adds to its error
    duel_purpose: Array
    lead: Array  # of the challenger in the duel, and its standard error; NaN before it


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
    margin: Array,
    unseen: Array = 0.0,
    duel_purpose: Purpose = Purpose.CHECK,
) -> Contest:
    """The first `count` points enter, or as many as the allowance admits."""
    count = jnp.clip(jax.lax.div(race_allowance, np.int32(LEAST_EACH)), 1, jnp.maximum(count, 1))
    must_duel &= jnp.any(points != incumbent[None], axis=1)
    zero = jnp.zeros((), np.int32)
    race = points, count, jnp.zeros(ENTRANTS), zero, zero, race_allowance
    test = jnp.asarray(margin, float), jnp.asarray(unseen, float), zero + duel_purpose.value
    return Contest(*race, must_duel, incumbent, duel_allowance, *test, jnp.full(2, np.nan, float))


def init(dimension: int) -> Contest:
    """A contest that is over."""
    zero, points = jnp.zeros((), np.int32), jnp.zeros((ENTRANTS, dimension))
    return begin(points, zero, zero, jnp.zeros(ENTRANTS, bool), points[0], zero, 0.0)


def is_over(contest: Contest) -> jax.Array:
    """If so, the winner is `points[0]`."""
    return ~_is_racing(contest) & ~(contest.must_duel[0] & (contest.duel_allowance >= 2))


def next_heat(contest: Contest) -> Heat:
    count, is_racing = contest.entrants, _is_racing(contest)
    turns_left = jnp.maximum(bit_length(count - 1), 1)
    each = jnp.maximum(jax.lax.div(contest.race_allowance, turns_left * count), 1)
    is_incumbent = ~is_racing & (np.arange(ENTRANTS) == 1)
    return Heat(
        jnp.where(is_incumbent[:, None], contest.incumbent[None], contest.points),
        jnp.where(is_racing, count, 2),
        jnp.minimum(jnp.where(is_racing, each, contest.duel_allowance >> 1), limits.REPLICATIONS),
        jnp.where(is_racing, np.int32(HALVES), np.int32(DUEL_BATCHES)),
        jnp.where(is_racing, Purpose.RACE.value + contest.turn, contest.duel_purpose),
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
    """A paired test on the batches decides.

    Failures that may strike both points alike are left out, or their penalty would drown the lead.
    If the incumbent plainly fails more often, the burden of proof passes to it.
    """
    cells = summary, replications, 2, DUEL_BATCHES
    penalised, failures = objectives.batch_means(*cells)
    excess = (failures[0] - failures[1]).astype(float)
    chance = jnp.sqrt(failures.astype(float).sum())
    is_suspect = excess < -FAILURE_MARGIN * chance
    is_penalised = is_suspect | (excess > contest.margin * chance)
    means = jnp.where(is_penalised, penalised, objectives.finite_batch_means(*cells))
    has_value = failures < replications
    if summary.violations is not None:
        has_value &= summary.violations[:2] <= 0
    is_used = batch_sizes(replications, DUEL_BATCHES) > 0
    count = jnp.minimum(replications, DUEL_BATCHES).astype(float)
    leads = jnp.where(is_used, means[0] / 2 - means[1] / 2, 0)
    unit = jnp.maximum(jnp.abs(leads).max(), jnp.finfo(leads.dtype).tiny)
    leads /= unit
    lead, freedom = leads.sum() / count, jnp.maximum(count - 1, 1)
    variance = jnp.sum(jnp.where(is_used, leads - lead, 0) ** 2) / freedom
    unseen = contest.unseen / 2 / unit / jnp.maximum(replications, 1).astype(float)
    error = jnp.hypot(jnp.sqrt(variance / count), unseen) * (1 + STUDENT_TERM / freedom)
    needed = jnp.where(is_suspect, -contest.margin, contest.margin) * error
    has_won = has_value[0] & ((lead > needed) | ~has_value[1])
    is_replaced = ~has_won & (np.arange(ENTRANTS) == 0)
    is_measured = has_value.all() & ~failures.any()
    return contest._replace(
        points=jnp.where(is_replaced[:, None], contest.incumbent[None], contest.points),
        duel_allowance=jnp.zeros_like(contest.duel_allowance),
        lead=jnp.where(is_measured, 2 * unit * jnp.stack([lead, error]), jnp.nan),
    )
