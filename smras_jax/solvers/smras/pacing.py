"""N and M for the next iteration: the user's, or those that the measured noise asks for.

Each iteration gets an equal share of the budget. Within it, M is steered so that two halves of the
replications agree moderately on the sample's order, and N takes the rest. But N stays small where
the noise is shared, since more points cannot average that out.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search import State
from smras_jax.search.settings import usual_sample_size
from smras_jax.solvers.smras.noise import Noise, Sample
from smras_jax.solvers.smras.rules import LARGEST_TUNED_SIZE, Rules
from smras_jax.support import counts, limits
from smras_jax.support.counts import whole
from smras_jax.support.pytrees import Array

# The rank correlation between halves that M is steered to. Shared noise does not average out over
# the sample, so it needs a higher one, and may take a few iterations' effort to get it.
AGREEMENT, COMMON_AGREEMENT, COMMON_OVERDRAFT = 0.5, 0.65, 3
# Independent noise averages out over points too, so N stays above this many roots of the effort.
POINTS_PER_ROOT = 4
# The change in log M for a unit of missing agreement. A sample of DOUBTED_SIZE gets half of it.
GAIN, DOUBTED_SIZE = 2, 20
# Log M may not run further ahead of what was affordable, or it could not come back in time.
MOST_LEAD = 0.5
# On a tight budget and above this reliability, a second observation is made only in every third
# iteration: more iterations serve better.
SKIPS, CLEAR = 2, 0.7
# A search is local once its spread is this share of the first. Then, as the reliability rises
# between these two, N falls to this many times the least.
LOCAL_WIDTH, SHRINK_FROM, SHRINK_UNTIL, SMALL_SAMPLE = 0.15, 0.35, 0.6, 1.5
# But not below this share of the effort: that would save nothing, and leave the way to chance.
NEGLIGIBLE_SHARE = 1 / 16
# Under a tilt, N exceeds the least by this share for each fourth root of the observations in a
# dimension. It grows without end, but most of a larger budget buys replications and iterations.
SIZE_PER_ROOT = 0.1
# Without noise, it is measured again only once the run has grown by this many times its length.
NOISELESS_SKIPS = 3
# Whatever the noise, a run that has lasted this many times its plan spends at the planned rate.
OVERDUE = 20
# With fewer, a point whose bad replications fail would too often show only its good ones.
FLAKY_REPLICATIONS = 8
# A last iteration with less than this share of its M could not be compared with the others.
LEAST_LAST_SHARE = 1 / 4
# Where M must grow, the bias of a statistic falls with the observations in its tail. A tail of this
# share is as good as the whole.
WIDE_TAIL = 1 / 4
# There M starts at this, and with so many observations in the tail, but at no more than half its
# last value. With fewer, a ratio or a tail is so biased that the search may run away.
FIRST_REPLICATIONS, FIRST_IN_TAIL = 8, 2
# The last iterations then take far more than an equal share, so the early ones get this much of it.
EARLY_EFFORT = 1 / 2


class Pace(NamedTuple):
    log_replications: Array  # the M that the noise asks for; zero until it is measured
    most_points: Array  # that an iteration has paid for; repeats and forbidden points are free


class Aim(NamedTuple):
    """What the present search asks of an iteration."""

    effort: Array
    is_careful: Array  # then N is the least, and M takes all the rest
    is_new: Array  # whether it begins with this iteration
    is_local: Array  # whether it has chosen its basin
    progress: Array  # the share of the observations for searching that is spent


def init() -> Pace:
    return Pace(jnp.zeros(()), jnp.zeros((), np.int32))


def is_local(rules: Rules, spread: jax.Array, first_spread: jax.Array) -> jax.Array:
    continuous = rules.space.continuous
    return jnp.all((spread <= LOCAL_WIDTH * first_spread) | ~continuous) & continuous.any()


def of(
    rules: Rules,
    pace: Pace,
    noise: Noise,
    aim: Aim,
    state: State,
    scheduled: jax.Array,
    left: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """N and M. M is zero if the count `left` cannot pay for an iteration."""
    size, replications = state.sample_size, scheduled
    for_workers = jnp.minimum(rules.least_round, counts.as_float(left))
    if rules.tunes_replications:
        replications = _replications(rules, pace, noise, aim, state)
    if rules.tunes_size:
        points = jnp.minimum(aim.effort, counts.as_float(left)) / replications.astype(float)
        points *= EARLY_EFFORT if rules.is_gradual else 1
        points = jnp.clip(points, rules.least_size, rules.largest_size)
        if rules.settings.is_tuned and not rules.is_gradual:
            is_local = aim.is_local & ~aim.is_new & (replications <= 2)
            points *= jnp.where(is_local, _needed_share(rules, aim, state, points), 1)
        if noise.tilt is not None and not rules.is_gradual:
            disorder = jnp.where(aim.is_careful | aim.is_new, 0, noise.tilt.disorder)
            points *= (_size_under_a_tilt(rules) / points) ** disorder
        size = whole(points) & ~1  # mirrored pairs
        fewest = counts.divided_up(for_workers, replications).astype(float) + 1
        size = jnp.maximum(size, whole(jnp.minimum(fewest, rules.largest_size)) & ~1)
    if rules.tunes_replications:
        replications = jnp.maximum(replications, counts.divided_up(for_workers, size))

    affordable = counts.quotient(left, size + int(rules.settings.threshold_rises))
    is_worthwhile = affordable.astype(float) >= LEAST_LAST_SHARE * replications.astype(float)
    if rules.tunes_replications:
        is_worthwhile |= state.iteration == 0
    return size, jnp.where(is_worthwhile, jnp.minimum(replications, affordable), 0)


def update(pace: Pace, rules: Rules, sample_size: jax.Array, sample: Sample) -> Pace:
    target, size = COMMON_AGREEMENT if rules.common else AGREEMENT, sample_size.astype(float)
    used = jnp.log(jnp.maximum(sample.replications, 2).astype(float))
    current = jnp.minimum(pace.log_replications, used + MOST_LEAD)
    steered = current + (target - sample.agreement) * GAIN * size / (size + DOUBTED_SIZE)
    return Pace(
        jnp.where(jnp.isnan(steered), pace.log_replications, jnp.maximum(steered, math.log(2))),
        jnp.maximum(pace.most_points, sample.is_observed.sum(dtype=np.int32)),
    )


def _size_under_a_tilt(rules: Rules) -> jax.Array:
    """Plus one, since it is then rounded down to whole pairs."""
    dimension = rules.space.dimension
    growth = 1 + SIZE_PER_ROOT * (counts.as_float(rules.budget) / dimension) ** 0.25
    return jnp.minimum(usual_sample_size(dimension) * growth + 1, rules.largest_size)


def _needed_share(rules: Rules, aim: Aim, state: State, points: jax.Array) -> jax.Array:
    """The share of the `points` that a local search needs. Where ranks are clear, more iterations
    gain more than more points do.
    """
    clarity = jnp.clip((state.reliability - SHRINK_FROM) / (SHRINK_UNTIL - SHRINK_FROM), 0, 1)
    fewest = jnp.maximum(SMALL_SAMPLE * rules.least_size, NEGLIGIBLE_SHARE * aim.effort)
    return jnp.minimum(fewest / points, 1) ** clarity


def _most_replications(rules: Rules, effort: jax.Array, fewest: jax.Array) -> jax.Array:
    if not rules.tunes_size:
        return effort / fewest
    if rules.common:
        return COMMON_OVERDRAFT * effort / fewest
    size = jnp.minimum(POINTS_PER_ROOT * jnp.sqrt(effort), LARGEST_TUNED_SIZE)
    return effort / jnp.maximum(size, fewest)


def _gradual(rules: Rules, pace: Pace, spent: jax.Array, size: jax.Array) -> jax.Array:
    """An even M that grows at least as the budget is spent, and so geometrically in k.

    At its last value, the whole budget would pay for a number of iterations that grows as its root,
    up to the planned one.
    """
    each = counts.as_float(rules.budget) / size
    tail = min(rules.criteria.tail / WIDE_TAIL, 1)
    last = each / jnp.minimum(jnp.sqrt(tail * rules.space.dimension * each), rules.planned)
    wanted = jnp.clip(jnp.exp(pace.log_replications), last * spent, last * jnp.sqrt(spent))
    if rules.is_biased:
        first = max(FIRST_REPLICATIONS, FIRST_IN_TAIL / rules.criteria.tail)
        wanted = jnp.maximum(wanted, jnp.minimum(first, last / 2))
    return 2 * jnp.ceil(wanted / 2 * (1 - counts.ROUNDING))


def _replications(rules: Rules, pace: Pace, noise: Noise, aim: Aim, state: State) -> jax.Array:
    done, effort, is_careful = state.iteration, aim.effort, aim.is_careful
    fewest = jnp.asarray(rules.least_size if rules.tunes_size else state.sample_size, float)
    wanted = jnp.minimum(jnp.exp(pace.log_replications), _most_replications(rules, effort, fewest))
    wanted = jnp.where(is_careful, effort / fewest, wanted)
    wanted = jnp.maximum(2 * jnp.round(wanted / 2), 2)

    # A second observation only measures the noise, so it may be skipped.
    since = done - noise.last_repeat
    is_spare = (wanted == 2) & (state.reliability > CLEAR) & (effort < 2 * fewest)
    skips = jnp.where(
        noise.is_seen, is_spare & (since < SKIPS), since < NOISELESS_SKIPS * noise.last_repeat
    )
    skips = jnp.where(done == 1, effort < fewest, skips) & ~is_careful

    if rules.is_gradual:
        gradual = jnp.maximum(
            _gradual(rules, pace, aim.progress, fewest), jnp.where(is_careful, wanted, 2)
        )
        wanted, skips = jnp.where(noise.is_seen, gradual, wanted), skips & ~noise.is_seen

    planned_rate = effort / jnp.maximum(pace.most_points.astype(float), fewest)
    floor = jnp.where(done > OVERDUE * rules.planned, planned_rate, 0)
    for_failures = jnp.where(noise.is_flaky, jnp.minimum(FLAKY_REPLICATIONS, effort / fewest), 0)
    wanted = jnp.maximum(jnp.where(skips, 1, wanted), jnp.maximum(floor, for_failures))
    return jnp.minimum(wanted, limits.REPLICATIONS).astype(np.int32)
