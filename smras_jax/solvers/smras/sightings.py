"""Look for rare events in a sample, and add them to the record.

A point has met one if one half of its replications is ordinary and the other is far off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smras_jax.selection.intervals import FADING
from smras_jax.selection.losses import ENOUGH_IN_A_MEAN, FAR, Losses, beyond
from smras_jax.solvers.smras.bulk import Bulk, Row, measured
from smras_jax.solvers.smras.rare_events import Events
from smras_jax.support.control import select
from smras_jax.support.counts import ROUNDING

# The answer must rest on so many events, times the root of the dimension.
LEAST_WEIGHED = 6
# Once a sample meets so many shared events on average, they pass for its usual width.
MOST_SHARED_MEETINGS = 1 / 2
# What is left of the least step after an iteration, so that an early scale is forgotten.
STEP_FADING = 0.98


class Iteration(NamedTuple):
    is_used: jax.Array  # of each point; draws from theta_0 are not
    replications: jax.Array
    is_rescaled: jax.Array  # whether ties have made the search try another scale
    is_careful: jax.Array
    is_fixed: bool  # whether the user has set M


class _Sighting(NamedTuple):
    gains: jax.Array
    losses: jax.Array
    size: jax.Array  # of the largest, as one observation
    excess: jax.Array  # see `Losses`


def update(events: Events, row: Row, now: Iteration, common: bool, dimension: int) -> Events:
    events, bulk = measured(events, row, now.is_used, now.replications, common)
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
        tally=_tallied(events.tally, found, now, streams, common, dimension),
    )


def _once_known(
    events: Events, found: _Sighting, now: Iteration, bulk: Bulk
) -> tuple[Events, _Sighting]:
    """What seems far in the first samples may be ordinary noise, so it waits for a usual width."""
    width = bulk.usual * (now.replications.astype(float) / 2).clip(1)
    is_judged = bulk.is_known & jnp.isfinite(width)
    size = jnp.where(is_judged & (events.doubtful > FAR * width), events.doubtful, 0)
    earlier = _Sighting(0 * size, jnp.sign(size), size, beyond(size, width))
    doubtful = jnp.where(is_judged, 0, jnp.maximum(events.doubtful, found.size))
    is_counted = (is_judged | now.is_careful) & (found.size > size)
    return events._replace(doubtful=doubtful), select(is_counted, found, earlier)


def _tallied(
    before: Losses,
    found: _Sighting,
    now: Iteration,
    streams: jax.Array,
    common: bool,
    dimension: int,
) -> Losses:
    """After an iteration in which an event could show at so many independent points."""
    replications, seen = now.replications.astype(float), found.gains + found.losses
    meetings, counted = replications * before.rate, before.rate * before.looks
    # A rate that rests on few events is likely too high, since they are what began the care.
    met = meetings * counted / (counted + ENOUGH_IN_A_MEAN)
    met = jnp.maximum(met, ENOUGH_IN_A_MEAN * seen / streams.clip(1))
    met = jnp.where(now.is_careful | (now.is_fixed & (meetings >= 1)), met, 0)
    # Long halves show only that there was an event, which then stands for their likely number.
    seen *= jnp.where(now.is_careful & (meetings > 0), meetings / -jnp.expm1(-meetings), 1)
    could_show = now.is_careful | _stand_out(before, now, common)
    looks = before.looks + jnp.where(could_show, replications * streams, 0)
    rate = jnp.where(could_show, (counted + seen) / looks.clip(1), before.rate)
    weighed = before.weighed + met / (LEAST_WEIGHED * dimension**0.5)
    return Losses(looks, rate, before.excess + found.excess, weighed)


def _stand_out(tally: Losses, now: Iteration, common: bool) -> jax.Array:
    """Whether most halves have no event, so that the usual width is that of ordinary noise."""
    meetings = now.replications.astype(float) * tally.rate
    return meetings < (MOST_SHARED_MEETINGS if common else ENOUGH_IN_A_MEAN)


def _between_halves(
    events: Events, row: Row, now: Iteration, bulk: Bulk, common: bool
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
    events: Events, row: Row, now: Iteration, bulk: Bulk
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
    events: Events, row: Row, now: Iteration, bulk: Bulk, common: bool
) -> tuple[Events, _Sighting]:
    """Those of a careful search shrink an event, but still differ by more than ordinary noise could
    make them. Once events are known to matter, less is asked of that noise's bound.
    """
    root = jnp.sqrt(now.replications.astype(float) / 2)
    is_calm = ~now.is_careful & jnp.isfinite(bulk.usual) & bulk.is_known
    is_calm &= _stand_out(events.tally, now, common)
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
