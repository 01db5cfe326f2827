"""The terms of a local polynomial, lower degrees first. The first is the constant."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

# A fit costs the square of its terms. This allows quartics in 4 dimensions and cubics in 6.
MOST_TERMS = 84


def ends(dimension: int) -> list[int]:
    """How many terms the models of degree 2, 3 and perhaps 4 have.

    Where a whole cubic has too many, the model of degree 3 adds only z_i |z|^2 for each i. Those
    are the terms through which a lopsided objective biases the slope of a quadratic.
    """
    quadratic, *higher = (math.comb(dimension + degree, degree) for degree in (2, 3, 4))
    return [quadratic, *([n for n in higher if n <= MOST_TERMS] or [quadratic + dimension])]


def values(points: jax.Array) -> jax.Array:
    """The terms on the first axis, from the coordinates on the first axis."""
    squared = jnp.sum(points**2, axis=0, keepdims=True)
    table = jax.lax.optimization_barrier(jnp.concatenate([jnp.ones_like(squared), points, squared]))
    columns = (table.at[column].get(mode="promise_in_bounds") for column in _factors(len(points)).T)
    return functools.reduce(jnp.multiply, columns)


@functools.cache
def _factors(dimension: int) -> np.ndarray:
    """The factors of each term, where 0 stands for one and `dimension + 1` for |z|^2."""
    axes, sizes = range(1, dimension + 1), ends(dimension)
    is_whole = sizes[1] == math.comb(dimension + 3, 3)
    degree = len(sizes) + 1 if is_whole else 2
    orders = (itertools.combinations_with_replacement(axes, n) for n in range(degree + 1))
    terms = list(itertools.chain(*orders))
    terms += [] if is_whole else [(axis, dimension + 1) for axis in axes]
    return np.array([(*term, *[0] * (degree - len(term))) for term in terms], np.int32)
