"""Look for rare events in a sample, and add them to the record.

A point has met one if one half of its replications is ordinary and the other is far off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search.ranking import Ranks
from smras_jax.selection.losses import FAR, Losses, beyond
from smras_jax.simulation.request import HALVES
from smras_jax.solvers.smras.rare_events import MEETINGS, Events
from smras_jax.support.control import select
from smras_jax.support.counts import ROUNDING

# The width of a sample is that of its bulk, which leaves out the best and the worst tenth.
TRIMMED_ONE_IN = 10
# The usual width is the least of the latest ones, in rising order, times these. A small one may be
# so by chance, with one shared draw in each, and the large ones may hold events.
WIDTH_FACTORS = np.array([np.inf, np.inf, 8, 3, 1, 1, 1])
# The answer must rest on so many, times the root of the dimension.
LEAST_WEIGHED = 6
# Noise may shrink as a search closes in, so its remembered size does too, by this in an iteration.
FADING = 0.8
# What is left of the least step after an iteration, so that an early scale is forgotten.
STEP_FADING = 0.98


class Row(NamedTuple):
    """The score or a margin, in one sample."""

    halves: jax.Array  # (points, 2)
    ranks: Ranks


class Iteration(NamedTuple):
    is_used: jax.Array  # of each point; draws from theta_0 are not
    replications: jax.Array
    is_rescaled: jax.Array  # whether ties have made the search try another scale
    is_careful: jax.Array
    is_fixed: bool  # whether the user has set M


class _Bulk(NamedTuple):
    """Of the halves of a sample."""

    is_used: jax.Array
    low: jax.Array  # infinite if there is none
    high: jax.Array
    own: jax.Array  # the width of the calmer half
    usual: jax.Array  # the width beside which an event is far
    is_known: jax.Array  # or else that is only this sample's


class _Sighting(NamedTuple):
    gains: jax.Array
    losses: jax.Array
    size: jax.Array  # of the largest, as one observation
    excess: jax.Array  # see `Losses`


def update(events: Events, row: Row, now: Iteration, common: bool, dimension: int) -> Events:
    events, bulk = _with_width(events, row, now, common)
    events, found = _between_halves(events, row, now, bulk, common)
    events, other = _in_long_halves(events, row, now, bulk, common)
    found = select((found.size > 0) & (found.excess >= other.excess), found, other)
    if common:
        events, other = _between_samples(events, row, now, bulk)
        found = select(found.size > 0, found, other)
    events, found = _once_known(events, found, now, bulk)
    size = jnp.where(found.size > 0, jnp.maximum(FADING * events.size, found.size), events.size)
    points = bulk.is_used.sum().astype(float)
    streams = jnp.minimum(points, 1) if common else jnp.where(now.replications > 1, points, 0)
    return events._replace(
        gains=events.gains + found.gains,
        losses=events.losses + found.losses,
        size=size,
        largest=jnp.maximum(events.largest, found.size),
        tally=_tallied(events.tally, found, now, streams, dimension),
    )


def _once_known(
    events: Events, found: _Sighting, now: Iteration, bulk: _Bulk
) -> tuple[Events, _Sighting]:
    """What seems far in the first samples may be ordinary noise, so it waits for a usual width."""
    width = bulk.usual * (now.replications.astype(float) / 2).clip(1)
    is_judged = bulk.is_known & jnp.isfinite(width)
    size = jnp.where(is_judged & (events.doubtful > FAR * width), events.doubtful, 0)
    earlier = _Sighting(0 * size, jnp.sign(size), size, beyond(size, width))
    doubtful = jnp.where(is_judged, 0, jnp.maximum(events.doubtful, found.size))
    is_counted = is_judged | now.is_careful
    return events._replace(doubtful=doubtful), select(
        is_counted & (found.size > size), found, earlier
    )


def _tallied(
    before: Losses, found: _Sighting, now: Iteration, streams: jax.Array, dimension: int
) -> Losses:
    """After an iteration in which an event could show at so many independent points."""
    replications, seen = now.replications.astype(float), found.gains + found.losses
    meetings, counted = replications * before.rate, before.rate * before.looks
    # A rate that rests on few events is likely too high, since they are what began the care.
    met = jnp.maximum(meetings * counted / (counted + MEETINGS), MEETINGS * seen / streams.clip(1))
    met = jnp.where(now.is_careful | (now.is_fixed & (meetings >= 1)), met, 0)
    # Long halves show only that there was an event, which then stands for their likely number.
    seen *= jnp.where(now.is_careful & (meetings > 0), meetings / -jnp.expm1(-meetings), 1)
    # Otherwise none shows once most halves have one.
    could_show = now.is_careful | (meetings < MEETINGS)
    looks = before.looks + jnp.where(could_show, replications * streams, 0)
    rate = jnp.where(could_show, (counted + seen) / looks.clip(1), before.rate)
    weighed = before.weighed + met / (LEAST_WEIGHED * dimension**0.5)
    return Losses(looks, rate, before.excess + found.excess, weighed)


def _with_width(events: Events, row: Row, now: Iteration, common: bool) -> tuple[Events, _Bulk]:
    is_used, ranks = now.is_used & jnp.isfinite(row.halves).all(axis=1), row.ranks
    count = jnp.where(is_used, ranks.not_worse, 0).max()
    trimmed = jnp.maximum(jax.lax.div(count, np.int32(TRIMMED_ONE_IN)), 1)
    in_bulk = is_used & (ranks.not_worse > trimmed) & (ranks.better < count - trimmed)
    # An event strikes one half: for all the points if it is shared, and otherwise each one's worse
    # or better. The calmer half then shows what is ordinary.
    sides = row.halves if common else jnp.stack([row.halves.min(axis=1), row.halves.max(axis=1)], 1)
    lows, highs = (
        reduce(sides, axis=0, where=in_bulk[:, None], initial=empty)
        for reduce, empty in ((jnp.min, np.inf), (jnp.max, -np.inf))
    )
    low, high, calmer = lows.min(), highs.max(), jnp.argmin(highs - lows)
    in_half, own = (now.replications.astype(float) / 2).clip(1), jnp.abs(highs - lows)[calmer]
    finest = jnp.minimum(events.finest, jnp.where(high > low, (high - low) * in_half, np.inf))
    # Noise that grows with the points' own differences falls with the root of the replications. It
    # may exceed that of the samples before, as after a restart.
    width, least = high - low, own / jnp.sqrt(in_half)
    if common:
        width += least - own
    else:  # events may reach into the bulk, but the least gap shows the ordinary noise
        gaps = jnp.where(is_used, sides[:, 1] - sides[:, 0], 0)
        noise = count.astype(float) * jnp.min(gaps, where=gaps > 0, initial=np.inf)
        least = jnp.minimum(width, HALVES * least)
        width, low, high = (
            jnp.minimum(width, HALVES * noise + least),
            lows[calmer] - own,
            highs[calmer] + own,
        )
    widths = jnp.append(events.widths[1:], width)
    is_repeated = in_bulk.any() & (now.replications > 1)
    widths = jnp.where(is_repeated, widths, events.widths)
    place = jnp.sum(widths[None] <= widths[:, None], axis=1) - 1
    usual = jnp.nanmin(widths * jnp.asarray(WIDTH_FACTORS, float)[place])
    is_known = jnp.isfinite(widths).sum() > np.sum(WIDTH_FACTORS > 1)
    usual = jnp.fmax(
        jnp.where(is_known, usual, 0), least if common else jnp.where(is_known, least, width)
    )
    # Where outputs are rounded, one step of that is no event.
    step = jnp.maximum(jnp.nan_to_num(finest, posinf=0) / in_half, ROUNDING * jnp.abs(high))
    usual = jnp.where(in_bulk.any(), jnp.maximum(usual, step), np.inf)
    widest = jnp.where(is_repeated, jnp.maximum(events.widest, own), events.widest)
    events = events._replace(widths=widths, finest=finest, widest=widest)
    return events, _Bulk(is_used, low, high, own, usual, is_known)


def _between_halves(
    events: Events, row: Row, now: Iteration, bulk: _Bulk, common: bool
) -> tuple[Events, _Sighting]:
    """Also what the halves show of the ordinary noise."""
    (is_used, low, high, _, usual, _), in_half = bulk, now.replications.astype(float) / 2
    lows, highs = row.halves.min(axis=1), row.halves.max(axis=1)
    gaps = jnp.where(is_used, highs - lows, 0)
    is_far = gaps > FAR * usual
    distances = jnp.abs(jnp.stack([lows, highs]) - (low / 2 + high / 2))
    is_event = is_far & (distances.min(axis=0) <= (high - low) / 2 + usual)
    is_gain, is_loss = (is_event & (distances.argmin(axis=0) == side) for side in (0, 1))
    gains, losses = is_gain.sum().astype(float), is_loss.sum().astype(float)
    struck = jnp.where(is_event, gaps, 0)
    excess = beyond(struck, usual).sum() * jnp.sqrt(in_half)
    if common:
        gains, losses = jnp.minimum(gains + losses, 1), jnp.zeros(())
        excess /= is_used.sum().clip(1).astype(float)

    noise = jnp.maximum(FADING * events.size, in_half * gaps.max())
    size = jnp.where((events.seen > 0) | (gaps.max() == 0), events.size, noise)
    differs = gaps > ROUNDING * jnp.abs(row.halves).max(axis=1)
    step = in_half * jnp.where(differs, gaps, jnp.inf).min()
    step = jnp.where(events.step > 0, jnp.minimum(step, events.step / STEP_FADING), step)
    step = jnp.where(differs.any() & (now.replications % 2 == 0), step, events.step)

    found = _Sighting(gains, losses, in_half * struck.max(), excess)
    return events._replace(size=size, step=step), found


def _between_samples(
    events: Events, row: Row, now: Iteration, bulk: _Bulk
) -> tuple[Events, _Sighting]:
    """At M = 1 a shared event strikes a whole sample, which falls below those on either side.

    A search that has seen no noise at all may only have overshot.
    """
    (before, last, best), is_measured = events.levels, jnp.isfinite(bulk.low)
    own = jnp.where(bulk.is_used, row.halves[:, 0], -jnp.inf).max()
    own = jnp.where(is_measured & (now.replications == 1) & ~now.is_rescaled, own, jnp.inf)
    low = jnp.where(is_measured, bulk.low, -jnp.inf)
    dip = jnp.nan_to_num(jnp.minimum(before, low) - best, neginf=0, posinf=0)
    dip = jnp.where((dip > FAR * bulk.usual) & (events.size > 0), dip, 0)
    found = _Sighting(jnp.sign(dip), 0 * dip, dip, beyond(dip, bulk.usual))
    return events._replace(levels=jnp.stack([last, low, own])), found


def _in_long_halves(
    events: Events, row: Row, now: Iteration, bulk: _Bulk, common: bool
) -> tuple[Events, _Sighting]:
    """Those of a careful search shrink an event, but still differ by more than ordinary noise could
    make them. Once events are known to matter, less is asked of that noise's bound.
    """
    root = jnp.sqrt(now.replications.astype(float) / 2)
    is_calm = ~now.is_careful & jnp.isfinite(bulk.usual) & bulk.is_known
    calm = jnp.where(is_calm, bulk.usual * root, events.calm)
    gaps = jnp.where(bulk.is_used & now.is_careful, root * jnp.abs(jnp.diff(row.halves)[:, 0]), 0)
    # The noise of a poor point may be as large as its distance from the others.
    own = jnp.maximum(bulk.own, jnp.abs(row.halves - bulk.high).min(axis=1))
    is_met = gaps > FAR * calm + jnp.where(events.tally.matter, bulk.own, FAR * own)
    count, sizes = is_met.sum().astype(float), jnp.where(is_met, root * gaps, 0)
    excess = beyond(sizes, calm + own).sum()
    if common:
        count, excess = jnp.minimum(count, 1), excess / bulk.is_used.sum().clip(1).astype(float)
    gains = jnp.where(events.gains > events.losses, count, 0)
    found = _Sighting(gains, count - gains, sizes.max(), excess)
    return events._replace(calm=calm), found
