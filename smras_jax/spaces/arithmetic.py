"""Products, counts and draws that come out the same on every device."""

import jax
import jax.numpy as jnp


def matmul(left: jax.Array, right: jax.Array) -> jax.Array:
    """A product at full precision; accelerators default to fewer digits than a fit needs."""
    return jnp.matmul(left, right, precision="highest")


def row_norms(matrix: jax.Array) -> jax.Array:
    """Scaled first, since the squares of very large or small units leave float32's range."""
    largest = jnp.maximum(jnp.abs(matrix).max(axis=1), jnp.finfo(matrix.dtype).tiny)
    return largest * jnp.linalg.norm(matrix / largest[:, None], axis=1)


def frequencies(values: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """For each column of `values`, the weight of each whole number below `count`.

    The weights, which sum to at most one, are added as integers. A GPU adds in no fixed order, and
    a sum of floats would depend on it.
    """
    one = 2.0 ** (jnp.iinfo(jnp.result_type(int)).bits - 2)
    ticks = jnp.broadcast_to(jnp.round(weights * one).astype(int)[:, None], values.shape)
    columns = jnp.broadcast_to(jnp.arange(values.shape[1]), values.shape)
    table = jnp.zeros((values.shape[1], count), int).at[columns, values.astype(int)].add(ticks)
    return table.astype(weights.dtype) / one


def safe_log(probabilities: jax.Array) -> jax.Array:
    """A log that stays finite at zero, so that conditioning never divides by nothing."""
    return jnp.log(jnp.maximum(probabilities, 1e-30))


def pick(log_weights: jax.Array, uniform: jax.Array) -> jax.Array:
    """The index that `uniform`, in [0, 1), selects. An index of no weight is never chosen."""
    weights = jnp.exp(log_weights - log_weights.max())
    cumulative = jnp.cumsum(weights)
    allowed = (cumulative > uniform * cumulative[-1]) & (weights > 0)
    return jnp.where(allowed.any(), jnp.argmax(allowed), jnp.argmax(weights))
