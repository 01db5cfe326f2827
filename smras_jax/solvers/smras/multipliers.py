"""Rank points under limits by an augmented Lagrangian, whose multipliers the search learns.

A point's merit is its score less (multiplier + stiffness * margin)_+^2 / (2 * stiffness) for each
limit. A multiplier rises while the sample breaks its limit and falls while it does not, so it ends
as the price of a limit that binds, or at zero. The stiffness follows the widths of the sample's
scores and margins, so the units of neither matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search.ranking import rank
from smras_jax.simulation.objectives import over_halves
from smras_jax.simulation.request import HALVES, Summary
from smras_jax.solvers.smras.rules import Rules
from smras_jax.support.control import select
from smras_jax.support.pytrees import Array

# The share by which a multiplier moves for a margin of one width, and the most widths that count.
RATE, MOST_WIDTHS = 0.2, 4
# From this many widths outside, only the limits rank a sample, and no multiplier winds up.
FAR_OUTSIDE = 3
# A probability is at most one, so no penalty could outweigh an objective that goes on improving.
# So the objective does not count on a plateau. There is one if two points have the first share of
# the largest margin. It holds those with the second share, give or take so many standard errors.
TIED, NEAR, PLAIN_ERRORS = 0.98, 0.9, 2
# Of a margin. A narrower width would leave its square no digits for the differences.
LEAST_WIDTH = 0.01
# Where a limit binds, its penalty varies over a sample about as much as the score does. At this
# many times that, a multiplier is a relic of some earlier scale.
HIGHEST_PRICE = 8
# The weight of an iteration in the running widths, and in the slower averages.
QUICK, SLOW = 0.3, 0.1
# The multiplier of a limit that binds only weakly is positive in few more iterations than this.
BINDING_SHARE = 1 / 4
# Whole numbers cannot sit on a limit. Their sample is held this many deviations inside it.
DISCRETE_INSET = 0.5


class Multipliers(NamedTuple):
    values: Array  # in scores for a unit of each margin
    between: Array  # the variance of each margin among the points of a sample
    level: Array  # its running mean
    binding: Array  # the running share of iterations in which its multiplier was positive


class _Sample(NamedTuple):
    halves: jax.Array  # as `objectives.by_halves` gives them, and their means
    rows: jax.Array
    is_used: jax.Array

    def mean(self, rows: jax.Array) -> jax.Array:
        total = jnp.where(self.is_used[None], rows, 0).sum(axis=1)
        return total / self.is_used.sum().clip(1).astype(float)


def init(count: int) -> Multipliers:
    zeros = jnp.zeros(count)
    return Multipliers(zeros, zeros, zeros, zeros)


def binds(multipliers: Multipliers) -> Array:
    return multipliers.binding > BINDING_SHARE


def penalised(
    before: Multipliers,
    rules: Rules,
    summary: Summary,
    halves: jax.Array,
    is_ordinary: jax.Array,
    replications: jax.Array,
    noise: jax.Array,
) -> tuple[Summary, Multipliers]:
    """A sample's summary with merits for scores, and the multipliers after it.

    `noise` is the variance of one observation of each margin.
    """
    # Where only the objective has failed, the margins still rank the points.
    assert summary.readings is not None
    size, has_failed = len(is_ordinary), jnp.isnan(halves[0])
    stand_in = jnp.nan_to_num(jnp.nanmin(halves[0]))
    halves = halves.at[0].set(jnp.where(has_failed, stand_in, halves[0]))
    has_failed = jnp.pad(has_failed.ravel(), (0, len(summary.failures) - HALVES * size))
    failures = jnp.where(has_failed, summary.readings.margin_failures, summary.failures)
    rows = over_halves(halves, replications)
    sample = _Sample(halves, rows, is_ordinary & jnp.isfinite(rows).all(axis=0))
    centres, errors = sample.mean(rows), jnp.sqrt(noise / replications.astype(float))
    between = sample.mean((rows[1:] - centres[1:, None]) ** 2)
    after = before._replace(
        between=_towards(before.between, between, QUICK),
        level=_towards(before.level, centres[1:], SLOW),
    )

    # Shared noise counts in a margin's width, or it would swing the price.
    width = jnp.sqrt(after.between + float(rules.common) * errors**2)
    width = jnp.maximum(width, LEAST_WIDTH * jnp.abs(centres[1:]))
    width = jnp.where(width > 0, width, 1)
    usual = sample.mean(jnp.abs(rows[:1] - centres[0]))[0]
    usual = jnp.where(usual > 0, usual, 1)
    price = jnp.maximum(before.values, usual / width)

    is_outside = jnp.all((halves[1:] > 0) | ~sample.is_used[None, :, None], axis=(1, 2))
    is_far = jnp.any(is_outside & (centres[1:] > FAR_OUTSIDE * width))
    is_lost = _is_on_plateau(sample, errors)
    lowest = jnp.where(sample.is_used, rows[0], centres[0]).min()

    def merit(rows: jax.Array) -> jax.Array:
        excess = jnp.maximum((before.values / price)[:, None] + rows[1:] / width[:, None], 0)
        penalty = jnp.sum((price * width)[:, None] * excess**2, axis=0) / 2
        return jnp.where(is_far, 0, jnp.where(is_lost, lowest, rows[0])) - penalty

    # Each half has a merit of its own, so that their agreement sees the noise of the margins too.
    # But not the noise in their level, which no point can escape.
    levelled = jax.vmap(lambda half: merit(half + (centres - sample.mean(half))[:, None]), 2, 1)
    merits, of_halves = merit(rows), levelled(halves)
    centre, deviation = _among_the_best(of_halves, halves[1:], sample.is_used)
    of_halves += (merits - over_halves(of_halves, replications))[:, None]
    worst = jnp.minimum(summary.worst, jnp.where(sample.is_used, merits, jnp.inf).min())
    means = summary.means.at[: HALVES * size].set(of_halves.ravel())

    outside = (centre + float(not rules.space._averaged.any()) * DISCRETE_INSET * deviation) / width
    step = RATE * price * jnp.clip(outside, -MOST_WIDTHS, MOST_WIDTHS)
    values = jnp.where(is_far, before.values, jnp.maximum(before.values + step, 0))
    values = jnp.minimum(values, HIGHEST_PRICE * usual / jnp.sqrt(after.between))
    binding = before.binding + SLOW * ((values > 0).astype(float) - before.binding)
    after = after._replace(values=values, binding=binding)
    is_sound = sample.is_used.any() & jnp.isfinite(jnp.hstack(jax.tree.leaves(after))).all()
    summary = summary._replace(means=means, failures=failures, worst=worst)
    return summary, select(is_sound, after, before)


def _is_on_plateau(sample: _Sample, errors: jax.Array) -> jax.Array:
    """Whether each point is plainly outside a limit, where its margin has stopped rising."""
    margins, by_chance = sample.rows[1:], PLAIN_ERRORS * errors[:, None]
    used = jnp.where(sample.is_used[None], margins, 0)
    largest = used.max(axis=1, keepdims=True)
    ties = jnp.sum(used >= jnp.maximum(TIED * largest, by_chance), axis=1, keepdims=True)
    is_near = margins > jnp.maximum(NEAR * largest - by_chance, by_chance)
    return jnp.any((ties > 1) & is_near, axis=0)


def _among_the_best(merits: jax.Array, margins: jax.Array, is_used: jax.Array) -> tuple:
    """The mean and the deviation of each margin in the better half of a sample.

    One half of the replications picks the points and the other measures them, so luck adds no bias.
    """
    better = jax.vmap(lambda half: rank(half, is_used).better, 1, 1)(merits)
    is_best = (is_used[:, None] & (2 * better < is_used.sum(dtype=np.int32)))[None, :, ::-1]
    count = is_best.sum().clip(1).astype(float)
    mean = jnp.where(is_best, margins, 0).sum(axis=(1, 2)) / count
    both = margins.mean(axis=2, keepdims=True) - mean[:, None, None]
    return mean, jnp.sqrt(jnp.where(is_best, both**2, 0).sum(axis=(1, 2)) / count)


def _towards(old: jax.Array, new: jax.Array, rate: float) -> jax.Array:
    return jnp.where(old == 0, new, old + rate * (new - old))
