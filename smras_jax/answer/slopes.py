"""How the score and the margins change with the real coordinates, and the move onto the limits.

A running regression on the late samples gives the slopes. Moves are measured in the metric of those
samples, so they avoid the directions in which the objective is steep.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.pytrees import Array
from smras_jax.spaces.arithmetic import matmul
from smras_jax.spaces.triangular import cholesky_and_inverse

# The weight of an iteration grows as this power of its number, so the last third counts.
RECENCY = 4
# In first spreads. A narrower sample would show rounding, and counts for ever less.
NARROWEST = 1e-4
RIDGE = 1e-4
# A projection ends once no limit changes it by the second share of its length.
MOST_SWEEPS, SETTLED = 200, 1e-4
# A limit that binds may be approached by a move of so many times the length that it needs alone.
PUSH = 3


class Slopes(NamedTuple):
    """Rows: the score, each margin, and the violation of the deterministic constraints."""

    gradients: Array  # (rows, coordinates)
    directions: Array  # each gradient times the samples' covariance


class Regression(NamedTuple):
    """Coordinates are in first spreads."""

    squares: Array
    products: Array
    age: Array  # samples since the search began
    ended: Slopes  # of each search that has ended, on a leading axis


def init(coordinates: int, limits: int, searches: int) -> Regression:
    products = jnp.zeros((limits + 2, coordinates))
    ended = jnp.zeros((searches, *products.shape))
    squares = jnp.zeros((coordinates, coordinates))
    return Regression(squares, products, jnp.zeros(()), Slopes(ended, ended))


def update(
    before: Regression,
    points: jax.Array,
    rows: jax.Array,
    violations: jax.Array,
    is_drawn: jax.Array,
) -> Regression:
    """After a sample. Only the points that are `is_drawn` count."""
    is_used = is_drawn & (violations <= 0) & jnp.isfinite(rows).all(axis=0)
    gaps = _centred(points.T, is_used)
    squares = matmul(gaps, gaps.T)
    products = matmul(_centred(rows, is_used), gaps.T)
    outwards = matmul(_centred(points.T, is_drawn), (is_drawn & (violations > 0)).astype(float))
    size = jnp.trace(squares) / (is_used.sum().clip(1).astype(float) * len(gaps))
    scale = 1 / jnp.maximum(size, NARROWEST**2)
    rate = (RECENCY + 1) / (RECENCY + 1 + before.age)
    kept = 1 - rate * scale * size
    return before._replace(
        squares=kept * before.squares + rate * scale * squares,
        products=kept * before.products + rate * scale * jnp.vstack([products, outwards]),
        age=before.age + 1,
    )


def fitted(regression: Regression) -> Slopes:
    squares, products, *_ = regression
    sizes = jnp.sqrt(jnp.diag(squares))
    scales = jnp.where(sizes > 0, 1 / sizes, 0)
    correlations = squares * scales[None] * scales[:, None]
    is_diagonal = np.eye(len(sizes), dtype=bool)
    root = cholesky_and_inverse(jnp.where(is_diagonal, 1 + RIDGE, correlations))[1] * scales[None]
    gradients = matmul(matmul(products, root.T), root)
    is_sound = jnp.isfinite(gradients).all()
    return Slopes(jnp.where(is_sound, gradients, 0), jnp.where(is_sound, products, 0))


def with_ended(regression: Regression, search: Array) -> Regression:
    """Remember the present slopes as those of that search."""
    ended = jax.tree.map(
        lambda all_, new: all_.at[search].set(new), regression.ended, fitted(regression)
    )
    return regression._replace(ended=ended)


def move(slopes: Slopes, room: jax.Array, binds: jax.Array, lean: jax.Array) -> jax.Array:
    """The shortest move that raises no margin by more than its `room`, and uses up the room of
    those that bind. If `lean` is not NaN, it also leads inside the deterministic constraints, by
    that share of its length.

    It is a projection by Hildreth's method: each limit in turn takes back what it must.
    """
    lengths = jnp.sqrt(jnp.sum(slopes.gradients * slopes.directions, axis=1).clip(0))[1:]
    units = jnp.where(lengths > 0, 1 / lengths, 0)
    gradients, directions = (part[1:] * units[:, None] for part in slopes)
    room *= units[:-1]
    needed = jnp.where(binds, jnp.abs(room), -room).max().clip(0)
    room = jnp.append(room, jnp.where(jnp.isnan(lean), jnp.inf, -lean * needed))
    most = jnp.append(jnp.where(binds, PUSH * needed, 0), 0)

    def take_back(carry: tuple) -> tuple:
        turn, changed, amounts, step = carry
        row = jax.lax.rem(turn, np.int32(len(room)))
        amount = jnp.minimum(amounts[row] + room[row] - matmul(gradients[row], step), most[row])
        change = amount - amounts[row]
        changed = jnp.where(jnp.abs(change) > SETTLED * needed, turn, changed)
        return turn + 1, changed, amounts.at[row].set(amount), step + change * directions[row]

    def goes_on(carry: tuple) -> jax.Array:
        return carry[0] < jnp.minimum(carry[1] + len(room), MOST_SWEEPS * len(room))

    first = np.int32(0), np.int32(0), jnp.zeros_like(room), jnp.zeros(gradients.shape[1])
    return jax.lax.while_loop(goes_on, take_back, first)[-1]


def _centred(rows: jax.Array, is_used: jax.Array) -> jax.Array:
    gaps = jnp.where(is_used[None], rows - rows[:, jnp.argmax(is_used)][:, None], 0)
    mean = gaps.sum(axis=1, keepdims=True) / is_used.sum().clip(1).astype(float)
    return jnp.where(is_used[None], gaps - mean, 0)
