"""How an iteration's update allows for the noise.

Where the noise shrinks with the spread, narrowing loses no signal. It only shortens the steps, as
stochastic approximation does. Under a tilt the search would not narrow by itself, so it is cooled.
"""

import jax
import jax.numpy as jnp

from smras_jax.search.settings import Remedies
from smras_jax.solvers.smras import scaling, tilt
from smras_jax.solvers.smras.noise import Noise

# Narrowing is free from the second tilt on, where most of the noise shrinks with the spread, and
# not at all below the first. A jump in the simulator, seen from both sides, has about 0.5.
TILTS = 0.3, 0.7
# The spread is pushed down as this power of the observations, counted from this share of the
# budget. Stochastic approximation with averaging needs a power between a half and one.
COOLING_POWER, COOLING_FROM = 0.75, 1 / 30
# The pull towards the start, in deviations for each iteration. It fades to nothing by this share of
# the budget, so that it does not bias the average of the late means.
FIRST_PULL, PULLED_SHARE = 0.2, 0.6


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
    return Remedies(
        restraint=1 - freedom,
        cooling=freedom * COOLING_POWER * jnp.log1p(cost / (spent + COOLING_FROM)),
        pull=disorder * FIRST_PULL * jnp.maximum(1 - spent / PULLED_SHARE, 0),
        usual_slope=tilt.usual_slope(noise.tilt, spread, replications),
        is_orthogonal=disorder > 0,
    )
