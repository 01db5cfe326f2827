"""A search for a tail or a ratio narrows as its budget is spent, if its random numbers are common.

No model corrects its answer, so the bias of a wide distribution would stay. Yet it would not narrow
by itself: shared noise tilts each sample, which passes for a slope. That noise shrinks with the
spread, so narrowing loses no signal. It only shortens the steps, as stochastic approximation does.
"""

from typing import Any

import jax
import jax.numpy as jnp

from smras_jax import counts
from smras_jax.search import Observed, Proposal, State
from smras_jax.search.sampling import paired_noise
from smras_jax.tuning.pacing import COMMON_AGREEMENT
from smras_jax.tuning.rules import Rules

# The search may travel freely for this share of the budget.
FREE_SHARE = 1 / 64
# And in any later iteration that widens it by this, in logs. A slope does that, and chance seldom.
TRAVELLING = 0.3
# A tilt moves mirrored points in opposite ways. The correlation of their noise is averaged at this
# rate, and independent noise then seldom takes it below this level.
RATE, TILTED = 0.1, -0.25


def applies(rules: Rules) -> bool:
    """Under limits the screen corrects the answer, and needs wide samples for its slopes."""
    is_tuned = rules.refine and rules.tunes_replications and rules.settings.smoothing is None
    is_uncorrected = rules.is_biased and not rules.has_limits
    return is_tuned and is_uncorrected and rules.common and bool(rules.space.continuous.any())


def init() -> jax.Array:
    return jnp.array(2 * TILTED, float)


def cooled(rules: Rules, before: Any, state: State, spent: tuple, mirroring: jax.Array) -> Any:
    """Theta-hat after an iteration that began with `before`. `spent` is from before and after it.

    While a tilt rules the ranks, the spread falls in proportion to the observations.
    """
    space = rules.space
    old, new = space.spread(before), space.spread(state.smoothed)
    is_real = space.continuous & (old > 0)
    growth = jnp.where(is_real, jnp.log(new / old), 0).sum() / is_real.sum().clip(1).astype(float)
    is_due = (spent[0] > FREE_SHARE * counts.as_float(rules.budget)) & jnp.isfinite(growth)
    is_due &= growth < TRAVELLING
    is_due &= (state.reliability < COMMON_AGREEMENT) & (mirroring < TILTED)
    shrink = jnp.where(is_due & is_real, jnp.exp(-growth) * spent[0] / spent[1], 1)
    return space._moved(state.smoothed, 0 * shrink, shrink)


def update(mirroring: jax.Array, proposal: Proposal, observed: Observed) -> jax.Array:
    """The running correlation between the noise of mirrored points."""
    gaps = paired_noise(proposal, observed).reshape(-1, 2)
    gaps /= jnp.abs(gaps).max()
    found = 2 * jnp.sum(gaps[:, 0] * gaps[:, 1]) / jnp.sum(gaps**2)
    return jnp.where(jnp.isnan(found), mirroring, mirroring + RATE * (found - mirroring))
