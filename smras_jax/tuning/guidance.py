"""A guided search: how its iterations are paced, and when it gives way to ranks.

Its surrogate has room for a fixed number of rows. M grows so that they last for the whole budget.
"""

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts
from smras_jax.surrogate.guide import LONGEST_QUEUE, Guide
from smras_jax.tuning.rules import Rules

# N is this many roots of the rows, so both it and the number of iterations grow with the budget.
SIZE_PER_ROOT = 0.4
# The first sample is wide, and decides which basin is searched. It takes this share of the budget,
# up to the ten points a coordinate of Loeppky, Sacks and Welch (2009).
FIRST_SHARE, MOST_FIRST_EACH = 1 / 10, 10
# It has at least two points a coordinate and two more, but at most this share of the rows.
MOST_FIRST_SHARE = 1 / 4
# The least M under a limit on a ratio. With fewer, its bias is more than the screen can correct.
LEAST_FOR_RATIO = 4
# The surrogate is judged once it has so many rows, and so many more for each coordinate. It must
# then predict the order of rows that it has not seen, by this many standard errors.
JUDGED_ROWS, JUDGED_ROWS_EACH, SKILL_ERRORS = 24, 4, 2
# It is also poor if this share of its rows are penalties, or too steep for it to tell from them.
MOST_WALLS = 0.15
# In first spreads. The surrogate's priors hold at that scale, and with far longer steps it stalls.
MOST_REACH = 1000
# A search by ranks needs this share of the budget to do better than a poor surrogate. To weigh rare
# losses, or failures that strike only some replications, it needs this many observations.
LEAST_SHARE_LEFT, LEAST_FOR_CARE = 1 / 3, 500
# It takes over after so many iterations with a rare loss, or if this share of observations failed.
RARE_LOSSES, FLAKY_SHARE = 2, 0.1
# Under this budget, the answer's duel with the start takes observations that the fit sorely needs.
# It is then skipped if this share of all rows did better than the start.
SMALL_BUDGET, BETTER_SHARE = 100, 1 / 4


def pace(guide: Guide, rules: Rules, left: jax.Array) -> tuple[jax.Array, jax.Array]:
    """N and M, for `left` observations. They may be more than those can pay for."""
    left = jnp.minimum(left, rules.most_guided - guide.rows.replications.astype(float).sum())
    capacity, used = rules.rows, guide.rows.filled.astype(float)
    budget = counts.as_float(rules.budget)
    rows = jnp.minimum(budget, capacity)
    fewest = counts.divided_up(rules.least_round, LONGEST_QUEUE).clip(1).astype(float)
    fewest = jnp.maximum(fewest, LEAST_FOR_RATIO if rules.is_biased else 1)
    first = _first_size(rules.space.dimension, budget / fewest, rows)
    size = jnp.maximum(jnp.ceil(SIZE_PER_ROOT * jnp.sqrt(rows)), first - used)

    room = jnp.maximum(capacity - used, 1)
    replications = _replications(guide, rules, left, room, size)
    replications = jnp.maximum(replications, fewest)
    size = jnp.maximum(size, counts.divided_up(rules.least_round, replications).astype(float))
    size = jnp.minimum(size, jnp.minimum(room, LONGEST_QUEUE))
    return size.astype(np.int32), replications.astype(np.int32)


def _replications(
    guide: Guide, rules: Rules, left: jax.Array, room: jax.Array, size: jax.Array
) -> jax.Array:
    """M for so many points. At an even M, the `room` for rows and what is `left` end together.

    It rises about linearly from one, since early points are far apart and need less precision. But
    where workers would be idle, it starts at its full value.
    """
    even, filled = left / room, guide.rows.filled.astype(float) / rules.rows
    rising = jnp.round(1 + (even - 1) * 2 * filled / (1 + filled))
    usual = jnp.where(rules.least_round > size, counts.divided_up(left, room).astype(float), rising)
    last = jax.lax.div(left.astype(np.int32), room.astype(np.int32)).astype(float)
    return jnp.where(guide.is_exact, 1, jnp.where(room <= size, last, usual))


def _first_size(dimension: int, paid_for: jax.Array, rows: jax.Array) -> jax.Array:
    """The first N, if the whole budget has `paid_for` so many points."""
    size = jnp.round(FIRST_SHARE * paid_for).clip(2 * dimension + 2, MOST_FIRST_EACH * dimension)
    return jnp.minimum(size, jnp.ceil(MOST_FIRST_SHARE * rows))


def affordable(guide: Guide, rules: Rules, left: jax.Array) -> tuple[jax.Array, jax.Array]:
    """N and M of the next iteration. M is zero if the count `left` cannot pay for one."""
    amount = counts.clipped(left)
    size, replications = pace(guide, rules, amount.astype(float))
    replications = jnp.minimum(replications, amount)
    size = jnp.minimum(size, jax.lax.div(amount, replications.clip(1)))
    size = jnp.minimum(size, jnp.where(guide.queued > 0, guide.queued, size))
    return size.clip(1), jnp.where(guide.rows.filled < rules.rows, replications, 0)


def is_finished(guide: Guide, rules: Rules, left: jax.Array) -> jax.Array:
    """Whether the rows are full, and enough is `left` for ranks to refine the answer."""
    return (guide.rows.filled >= rules.rows) & (left >= rules.rows / 2)


def rules_out(guide: Guide, rules: Rules, start: jax.Array) -> jax.Array:
    """Whether the `start` was observed, and did too badly to be worth a duel."""
    seen, losses = guide.rows, guide.rows.values[0]
    is_start = seen.has_value & jnp.all(seen.points == start[None], axis=1)
    is_better = losses < jnp.where(is_start, losses, jnp.inf).min()
    share = jnp.mean(is_better.astype(float), where=seen.has_value)
    return is_start.any() & (share >= BETTER_SHARE) & (counts.as_float(rules.budget) < SMALL_BUDGET)


def has_failed(guide: Guide, rules: Rules, left: jax.Array, failed_share: jax.Array) -> jax.Array:
    """Whether ranks would do better. `failed_share` is zero unless failures strike by chance."""
    found, budget = guide.findings, counts.as_float(rules.budget)
    tried, valued = guide.rows.filled.astype(float), guide.rows.has_value.sum().astype(float)
    judged_at = jnp.minimum(JUDGED_ROWS + JUDGED_ROWS_EACH * rules.space.dimension, budget / 2)

    only_fails = (valued == 0) & (tried >= judged_at / 2) & (left >= 2 * rules.least_size)
    is_stuck = (guide.queued == 0) | only_fails | (guide.reach > MOST_REACH)

    predicts_badly = (found.skill * jnp.sqrt(valued) < SKILL_ERRORS) | (found.walls > MOST_WALLS)
    has_rare_events = (found.losses >= RARE_LOSSES) | (failed_share > FLAKY_SHARE)
    is_poor = predicts_badly & (tried >= judged_at)
    is_poor |= has_rare_events & (left >= LEAST_FOR_CARE)
    return is_stuck | (is_poor & (left >= LEAST_SHARE_LEFT * budget))
