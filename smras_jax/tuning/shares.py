"""How much of the budget is kept back from the search: for the race, the duels and the estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts, limits
from smras_jax.answer.evidence import MODELLED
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
) -> Shares:
    """For a run of `total` observations. It `has_rivals` after a restart or a failure."""
    return Shares(
        _race(rules, total, is_noiseless, has_rivals),
        _duel(rules, total, is_noiseless, has_rivals),
        jnp.where(has_start & rules.refine, _start(total, is_noiseless, has_events), 0),
        _estimate(rules, total, is_noiseless),
    )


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
