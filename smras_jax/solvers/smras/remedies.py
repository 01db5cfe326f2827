"""How an iteration's update allows for the noise.

Where the noise shrinks with the spread, narrowing loses no signal. It only shortens the steps, as
stochastic approximation does. Under a tilt the search would not narrow by itself, so it is cooled.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from smras_jax.search.settings import Remedies
from smras_jax.solvers.smras import scaling, tilt
from smras_jax.solvers.smras.noise import Noise
from smras_jax.spaces import Space

# Narrowing is free from the second tilt on, where most of the noise shrinks with the spread, and
# not at all below the first. A jump in the simulator, seen from both sides, has about 0.5.
TILTS = 0.3, 0.7
# The spread is pushed down as this power of the observations, counted from this share of the
# budget. Stochastic approximation with averaging needs a power between a half and one.
COOLING_POWER, COOLING_FROM = 2 / 3, 1 / 30
# The pull towards the start, in deviations for each iteration. It fades to nothing by this share of
# the budget, so that it does not bias the average of the late means.
FIRST_PULL, PULLED_SHARE = 0.2, 0.6
# In first spreads: how far a point lies from the mean, over all its coordinates, once shared noise
# has shown. It has in full if the halves' agreement falls short by this, which is a swap or two.
FIRST_RADIUS, PLAIN_DISAGREEMENT = 1.5, 0.02


def of(
    noise: Noise,
    is_plain: jax.Array,
    spread: jax.Array,
    replications: jax.Array,
    spent: jax.Array,
    cost: jax.Array,
) -> Remedies:
    """For an iteration that will `cost` this share of the budget, after that which is `spent`.

    Only a search that `is_plain` has any. A careful one has too few iterations for them.
    """
    if noise.scaling is not None:
        return Remedies(jnp.where(is_plain, scaling.restraint(noise.scaling), 1))
    if noise.tilt is None:
        return Remedies()
    disorder = jnp.where(is_plain, noise.tilt.disorder, 0)
    freedom = disorder * jnp.clip((noise.tilt.share - TILTS[0]) / (TILTS[1] - TILTS[0]), 0, 1)
    # The noise of a jump shrinks too, if only as the root of the spread. It is cooled more slowly.
    power = disorder * COOLING_POWER * jnp.clip(noise.tilt.share / TILTS[1], 0, 1)
    return Remedies(
        restraint=1 - freedom,
        cooling=power * jnp.log1p(cost / (spent + COOLING_FROM)),
        pull=disorder * FIRST_PULL * jnp.maximum(1 - spent / PULLED_SHARE, 0),
        usual_slope=tilt.usual_slope(noise.tilt, spread, replications),
        disorder=disorder,
    )


def drawn_in(
    space: Space, before: Any, after: Any, first_spread: jax.Array, agreement: jax.Array
) -> Any:
    """Theta-hat `after` the first sample that measured the noise, with its step scaled likewise.

    In d dimensions a step is root d spreads long, and under a tilt mostly noise. The start would be
    lost, and wide samples of a skewed cost lead on to its flat side. A spread that is too small
    costs only the few iterations in which it grows again.
    """
    shown = jnp.nan_to_num(jnp.clip((1 - agreement) / PLAIN_DISAGREEMENT, 0, 1))
    widest = first_spread * min(FIRST_RADIUS / math.sqrt(space._sloped.sum()), 1) ** shown
    shrink = jnp.where(shown > 0, jnp.fmin(widest / space.spread(before), 1), 1)
    return space._moved(after, (shrink - 1) * (space.mode(after) - space.mode(before)), shrink)
