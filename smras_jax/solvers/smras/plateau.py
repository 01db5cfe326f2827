"""Scan along a coordinate that has not narrowed with the others.

On a plateau such a coordinate drifts away from the edge, since most of what lies beyond the edge
is worse. The little that is better is found by a race along all the range that it has visited.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.selection import race
from smras_jax.selection.race import LEAST_EACH, MOST_ENTRANTS, Race
from smras_jax.simulation.request import Summary
from smras_jax.solvers.entry import Entry
from smras_jax.solvers.evidence import trail
from smras_jax.solvers.smras.rules import Rules
from smras_jax.support import counts, platforms
from smras_jax.support.control import select, when
from smras_jax.support.pytrees import Array

# A scan is due once a quarter of the budget is spent, and again at a half.
SCANS, SPACING = 2, 1 / 4
# It gets the first share of the budget, or up to the second if the fewest points need that.
BUDGET_SHARE, MOST_SHARE = 1 / 25, 1 / 6
FEWEST_POINTS = 24
# A coordinate is loose if, in first spreads, it is this wide and this many times the narrowest.
LOOSE_WIDTH, LOOSE_RATIO = 0.1, 3
# The range visited is that of this many past distributions, each out to this many spreads.
LOOKS_BACK, VISITED_SPREADS = 16, 3
BISECTIONS = 16
# After a jump the spread is the scan's step, but no less than this share of what it was.
LEAST_SHRINK = 0.01


class Scan(NamedTuple):
    done: Array  # how many times one has been due
    step: Array  # between the points of the latest
    race: Race  # the mode is its only trusted entrant


def init(dimension: int) -> Scan:
    zero = jnp.zeros((), np.int32)
    return Scan(zero, jnp.zeros(()), _race(jnp.zeros((MOST_ENTRANTS, dimension)), zero))


def applies(rules: Rules) -> bool:
    return rules.refine and not rules.has_limits and rules.space.continuous.sum() > 1


def past(scan: Scan, spent_share: np.ndarray) -> Scan:
    """In NumPy, where the record of scans is lost: those that were due are not made again."""
    return scan._replace(done=np.minimum(spent_share // SPACING, SCANS).astype(np.int32))


def begun_if_due(
    scan: Scan,
    rules: Rules,
    may_begin: jax.Array,
    path: trail.Trail,
    latest: Entry,
    first_spread: jax.Array,
    spent: jax.Array,
    spare: jax.Array,
) -> Scan:
    """There is none if no coordinate is loose, or if too few observations are `spare`."""
    budget, widths = counts.as_float(rules.budget), _widths(rules, latest.spread, first_spread)
    is_due = may_begin & (scan.done < SCANS)
    is_due &= counts.as_float(spent) >= SPACING * (scan.done + 1).astype(float) * budget
    narrowest = jnp.where(widths >= 0, widths, jnp.inf).min()
    is_loose = widths.max() > jnp.maximum(LOOSE_RATIO * narrowest, LOOSE_WIDTH)
    wanted = jnp.maximum(BUDGET_SHARE * budget, FEWEST_POINTS * LEAST_EACH)
    begins = is_due & is_loose & (wanted <= jnp.minimum(spare, MOST_SHARE * budget))

    def begun(scan: Scan) -> Scan:
        index, allowance = np.arange(MOST_ENTRANTS, dtype=np.int32), counts.whole(wanted)
        count = jnp.minimum(jax.lax.div(allowance, np.int32(LEAST_EACH)), MOST_ENTRANTS)
        shares = (jnp.asarray(index, float) - 0.5) / (count - 1).astype(float)
        values, quarter = _visited(path, jnp.argmax(widths), shares), count >> 2
        # The mean step between the quartiles, where the points are dense.
        step = (values[count - quarter] - values[quarter]) / (count - 2 * quarter).astype(float)
        is_varied = (index > 0)[:, None] & (jnp.arange(len(widths)) == jnp.argmax(widths))[None]
        points = rules.space.snap(jnp.where(is_varied, values[:, None], latest.mean[None]))
        return Scan(scan.done, step, _race(points, allowance))

    return when(begins, begun, scan)._replace(done=scan.done + is_due.astype(np.int32))


def after_heat(
    scan: Scan, summary: Summary, is_observed: jax.Array, replications: jax.Array
) -> Scan:
    before, is_observed = scan.race, is_observed[:MOST_ENTRANTS]
    scores, failures = (
        race.in_batches(own, MOST_ENTRANTS) for own in (summary.means, summary.failures)
    )
    finite = race.finite_counts(is_observed, replications, scores[:, None], failures)
    is_asked = np.arange(MOST_ENTRANTS, dtype=np.int32) < before.size
    own = before.entrants._replace(is_listed=before.entrants.is_listed & (is_observed | ~is_asked))
    own = race.observed(own, is_observed, replications, scores, finite)
    after = race.after_heat(before, own, is_observed.sum(dtype=np.int32) * replications)
    has_edge, finer = _zoomed(after, before.size)
    return scan._replace(race=select((before.heat == 0) & has_edge, finer, race.ranked(after)))


def jump(scan: Scan, latest: Entry) -> tuple[jax.Array, jax.Array]:
    """By how much to shift each coordinate after a heat, and to multiply its spread."""
    own = scan.race.entrants
    mode, winner = own.point[jnp.argmax(own.is_trusted)], own.point[0]
    has_moved = scan.race.is_over & own.is_listed[0] & (winner != mode)
    shrink = jnp.clip(scan.step / latest.spread, LEAST_SHRINK, 1)
    return jnp.where(has_moved, winner - latest.mean, 0), jnp.where(has_moved, shrink, 1)


def _race(points: jax.Array, allowance: jax.Array) -> Race:
    is_mode, everyone = jnp.arange(MOST_ENTRANTS) == 0, jnp.ones(MOST_ENTRANTS, bool)
    return race.begin(
        race.unobserved(points, everyone, is_mode, ~everyone), allowance, jnp.zeros(())
    )


def _zoomed(halved: Race, scanned: jax.Array) -> tuple[jax.Array, Race]:
    """Whether the first heat found the edge of a plateau; and the race that then follows it.

    Points that tie with the mode lie on its plateau, and the better ground may be narrower than
    the scan's step. So the race starts again between the neighbours of the best other point.
    """
    index, own = np.arange(MOST_ENTRANTS, dtype=np.int32), halved.entrants
    is_scanned = (index > 0) & own.is_listed
    is_tied = is_scanned & (own.score == own.score[0])
    is_other = is_scanned & (own.score != own.score[0])
    best = jnp.argmax(jnp.where(is_other, own.score, -jnp.inf)).astype(np.int32)
    low, high = own.point[jnp.clip(best + np.array([-1, 1], np.int32), 1, scanned - 1)]
    shares = jnp.minimum((jnp.asarray(index, float) - 0.5) / (halved.size - 1).astype(float), 1)
    between = low[None] + shares[:, None] * (high - low)[None]
    points = jnp.where((index > 0)[:, None], between, own.point[:1])
    finer = race.unobserved(points, index < halved.size, own.is_trusted, own.is_start)
    return is_tied.any() & is_other.any(), halved._replace(entrants=finer)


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
    lows, widths = means - VISITED_SPREADS * spreads, 2 * VISITED_SPREADS * spreads

    def bisect(_: jax.Array, carry: tuple) -> tuple:
        values, step = carry
        below = jnp.clip((values[:, None] - lows[None]) / widths[None], 0, 1).mean(axis=1)
        return values + jnp.where(below < shares, step, -step), step / 2

    half = ((lows + widths).max() - lows.min()) / 2
    first = jnp.full_like(shares, lows.min() + half), half / 2
    is_unrolled = not platforms.current().loops_are_cheap
    return jax.lax.fori_loop(0, BISECTIONS, bisect, first, unroll=is_unrolled)[0]
