"""The one compiled function that runs a JAX simulator.

The work of all seeds is laid out as rows. A row is `width` neighbouring candidates and an
arithmetic series of their replications. A tile gives one row to each of its lanes and loops over
the series. Both loops have dynamic trip counts, so neither N nor M compiles anything, memory does
not depend on them, and a seed with little to do takes few rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness import streams
from smras_jax.randomness.fast_keys import Words
from smras_jax.randomness.pairs import stored_together
from smras_jax.randomness.threefry import threefry
from smras_jax.simulation.request import CELLS_PER_POINT
from smras_jax.simulation.tracing import Program

FEW_PIECES = 32
DROP: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


class Tile(NamedTuple):
    lanes: int
    width: int  # candidates that share a lane's key, so that its random numbers are drawn once
    common: bool


class Layout(NamedTuple):
    """For each seed. Its rows run through groups of candidates, then batches, then pieces."""

    first_row: Any
    size: Any
    replications: Any
    batches: Any  # those that are not empty
    pieces: Any  # rows in a batch
    seed_high: Any
    seed_low: Any
    stream: Any


class Sums(NamedTuple):
    """The first three fields of a `Reply`, over some of the rows."""

    means: jax.Array
    failures: jax.Array
    worst: jax.Array


def simulate_rows(
    program: Program,
    tile: Tile,
    inputs: Any,
    points: jax.Array,
    wanted: jax.Array,
    table: jax.Array,
    span: jax.Array,
) -> Sums:
    """Simulate the rows from `span[0]` up to `span[1]`, in `span[2]` batches for each point.

    `table` is a `Layout` stacked into one int32 array, which costs one transfer.
    """
    layout, (begin, end, batches) = Layout(*table), span
    seeds, capacity, _ = points.shape
    cells = capacity * CELLS_PER_POINT
    high, low, stream = table[-3:].astype(np.uint32)
    stream_high, stream_low = _stored(streams.stream(high, low, stream))
    in_each, left_over = _stored(jnp.divmod(layout.replications, jnp.maximum(layout.batches, 1)))

    # Spare lanes repeat a wanted point, since a simulator need not even end on any other.
    wanted = wanted.ravel()
    spare = jnp.max(jnp.where(wanted, jnp.arange(wanted.size, dtype=np.int32), 0))

    def add_tile(index: jax.Array, totals: tuple) -> tuple:
        means, lowest, rare = totals
        row = begin + index * tile.lanes + jnp.arange(tile.lanes, dtype=np.int32)
        seed, first_row = _locate(row, layout.first_row)
        size, replications, used, pieces = _stored([_take(column, seed) for column in layout[1:5]])
        stride = used * pieces
        group, place = _divide(row - first_row, stride)
        batch, piece = _divide(place, pieces)
        first = piece * used + batch
        count = jnp.where(row < end, _divide(replications - first + stride - 1, stride)[0], 0)

        candidate = group[None] * tile.width + jnp.arange(tile.width, dtype=np.int32)[:, None]
        source = seed[None] * capacity + candidate
        is_real = (candidate < size[None]) & (count[None] > 0)
        is_real = _stored(is_real & _take(wanted, jnp.where(is_real, source, 0)))
        count = jnp.where(is_real.any(axis=0), count, 0)
        source = _stored(jnp.where(is_real, source, spare))
        chosen = jnp.moveaxis(_take(points.reshape(seeds * capacity, -1), source), -1, 0)
        name = (jnp.zeros_like(group) if tile.common else group).astype(np.uint32)
        stream_key = _stored([_take(word, seed) for word in (stream_high, stream_low)])

        def observe(step: jax.Array) -> jax.Array:
            replication = (first + step * stride).astype(np.uint32)
            keys = Words(*stored_together(*threefry(*stream_key, name, replication)))
            over_lanes = jax.vmap(lambda key, point: program(inputs, key, point), (0, 1))
            return jax.vmap(over_lanes, (None, 1))(keys, chosen)

        mean, finite, worst = _reduce_series(observe, count, is_real.shape)
        in_batch = _take(in_each, seed) + (batch < _take(left_over, seed)).astype(np.int32)
        part = mean * (finite.astype(float) / jnp.maximum(in_batch, 1).astype(float)[None])
        # Many near-equal parts would all be rounded the same way when they are added up. So only
        # the digits that a mean can hold go into it, and the others are summed apart.
        coarse = jnp.where((pieces > FEW_PIECES)[None], mean - _stored(mean - part), part)
        fine = jnp.where(is_real & (pieces > FEW_PIECES)[None], part - coarse, 0)
        cell = jnp.where(is_real, seed[None] * cells + candidate * batches + batch[None], -1)
        failed = jnp.where(is_real, count[None] - finite, 0)
        cell, coarse, fine, failed = _stored((cell, coarse, fine, failed))

        def add_rare(_: jax.Array, rare: tuple) -> tuple:
            return rare[0].at[cell].add(fine, **DROP), rare[1].at[cell].add(failed, **DROP)

        # Scattering is slow, and this loop mostly runs no turn at all.
        turns = jnp.any((failed > 0) | (fine != 0)).astype(np.int32)
        return (
            means.at[cell].add(coarse, **DROP),
            lowest.at[seed].min(jnp.where(is_real, worst, jnp.inf).min(axis=0), **DROP),
            jax.lax.fori_loop(np.int32(0), turns, add_rare, rare),
        )

    zeros = jnp.zeros(seeds * cells)
    empty = zeros, jnp.full(seeds, np.inf, float), (zeros, jnp.zeros(seeds * cells, np.int32))
    tiles = jax.lax.div(end - begin + tile.lanes - 1, np.int32(tile.lanes))
    means, worst, (fine, failures) = jax.lax.fori_loop(np.int32(0), tiles, add_tile, empty)
    return Sums((means + fine).reshape(seeds, cells), failures.reshape(seeds, cells), worst)


def _locate(row: jax.Array, first_rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The seed of each row, and that seed's first row."""
    if len(first_rows) > 256:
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
    part = 1 / (1 << (32 - jax.lax.clz(count))).astype(float)
    zeros = jnp.zeros(shape)
    empty = (zeros, zeros, jnp.zeros(shape, np.int32), zeros + jnp.inf)
    carry = jax.lax.fori_loop(np.int32(0), count.max(), replicate, (empty, zeros + jnp.nan))
    origin, excess, finite, worst = absorb(*carry)
    return origin + excess / (part[None] * jnp.maximum(finite, 1).astype(float)), finite, worst
