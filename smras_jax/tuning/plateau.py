"""Scan along a coordinate that has not narrowed with the others.

On a plateau such a coordinate drifts away from the edge, since most of what lies beyond the edge
is worse. The little that is better is found by a contest along all the range that it has visited.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts, platforms
from smras_jax.answer import contest, trail
from smras_jax.answer.contest import ENTRANTS, LEAST_EACH, Contest
from smras_jax.control import select
from smras_jax.pytrees import Array
from smras_jax.tuning.rules import Rules
from smras_jax.tuning.shares import whole

# A scan is due once a quarter of the budget is spent, and again at a half.
SCANS, SPACING = 2, 1 / 4
# It gets the first share of the budget, or up to the second if the fewest points need that.
BUDGET_SHARE, MOST_SHARE = 1 / 25, 1 / 6
FEWEST_POINTS, DUEL_SHARE = 16, 1 / 3
# A coordinate is loose if, in first spreads, it is this wide and this many times the narrowest.
LOOSE_WIDTH, LOOSE_RATIO = 0.1, 3
# A needless jump is costly, so the winner must lead by this many standard errors.
MARGIN = 2.5
# The range visited is that of this many past distributions, each out to this many spreads.
LOOKS_BACK, REACH = 16, 3
BISECTIONS = 16
# After a jump the spread is the scan's step, but no less than this share of what it was.
LEAST_SHRINK = 0.01


class Scans(NamedTuple):
    done: Array  # how many times one has been due
    step: Array  # between the points of the latest


def init() -> Scans:
    return Scans(jnp.zeros((), np.int32), jnp.zeros(()))


def applies(rules: Rules) -> bool:
    return rules.refine and not rules.has_limits and rules.space.continuous.sum() > 1


def is_due(scans: Scans, rules: Rules, spent: jax.Array) -> jax.Array:
    threshold = SPACING * (scans.done + 1).astype(float) * counts.as_float(rules.budget)
    return (scans.done < SCANS) & (counts.as_float(spent) >= threshold)


def allowance(
    rules: Rules, spread: jax.Array, first_spread: jax.Array, spare: jax.Array
) -> jax.Array:
    """Observations for a scan: none if no coordinate is loose, or too few are `spare`."""
    widths = _widths(rules, spread, first_spread)
    narrowest = jnp.where(widths >= 0, widths, jnp.inf).min()
    is_loose = widths.max() > jnp.maximum(LOOSE_RATIO * narrowest, LOOSE_WIDTH)
    budget = counts.as_float(rules.budget)
    wanted = jnp.maximum(BUDGET_SHARE * budget, FEWEST_POINTS * LEAST_EACH / (1 - DUEL_SHARE))
    is_affordable = wanted <= jnp.minimum(spare, MOST_SHARE * budget)
    return jnp.where(is_loose & is_affordable, whole(wanted), 0)


def begin(
    rules: Rules,
    path: trail.Trail,
    mode: jax.Array,
    spread: jax.Array,
    first_spread: jax.Array,
    observations: jax.Array,
) -> tuple[Contest, jax.Array]:
    """The contest of the mode with points along the loosest coordinate, and their step."""
    loosest = jnp.argmax(_widths(rules, spread, first_spread))
    for_duel = whole(DUEL_SHARE * observations.astype(float))
    for_race = observations - for_duel
    count = jnp.minimum(jax.lax.div(for_race, np.int32(LEAST_EACH)), ENTRANTS)
    index = np.arange(ENTRANTS, dtype=np.int32)
    values = _visited(path, loosest, (jnp.asarray(index, float) - 0.5) / (count - 1).astype(float))
    # The mean step between the quartiles, where the points are dense.
    quarter = count >> 2
    step = (values[count - quarter] - values[quarter]) / (count - 2 * quarter).astype(float)

    centre = rules.space.snap(mode)
    is_varied = (index > 0)[:, None] & (jnp.arange(len(mode)) == loosest)[None]
    points = rules.space.snap(jnp.where(is_varied, values[:, None], centre[None]))
    must_duel = jnp.asarray(index > 0)
    return contest.begin(points, count, for_race, must_duel, centre, for_duel, MARGIN), step


def zoomed(first: Contest, halved: Contest, scores: jax.Array) -> Contest:
    """The contest after a scan's `first` heat, which had these `scores`.

    Points that tie with the mode lie on its plateau, and the better ground may be narrower than
    the scan's step. So the race starts again between the neighbours of the best other point.
    """
    index, scores = np.arange(ENTRANTS, dtype=np.int32), scores[:ENTRANTS]
    is_scanned = (index > 0) & (index < first.entrants) & jnp.isfinite(scores)
    is_tied, is_other = is_scanned & (scores == scores[0]), is_scanned & (scores != scores[0])
    best = jnp.argmax(jnp.where(is_other, scores, -jnp.inf)).astype(np.int32)
    low, high = first.points[jnp.clip(best + np.array([-1, 1], np.int32), 1, first.entrants - 1)]
    shares = jnp.minimum((jnp.asarray(index, float) + 0.5) / halved.entrants.astype(float), 1)
    finer = halved._replace(
        points=low[None] + shares[:, None] * (high - low)[None],
        means=first.means,
        replications=first.replications,
        must_duel=jnp.ones(ENTRANTS, bool),
    )
    return select((first.turn == 0) & is_tied.any() & is_other.any(), finer, halved)


def jump(
    scans: Scans, ended: Contest, mode: jax.Array, spread: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """By how much to shift each coordinate after a scan, and to multiply its spread."""
    has_moved = ended.points[0] != ended.incumbent
    shrink = jnp.clip(scans.step / spread, LEAST_SHRINK, 1)
    return jnp.where(has_moved, ended.points[0] - mode, 0), jnp.where(has_moved, shrink, 1)


def _widths(rules: Rules, spread: jax.Array, first_spread: jax.Array) -> jax.Array:
    """In first spreads; negative for a coordinate that is not a free real number."""
    return jnp.where(rules.space.continuous & (first_spread > 0), spread / first_spread, -1)


def _visited(path: trail.Trail, coordinate: jax.Array, shares: jax.Array) -> jax.Array:
    """Quantiles of where a coordinate was sampled. Iteration k weighs 1 / k, so that the time
    before it drifted weighs most.
    """
    powers = (jnp.arange(LOOKS_BACK, dtype=float) + 0.5) / LOOKS_BACK
    iterations = ((2 * path.length.astype(float) + 1) ** powers - 1) / 2
    places = jax.vmap(trail.index_of)(iterations.astype(np.int32))
    _, means, _, spreads = path.stretches[places, :, coordinate].T
    lows, widths = means - REACH * spreads, 2 * REACH * spreads

    def bisect(_: jax.Array, carry: tuple) -> tuple:
        values, step = carry
        below = jnp.clip((values[:, None] - lows[None]) / widths[None], 0, 1).mean(axis=1)
        return values + jnp.where(below < shares, step, -step), step / 2

    half = ((lows + widths).max() - lows.min()) / 2
    first = jnp.full_like(shares, lows.min() + half), half / 2
    is_unrolled = not platforms.current().loops_are_cheap
    return jax.lax.fori_loop(0, BISECTIONS, bisect, first, unroll=is_unrolled)[0]
