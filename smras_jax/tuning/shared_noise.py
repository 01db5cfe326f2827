"""What common random numbers leave of the noise, and how the search allows for it.

They add the same random function to every point of a sample. Close up that is a tilt, which passes
for a slope: more points cannot average it out, and the search would neither narrow nor stand still.
But a tilt shrinks with the spread, so narrowing loses no signal. It only shortens the steps, as
stochastic approximation does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import counts
from smras_jax.control import select
from smras_jax.pytrees import Array
from smras_jax.search import Observed, Proposal
from smras_jax.search.sampling import paired_noise
from smras_jax.search.settings import Remedies, usual_sample_size
from smras_jax.tuning.rules import Rules

# The weight of an iteration in the running tilt.
RATE = 0.15
# Narrowing is free from the second tilt on, where most of the noise shrinks with the spread, and
# not at all below the first. A jump in the simulator, seen from both sides, has about 0.5.
TILTS = 0.3, 0.7
# The noise counts in full once the reliability is this far below one.
FULL_DISORDER = 0.1
# The spread is pushed down as this power of the observations, counted from this share of the
# budget. Stochastic approximation with averaging needs a power between a half and one.
COOLING_POWER, COOLING_FROM = 0.75, 1 / 30
# N exceeds the least by this share for each fourth root of the observations in a dimension. It
# grows without end, but most of a larger budget buys replications and iterations.
SIZE_PER_ROOT = 0.1
# The pull towards the start, in deviations for each iteration. It fades to nothing by this share of
# the budget, so that it does not bias the average of the late means.
FIRST_PULL, PULLED_SHARE = 0.2, 0.6


class SharedNoise(NamedTuple):
    disorder: Array  # from 0 to 1: how much it matters to the order of a sample
    tilt: Array  # the share of its variance that moves mirrored points in opposite ways
    log_variance: Array  # of one observation, for a unit of spread


def applies(rules: Rules) -> bool:
    """A tilt needs ordered coordinates. Under limits, the screen needs wide samples for slopes,
    and a tail or a ratio needs the firmer rule of `cooling`.
    """
    is_tuned = rules.refine and rules.settings.is_tuned and not rules.is_gradual
    return is_tuned and rules.common and bool(rules.space._sloped.any())


def init() -> SharedNoise:
    return SharedNoise(jnp.zeros(()), jnp.zeros(()), jnp.array(-np.inf, float))


def update(
    before: SharedNoise,
    proposal: Proposal,
    sample: Observed,
    replications: jax.Array,
    spread: jax.Array,
    reliability: jax.Array,
) -> SharedNoise:
    """Samples count by their variance, so that one jump outweighs many small tilts."""
    gaps = paired_noise(proposal, sample).reshape(-1, 2)
    count = jnp.sum(gaps != 0).astype(float)
    largest = jnp.abs(gaps).max()
    gaps /= largest
    squares = jnp.sum(gaps**2)
    tilt = -2 * jnp.sum(gaps[:, 0] * gaps[:, 1]) / squares

    own = jnp.log(RATE * replications.astype(float) * squares / count)
    own += 2 * (jnp.log(largest) - _log_width(spread))
    total = jnp.logaddexp(before.log_variance + np.log1p(-RATE).item(), own)
    before = before._replace(disorder=jnp.clip((1 - reliability) / FULL_DISORDER, 0, 1))
    tilt = before.tilt + jnp.exp(own - total) * (tilt - before.tilt)
    return select(jnp.isfinite(tilt), before._replace(tilt=tilt, log_variance=total), before)


def sample_size(rules: Rules) -> jax.Array:
    """N where the noise counts in full, plus one, since it is then rounded down to whole pairs."""
    dimension = rules.space.dimension
    growth = 1 + SIZE_PER_ROOT * (counts.as_float(rules.budget) / dimension) ** 0.25
    return jnp.minimum(usual_sample_size(dimension) * growth + 1, rules.largest_size)


def remedies(
    noise: SharedNoise,
    spread: jax.Array,
    replications: jax.Array,
    spent: jax.Array,
    cost: jax.Array,
) -> Remedies:
    """For an iteration that will `cost` this share of the budget, after that which is `spent`."""
    disorder, tilt, log_variance = noise
    freedom = disorder * jnp.clip((tilt - TILTS[0]) / (TILTS[1] - TILTS[0]), 0, 1)
    return Remedies(
        restraint=1 - freedom,
        cooling=freedom * COOLING_POWER * jnp.log1p(cost / (spent + COOLING_FROM)),
        pull=disorder * FIRST_PULL * jnp.maximum(1 - spent / PULLED_SHARE, 0),
        usual_slope=jnp.exp(log_variance / 2 + _log_width(spread))
        * jnp.sqrt((1 + tilt) / 2 / replications),
        is_orthogonal=disorder > 0,
    )


def _log_width(spread: jax.Array) -> jax.Array:
    return jnp.mean(jnp.log(spread), where=spread > 0)
