"""Cholesky factors, and standard coordinates from them.

On a CPU, small problems are solved by plain loops. LAPACK would take a fifth of a second to load,
and would wake BLAS's threads, which then spin on the simulator's cores. Larger ones go to it
one at a time: JAX shares a batch out among XLA's threads and waits, and if those threads all wait
in this way, the program hangs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.support import platforms

# Rows up to which a loop is as quick: in every iteration, and once in a run.
LONGEST_LOOP, LONGEST_RARE_LOOP = 32, 256
# So few rows need no loop, and no library, on any device.
LONGEST_UNROLLED = 2


def one_at_a_time(function: Callable) -> Callable:
    """A LAPACK `function` that `vmap` turns into a loop on a CPU."""
    return functools.partial(_if_on_a_cpu, jax.custom_batching.sequential_vmap(function), function)


def _if_on_a_cpu(safely: Callable, plainly: Callable, *arguments: Any) -> Any:
    """A CPU hangs whichever choices it takes, so under a GPU's the compiler decides."""
    if platforms.current().uses_threads:
        return safely(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=safely, default=plainly)


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower triangular factor of a positive definite matrix."""
    if not _takes_a_loop(len(matrix), LONGEST_LOOP):
        return one_at_a_time(jnp.linalg.cholesky)(matrix)
    return jnp.triu(_eliminated(matrix)).T


def cholesky_and_inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """That factor and its inverse. Both hold NaN if the matrix is not positive definite."""
    size, identity = len(matrix), jnp.eye(len(matrix))
    if not _takes_a_loop(size, LONGEST_RARE_LOOP):
        factor = one_at_a_time(jnp.linalg.cholesky)(matrix)
        return factor, _solved(factor, identity).T
    rows = _eliminated(jnp.hstack([matrix, identity]))
    return jnp.triu(rows[:, :size]).T, rows[:, size:]


def stretched_along(direction: jax.Array, amount: jax.Array) -> jax.Array:
    """The Cholesky factor of I + amount * direction @ direction', in closed form."""
    index = np.arange(len(direction))
    is_earlier = index[None] < index[:, None]
    before = 1 + amount * jnp.sum(jnp.where(is_earlier, direction[None] ** 2, 0), axis=1)
    root = jnp.sqrt(before * (before + amount * direction**2))
    below = jnp.where(is_earlier, amount * direction[:, None] * (direction / root)[None], 0)
    return jnp.where(index[None] == index[:, None], (root / before)[None], below)


def whiten(factor: jax.Array, gaps: jax.Array) -> jax.Array:
    """Solve `factor @ white = gap` for one vector, or for each row of `gaps`."""
    if not _takes_a_loop(len(factor), LONGEST_LOOP):
        return _solved(factor, gaps)
    table = gaps.T.reshape(len(factor), -1)
    rows = jnp.arange(len(factor), dtype=np.int32)[:, None]

    def substitute(index: jax.Array, table: jax.Array) -> jax.Array:
        column = _slice(factor, index, 1)
        white = _slice(table, index, 0) / _slice(column, index, 0)
        return jnp.where(rows == index, white, table - column * white)

    return _each_row(len(factor), substitute, table).reshape(gaps.shape[::-1]).T


def _takes_a_loop(size: int, longest: int) -> bool:
    return size <= (longest if platforms.current().loops_are_cheap else LONGEST_UNROLLED)


@jax.custom_batching.custom_vmap
def _solved(factor: jax.Array, gaps: jax.Array) -> jax.Array:
    rows = gaps.reshape(-1, len(factor))
    return jax.scipy.linalg.solve_triangular(factor, rows.T, lower=True).T.reshape(gaps.shape)


@_solved.def_vmap
def _solved_in_a_batch(size: int, is_batched: Any, factor: jax.Array, gaps: jax.Array) -> tuple:
    if not is_batched[0]:
        return _solved(factor, gaps), True
    gaps = gaps if is_batched[1] else jax.lax.broadcast(gaps, (size,))

    def in_turn(*both: jax.Array) -> jax.Array:
        return jax.lax.map(lambda pair: _solved(*pair), both)

    return _if_on_a_cpu(in_turn, jax.vmap(_solved.fun), factor, gaps), True


def _eliminated(table: jax.Array) -> jax.Array:
    """inverse(L) @ table, where L is the factor of the square with which `table` begins."""
    rows = jnp.arange(len(table), dtype=np.int32)[:, None]

    def eliminate(index: jax.Array, table: jax.Array) -> jax.Array:
        row = _slice(table, index, 0)
        row *= jax.lax.rsqrt(_slice(row, index, 1))
        reduced = jnp.where(rows > index, table - row[:, : len(table)].T * row, table)
        return jnp.where(rows == index, row, reduced)

    return _each_row(len(table), eliminate, table)


def _each_row(count: int, step: Callable, table: jax.Array) -> jax.Array:
    if count > LONGEST_UNROLLED:
        return jax.lax.fori_loop(np.int32(0), np.int32(count), step, table)
    for index in range(count):
        table = step(index, table)
    return table


def _slice(table: jax.Array, index: jax.Array | int, axis: int) -> jax.Array:
    if isinstance(index, int):
        return jax.lax.index_in_dim(table, index, axis)
    return jax.lax.dynamic_index_in_dim(table, index, axis, allow_negative_indices=False)
