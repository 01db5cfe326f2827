"""How much of the budget is kept back from the search: for the race, the duels and the estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts, limits
from smras_jax.answer.evidence import MODELLED
from smras_jax.config import Config
from smras_jax.goal import LEAST_IN_TAIL, Terms
from smras_jax.tuning.rules import Rules

# The estimate gets a tenth of a small budget and a fiftieth of a large one, with twice the root
# between them: enough for an interval, and few enough to leave the answer all but unharmed.
MOST_ESTIMATE_SHARE, LEAST_ESTIMATE_SHARE = 1 / 10, 1 / 50
DUEL_SHARE = 1 / 50
# The start need only be told from an answer that is plainly worse. Rare events blur even that, and
# then it gets a duel's share.
START_SHARE, LEAST_FOR_START = 1 / 200, 4
# Among reals the average is usually the answer. Discrete variables cannot be averaged.
REAL_RACE_SHARE, DISCRETE_RACE_SHARE = 0.05, 0.1
# Without noise, each finalist need be seen only once in a turn.
NOISELESS_RACE, NOISELESS_DUEL = 64, 2
# The interval of a quantile or a CVaR wants so many observations in the tail, for up to this share.
GOOD_TAIL, MOST_TAIL_SHARE = 100, 1 / 5
# Under limits: the screen and the two tests. An answer lies some standard errors of these inside a
# limit that binds, and loses in proportion, while an error along the limit costs only its square.
DOUBTFUL_SHARES, CLEAR_SHARES = (0.15, 0.25, 0.1), (0.05, 0.05, 0.03)
# A margin leaves no doubt if it is this many standard errors of the smallest test below zero.
CLEAR_ERRORS = 6
# So that the three fit into one int32.
MOST_FOR_CHOOSING = 2**29


class Shares(NamedTuple):
    race: jax.Array
    duel: jax.Array
    start: jax.Array
    estimate: jax.Array


def share_out(
    rules: Rules,
    total: jax.Array,
    is_noiseless: jax.Array,
    has_rivals: jax.Array,
    has_start: jax.Array,
    has_events: jax.Array,
    is_settled: jax.Array | bool = False,
) -> Shares:
    """For a run of `total` observations. It `has_rivals` after a restart or a failure, and needs
    no finals if its answer `is_settled`.
    """
    start = _start(total, is_noiseless, has_events | (rules.tail < 1))
    is_worthwhile = is_noiseless | (start.astype(float) >= 2 * least_each(rules))
    return Shares(
        jnp.where(is_settled, 0, _race(rules, total, is_noiseless, has_rivals)),
        jnp.where(is_settled, 0, _duel(rules, total, is_noiseless, has_rivals)),
        jnp.where(has_start & rules.refine & is_worthwhile, start, 0),
        _estimate(rules, total, is_noiseless),
    )


def under_limits(rules: Rules, total: jax.Array, margins: jax.Array, noise: jax.Array) -> Shares:
    """The `race` is the screen, the `estimate` the first test, and the `duel` the second.

    They get less if the search's `margins`, with this variance of one observation, leave no doubt.
    """
    is_clear = jnp.all(margins + CLEAR_ERRORS * jnp.sqrt(noise / (CLEAR_SHARES[2] * total)) <= 0)
    is_clear &= CLEAR_SHARES[2] * total >= GOOD_TAIL / rules.tail
    is_clear &= rules.space._averaged.all()
    clear, doubtful = jnp.array([CLEAR_SHARES, DOUBTFUL_SHARES], float)
    chosen = jnp.where(is_clear | ~noise.any(), clear, doubtful)
    screen, first, second = whole(chosen * total)
    if rules.tail < 1:
        first = jnp.maximum(first, _estimate(rules, total, jnp.zeros((), bool)))
    if rules.final_observations is not None:
        first, second = rules.final_observations, jnp.minimum(second, rules.final_observations)
    return Shares(screen, second, jnp.zeros((), np.int32), jnp.maximum(first, 1))


def require_enough(config: Config, terms: Terms | None) -> None:
    """Refuse a level whose tail the final observations would hardly reach."""
    if terms is not None and config.final_observations is not None:
        terms.require_enough(config.final_observations, "final_observations is")
    elif terms is not None:
        source = f"a budget of {config.budget:,} keeps back"
        terms.require_enough(int(MOST_TAIL_SHARE * config.budget), source)


def least_each(rules: Rules) -> float:
    """The observations of a point from which its statistics can be compared with another's."""
    return LEAST_IN_TAIL / rules.tail if rules.tail < 1 else 0


def left_for_search(left: jax.Array, shares: Shares) -> jax.Array:
    choosing = shares.race + shares.duel + shares.start
    return counts.subtract(left, counts.add(counts.of(choosing), counts.of(shares.estimate)))


def whole(amount: jax.Array, most: int = MOST_FOR_CHOOSING) -> jax.Array:
    """A floor that forgives rounding, so that a tenth of 600 is 60."""
    return jnp.minimum(amount * (1 + 4 * np.finfo(np.float32).eps.item()), most).astype(np.int32)


def _estimate(rules: Rules, total: jax.Array, is_noiseless: jax.Array) -> jax.Array:
    if rules.final_observations is not None:
        return jnp.asarray(rules.final_observations)
    least = jnp.where(is_noiseless, 0, LEAST_ESTIMATE_SHARE * total)
    wanted = jnp.minimum(jnp.maximum(2 * jnp.sqrt(total), least), MOST_ESTIMATE_SHARE * total)
    if rules.tail < 1:
        wanted = jnp.maximum(wanted, jnp.minimum(GOOD_TAIL / rules.tail, MOST_TAIL_SHARE * total))
    return jnp.maximum(whole(wanted, limits.REPLICATIONS), 1)


def _race(
    rules: Rules, total: jax.Array, is_noiseless: jax.Array, has_rivals: jax.Array
) -> jax.Array:
    averaged = rules.space._averaged
    if not rules.refine:
        return jnp.zeros((), np.int32)
    if averaged.all():
        wanted = jnp.where(has_rivals | is_noiseless, REAL_RACE_SHARE * total, 0)
    elif averaged.any():
        wanted = DISCRETE_RACE_SHARE * total
    else:
        # The fewer the dimensions, the sooner a discrete search has seen all that matters.
        wanted = max(2 / (2 + max(len(averaged), 2)), DISCRETE_RACE_SHARE) * total
    return whole(jnp.where(is_noiseless, jnp.minimum(wanted, NOISELESS_RACE), wanted))


def _duel(
    rules: Rules, total: jax.Array, is_noiseless: jax.Array, has_rivals: jax.Array
) -> jax.Array:
    if not (rules.refine and rules.space._averaged.any()):
        return jnp.zeros((), np.int32)
    wanted = jnp.where(is_noiseless, NOISELESS_DUEL, whole(DUEL_SHARE * total))
    return jnp.where(has_rivals | (rules.space.dimension <= MODELLED), wanted, 0)


def _start(total: jax.Array, is_noiseless: jax.Array, has_events: jax.Array) -> jax.Array:
    share = jnp.where(has_events, DUEL_SHARE, START_SHARE)
    wanted = jnp.maximum(whole(share * total) & ~1, LEAST_FOR_START)
    wanted = jnp.where(is_noiseless, NOISELESS_DUEL, wanted)
    return jnp.where(wanted.astype(float) <= MOST_ESTIMATE_SHARE * total, wanted, 0)
