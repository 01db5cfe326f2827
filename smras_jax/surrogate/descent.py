"""Newton's method on the surrogate, within the bounds."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces.arithmetic import matmul
from smras_jax.surrogate.coordinates import Frame

# Each refit starts from the last end, so a few steps will do. Whole numbers are rounded in the last
# two, and held in the last.
STEPS = 4
# The trust radii that each step tries, in first spreads a coordinate. A full step is tried too.
RADII = np.array([1e-9, 0.005, 0.02, 0.08, 0.25, 0.7])
# A valley counts as no flatter than this share of the steepest curvature.
FLATTEST = 1e-3


def descend(
    loss: Callable[[jax.Array], jax.Array], frame: Frame, start: jax.Array, reach: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Where the `loss` of rows of features leads, and the axes of a contour there, of volume 1."""
    ordered, (lower, upper) = frame.ordered, frame.box
    bounds = [jnp.asarray(bound, float)[None] for bound in frame.space._bounds]
    is_whole, count = ~frame.space.continuous[ordered], len(ordered)
    radii = jnp.asarray(RADII * count**0.5, float) * jnp.maximum(reach, 1)

    def step(turn: jax.Array, carry: tuple) -> tuple:
        point = carry[0]
        here, rest = jnp.split(frame.features(point[None])[0], [count])

        def twice(own: jax.Array) -> tuple:
            slope = jax.grad(lambda own: loss(jnp.append(own, rest)[None])[0])(own)
            return slope, slope

        curvature, slope = jax.jacfwd(twice, has_aux=True)(here)
        is_held = ((here <= lower) & (slope > 0)) | ((here >= upper) & (slope < 0))
        is_held |= (upper <= lower) | (is_whole & (turn == STEPS - 1))
        is_cut = (is_held[:, None] | is_held[None]) & ~np.eye(count, dtype=bool)
        curvature = jnp.where(is_cut | ~jnp.isfinite(curvature), 0, curvature)
        bends, axes = jnp.linalg.eigh(curvature, symmetrize_input=False)
        bends = jnp.abs(bends) + jnp.finfo(bends.dtype).eps ** 2
        slope = jnp.where(is_held | ~jnp.isfinite(slope), 0, slope)

        damping = jnp.append(jnp.linalg.norm(slope) / radii, 0)
        moves = -matmul(matmul(slope, axes)[None] / (bends[None] + damping[:, None]), axes.T)
        moves *= jnp.minimum(radii[-1] / jnp.linalg.norm(moves, axis=1, keepdims=True), 1)
        tried = jnp.clip(frame.moved(jnp.tile(point, (len(moves), 1)), moves), *bounds)
        tried = jnp.where(turn >= STEPS - 2, frame.space.snap(tried), tried)
        losses = loss(frame.features(tried))
        logs = jnp.log(bends + FLATTEST * bends.max())
        best = jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))
        return tried[best], axes * jnp.exp((logs.mean() - logs) / 2)[None]

    return jax.lax.fori_loop(np.int32(0), np.int32(STEPS), step, (start, jnp.eye(count)))
