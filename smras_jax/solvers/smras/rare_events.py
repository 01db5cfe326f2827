"""Watch for outcomes that are rare and large, which ranks of a few observations cannot weigh.

A point has met such an event if one half of its replications is ordinary and the other is far off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search.ranking import Ranks
from smras_jax.selection.intervals import Event
from smras_jax.support.counts import ROUNDING
from smras_jax.support.pytrees import Array

# An event is this many times the width of the bulk of a sample, which leaves out the best and the
# worst tenth. Normal noise never gets there, and exponential noise next to never.
FAR, TRIMMED_ONE_IN = 8, 10
# The usual width is the median of this many latest ones.
WIDTHS = 7
# Events in both directions leave the ranks right. They lean one way if their net number is this
# many standard errors, and this share of them all.
LEAN_ERRORS, LEAN_SHARE = 3, 0.5
# Shared events that merely add to every score do no harm, so theirs need no test of direction.
SHARED_EVENTS = 2
# Noise may shrink as a search closes in, so its remembered size does too, by this in an iteration.
FADING = 0.8
# What is left of the least step after an iteration, so that an early scale is forgotten.
STEP_FADING = 0.98
# Below this reliability, noise makes most of a sample's width, and no smooth slope reaches FAR.
NOISY = 0.6


class Events(NamedTuple):
    widths: Array  # of the bulk of the latest samples; infinite until measured
    gains: Array  # how many events raised a score
    losses: Array
    size: Array  # of the latest, as a score of one observation; before one, the most it could be
    step: Array  # the least by which the halves of a point have lately differed, in total
    lone: Array  # the largest far score that was not repeated; NaN once one was, as at a cliff

    @property
    def seen(self) -> Array:
        return self.gains + self.losses


def init(rows: int) -> Events:
    return Events(jnp.full((rows, WIDTHS), np.inf, float), *[jnp.zeros(rows)] * 5)


def largest(events: Events) -> Event:
    """Where no event is rare, observations that all agree have missed a step of the noise.

    The score's is taken at its largest, which only widens an interval. That of a margin would push
    the answer away from its limit, so it is taken at its least.
    """
    xp, is_rare = events.size.__array_namespace__(), (events.seen > 0) | (events.lone > 0)
    is_score = np.arange(is_rare.shape[-1]).reshape(*[1] * (is_rare.ndim - 1), -1) == 0
    return Event(
        xp.where(is_rare | is_score, xp.fmax(events.size, events.lone), events.step), is_rare
    )


def mislead_ranks(events: Events, common: bool, has_converged: Array = False) -> jax.Array:
    """A search that `has_converged` has nothing to lose, so one shared event is enough."""
    if common:
        return events.seen >= jnp.where(has_converged, 1, SHARED_EVENTS)
    net = jnp.abs(events.gains - events.losses)
    return net > jnp.maximum(LEAN_ERRORS * jnp.sqrt(events.seen), LEAN_SHARE * events.seen)


def go_both_ways(events: Events, common: bool) -> jax.Array:
    """If so, ranks are right, and least squares would follow a few outliers."""
    return (events.seen > LEAN_ERRORS**2) & ~mislead_ranks(events, common)


def update(
    events: Events,
    halves: jax.Array,
    is_used: jax.Array,
    ranks: Ranks,
    replications: jax.Array,
    reliability: jax.Array,
    common: bool,
) -> Events:
    """Of one row, after a sample with these `ranks`. Draws from theta_0 are not used."""
    is_repeated = replications > 1
    is_used &= jnp.isfinite(halves).all(axis=1)
    count = jnp.where(is_used, ranks.not_worse, 0).max()
    trimmed = jnp.maximum(jax.lax.div(count, np.int32(TRIMMED_ONE_IN)), 1)
    in_bulk = is_used & (ranks.not_worse > trimmed) & (ranks.better < count - trimmed)
    lows, highs = halves.min(axis=1), halves.max(axis=1)
    low, high = jnp.where(in_bulk, lows, jnp.inf).min(), jnp.where(in_bulk, highs, -jnp.inf).max()
    is_measured = in_bulk.any()

    widths = jnp.append(events.widths[1:], high - low)
    widths = jnp.where(is_measured & is_repeated, widths, events.widths)
    below = jnp.sum(widths[None] < widths[:, None], axis=1)
    usual = jnp.where(below <= WIDTHS // 2, widths, 0).max()
    # A sample may simply be wider than those before it, as after a restart. A shared event can
    # strike all its points, but then only in one half, and the other shows what is usual.
    each = jnp.where(in_bulk[:, None], halves, jnp.nan)
    calmer = jnp.min(jnp.nanmax(each, axis=0) - jnp.nanmin(each, axis=0))
    usual = jnp.fmax(usual, calmer if common else high - low)

    gaps = jnp.where(is_used, highs - lows, 0)
    is_far = is_measured & (gaps > FAR * usual)
    is_gain = is_far & (lows >= low - usual) & (lows <= high + usual)
    is_loss = is_far & (highs >= low - usual) & (highs <= high + usual) & ~is_gain
    gains, losses = is_gain.sum().astype(float), is_loss.sum().astype(float)
    if common:
        gains, losses = jnp.minimum(gains + losses, 1), jnp.zeros(())

    in_half = replications.astype(float) / 2
    noise = jnp.maximum(FADING * events.size, in_half * gaps.max())
    size = jnp.where((events.seen > 0) | (gaps.max() == 0), events.size, noise)
    struck = in_half * jnp.where(is_far, gaps, 0).max()
    size = jnp.where(gains + losses > 0, jnp.maximum(FADING * size, struck), size)

    differs = gaps > ROUNDING * jnp.abs(halves).max(axis=1)
    step = in_half * jnp.where(differs, gaps, jnp.inf).min()
    step = jnp.where(events.step > 0, jnp.minimum(step, events.step / STEP_FADING), step)
    step = jnp.where(differs.any() & (replications % 2 == 0), step, events.step)

    # A single observation cannot tell an event from a cliff. It counts until a cliff is seen.
    beyond = jnp.where(is_used & is_measured, jnp.maximum(lows - high, low - highs), 0).max()
    is_apart = (beyond > FAR * usual) & (reliability < NOISY)
    lone = jnp.where(is_repeated, jnp.nan, jnp.maximum(events.lone, beyond))
    lone = jnp.where(is_apart, lone, events.lone)
    return Events(widths, events.gains + gains, events.losses + losses, size, step, lone)
