"""Pool all the observations of each discrete point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.solvers.evidence.samples import ELITE, Evidence
from smras_jax.spaces.arithmetic import matmul

# Turns of fitting the points' effects and the iterations' luck, each given the other.
BACKFITS = 30
# Effects are this share of scores, so that no difference of them overflows.
EFFECT_UNIT = 1 / 4
# The settings of the discrete variables whose best reals enter the race.
MOST_SETTINGS = 7


class Groups(NamedTuple):
    """Rows in an order that brings equal ones together."""

    order: jax.Array  # the row at each place
    is_first: jax.Array  # whether a group begins at each place
    following: jax.Array  # how many later places belong to the same group
    home: jax.Array  # for each row, the place where its group begins

    def sums(self, values: jax.Array) -> jax.Array:
        """At each group's first place, the sum of its rows' values: in pairs, in a fixed order."""

        def double(carry: tuple) -> tuple:
            span, sums = carry
            later = jax.lax.dynamic_slice_in_dim(jnp.pad(sums, (0, len(sums))), span, len(sums))
            return 2 * span, sums + jnp.where(self.following >= span, later, 0)

        longest, first = self.following.max(), (np.int32(1), values[self.order])
        return jax.lax.while_loop(lambda carry: carry[0] <= longest, double, first)[1]


def group(rows: jax.Array, is_used: jax.Array) -> Groups:
    """Group the equal `rows` among those that are used."""
    index = jnp.arange(len(rows), dtype=np.int32)
    hashes = _hashes(rows)
    *_, order = jax.lax.sort((~is_used, *hashes, index), num_keys=3)
    is_used, hashes = is_used[order], hashes[:, order]
    is_new = jnp.any(hashes != jnp.roll(hashes, 1, axis=1), axis=0) | (index == 0) | ~is_used
    begins = jax.lax.cummax(jnp.where(is_new, index, 0))
    ends = jax.lax.cummin(jnp.where(jnp.roll(is_new, -1), index, len(rows)), reverse=True)
    home = jnp.zeros_like(index).at[order].set(begins, unique_indices=True)
    return Groups(order, is_new & is_used, ends - index, home)


def pooled(seen: Evidence, common: bool) -> tuple[Groups, jax.Array, jax.Array]:
    """The distinct points; and at the first place of each, its mean score and its observations.

    The means have an origin and a unit of their own. With `common`, an iteration's luck lifts all
    its points alike, so it is fitted and taken out.
    """
    is_usable = seen.is_usable
    groups = group(seen.points.reshape(is_usable.size, -1), is_usable.ravel())
    weights = jnp.where(is_usable, seen.replications.astype(float)[:, None], 0)
    totals = groups.sums(weights.ravel())
    shares = weights.ravel() / jnp.maximum(totals[groups.home], 1)
    origin = EFFECT_UNIT * seen.last_sample().scores.max()
    scores = jnp.where(is_usable, EFFECT_UNIT * seen.scores - origin, 0)
    in_slot = weights / jnp.maximum(weights.sum(axis=1, keepdims=True), 1)

    def backfit(_: jax.Array, effects: jax.Array) -> jax.Array:
        residuals = scores - effects[groups.home].reshape(scores.shape)
        luck = jnp.sum(in_slot * residuals, axis=1, keepdims=True)
        return groups.sums(shares * (scores - luck).ravel())

    if common:
        return groups, jax.lax.fori_loop(0, BACKFITS, backfit, jnp.zeros_like(totals)), totals
    return groups, groups.sums(shares * scores.ravel()), totals


def best(seen: Evidence, common: bool = False) -> tuple[jax.Array, jax.Array]:
    """The point with the highest mean, with a leading axis; and whether there is one."""
    groups, effects, _ = pooled(seen, common)
    return _leaders(seen, groups, effects, 1)


def most_promising(seen: Evidence, common: bool, count: int) -> tuple[jax.Array, jax.Array]:
    """The best points, with each mean shrunk by how few observations it has; and which are real."""
    groups, effects, totals = pooled(seen, common)
    prior = _median(effects, groups.is_first)
    usual = _median(seen.replications.astype(float), seen.is_usable.any(axis=1))
    return _leaders(seen, groups, (effects - prior) * (totals / (totals + usual)), count)


def seemingly_feasible(
    seen: Evidence,
    margins: jax.Array,
    score_noise: jax.Array,
    margin_noise: jax.Array,
    common: bool,
    tiers: tuple[tuple[float, int], ...],
) -> tuple[jax.Array, jax.Array]:
    """The point that is safest under limits, and the best of each tier; and which are real.

    `margins` is (limits, slots, kept), and the noises are deviations of one observation. A tier
    takes so many points whose margins are all so many standard errors below zero.
    """
    groups, effects, totals = pooled(seen, common)
    weights = jnp.where(seen.is_usable, seen.replications.astype(float)[:, None], 0)
    weighted = jnp.where(seen.is_usable[None], weights[None] * margins, 0)
    means = jax.vmap(groups.sums)(weighted.reshape(len(margins), -1)) / totals.clip(1)[None]
    errors = margin_noise[:, None] / jnp.sqrt(totals.clip(1))[None]
    merits = effects - EFFECT_UNIT * score_noise / jnp.sqrt(totals.clip(1))

    largest = jnp.where(groups.is_first[None], jnp.abs(means), 0).max(axis=1)
    units = jnp.where(margin_noise > 0, margin_noise, jnp.where(largest > 0, largest, 1))
    found = [_leaders(seen, groups, -jnp.max((means + errors) / units[:, None], axis=0), 1)]
    is_open = groups.is_first
    for distance, count in tiers:
        own = jnp.where(is_open & jnp.all(means + distance * errors <= 0, axis=0), merits, -jnp.inf)
        found.append(_leaders(seen, groups, own, count))
        best, places = jax.lax.top_k(own, count)
        is_open = is_open.at[places].set(is_open[places] & ~jnp.isfinite(best))
    points, is_real = zip(*found, strict=True)
    return jnp.concatenate(points), jnp.concatenate(is_real)


def centres_of_settings(is_averaged: np.ndarray, late: Evidence) -> tuple[jax.Array, jax.Array]:
    """The mean of the elite for each of their commonest settings of the discrete variables."""
    points, is_elite = late.points.reshape(-1, len(is_averaged)), late.has(ELITE).ravel()
    members = is_elite[None]
    if not is_averaged.all():
        groups = group(points[:, ~is_averaged], is_elite)
        sizes = jnp.where(groups.is_first, groups.following.astype(np.float32), -1)
        commonest = jax.lax.top_k(sizes, MOST_SETTINGS)[1]
        members &= groups.home[None] == commonest[:, None]

    def centre(is_member: jax.Array) -> jax.Array:
        origin = points[jnp.argmax(is_member)]  # so that a value they share stays exact
        gaps = jnp.where(is_member[:, None], points - origin[None], 0)
        return origin + matmul(is_member.astype(float) / is_member.sum().astype(float), gaps)

    return jax.vmap(centre)(members), members.any(axis=1)


def _leaders(seen: Evidence, groups: Groups, merits: jax.Array, count: int) -> tuple:
    merits, places = jax.lax.top_k(jnp.where(groups.is_first, merits, -jnp.inf), count)
    return seen.points.reshape(seen.scores.size, -1)[groups.order[places]], jnp.isfinite(merits)


def _median(values: jax.Array, is_used: jax.Array) -> jax.Array:
    ordered, count = jnp.sort(jnp.where(is_used, values, jnp.inf)), is_used.sum(dtype=np.int32)
    return ordered[(count - 1) >> 1] / 2 + ordered[count >> 1] / 2


def _hashes(rows: jax.Array) -> jax.Array:
    """Two words for each row: among a million rows, two that differ share them once in 10^7."""
    rows = jnp.where(rows == 0, 0, rows)  # minus zero has bits of its own
    words = jax.lax.bitcast_convert_type(rows, np.uint32).reshape(len(rows), -1)
    odd = np.random.default_rng(0).integers(0, 2**32, (3, 2, 1, words.shape[1]), np.uint32) | 1
    mixed = words[None] + odd[0]
    for factor in odd[1:]:
        mixed = (mixed ^ (mixed >> 16)) * factor
    return (mixed ^ (mixed >> 15)).sum(axis=2, dtype=np.uint32)
