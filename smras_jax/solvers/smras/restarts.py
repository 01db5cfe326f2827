"""A run is a series of searches. When one ends, its end is remembered and another kind begins.

- A plain search ranks means of few observations, and starts at another width than the last.
- A scout is a short plain one. Where theta_0 meets no allowed point, the violations alone choose a
  part of the allowed set, which may have many.
- A pinned one holds a `Choice` at an option that lost, which is then judged at its own best reals.
- A careful one ranks means of many observations, and so finds the best mean under any noise.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import search
from smras_jax.search import State
from smras_jax.selection.losses import ENOUGH_IN_A_MEAN
from smras_jax.solvers.smras.rules import Rules
from smras_jax.support import counts
from smras_jax.support.control import select
from smras_jax.support.pytrees import Array

# Every end has a place in the final race, beside the last search's own finalists.
MOST_RESTARTS = 24
# The first spreads of plain searches in turn, as multiples of theta_0's. The narrow one finds what
# lies close to the start.
WIDTHS = np.array([1, 2, 1 / 8, 4])
# Shares of the budget. Once rare events are seen, ranks may go on to the first, since the events
# may not depend on x. After the second, a search that ends gives way to a careful one, and one
# that has not ended gives way to the options that it dropped. After the third it is too late.
RARE_SHARE, HALF, LATEST_SHARE = 1 / 8, 1 / 2, 3 / 4
# Scouts end after so many iterations, as (base, for each dimension): enough to see what a part is
# worth. They get this share of the budget, and leave this share of `MOST_RESTARTS` unused.
SCOUTING_ITERATIONS, SCOUTING_SHARE = (20, 3), 1 / 3
# A careful search that meets no noise, or no order, gives up after this many roots of the budget
# or half of it. Once it can order its points, a quarter of that will do.
PROBE_ROOTS, SHORT_PROBE = 300, 1 / 4
# A careful search begins at the last end, but up to this many first spreads back towards the start,
# since ranks lead to where the risk is highest.
RETREAT = 2
# It also begins with this reliability and not with one, or it would narrow before it knew better.
CAREFUL_RELIABILITY = 0.4
# Its effort is this power of what is left, so both its iterations and their M grow without end.
CAREFUL_POWER = 3 / 4
# To meet rare losses its effort may be larger, as long as so many iterations remain.
FEWEST_CAREFUL = 5


class Restarts(NamedTuple):
    is_due: Array  # whether the next iteration starts again; the fields below then describe it
    done: Array  # how many there have been
    ends: Array  # (MOST_RESTARTS, dimension): where the searches ended
    scores: Array  # the best of each one's last sample
    has_found: Array  # some search that ended saw an order among its points
    lacks_room: Array  # the first sample had no allowed point
    scouts: Array  # how many of the searches that ended were scouts
    is_careful: Array
    was_careful: Array  # some search has been
    ranks_mislead: Array  # the data gave a reason for a careful search, and not merely the budget
    is_pinned: Array
    pins: Array  # how many pinned searches there have been, this one included
    effort: Array  # of an iteration of a careful or a pinned search
    until: Array  # the observations at which a pinned search ends, or a careful one may give up


class Signs(NamedTuple):
    """What the latest iteration showed."""

    length: Array  # the iterations of this search
    has_converged: Array
    is_flat: Array
    saw_order: Array
    saw_noise: Array
    is_misled: Array  # by rare events
    has_losses: Array  # that matter
    rate_to_meet: Array  # see `rare_events.rate_to_meet`


def init(dimension: int) -> Restarts:
    ends, scores = jnp.zeros((MOST_RESTARTS, dimension)), jnp.zeros(MOST_RESTARTS)
    flags = "is_due", "has_found", "lacks_room", "is_careful", "was_careful", "ranks_mislead"
    blank = dict.fromkeys((*flags, "is_pinned"), jnp.zeros((), bool))
    blank |= dict.fromkeys(("done", "scouts", "pins"), jnp.zeros((), np.int32))
    return Restarts(ends=ends, scores=scores, effort=jnp.zeros(()), until=jnp.zeros(()), **blank)


def update(
    restarts: Restarts, rules: Rules, signs: Signs, spent: jax.Array, left: jax.Array
) -> tuple[Restarts, jax.Array]:
    """With `left` observations for searching. Also whether the last search of all has ended."""
    is_idle = ~(signs.saw_noise & signs.saw_order)
    gives_up = restarts.is_careful & is_idle & (spent >= restarts.until)
    sooner = jnp.minimum(restarts.until, spent + SHORT_PROBE * _probe(rules))
    is_flat = signs.is_flat | (gives_up & ~signs.saw_order)
    has_ended = signs.has_converged | is_flat
    after = restarts._replace(
        lacks_room=restarts.lacks_room | (spent == 0),
        has_found=restarts.has_found | signs.saw_order,
        is_careful=restarts.is_careful & ~gives_up,
        until=jnp.where(restarts.is_careful & signs.saw_order, sooner, restarts.until),
    )
    if not rules.refine:
        return after, has_ended

    turns_careful = _needs_care(after, rules, signs._replace(is_flat=is_flat), spent)
    has_reason = signs.has_losses & (turns_careful | after.is_careful)
    has_reason |= turns_careful & (is_flat | ~signs.saw_noise)
    after = after._replace(ranks_mislead=after.ranks_mislead | has_reason)
    # A user who set a `tolerance` wants the run to end there.
    goes_on = has_ended & after.has_found & (rules.tolerance is None)
    has_scouted = _has_scouted(after, rules, signs, spent)
    after = after._replace(scouts=after.scouts + has_scouted)
    is_due = turns_careful | goes_on | has_scouted | _makes_way(after, rules, spent)
    is_due &= restarts.done < MOST_RESTARTS
    following = _following(after, rules, turns_careful, signs.saw_noise, spent, left)
    after = select(is_due, following, after)
    # An iteration that meets no loss would lead back to where the risk is highest.
    rate, wanted = signs.rate_to_meet, rules.least_size * ENOUGH_IN_A_MEAN
    meeting = jnp.where((rate > 0) & after.is_careful, wanted / rate, 0)
    effort = jnp.maximum(after.effort, jnp.minimum(meeting, left / FEWEST_CAREFUL))
    return after._replace(effort=effort), has_ended & ~is_due


def trusts_last(restarts: Restarts) -> jax.Array:
    """Whether earlier ends must prove better than the last search, and not the other way round."""
    return restarts.is_careful & restarts.ranks_mislead


def is_trusted(restarts: Restarts) -> jax.Array:
    """Whether the present search would give the answer, unless another proved better."""
    return trusts_last(restarts) | (restarts.done == restarts.scouts)


def effort(restarts: Restarts, rules: Rules) -> jax.Array:
    """The observations that an iteration may spend."""
    return jnp.where(restarts.is_careful | restarts.is_pinned, restarts.effort, rules.effort)


def take(restarts: Restarts, end: jax.Array, score: jax.Array) -> Restarts:
    is_next = np.arange(MOST_RESTARTS, dtype=np.int32) == restarts.done
    return restarts._replace(
        is_due=jnp.zeros((), bool),
        done=restarts.done + 1,
        ends=jnp.where(is_next[:, None], end[None], restarts.ends),
        scores=jnp.where(is_next, score, restarts.scores),
    )


def first_state(restarts: Restarts, rules: Rules, last: State, last_end: jax.Array) -> State:
    """Of the search that has just been taken up."""
    space, fresh = rules.space, search.init(last.seed, rules.space, rules.settings)
    away, retreat = last_end - space.mode(fresh.theta), RETREAT * space.spread(fresh.theta)
    shift = away - jnp.clip(away, -retreat, retreat)
    shift = jnp.where(restarts.is_careful & restarts.has_found, shift, 0)
    turn = jax.lax.rem(restarts.done, np.int32(len(WIDTHS)))
    width = jnp.where(restarts.is_careful | restarts.is_pinned, 1, jnp.asarray(WIDTHS, float)[turn])
    theta = _pinned(restarts, rules, space._moved(fresh.theta, shift, jnp.full_like(shift, width)))
    return fresh._replace(
        theta=theta,
        smoothed=theta,
        reliability=jnp.where(restarts.is_careful, CAREFUL_RELIABILITY, fresh.reliability),
        iteration=last.iteration,
        seed=last.seed,
    )


def restrained(restarts: Restarts, rules: Rules, before: Any, state: State) -> Any:
    """Theta-hat after an iteration that began with `before`.

    A careful search has too few iterations to recover from growing by chance. To it, ties mean
    that nothing has happened yet, and not that its scale is wrong.
    """
    space = rules.space
    first, spread = space.spread(space.initial()), space.spread(state.smoothed)
    shrink = jnp.where(spread > first, first / spread, 1)
    careful = select(state.blind > 0, before, space._moved(state.smoothed, 0 * shrink, shrink))
    return _pinned(restarts, rules, select(restarts.is_careful, careful, state.smoothed))


def _pinned(restarts: Restarts, rules: Rules, theta: Any) -> Any:
    if not rules.space._other_options:
        return theta
    pinned = rules.space._pinned(theta, restarts.ends[0], restarts.pins - 1)
    return select(restarts.is_pinned, pinned, theta)


def best_first(restarts: Restarts) -> tuple[jax.Array, jax.Array]:
    """The ends, and which of them are real."""
    is_used = np.arange(MOST_RESTARTS, dtype=np.int32) < restarts.done
    order = jax.lax.top_k(jnp.where(is_used, restarts.scores, -jnp.inf), MOST_RESTARTS)[1]
    return restarts.ends[order], is_used


def _needs_care(restarts: Restarts, rules: Rules, signs: Signs, spent: jax.Array) -> jax.Array:
    if not rules.tunes_replications:
        return jnp.zeros((), bool)
    share = spent / counts.as_float(rules.budget)
    is_last = (share >= HALF) | (restarts.done == MOST_RESTARTS - 1)
    # Ties and exact convergence may only mean that no rare event has happened yet.
    is_doubtful = jnp.where(signs.saw_noise, is_last, ~restarts.was_careful)
    needs = signs.has_converged & is_doubtful & (rules.tolerance is None)
    needs |= signs.is_misled & (signs.has_converged | (share >= RARE_SHARE))
    needs = jnp.where(signs.is_flat, ~restarts.was_careful, needs)
    return needs & ~restarts.is_careful & (share < LATEST_SHARE)


def _has_scouted(restarts: Restarts, rules: Rules, signs: Signs, spent: jax.Array) -> jax.Array:
    if not (rules.is_constrained and rules.space.continuous.any() and rules.tolerance is None):
        return jnp.zeros((), bool)
    base, each = SCOUTING_ITERATIONS
    has_time = spent < SCOUTING_SHARE * counts.as_float(rules.budget)
    has_time &= restarts.done < int((1 - SCOUTING_SHARE) * MOST_RESTARTS)
    is_scout = restarts.lacks_room & has_time & ~restarts.is_careful & ~restarts.is_pinned
    return is_scout & (spent > 0) & (signs.length >= base + each * rules.space.dimension)


def _makes_way(restarts: Restarts, rules: Rules, spent: jax.Array) -> jax.Array:
    """Whether a search that noise keeps from converging should give way to another option."""
    options, half = rules.space._other_options, HALF * counts.as_float(rules.budget)
    if not options or rules.tolerance is not None:
        return jnp.zeros((), bool)
    is_late = jnp.where(restarts.is_pinned, spent >= restarts.until, spent >= half)
    is_affordable = restarts.is_pinned | (half >= options * _least_for_an_option(rules))
    return is_late & is_affordable & (restarts.pins < options) & ~restarts.is_careful


def _following(
    restarts: Restarts,
    rules: Rules,
    turns_careful: jax.Array,
    saw_noise: jax.Array,
    spent: jax.Array,
    left: jax.Array,
) -> Restarts:
    probe, is_careful = _probe(rules), restarts.is_careful | turns_careful
    careful_effort = left**CAREFUL_POWER / math.sqrt(rules.space.dimension)
    careful_effort = jnp.minimum(careful_effort, jnp.where(saw_noise, left, SHORT_PROBE * probe))

    untried = rules.space._other_options - restarts.pins
    is_pinned = (untried > 0) & ~is_careful
    allowance = left / jnp.maximum(untried, 1).astype(float)
    allowance = jnp.maximum(allowance, _least_for_an_option(rules))
    until = jnp.where(turns_careful, spent + probe, restarts.until)
    return restarts._replace(
        is_due=jnp.ones((), bool),
        is_careful=is_careful,
        was_careful=restarts.was_careful | is_careful,
        is_pinned=is_pinned,
        pins=restarts.pins + is_pinned.astype(np.int32),
        effort=jnp.where(is_pinned, allowance / rules.planned, careful_effort),
        until=jnp.where(is_pinned, spent + allowance, until),
    )


def _probe(rules: Rules) -> jax.Array:
    budget = counts.as_float(rules.budget)
    return jnp.minimum(PROBE_ROOTS * jnp.sqrt(budget), HALF * budget)


def _least_for_an_option(rules: Rules) -> jax.Array | float:
    """Observations for a quarter of the planned iterations, at the least size and M = 2."""
    return rules.least_size * rules.planned / 2
