"""Self-tuned smoothing for the normal family.

One nu does not suit all of theta. A sample of effective size n estimates the mean well, the d
variances less well and the d^2 / 2 covariances badly, so each part moves at a rate that follows
n over its degrees of freedom. The overall size also follows the length of the path of recent
steps, which is how the search speeds up on a slope. The paths and their constants are those of
CMA-ES (Hansen, "The CMA Evolution Strategy: A Tutorial").
"""

import math

import jax
import jax.numpy as jnp

from smras_jax.spaces.arithmetic import matmul
from smras_jax.spaces.base import Feedback
from smras_jax.spaces.triangular import cholesky, stretched_along, whiten

# The shape learns from the rejected points as well as from the elite, so it can learn faster.
SHAPE_HASTE = 1.5
# It learns at that rate from this reliability on, and at the root of this share however noisy.
CLEAR, LEAST_CLARITY = 0.7, 0.07
# In usual lengths. A longer path is evidence of a slope, whatever the noise.
LONG_PATH = 1.3
# Of the growth on a slope, this many times the shape's rate goes along it, up to this share.
ALONG_RATES, MOST_ALONG = 4, 0.75
# The variances move a quarter of the way at an effective size of so many for each dimension.
POINTS_FOR_A_VARIANCE = 4
# A step's variance under chance is taken as at least this share of that of unmirrored points.
LEAST_CHANCE = 1 / 4
# In deviations: how far beyond the usual radius a point may count, and where its square overflows.
BEYOND_RADIUS, FARTHEST = 3, 1e15
# Keeps a divisor, or the argument of a root, above zero.
TINY = 1e-6


def advance(
    mean: jax.Array, factor: jax.Array, paths: jax.Array, feedback: Feedback
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The next mean, covariance factor and paths."""
    dimension, size = len(mean), feedback.effective_size
    white = _pulled_in(mean, factor, feedback.points)
    pulls = (feedback.weights - feedback.repulsion * feedback.rejected) / (1 + feedback.repulsion)
    # Where all the points tie, only chance and the bounds would move the mean.
    is_ordered = jnp.any(feedback.weights != feedback.rejected)
    step = jnp.where(is_ordered, matmul(pulls, white), 0)

    # Scaled so that, were the elite a random choice among mirrored pairs, it would be N(0, I).
    squares = jnp.sum(pulls**2)
    chance = squares - (pulls.sum() ** 2 - squares) / jnp.maximum(feedback.sample_size - 1, 1)
    unit_step = step / jnp.sqrt(jnp.maximum(chance, LEAST_CHANCE * squares))
    if feedback.cooling is not None:
        # A tilt orders a sample as well as a slope does. Only steps that agree can tell them apart.
        excess = jnp.linalg.norm(unit_step) / math.sqrt(dimension)
        unit_step /= jnp.maximum(excess, TINY) ** feedback.tilt
    size_decay = (size + 2) / (dimension + size + 5)
    shape_decay = (4 + size / dimension) / (dimension + 4 + 2 * size / dimension)
    size_path = _accumulate(paths[0], unit_step, size_decay)
    usual_length = math.sqrt(dimension) * (1 - 1 / (4 * dimension) + 1 / (21 * dimension**2))
    length = jnp.linalg.norm(size_path) / usual_length
    # On a slope the size is already growing fast; stretching the shape as well would overshoot.
    is_settled = length < 1.4 + 2 / (dimension + 1)
    shape_path = _accumulate(paths[1], jnp.where(is_settled, unit_step, 0), shape_decay)

    reshape, radial = _shape_change(white, shape_path, feedback)
    damping = 1 + size_decay + 2 * jnp.maximum(jnp.sqrt((size - 1 + TINY) / (dimension + 1)) - 1, 0)
    growth = jnp.minimum(size_decay / damping * (length - 1), 1) + radial
    slope_evidence = jnp.where(growth > 0, jnp.clip(length - LONG_PATH, 0, 1), 0)
    growth *= jnp.maximum(feedback.narrowing, slope_evidence)
    # A slope is a reason to widen along it. The other directions follow a little, and more if the
    # sample is too small to learn the shape again quickly.
    along = jnp.minimum(ALONG_RATES * _full_rate(size, dimension), MOST_ALONG)
    along *= jnp.maximum(growth, 0)
    heading = size_path / jnp.maximum(length * usual_length, TINY)
    reshape = matmul(reshape, stretched_along(heading, jnp.expm1(2 * along)))
    growth -= along
    shape_path = whiten(reshape, shape_path)
    return (
        mean + matmul(factor, feedback.stride * step),
        matmul(factor, reshape) * jnp.exp(growth + feedback.stretch),
        jnp.stack([size_path, shape_path]),
    )


def _pulled_in(mean: jax.Array, factor: jax.Array, points: jax.Array) -> jax.Array:
    """Standard coordinates. Draws from theta_0 are pulled in, or one could undo all progress."""
    white = jnp.clip(jnp.nan_to_num(whiten(factor, points - mean[None])), -FARTHEST, FARTHEST)
    radius = math.sqrt(len(mean)) + BEYOND_RADIUS
    return white * (radius / jnp.maximum(jnp.linalg.norm(white, axis=1, keepdims=True), radius))


def _full_rate(size: jax.Array, dimension: int) -> jax.Array:
    """Mirrored points have the same outer product, so a sample counts for half."""
    return size / (2 * size + (dimension + 2) ** 2)


def _accumulate(path: jax.Array, step: jax.Array, decay: jax.Array) -> jax.Array:
    return (1 - decay) * path + jnp.sqrt(decay * (2 - decay)) * step


def _shape_change(
    white: jax.Array, path: jax.Array, feedback: Feedback
) -> tuple[jax.Array, jax.Array]:
    """A triangular factor that changes the shape alone, and the log change of size."""
    dimension, size = white.shape[1], feedback.effective_size
    identity = jnp.eye(dimension)
    squares = jnp.sum(white**2, axis=1)
    # Widen towards the best points and narrow towards the worst.
    signed = feedback.weights - feedback.rejected * dimension / jnp.maximum(squares, TINY)
    scatter = matmul(white.T * signed[None], white)

    full_rate = _full_rate(size, dimension)
    shape_rate = SHAPE_HASTE * full_rate
    diagonal_rate = size / (2 * size + 2 * POINTS_FOR_A_VARIANCE * (dimension + 2))
    diagonal_rate = jnp.maximum(shape_rate, diagonal_rate)
    path_rate = 2 / ((dimension + 1.3) ** 2 + size)
    change = (shape_rate + (diagonal_rate - shape_rate) * identity) * scatter
    change += path_rate * jnp.outer(path, path)
    change -= jnp.trace(change) / dimension * identity
    change *= jnp.sqrt(jnp.clip(feedback.reliability / CLEAR, LEAST_CLARITY, 1))

    # I + A + A^2 / 2 follows exp(A), and is positive definite for any symmetric A.
    change /= jnp.maximum(jnp.linalg.norm(change) / math.sqrt(dimension), 1)
    reshape = cholesky(identity + change + matmul(change, change) / 2)
    reshape /= jnp.exp(jnp.mean(jnp.log(jnp.diag(reshape))))
    return reshape, full_rate * (matmul(feedback.weights, squares) / dimension - 1)
