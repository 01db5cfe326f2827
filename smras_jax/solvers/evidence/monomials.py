"""The terms of a local polynomial, lower degrees first. The first is the constant."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.spaces.arithmetic import matmul

# A fit costs the square of its terms. This allows quartics in 5 dimensions and cubics in 7.
MOST_TERMS = 126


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
    options: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    columns = (table.at[column].get(**options) for column in _factors(len(points)).T)
    return functools.reduce(jnp.multiply, columns)


def slopes(point: jax.Array) -> jax.Array:
    """(axes, terms): the derivatives of the terms at one point."""
    return matmul(jnp.asarray(_differentiation(len(point)), float), values(point))


def derivatives(coefficients: jax.Array, dimension: int) -> tuple[jax.Array, jax.Array]:
    """The coefficients of a polynomial's gradient and of its Hessian, on their last axes."""
    table = jnp.asarray(_differentiation(dimension), float)
    gradient = jnp.einsum("t,itu->iu", coefficients, table, precision="highest")
    return gradient, jnp.einsum("it,jtu->iju", gradient, table, precision="highest")


@functools.cache
def _terms(dimension: int) -> list[tuple[int, ...]]:
    """The factors of each: axes count from 1, and `dimension + 1` stands for |z|^2."""
    axes, sizes = range(1, dimension + 1), ends(dimension)
    is_whole = sizes[1] == math.comb(dimension + 3, 3)
    degree = len(sizes) + 1 if is_whole else 2
    orders = (itertools.combinations_with_replacement(axes, n) for n in range(degree + 1))
    return [*itertools.chain(*orders), *((axis, dimension + 1) for axis in axes if not is_whole)]


def _factors(dimension: int) -> np.ndarray:
    """The terms as rows of one length, where 0 stands for a factor of one."""
    return np.array(list(itertools.zip_longest(*_terms(dimension), fillvalue=0)), np.int32).T


@functools.cache
def _differentiation(dimension: int) -> np.ndarray:
    """[i, t, u]: the coefficient of term u in the derivative of term t along axis i."""
    terms = _terms(dimension)
    places = {term: place for place, term in enumerate(terms)}
    table = np.zeros((dimension, len(terms), len(terms)))
    for place, term in enumerate(terms):
        is_radial = dimension + 1 in term
        products = [(term[0], j, j) for j in range(1, dimension + 1)] if is_radial else [term]
        for factors in products:
            for index, axis in enumerate(factors):
                rest = tuple(sorted(factors[:index] + factors[index + 1 :]))
                table[axis - 1, place, places[rest]] += 1
    return table
