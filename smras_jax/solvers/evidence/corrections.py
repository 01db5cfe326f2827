"""Where a polynomial moves an average, within the bounds and faces of its space."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.selection.race import MARGIN
from smras_jax.solvers.evidence import local_model
from smras_jax.solvers.evidence.samples import EXPLORES, Evidence
from smras_jax.spaces import Space

# A coordinate that sits on its bound this often is held there; this often, it is not even fitted.
HELD_SHARE, IGNORED_SHARE = 0.3, 0.85


def of(
    space: Space, average: jax.Array, late: Evidence, common: bool, is_constrained: bool
) -> tuple[jax.Array, jax.Array]:
    """The peak, and under constraints ever longer steps uphill; and which of them have moved."""
    real, is_same = np.flatnonzero(space._averaged), late.points == average[None, None]
    # Draws from theta_0 are too far away to say anything of the peak, and would swamp the rest.
    late = late.where(~late.has(EXPLORES))
    if not space._averaged.all():
        late = late.where(is_same[..., ~space._averaged].all(axis=2))
    on_bound = jnp.sum(is_same & late.is_usable[..., None], axis=(0, 1)).astype(float)[real]
    count = late.is_usable.sum().astype(float)
    varies, is_free = on_bound < IGNORED_SHARE * count, on_bound < HELD_SHARE * count
    # What an unfitted coordinate adds to a score would pass for noise.
    late = late.where((is_same[..., real] | varies[None, None]).all(axis=2))
    if not space._averaged.all():
        late = late._replace(points=late.points[..., real])
    fit, is_free = _fitted(average[real], varies, is_free, space.continuous[real], late, common)
    moves = local_model.correction(fit, len(late.scores), common)[None]
    if is_constrained:
        moves = jnp.vstack([moves, local_model.uphill(fit)])
    moves = jnp.where(is_free[None], moves, 0)
    moves = jnp.zeros((len(moves), space.dimension)).at[:, real].set(moves)
    moves = space._kept_on_faces(average, moves)
    return average[None] + moves, jnp.any(moves != 0, axis=1)


def _fitted(
    centre: jax.Array,
    varies: jax.Array,
    is_free: jax.Array,
    is_real: np.ndarray,
    late: Evidence,
    common: bool,
) -> tuple[local_model.Fit, jax.Array]:
    """Also the coordinates that are free, which include any that the slope leads off its bound.

    Draws past a bound cost no more than those on it, so a wide search drifts there.
    """
    gaps = jnp.where(late.is_usable[..., None], late.points - centre[None, None], 0)
    inwards = jnp.sign(gaps.sum(axis=(0, 1)))

    regress = jax.jit(functools.partial(local_model.regress, common=common))  # traced only once

    def refit(carry: tuple) -> tuple:
        turn, _, _, is_free = carry
        fit = regress(centre, varies, is_free, late)
        leaves = inwards * local_model.slopes_in_errors(fit) > MARGIN
        return turn + 1, fit, is_free, is_free | (leaves & varies & is_real)

    def goes_on(carry: tuple) -> jax.Array:
        turn, _, before, after = carry
        return (turn == 0) | ((turn == 1) & jnp.any(before != after))

    shapes = jax.eval_shape(regress, centre, varies, is_free, late)
    blank = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)
    return jax.lax.while_loop(goes_on, refit, (np.int32(0), blank, is_free, is_free))[1:3]
