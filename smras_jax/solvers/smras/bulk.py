"""What is ordinary in a sample: the width of its bulk, beside which an event is far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search.ranking import Ranks
from smras_jax.simulation.request import HALVES
from smras_jax.solvers.smras.rare_events import WIDTHS, Events
from smras_jax.support.counts import ROUNDING

# The bulk leaves out the best and the worst tenth.
TRIMMED_ONE_IN = 10
# The usual width is the least of the latest ones, in rising order, times these. A small one may be
# so by chance, with one shared draw in each, and the large ones may hold events.
WIDTH_FACTORS = np.array([np.inf, np.inf, 8, 3, 1, 1, 1])
# In a long search, all those shared draws will once be small together. So the usual width is at
# least this share of what it was before them. But if that is so many times the latest, chance
# cannot explain the fall, and the noise has shrunk.
LEAST_OF_EARLIER, MOST_BY_CHANCE = 1 / 3, 8


class Row(NamedTuple):
    """The score or a margin, in one sample."""

    halves: jax.Array  # (points, 2)
    ranks: Ranks
    tail: jax.Array | float = 1.0  # the share of the observations that decides its statistic


class Bulk(NamedTuple):
    is_used: jax.Array  # of each point
    low: jax.Array  # of its halves; infinite if there is none
    high: jax.Array
    own: jax.Array  # the width of the calmer half
    usual: jax.Array
    is_known: jax.Array  # or else the usual width is only this sample's


def measured(
    events: Events, row: Row, is_used: jax.Array, replications: jax.Array, common: bool
) -> tuple[Events, Bulk]:
    is_used, (better, not_worse) = is_used & jnp.isfinite(row.halves).all(axis=1), row.ranks
    count = jnp.where(is_used, not_worse, 0).max()
    trimmed = jnp.maximum(jax.lax.div(count, np.int32(TRIMMED_ONE_IN)), 1)
    in_bulk = is_used & (not_worse > trimmed) & (better < count - trimmed)
    # An event strikes one half: for all the points if it is shared, and otherwise each one's worse
    # or better. The calmer half then shows what is ordinary.
    sides = row.halves if common else jnp.stack([row.halves.min(axis=1), row.halves.max(axis=1)], 1)
    lows = jnp.min(sides, axis=0, where=in_bulk[:, None], initial=np.inf)
    highs = jnp.max(sides, axis=0, where=in_bulk[:, None], initial=-np.inf)
    low, high, calmer = lows.min(), highs.max(), jnp.argmin(highs - lows)
    in_half, own = (replications.astype(float) / HALVES).clip(1), jnp.abs(highs - lows)[calmer]
    whole = high - low
    differs = whole > ROUNDING * jnp.abs(high)
    finest = jnp.minimum(events.finest, jnp.where(differs, whole * in_half, np.inf))

    # Noise that grows with the points' own differences falls with the root of those that count.
    least = own / jnp.sqrt((in_half * row.tail).clip(1))
    if common:
        width, alone = whole + (least - own), least
    else:  # events may reach into the bulk, but the least gap shows the ordinary noise
        gaps = jnp.where(is_used, sides[:, 1] - sides[:, 0], 0)
        noise = count.astype(float) * jnp.min(gaps, where=gaps > 0, initial=np.inf)
        least, alone = jnp.minimum(whole, HALVES * least), whole
        width = jnp.minimum(whole, HALVES * noise + least)
        low, high = lows[calmer] - own, highs[calmer] + own

    is_repeated = in_bulk.any() & (replications > 1)
    widths = jnp.where(is_repeated, jnp.append(events.widths[1:], width), events.widths)
    widest = jnp.where(is_repeated, jnp.maximum(events.widest, own), events.widest)
    is_known = jnp.isfinite(widths).sum() > np.sum(WIDTH_FACTORS > 1)
    latest = _usual(widths[WIDTHS:])
    if common:
        earlier = LEAST_OF_EARLIER * jnp.nan_to_num(_usual(widths[:WIDTHS]), posinf=0)
        least = jnp.fmax(least, jnp.where(earlier < MOST_BY_CHANCE * latest, earlier, 0))
    usual = jnp.where(is_known, jnp.fmax(latest, least), alone)
    # Where outputs are rounded, one step of that is no event.
    step = jnp.maximum(jnp.nan_to_num(finest, posinf=0) / in_half, ROUNDING * jnp.abs(high))
    usual = jnp.where(in_bulk.any(), jnp.maximum(usual, step), np.inf)
    events = events._replace(widths=widths, finest=finest, widest=widest)
    return events, Bulk(is_used, low, high, own, usual, is_known)


def _usual(widths: jax.Array) -> jax.Array:
    place = jnp.sum(widths[None] <= widths[:, None], axis=1) - 1
    return jnp.nanmin(widths * jnp.asarray(WIDTH_FACTORS, float)[place])
