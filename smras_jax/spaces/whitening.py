"""Standard coordinates of a normal, from the triangular factor of its covariance."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

LONGEST_LOOP = 32


def whiten(factor: jax.Array, gaps: jax.Array) -> jax.Array:
    """Solve `factor @ white = gap` for one vector, or for each row of `gaps`."""
    if len(factor) > LONGEST_LOOP:
        return _by_library(factor, gaps)
    # On a CPU the library wakes BLAS's threads, which then spin on the simulator's cores.
    return jax.lax.platform_dependent(factor, gaps, cpu=_by_substitution, default=_by_library)


def inverse(factor: jax.Array) -> jax.Array:
    """Of a lower triangular factor with up to a few hundred rows."""
    identity = jnp.eye(len(factor))
    return jax.lax.platform_dependent(factor, identity, cpu=_by_substitution, default=_by_library).T


def _by_library(factor: jax.Array, gaps: jax.Array) -> jax.Array:
    return solve_triangular(factor, gaps.T, lower=True).T


def _by_substitution(factor: jax.Array, gaps: jax.Array) -> jax.Array:
    def eliminate(rest: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = factor[:, index]
        white = rest[index] / column[index]
        return rest - column.reshape(-1, *[1] * white.ndim) * white[None], white

    return jax.lax.scan(eliminate, gaps.T, jnp.arange(len(factor)))[1].T
