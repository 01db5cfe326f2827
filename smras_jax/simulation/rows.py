"""The buffer that the kernel fills, and how its rows are merged into the cells of a summary.

Each row has its own place, and rows are merged in a fixed order. So no sum depends on how a device
schedules its work.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness.barriers import stored
from smras_jax.simulation.request import Request
from smras_jax.simulation.tiling import Layout, Tile, pieces_of_a_batch, rows_of_a_seed
from smras_jax.support.counts import bit_length, doublings

# A CPU merges the rows that are in use, a span of this many at a time.
MERGED_AT_ONCE = 512
ALONG_ROWS: dict[str, Any] = {"axis": -1, "allow_negative_indices": False}


class Rows(NamedTuple):
    """Rows are on the last axis. Those that were not simulated hold zeros."""

    means: jax.Array  # (columns * width, rows): of the finite replications
    failures: jax.Array
    replications: jax.Array
    following: Any  # how many later rows belong to the same batch
    worst: jax.Array  # the lowest finite score


class Cells(NamedTuple):
    means: jax.Array  # (seeds, columns, cells)
    failures: jax.Array
    worst: jax.Array  # (seeds,)


def empty_rows(tile: Tile, columns: int, seeds: int, capacity: int) -> Rows:
    length = seeds * rows_of_a_seed(tile, capacity) + max(tile.lanes, MERGED_AT_ONCE)
    shape, none = (columns * tile.width, length), jnp.zeros(length, np.int32)
    return Rows(jnp.zeros(shape), jnp.zeros(shape, np.int32), none, none, jnp.zeros(length))


def written(rows: Rows, new: Rows, start: jax.Array) -> Rows:
    write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, **ALONG_ROWS)
    return jax.tree.map(write, rows, new)


def take(array: jax.Array, index: jax.Array) -> jax.Array:
    """With one seed there is nothing to look up."""
    if array.shape == (1,):
        return jnp.broadcast_to(array[0], index.shape)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def in_cells(rows: Rows, tile: Tile, request: Request, layout: Layout, cells: int) -> Cells:
    """The first so many cells of each seed: its batches, each merged from its pieces."""
    cell = jnp.arange(cells, dtype=np.int32)[None]
    candidate = cell >> (bit_length(request.batches) - 1)[:, None]
    batch = cell & (request.batches - 1)[:, None]
    group, within = candidate >> (tile.width.bit_length() - 1), candidate & (tile.width - 1)
    first_row, batches, pieces = (column[:, None] for column in layout[:3])
    row = first_row + (group * batches + batch) * pieces
    is_real = (candidate < request.size[:, None]) & (batch < request.replications[:, None])

    most = pieces_of_a_batch(tile, request.wanted.shape[1])
    if most is None:
        rows = _merged_in_place(rows, layout)
        means, failures, _, worst = _gathered(rows, tile, within, row, is_real)
    else:
        piece = jnp.arange(most, dtype=np.int32)[None, None]
        is_piece = is_real[..., None] & (piece < pieces[..., None])
        parts = _gathered(rows, tile, within[..., None], row[..., None] + piece, is_piece)
        means, failures, worst = _reduced(*parts)
    return Cells(means.swapaxes(0, 1), failures.swapaxes(0, 1), worst.min(axis=1))


def _gathered(rows: Rows, tile: Tile, within: jax.Array, row: jax.Array, is_real: Any) -> tuple:
    """The means and failures of that candidate of each row; the row's replications and worst."""
    # The buffer's last row is never used, so it gives the zeros of an empty cell.
    length = len(rows.worst)
    row = jnp.where(is_real, row, length - 1)
    place = stored(within * length + row)
    # Each column has its own offsets, since those of all together may not fit an int32.
    of_columns = jax.vmap(lambda column: take(column, place))
    means, failures = (of_columns(part.reshape(-1, tile.width * length)) for part in rows[:2])
    worst = jnp.where(is_real, take(rows.worst, row), jnp.inf)
    return means, failures, take(rows.replications, row), worst


def _reduced(means: Any, failures: Any, replications: Any, worst: Any) -> tuple:
    """Over the last axis, in one pass."""

    def merge(own: tuple, later: tuple) -> tuple:
        return _pooled(*own[:2], *later[:2]), own[1] + later[1], own[2] + later[2]

    # Differences from the first piece keep their digits, in whatever order they are merged. Halves
    # cannot overflow.
    origin, nothing = means[..., :1] / 2, (jnp.zeros((), means.dtype), np.int32(0), np.int32(0))
    parts = means / 2 - origin, replications[None] - failures, failures
    excess, _, failures = jax.lax.reduce(parts, nothing, merge, (means.ndim - 1,))
    return 2 * (origin[..., 0] + excess), failures, worst.min(axis=-1)


def _merged_in_place(rows: Rows, layout: Layout) -> Rows:
    """In pairs, then pairs of pairs, until the first row of each batch holds all of it."""
    spans = jax.lax.div(layout.rows + (MERGED_AT_ONCE - 1), np.int32(MERGED_AT_ONCE))
    passes = doublings(layout.pieces.max())

    def read(rows: Rows, start: jax.Array) -> Rows:
        span = start, MERGED_AT_ONCE
        return Rows(*(jax.lax.dynamic_slice_in_dim(part, *span, **ALONG_ROWS) for part in rows))

    def merge(turn: jax.Array, rows: Rows) -> Rows:
        distance, start = 1 << jax.lax.div(turn, spans), jax.lax.rem(turn, spans) * MERGED_AT_ONCE
        own, later = read(rows, start), read(rows, start + distance)
        is_paired = own.following >= distance
        count = jnp.where(is_paired, later.replications, 0)
        failed = jnp.where(is_paired[None], later.failures, 0)
        finite = own.replications[None] - own.failures
        means = _pooled(own.means, finite, later.means, count[None] - failed)
        worst = jnp.where(is_paired, jnp.minimum(own.worst, later.worst), own.worst)
        new = stored(Rows(means, own.failures + failed, own.replications + count, None, worst))
        return written(rows._replace(following=None), new, start)._replace(following=rows.following)

    return jax.lax.fori_loop(np.int32(0), passes * spans, merge, rows)


def _pooled(mean: Any, count: Any, other: Any, other_count: Any) -> jax.Array:
    """The mean of two groups. It is exact if theirs are equal, or one is empty, however roughly the
    device divides.
    """
    share = other_count.astype(mean.dtype) / jnp.maximum(count + other_count, 1).astype(mean.dtype)
    return jnp.where(count == 0, other, mean + 2 * share * (other / 2 - mean / 2))
