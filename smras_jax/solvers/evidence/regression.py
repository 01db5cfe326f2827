"""Weighted least squares on the evidence, which all its models share.

A table has a row for each term or response, and then the axes of the evidence: (slots, kept).
"""

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces.triangular import cholesky_and_inverse

# In roundings, on a unit diagonal: enough to keep a Cholesky factor real.
RIDGE = 64


def within_samples(table: jax.Array, is_used: jax.Array) -> jax.Array:
    """Less the mean of each sample, and so without the luck that its points share."""
    first = jnp.argmax(is_used, axis=1)[None, :, None]
    gaps = jnp.where(is_used[None], table - jnp.take_along_axis(table, first, axis=2), 0)
    counts = jnp.maximum(is_used.sum(axis=1).astype(float), 1)
    return jnp.where(is_used[None], gaps - (gaps.sum(axis=2) / counts[None])[..., None], 0)


def weighted(table: jax.Array, weights: jax.Array) -> jax.Array:
    """With one axis of observations, so that a product of two such tables has these `weights`."""
    return (table * jnp.sqrt(weights)[None]).reshape(len(table), -1)


def standardised(scores: jax.Array, is_used: jax.Array) -> jax.Array:
    """Centred, within about [-1, 1], and zero elsewhere. Halves keep huge scores finite."""
    highest = jnp.where(is_used, scores, -jnp.inf).max()
    gaps = jnp.where(is_used, scores / 2 - highest / 2, 0)
    gaps /= jnp.maximum(-gaps.min(), jnp.finfo(gaps.dtype).tiny)
    return jnp.where(is_used, gaps - gaps.sum() / jnp.maximum(is_used.sum().astype(float), 1), 0)


def factored(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Cholesky's factor, and a root: root' @ root inverts the normal equations, and so do its
    leading blocks theirs. A term that does not vary is left out.
    """
    sizes = jnp.sqrt(jnp.diag(gram))
    scales = jnp.where(sizes > 0, 1 / sizes, 0)
    diagonal, is_diagonal = 1 + RIDGE * jnp.finfo(gram.dtype).eps, np.eye(len(gram), dtype=bool)
    correlations = jnp.where(is_diagonal, diagonal, gram * scales[None] * scales[:, None])
    factor, inverse = cholesky_and_inverse(correlations)
    return jnp.where(sizes > 0, sizes, 1)[:, None] * factor, inverse * scales[None]
