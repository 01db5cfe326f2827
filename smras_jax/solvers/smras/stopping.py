"""When a search has converged, and when it is lost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search import Record, State
from smras_jax.selection.stops import Stop
from smras_jax.solvers.smras.rules import Rules
from smras_jax.support.pytrees import Array

# After this many tied samples the scale has been tried e^10 times wider and narrower.
MOST_TIES = 40
# In first standard deviations.
FARTHEST = 1e12
# A search that ends this far away, with a spread of this share of the way, has found no optimum.
FAR, UNSETTLED = 1e5, 0.1
# A spread of this few roundings of the mean resolves nothing.
ROUNDINGS = 8
# Above this reliability there is no noise to blame for ties, or for a mode that stays put.
EXACT = 0.99
# Iterations to wait, as (base, for each dimension): for a mode to move, and for an allowed point.
UNCHANGED_PATIENCE, INFEASIBLE_PATIENCE = (20, 2), (200, 20)


class Watch(NamedTuple):
    first_mode: Array  # of theta_0
    first_spread: Array
    saw_order: Array  # since the last restart, some sample ranked its points
    unchanged: Array  # iterations for which the mode has stayed where it is
    infeasible: Array  # iterations in a row whose points all broke the constraints


def init(rules: Rules) -> Watch:
    theta, zero = rules.space.initial(), jnp.zeros((), np.int32)
    mode, spread = (jnp.asarray(f(theta), float) for f in (rules.space.mode, rules.space.spread))
    return Watch(mode, spread, jnp.zeros((), bool), zero, zero)


def restarted(watch: Watch) -> Watch:
    return watch._replace(saw_order=jnp.zeros((), bool), unchanged=jnp.zeros((), np.int32))


def update(
    watch: Watch,
    rules: Rules,
    state: State,
    record: Record,
    last_mode: jax.Array,
    charged: jax.Array,
) -> Watch:
    """After an iteration that paid for `charged` points, and ended in `state`."""
    is_unmoved = jnp.all(rules.space.snap(record.mode) == rules.space.snap(last_mode))
    return watch._replace(
        saw_order=watch.saw_order | ((state.blind == 0) & jnp.isfinite(record.best)),
        unchanged=jnp.where(is_unmoved, watch.unchanged + 1, 0),
        infeasible=jnp.where(charged == 0, watch.infeasible + 1, 0),
    )


def is_flat(watch: Watch, state: State) -> jax.Array:
    return (state.blind >= MOST_TIES) & ~watch.saw_order


def has_converged(
    watch: Watch, rules: Rules, state: State, record: Record, is_careful: jax.Array
) -> jax.Array:
    """A careful search takes ties, and halves that agree, for a lack of evidence."""
    continuous, eps = rules.space.continuous, jnp.finfo(watch.first_mode.dtype).eps
    is_ignored = ~continuous & continuous.any()
    resolution = ROUNDINGS * eps * jnp.abs(record.mode) + eps**1.5 * watch.first_spread
    has_collapsed = jnp.all((record.spread <= resolution) | is_ignored)
    is_narrow = jnp.all((record.spread <= watch.first_spread / 2) | is_ignored)
    is_stuck = (state.blind > 0) & is_narrow
    is_stuck |= watch.unchanged > _patience(UNCHANGED_PATIENCE, rules)
    is_exact = jnp.isfinite(record.best) & (state.reliability > EXACT)
    converged = watch.saw_order & (
        has_collapsed | (is_exact & is_stuck & ~is_careful) | (state.blind >= MOST_TIES)
    )
    if rules.has_limits and not continuous.any():
        # It has settled on a point under multipliers that have changed since.
        converged |= watch.saw_order & (watch.unchanged > _patience(UNCHANGED_PATIENCE, rules))
    if rules.tolerance is not None:
        converged |= jnp.all(record.spread <= rules.tolerance * watch.first_spread)
    return converged


def verdict(
    watch: Watch,
    rules: Rules,
    record: Record,
    is_final: jax.Array,
    has_found: jax.Array,
    overflowed: jax.Array,
) -> jax.Array:
    """A `Stop` that no larger budget would change, or zero.

    A search `is_final` if it has ended and none follows. A run `has_found` something if any of its
    samples had an order.
    """
    extent = jnp.maximum(jnp.abs(record.mode - watch.first_mode), record.spread)
    is_near = (extent <= FARTHEST * watch.first_spread) | (watch.first_spread == 0)
    is_near &= ~jnp.asarray(rules.space._has_escaped(record.mode))
    # Points that break the constraints are free, so the budget alone would never end such a run.
    is_lost = watch.infeasible >= _patience(INFEASIBLE_PATIENCE, rules)
    stop = jnp.where(has_found, Stop.CONVERGED.code, Stop.FLAT.code)
    stop = jnp.where(is_final | is_lost, stop, Stop.NOT_YET.code)
    return jnp.where(~is_near.all() | overflowed, Stop.DIVERGED.code, stop)


def is_running_away(first_mode: Array, first_spread: Array, mode: Array, spread: Array) -> Array:
    """For a search that has had to stop. Takes NumPy arrays with a leading axis of seeds too."""
    distance = abs(mode - first_mode)
    is_far = (distance > FAR * first_spread) & (first_spread > 0)
    return (is_far & (spread > UNSETTLED * distance)).any(axis=-1)


def _patience(terms: tuple[int, int], rules: Rules) -> int:
    return terms[0] + terms[1] * rules.space.dimension
