"""The one compiled function that runs a JAX simulator, for the requests of a batch of seeds.

It loops over tiles, and within a tile over the replications of its rows. Both loops have dynamic
trip counts, so neither N nor M compiles anything, and a seed with little to do takes few rows.
Each row has its own place in a buffer, and rows are merged in a fixed order. So no sum depends on
how a device schedules its work.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.counts import bit_length
from smras_jax.randomness import streams
from smras_jax.randomness.fast_keys import Words
from smras_jax.randomness.pairs import stored_together
from smras_jax.randomness.threefry import threefry
from smras_jax.simulation.program import Program
from smras_jax.simulation.request import HEADROOM, Request, Summary
from smras_jax.simulation.tiling import Layout, Tile, cells_of_a_seed, rows_of_a_seed

# Up to this many seeds, comparing each row with each seed is quicker than a binary search.
FEW_SEEDS = 256
# Merging goes through the rows that are in use, a span of this many at a time.
MERGED_AT_ONCE = 512


class Rows(NamedTuple):
    """Rows are on the last axis. Those that were not simulated hold zeros."""

    means: jax.Array  # (columns * width, rows): of the finite replications
    failures: jax.Array
    replications: jax.Array
    following: Any  # how many later rows belong to the same batch
    worst: jax.Array  # the lowest finite score


def simulate_rows(
    program: Program, tile: Tile, inputs: Any, request: Request, layout: Layout, span: tuple
) -> Rows:
    """The rows from `span[0]` up to `span[1]`."""
    (seeds, capacity, _), (begin, end) = request.points.shape, span
    seed_high, seed_low = request.seed.T
    stream_high, stream_low = streams.stream(seed_high, seed_low, request.stream)
    strides = layout.batches * layout.pieces
    in_each = jax.lax.div(request.replications, strides)
    columns = request.size, layout.batches, layout.pieces
    columns = _stored((*columns, in_each, request.replications - in_each * strides))

    # Spare lanes repeat a wanted point, since a simulator need not even end on any other.
    wanted, points = request.wanted.ravel(), request.points.reshape(seeds * capacity, -1)
    spare = jnp.max(jnp.where(wanted, jnp.arange(wanted.size, dtype=np.int32), 0))

    def add_tile(index: jax.Array, rows: Rows) -> Rows:
        start = begin + index * tile.lanes
        row = start + jnp.arange(tile.lanes, dtype=np.int32)
        seed, first_row = _locate(row, layout.first_row)
        size, batches, pieces, least, longer = (_take(column, seed) for column in columns)
        stride = batches * pieces
        group, place = _divide(row - first_row, stride)
        batch, piece = _divide(place, pieces)
        first = piece * batches + batch
        count = jnp.where(row < end, least + (first < longer).astype(np.int32), 0)

        candidate = group[None] * tile.width + jnp.arange(tile.width, dtype=np.int32)[:, None]
        source = seed[None] * capacity + candidate
        is_real = (candidate < size[None]) & (count[None] > 0)
        is_real = _stored(is_real & _take(wanted, jnp.where(is_real, source, 0)))
        count = jnp.where(is_real.any(axis=0), count, 0)
        chosen = jnp.moveaxis(_take(points, _stored(jnp.where(is_real, source, spare))), -1, 0)
        name = (jnp.zeros_like(group) if tile.common else group).astype(np.uint32)
        stream_key = _stored([_take(word, seed) for word in (stream_high, stream_low)])

        own = program.inputs_of(inputs, lambda leaf: _take(leaf, seed))

        def observe(step: jax.Array) -> jax.Array:
            replication = (first + step * stride).astype(np.uint32)
            keys = Words(*stored_together(*threefry(*stream_key, name, replication)))
            over_lanes = jax.vmap(program, (program.input_axes, 0, 1))
            values = jax.vmap(over_lanes, (None, None, 1))(own, keys, chosen)
            return values if values.ndim == 2 else jnp.moveaxis(values, 2, 0).reshape(is_held.shape)

        is_held = jnp.concatenate([is_real] * program.columns)
        mean, finite, worst = _reduce_series(observe, count, is_held.shape)
        new = Rows(
            jnp.where(is_held, mean, 0),
            jnp.where(is_held, count[None] - finite, 0),
            count,
            jnp.where(row < end, pieces - 1 - piece, 0),
            jnp.where(row < end, jnp.where(is_held, worst, jnp.inf).min(axis=0), 0),
        )
        return _written(rows, new, start)

    length = seeds * rows_of_a_seed(tile, capacity) + max(tile.lanes, MERGED_AT_ONCE)
    shape = program.columns * tile.width, length
    none = jnp.zeros(shape[1], np.int32)
    empty = Rows(jnp.zeros(shape), jnp.zeros(shape, np.int32), none, none, jnp.zeros(shape[1]))
    tiles = jax.lax.div(end - begin + tile.lanes - 1, np.int32(tile.lanes))
    return jax.lax.fori_loop(np.int32(0), tiles, add_tile, empty)


def summarise(rows: Rows, tile: Tile, request: Request, layout: Layout) -> Summary:
    """Of rows that hold scores."""
    means, failures, worst = in_cells(rows, tile, request, layout)
    is_huge = means[0].max(axis=1) > jnp.finfo(means.dtype).max / HEADROOM
    return Summary(means[0], failures[0], worst, is_huge, None)


def in_cells(rows: Rows, tile: Tile, request: Request, layout: Layout) -> tuple:
    """Merge the pieces of each batch, and put the batches into their cells.

    The means and the failures have the shape (columns, seeds, cells). Last comes each seed's least.
    """
    rows = _merge_pieces(rows, layout)
    cell = jnp.arange(cells_of_a_seed(tile, request.wanted.shape[1]), dtype=np.int32)[None]
    candidate = cell >> (bit_length(request.batches) - 1)[:, None]
    batch = cell & (request.batches - 1)[:, None]
    group, within = candidate >> (tile.width.bit_length() - 1), candidate & (tile.width - 1)
    first_row, batches, pieces = (column[:, None] for column in layout[:3])
    row = first_row + (group * batches + batch) * pieces
    is_real = (candidate < request.size[:, None]) & (batch < request.replications[:, None])
    # The buffer's last row is never used, so it gives the zeros of an empty cell.
    length = rows.means.shape[1]
    place = _stored(jnp.where(is_real, within * length + row, length - 1))
    columns = np.arange(0, rows.means.size, tile.width * length, dtype=np.int32)
    place = columns[:, None, None] + place[None]
    means, failures = (_take(part.ravel(), place) for part in rows[:2])
    worst = jnp.where(is_real, _take(rows.worst, jnp.where(is_real, row, 0)), jnp.inf).min(axis=1)
    return means, failures, worst


def _merge_pieces(rows: Rows, layout: Layout) -> Rows:
    """In pairs, then pairs of pairs, until the first row of each batch holds all of it."""
    spans = jax.lax.div(layout.rows + (MERGED_AT_ONCE - 1), np.int32(MERGED_AT_ONCE))
    passes = bit_length(layout.pieces.max() - 1)

    def merge(turn: jax.Array, rows: Rows) -> Rows:
        reach, start = 1 << jax.lax.div(turn, spans), jax.lax.rem(turn, spans) * MERGED_AT_ONCE
        own, later = _read(rows, start), _read(rows, start + reach)
        is_paired = own.following >= reach
        count = jnp.where(is_paired, later.replications, 0)
        failed = jnp.where(is_paired[None], later.failures, 0)
        replications, failures = own.replications + count, own.failures + failed
        finite = jnp.maximum(replications[None] - failures, 1).astype(float)
        share = (count[None] - failed).astype(float) / finite
        means = own.means + (share * later.means - share * own.means)
        worst = jnp.where(is_paired, jnp.minimum(own.worst, later.worst), own.worst)
        new = _stored(Rows(means, failures, replications, None, worst))
        return _written(rows._replace(following=None), new, start)._replace(
            following=rows.following
        )

    return jax.lax.fori_loop(np.int32(0), passes * spans, merge, rows)


def _read(rows: Rows, start: jax.Array) -> Rows:
    options: dict[str, Any] = {"axis": -1, "allow_negative_indices": False}
    return Rows(
        *(jax.lax.dynamic_slice_in_dim(part, start, MERGED_AT_ONCE, **options) for part in rows)
    )


def _written(rows: Rows, new: Rows, start: jax.Array) -> Rows:
    options: dict[str, Any] = {"axis": -1, "allow_negative_indices": False}
    write = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, **options)
    return jax.tree.map(write, rows, new)


def _locate(row: jax.Array, first_rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The seed of each row, and that seed's first row."""
    if len(first_rows) == 1:
        return jnp.zeros_like(row), jnp.zeros_like(row)
    if len(first_rows) > FEW_SEEDS:
        seed = jnp.searchsorted(first_rows, row, side="right") - 1
        return seed, _take(first_rows, seed)
    has_begun = first_rows[None] <= row[:, None]
    begun, first_row = jax.lax.reduce(
        (has_begun.astype(np.int32), jnp.where(has_begun, first_rows[None], 0)),
        (np.int32(0), np.int32(0)),
        lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1])),
        (1,),
    )
    return begun - 1, first_row


def _take(array: jax.Array, index: jax.Array) -> jax.Array:
    """With one seed there is nothing to look up."""
    if array.shape == (1,):
        return jnp.broadcast_to(array[0], index.shape)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _divide(dividend: jax.Array, divisor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Quotient and remainder, exact for quotients below 2^22. No CPU vectorises the plain way."""
    rough = (dividend.astype(np.float32) / divisor.astype(np.float32)).astype(np.int32)
    rest = dividend - rough * divisor
    quotient = _stored(rough + (rest >= divisor).astype(np.int32) - (rest < 0).astype(np.int32))
    return quotient, dividend - quotient * divisor


def _stored(value: Any) -> Any:
    """XLA would otherwise compute it again for each use."""
    return jax.lax.optimization_barrier(value)


def _reduce_series(observe: Any, count: jax.Array, shape: tuple[int, ...]) -> tuple:
    """The mean, number and minimum of each lane's finite scores."""

    def absorb(totals: tuple, score: jax.Array) -> tuple:
        # Summing differences from the first score keeps a large offset from eating the digits.
        origin, excess, finite, worst = totals
        counts = jnp.isfinite(score)
        origin = jnp.where(counts & (finite == 0), score, origin)
        excess += jnp.where(counts, score * part[None] - origin * part[None], 0)
        worst = jnp.where(counts, jnp.minimum(worst, score), worst)
        return origin, excess, finite + counts.astype(np.int32), worst

    def replicate(step: jax.Array, carry: tuple) -> tuple:
        # A score is absorbed one turn late; otherwise XLA recomputes it for each of the totals.
        totals, pending = carry
        return absorb(totals, pending), jnp.where((step < count)[None], observe(step), jnp.nan)

    # A power of two, so that scaling is exact, and small enough that no sum overflows.
    part = 1 / (1 << bit_length(count)).astype(float)
    zeros = jnp.zeros(shape)
    empty = (zeros, zeros, jnp.zeros(shape, np.int32), zeros + jnp.inf)
    carry = jax.lax.fori_loop(np.int32(0), count.max(), replicate, (empty, zeros + jnp.nan))
    origin, excess, finite, worst = absorb(*carry)
    return origin + excess / (part[None] * jnp.maximum(finite, 1).astype(float)), finite, worst
