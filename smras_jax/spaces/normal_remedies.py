"""What a normal does about shared noise. `solvers/smras/remedies.py` says when, and how much."""

import jax
import jax.numpy as jnp

from smras_jax.spaces.arithmetic import matmul, row_norms
from smras_jax.spaces.triangular import cholesky_and_inverse, stretched_along, whiten
from smras_jax.support.pytrees import Array

# The first so many draws are made orthogonal, in groups of at most so many. Beyond those, a sample
# covers the directions well enough by chance.
ORTHOGONAL_DRAWS, LARGEST_GROUP = 32, 16
# Added to the diagonal of the cosines among a group, which chance can make singular.
COSINE_RIDGE = 1e-4
# The log of the narrowing along one sample's slope. It stops at so many times narrower than the
# other directions, or a lone noisy one would freeze before its noise had averaged out.
DILATION, MOST_NARROWER = 0.1, 4


def orthogonal(mean: jax.Array, factor: jax.Array, points: jax.Array) -> jax.Array:
    """Gram-Schmidt on the directions. Each draw keeps its length, and so its distribution.

    It depends only on those before it, so padding changes nothing.
    """
    dimension = len(mean)
    size = min(dimension, LARGEST_GROUP)
    if size == 1:
        return points
    count = min(len(points), ORTHOGONAL_DRAWS // size * size)
    white = whiten(factor, points[:count] - mean[None])
    lengths = jnp.linalg.norm(white, axis=1, keepdims=True)

    def turned(group: jax.Array) -> jax.Array:
        cosines = matmul(group, group.T) + COSINE_RIDGE * jnp.eye(size)
        return matmul(cholesky_and_inverse(cosines)[1], group)

    groups = jnp.pad(white / lengths, ((0, -count % size), (0, 0))).reshape(-1, size, dimension)
    white = jax.vmap(turned)(groups).reshape(-1, dimension)[:count]
    white *= lengths / jnp.linalg.norm(white, axis=1, keepdims=True)
    first = mean[None] + matmul(white, factor.T)
    return jnp.vstack([jnp.where(jnp.isfinite(first), first, points[:count]), points[count:]])


def evened(factor: jax.Array, scale: Array, slope: jax.Array, tilt: Array) -> jax.Array:
    """Narrower along a sample's `slope`, which is in standard coordinates, at the same volume.

    In time the slopes are as steep in every direction, so the noisiest one no longer decides each
    sample's order. This is Shor's dilation of space. A plateau has no slope, and so stays wide.
    """
    dimension, relative = len(slope), factor / scale[:, None]
    heading = jnp.nan_to_num(slope / jnp.linalg.norm(slope))
    usual = jnp.exp(jnp.mean(jnp.log(jnp.diag(relative))))
    narrower = usual * jnp.linalg.norm(matmul(whiten(relative, jnp.eye(dimension)), heading))
    rate = jnp.where((narrower > 0) & (narrower < MOST_NARROWER), DILATION * tilt, 0)
    turned = matmul(factor, stretched_along(heading, jnp.expm1(-2 * rate)))
    return turned * jnp.exp(rate / dimension)


def towards_start(gap: jax.Array, factor: jax.Array, scale: Array) -> jax.Array:
    """The natural gradient of theta_0's log density, up to a length of one deviation.

    A coordinate that has strayed onto a plateau is pushed further out by every draw that meets the
    edge, and nothing in the sample brings it back. It is known by its width: the others have
    narrowed.
    """
    widths = row_norms(factor) / scale
    white = matmul(gap / scale * (1 - widths.min() / widths), factor / scale[:, None])
    return matmul(factor, white / jnp.maximum(row_norms(white[None])[0], 1))
