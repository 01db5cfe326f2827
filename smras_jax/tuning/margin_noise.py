"""The noise of the margins of limits, from the gaps between two halves of the replications."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from smras_jax.control import select
from smras_jax.pytrees import Array

# The weight of an iteration in a running mean.
RATE = 0.1
# A gap this many times larger than usual is a rare event.
RATIO = 8
# What is left of an extreme after an iteration, so that an early scale is forgotten.
FADING = 0.98
# Ranks follow what usually happens, so they ignore a limit that is quiet more often than this.
MOST_QUIET = 1 / 2


class MarginNoise(NamedTuple):
    variance: Array  # of one observation
    least: Array  # the smallest change in a half's total, of late
    rare: Array  # the size of a rare event
    quiet: Array  # the running share of samples that showed nothing of a limit with a price

    @property
    def event(self) -> jax.Array:
        """By how much one observation may differ, where some observations all agree."""
        return jnp.maximum(self.least, self.rare)

    @property
    def misleads_ranks(self) -> jax.Array:
        return jnp.any(self.quiet > MOST_QUIET)


def init(count: int) -> MarginNoise:
    return MarginNoise(*[jnp.zeros(count)] * len(MarginNoise._fields))


def update(
    before: MarginNoise,
    gaps: jax.Array,
    is_used: jax.Array,
    replications: jax.Array,
    is_blind: jax.Array,
) -> MarginNoise:
    """`gaps` is (limits, points). A limit `is_blind` if it has a price, and all points tie."""
    half = replications.astype(float) / 2
    totals = jnp.where(is_used[None], jnp.abs(gaps), 0) * half
    variance = jnp.sum(totals**2, axis=1) / (2 * half * is_used.sum().clip(1).astype(float))
    least = jnp.where(totals > 0, totals, jnp.inf).min(axis=1)
    least = jnp.where(before.least > 0, jnp.minimum(least, before.least / FADING), least)
    is_rare = variance > RATIO**2 * before.variance
    is_quiet = is_blind & (variance == 0) & (before.variance > 0)
    after = MarginNoise(
        before.variance + jnp.where(before.variance > 0, RATE, 1) * (variance - before.variance),
        jnp.where((variance > 0) & (replications % 2 == 0), least, before.least),
        jnp.maximum(FADING * before.rare, jnp.where(is_rare, totals.max(axis=1), 0)),
        before.quiet + RATE * (is_quiet.astype(float) - before.quiet),
    )
    return select(replications > 1, after, before)
