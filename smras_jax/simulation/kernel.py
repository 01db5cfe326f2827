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
from smras_jax.randomness.threefry import threefry
from smras_jax.simulation.request import CELLS_PER_POINT
from smras_jax.simulation.tracing import Program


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
    stream: Any
    seed_high: Any
    seed_low: Any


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
    words = jnp.stack([layout.seed_high, layout.seed_low], axis=1).astype(np.uint32)
    stream_keys = jax.random.key_data(
        jax.vmap(streams.stream)(words, layout.stream.astype(np.uint32))
    )

    # Spare lanes repeat a wanted point, since a simulator need not even end on any other.
    spare = jnp.argmax(wanted.ravel()).astype(np.int32)
    flat_points = points.reshape(seeds * capacity, -1)

    def add_tile(index: jax.Array, sums: Sums) -> Sums:
        row = begin + index * tile.lanes + jnp.arange(tile.lanes, dtype=np.int32)
        method = "compare_all" if seeds <= 64 else "scan"
        seed = jnp.searchsorted(layout.first_row, row, side="right", method=method) - 1
        own = Layout(*table[:, seed])
        stride = own.batches * own.pieces
        group = _quotient(row - own.first_row, stride)
        place = row - own.first_row - group * stride
        batch = _quotient(place, own.pieces)
        first = (place - batch * own.pieces) * own.batches + batch
        count = jnp.where(row < end, _quotient(own.replications - first + stride - 1, stride), 0)

        candidate = group[None] * tile.width + jnp.arange(tile.width, dtype=np.int32)[:, None]
        source = seed[None] * capacity + candidate
        is_real = (candidate < own.size[None]) & (count[None] > 0) & wanted.ravel()[source]
        count = jnp.where(is_real.any(axis=0), count, 0)
        chosen = flat_points[jnp.where(is_real, source, spare)]
        name = (jnp.zeros_like(group) if tile.common else group).astype(np.uint32)
        stream_high, stream_low = stream_keys[seed].T

        def observe(step: jax.Array) -> jax.Array:
            replication = (first + step * stride).astype(np.uint32)
            keys = Words(*threefry(stream_high, stream_low, name, replication))
            over_lanes = jax.vmap(lambda key, point: program(inputs, key, point), (0, 1))
            return jax.vmap(over_lanes, (None, 1))(keys, jnp.moveaxis(chosen, -1, 0))

        mean, finite, worst = _reduce_series(observe, count, is_real.shape)
        in_batch = _quotient(own.replications - batch + own.batches - 1, own.batches)
        share = finite.astype(float) / jnp.maximum(in_batch, 1).astype(float)[None]
        cell = jnp.where(is_real, seed[None] * cells + candidate * batches + batch[None], -1)
        options: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
        return Sums(
            sums.means.at[cell].add(mean * share, **options),
            sums.failures.at[cell].add(count[None] - finite, **options),
            sums.worst.at[cell].min(worst, **options),
        )

    empty = Sums(
        jnp.zeros(seeds * cells),
        jnp.zeros(seeds * cells, np.int32),
        jnp.full(seeds * cells, jnp.inf),
    )
    tiles = (end - begin + tile.lanes - 1) // tile.lanes
    sums = jax.lax.fori_loop(np.int32(0), tiles, add_tile, empty)
    means, failures, worst = (part.reshape(seeds, cells) for part in sums)
    return Sums(means, failures, worst.min(axis=1))


def _quotient(dividend: jax.Array, divisor: jax.Array) -> jax.Array:
    """Stored, since integer division is slow and XLA would repeat it for each use."""
    return jax.lax.optimization_barrier(jax.lax.div(dividend, divisor))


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
