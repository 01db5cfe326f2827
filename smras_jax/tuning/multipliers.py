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

from smras_jax.control import select
from smras_jax.pytrees import Array
from smras_jax.search.ranking import rank
from smras_jax.simulation.request import HALVES, Summary
from smras_jax.tuning import margin_noise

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
    score_noise: Array  # the standard deviation of one observation, less what the points share
    noise: margin_noise.MarginNoise


class _Sample(NamedTuple):
    halves: jax.Array  # these two as `by_halves` gives them
    rows: jax.Array
    is_used: jax.Array

    def mean(self, rows: jax.Array) -> jax.Array:
        total = jnp.where(self.is_used[None], rows, 0).sum(axis=1)
        return total / self.is_used.sum().clip(1).astype(float)


def init(count: int) -> Multipliers:
    zeros = jnp.zeros(count)
    return Multipliers(zeros, zeros, zeros, zeros, jnp.zeros(()), margin_noise.init(count))


def binds(multipliers: Multipliers) -> Array:
    return multipliers.binding > BINDING_SHARE


def penalised(
    before: Multipliers,
    summary: Summary,
    is_ordinary: jax.Array,
    replications: jax.Array,
    common: bool,
    is_discrete: bool,
) -> tuple[Summary, Multipliers]:
    """A sample's summary with merits for scores, and the multipliers after it."""
    size = len(is_ordinary)
    halves, rows = by_halves(summary, replications, size)
    sample = _Sample(halves, rows, is_ordinary & jnp.isfinite(rows).all(axis=0))
    after = _measured(before, sample, replications, common)

    centres, errors = sample.mean(rows), jnp.sqrt(after.noise.variance / replications.astype(float))
    # Shared noise counts in a margin's width, or it would swing the price.
    width = jnp.sqrt(after.between + float(common) * errors**2)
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
    of_halves += (merits - _mean(of_halves, replications))[:, None]
    worst = jnp.minimum(summary.worst, jnp.where(sample.is_used, merits, jnp.inf).min())
    means = summary.means.at[: HALVES * size].set(of_halves.ravel())

    outside = (centre + float(is_discrete) * DISCRETE_INSET * deviation) / width
    step = RATE * price * jnp.clip(outside, -MOST_WIDTHS, MOST_WIDTHS)
    values = jnp.where(is_far, before.values, jnp.maximum(before.values + step, 0))
    values = jnp.minimum(values, HIGHEST_PRICE * usual / jnp.sqrt(after.between))
    binding = before.binding + SLOW * ((values > 0).astype(float) - before.binding)
    after = after._replace(values=values, binding=binding)
    is_sound = sample.is_used.any() & jnp.isfinite(jnp.hstack(jax.tree.leaves(after))).all()
    return summary._replace(means=means, worst=worst), select(is_sound, after, before)


def _measured(
    before: Multipliers, sample: _Sample, replications: jax.Array, common: bool
) -> Multipliers:
    """With the running widths and noises after a sample."""
    margins, gaps = sample.rows[1:], sample.halves[..., 0] - sample.halves[..., 1]
    level = sample.mean(margins)
    own_gaps = gaps[:1] - float(common) * sample.mean(gaps[:1])[:, None]
    score_noise = sample.mean(jnp.abs(own_gaps))[0] * jnp.sqrt(replications.astype(float))
    all_tie = sample.mean(jnp.abs(margins - margins[:, sample.is_used.argmax()][:, None])) == 0
    is_blind = all_tie & (before.values > 0)
    return before._replace(
        between=_towards(before.between, sample.mean((margins - level[:, None]) ** 2), QUICK),
        level=_towards(before.level, level, SLOW),
        score_noise=_towards(before.score_noise, score_noise, SLOW),
        noise=margin_noise.update(before.noise, gaps[1:], sample.is_used, replications, is_blind),
    )


def _is_on_plateau(sample: _Sample, errors: jax.Array) -> jax.Array:
    """Whether each point is plainly outside a limit, where its margin has stopped rising."""
    margins, reach = sample.rows[1:], PLAIN_ERRORS * errors[:, None]
    used = jnp.where(sample.is_used[None], margins, 0)
    largest = used.max(axis=1, keepdims=True)
    ties = jnp.sum(used >= jnp.maximum(TIED * largest, reach), axis=1, keepdims=True)
    return jnp.any((ties > 1) & (margins > jnp.maximum(NEAR * largest - reach, reach)), axis=0)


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


def by_halves(summary: Summary, replications: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """The score and the margins of each point: (rows, size, halves), and their means.

    A half with no finite observation takes the other's values, and with none at all they are NaN.
    """
    assert summary.readings is not None
    cells = jnp.vstack([summary.means, summary.readings.margins])[:, : HALVES * size]
    halves = cells.reshape(-1, size, HALVES)
    sizes = jnp.stack([replications + 1, replications]) >> 1
    finite = sizes[None] - summary.failures[: HALVES * size].reshape(size, HALVES)
    halves = jnp.where(finite[None] > 0, halves, halves[..., ::-1])
    halves = jnp.where(finite.any(axis=1)[None, :, None], halves, jnp.nan)
    return halves, _mean(halves, replications)


def _mean(halves: jax.Array, replications: jax.Array) -> jax.Array:
    second = (replications >> 1).astype(float) / replications.clip(1).astype(float)
    return halves[..., 0] + second * (halves[..., 1] - halves[..., 0])


def _towards(old: jax.Array, new: jax.Array, rate: float) -> jax.Array:
    return jnp.where(old == 0, new, old + rate * (new - old))
