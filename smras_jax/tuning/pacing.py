"""N and M for the next iteration: the user's, or those that the measured noise asks for.

Each iteration gets an equal share of the budget. Within it, M is steered so that two halves of the
replications agree moderately on the sample's order, and N takes the rest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts, limits
from smras_jax.pytrees import Array
from smras_jax.search import State
from smras_jax.tuning.rules import LARGEST_TUNED_SIZE, Rules
from smras_jax.tuning.shares import whole

# The rank correlation between halves that M is steered to. Shared noise does not average out over
# the sample, so it needs a higher one, and may take a few iterations' effort to get it.
AGREEMENT, COMMON_AGREEMENT, COMMON_OVERDRAFT = 0.5, 0.65, 3
# Independent noise averages out over points too, so N stays above this many roots of the effort.
POINTS_PER_ROOT = 4
# The change in log M for a unit of missing agreement. A sample of DOUBTED_SIZE gets half of it.
GAIN, DOUBTED_SIZE = 2, 20
# Log M may not run further ahead of what was affordable, or it could not come back in time.
MOST_LEAD = 0.5
# Above this reliability, a tight budget measures the noise only in every third iteration.
CLEAR, CLEAR_SKIPS = 0.7, 2
# Without noise, it is measured again only once the run has grown by this many times its length.
NOISELESS_SKIPS = 3
# Whatever the noise, a run that has lasted this many times its plan spends at the planned rate.
OVERDUE = 20
# With fewer, a point whose bad replications fail would too often show only its good ones.
FLAKY_REPLICATIONS = 8
# A last iteration with less than this share of its M could not be compared with the others.
LEAST_LAST_SHARE = 1 / 4


class Noise(NamedTuple):
    log_replications: Array  # the M that the noise asks for; zero until it is measured
    last_repeat: Array  # the last iteration that measured it, counted from 1
    is_seen: Array  # some repeated observations have differed
    is_flaky: Array  # some point has had both failed and finite replications

    @property
    def is_absent(self) -> jax.Array:
        return ~self.is_seen & (self.last_repeat > 0)


def init() -> Noise:
    no = jnp.zeros((), bool)
    return Noise(jnp.zeros(()), jnp.zeros((), np.int32), no, no)


def pace(
    rules: Rules, noise: Noise, state: State, scheduled: jax.Array, left: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """N and M. M is zero if the count `left` cannot pay for an iteration."""
    size, replications = state.sample_size, scheduled
    if rules.tunes_replications:
        replications = _replications(rules, noise, state)
    if rules.tunes_size:
        points = jnp.minimum(rules.effort, counts.as_float(left)) / replications.astype(float)
        size = whole(jnp.clip(points, rules.least_size, rules.largest_size)) & ~1  # mirrored pairs

    affordable = counts.quotient(left, size + int(rules.settings.threshold_rises))
    is_worthwhile = affordable.astype(float) >= LEAST_LAST_SHARE * replications.astype(float)
    if rules.tunes_replications:
        is_worthwhile |= state.iteration == 0
    return size, jnp.where(is_worthwhile, jnp.minimum(replications, affordable), 0)


def update(
    noise: Noise,
    rules: Rules,
    state: State,
    replications: jax.Array,
    agreement: jax.Array,
    halves_differ: jax.Array,
    is_flaky: jax.Array,
) -> Noise:
    """After the iteration that `state` is about to make."""
    target, size = COMMON_AGREEMENT if rules.common else AGREEMENT, state.sample_size.astype(float)
    used = jnp.log(jnp.maximum(replications, 2).astype(float))
    current = jnp.minimum(noise.log_replications, used + MOST_LEAD)
    steered = current + (target - agreement) * GAIN * size / (size + DOUBTED_SIZE)
    is_measured = ~jnp.isnan(agreement)
    return Noise(
        jnp.where(is_measured, jnp.maximum(steered, math.log(2)), noise.log_replications),
        jnp.where(is_measured, state.iteration + 1, noise.last_repeat),
        noise.is_seen | halves_differ,
        noise.is_flaky | is_flaky,
    )


def _most_replications(rules: Rules, fewest: jax.Array) -> jax.Array:
    if not rules.tunes_size:
        return rules.effort / fewest
    if rules.common:
        return COMMON_OVERDRAFT * rules.effort / fewest
    size = jnp.minimum(POINTS_PER_ROOT * jnp.sqrt(rules.effort), LARGEST_TUNED_SIZE)
    return rules.effort / jnp.maximum(size, fewest)


def _replications(rules: Rules, noise: Noise, state: State) -> jax.Array:
    done, effort = state.iteration, rules.effort
    fewest = jnp.asarray(rules.least_size if rules.tunes_size else state.sample_size, float)
    wanted = jnp.minimum(jnp.exp(noise.log_replications), _most_replications(rules, fewest))
    wanted = jnp.maximum(2 * jnp.round(wanted / 2), 2)

    # A second observation only measures the noise, so it is skipped where there is little.
    since = done - noise.last_repeat
    is_clear = (state.reliability > CLEAR) & (wanted == 2) & (effort < 2 * fewest)
    skips = jnp.where(
        noise.is_seen, is_clear & (since < CLEAR_SKIPS), since < NOISELESS_SKIPS * noise.last_repeat
    )
    skips = jnp.where(done < 2, effort < fewest, skips)

    planned_rate = effort / (LARGEST_TUNED_SIZE if rules.tunes_size else fewest)
    floor = jnp.where(done > OVERDUE * rules.planned, planned_rate, 0)
    for_failures = jnp.where(noise.is_flaky, jnp.minimum(FLAKY_REPLICATIONS, effort / fewest), 0)
    wanted = jnp.maximum(jnp.where(skips, 1, wanted), jnp.maximum(floor, for_failures))
    return jnp.minimum(wanted, limits.REPLICATIONS).astype(np.int32)
