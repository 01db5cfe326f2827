"""The one compiled function that runs a JAX simulator, for the requests of a batch of seeds.

It goes through tiles, and within a tile through the replications of its rows. Both counts are
dynamic, so neither N nor M compiles anything, and a seed with little to do takes few rows. A CPU
has a loop for each. On a GPU every turn makes the host wait, so one loop serves both, and the usual
round is a single turn.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.randomness import streams
from smras_jax.randomness.barriers import stored, stored_together
from smras_jax.randomness.fast_keys import Words
from smras_jax.randomness.threefry import threefry
from smras_jax.simulation.program import Program
from smras_jax.simulation.request import Request
from smras_jax.simulation.rows import Rows, empty_rows, take, written
from smras_jax.simulation.tiling import Layout, Tile
from smras_jax.support import platforms
from smras_jax.support.control import select
from smras_jax.support.counts import bit_length
from smras_jax.support.pytrees import Array

# Up to this many seeds, a CPU compares each row with each seed sooner than it searches.
FEW_SEEDS = 256


class Work(NamedTuple):
    """The rows of a request from `begin` up to `end`."""

    program: Program
    tile: Tile
    inputs: Any
    request: Request
    layout: Layout
    begin: Array
    end: Array


class Totals(NamedTuple):
    """Of each lane's finite scores.

    Summing differences from the first score keeps a large offset from eating the digits.
    """

    origin: jax.Array
    excess: jax.Array
    finite: jax.Array
    worst: jax.Array


class Progress(NamedTuple):
    """Of the one loop on a GPU."""

    done: Array  # rows
    step: Array  # replications of each row in the tile that follows those
    totals: Totals  # of that tile
    rows: Rows


class _Lanes(NamedTuple):
    """One tile."""

    is_row: jax.Array
    is_held: jax.Array  # (columns * width, lanes): whether that candidate is wanted
    replications: jax.Array
    following: jax.Array  # see `Rows`
    observe: Callable[[jax.Array], jax.Array]  # that replication of each row; NaN past its last


def simulate_rows(work: Work) -> Rows:
    if not platforms.current().loops_are_cheap:
        turn = functools.partial(one_turn, work)
        return loop(lambda progress: ~is_finished(work, progress), turn, no_progress(work)).rows
    lanes_from = _lanes_of(work)

    def add_tile(index: jax.Array, rows: Rows) -> Rows:
        start = work.begin + index * work.tile.lanes
        lanes = lanes_from(start)
        return written(rows, _as_rows(lanes, _all_replications(lanes)), start)

    tiles = jax.lax.div(work.end - work.begin + work.tile.lanes - 1, np.int32(work.tile.lanes))
    return jax.lax.fori_loop(np.int32(0), tiles, add_tile, _no_rows(work))


def loop(goes_on: Callable, turn: Callable, first: Any) -> Any:
    """The one loop of a GPU, under a name by which a profile or a count can find it."""
    with jax.named_scope("simulations"):
        return jax.lax.while_loop(goes_on, turn, first)


def no_progress(work: Work) -> Progress:
    shape = work.program.columns * work.tile.width, work.tile.lanes
    return Progress(np.int32(0), np.int32(0), _no_totals(shape), _no_rows(work))


def one_turn(work: Work, progress: Progress) -> Progress:
    """One more replication of each row of a tile."""
    done, step, totals, rows = progress
    start = work.begin + done
    lanes = _lanes_of(work)(start)
    totals = select(step == 0, _no_totals(lanes.is_held.shape), totals)
    # Without the barrier, the simulator would run once for each of the totals.
    totals = _absorbed(
        totals, jax.lax.optimization_barrier(lanes.observe(step)), lanes.replications
    )
    is_last = step + 1 >= lanes.replications.max()
    return Progress(
        jnp.where(is_last, done + work.tile.lanes, done),
        jnp.where(is_last, 0, step + 1),
        totals,
        written(rows, _as_rows(lanes, totals), start),
    )


def is_finished(work: Work, progress: Progress) -> jax.Array:
    return work.begin + progress.done >= work.end


def _no_rows(work: Work) -> Rows:
    return empty_rows(work.tile, work.program.columns, *work.request.wanted.shape)


def _lanes_of(work: Work) -> Callable[[jax.Array], _Lanes]:
    """A function from a tile's first row to its lanes."""
    program, tile, inputs, request, layout, _, end = work
    seeds, capacity, _ = request.points.shape
    seed_high, seed_low = request.seed.T
    stream_high, stream_low = streams.stream(seed_high, seed_low, request.stream)
    strides = layout.batches * layout.pieces
    in_each = jax.lax.div(request.replications, strides)
    columns = request.size, layout.batches, layout.pieces
    columns = stored((*columns, in_each, request.replications - in_each * strides))

    # Spare lanes repeat a wanted point, since a simulator need not even end on any other.
    wanted, points = request.wanted.ravel(), request.points.reshape(seeds * capacity, -1)
    spare = jnp.max(jnp.where(wanted, jnp.arange(wanted.size, dtype=np.int32), 0))

    def lanes_from(start: jax.Array) -> _Lanes:
        row = start + jnp.arange(tile.lanes, dtype=np.int32)
        seed, first_row = _locate(row, layout.first_row)
        size, batches, pieces, least, longer = (take(column, seed) for column in columns)
        stride = batches * pieces
        group, place = _divide(row - first_row, stride)
        batch, piece = _divide(place, pieces)
        first = piece * batches + batch
        count = jnp.where(row < end, least + (first < longer).astype(np.int32), 0)

        candidate = group[None] * tile.width + jnp.arange(tile.width, dtype=np.int32)[:, None]
        source = seed[None] * capacity + candidate
        is_real = (candidate < size[None]) & (count[None] > 0)
        is_real = stored(is_real & take(wanted, jnp.where(is_real, source, 0)))
        count = jnp.where(is_real.any(axis=0), count, 0)
        chosen = jnp.moveaxis(take(points, stored(jnp.where(is_real, source, spare))), -1, 0)
        name = (jnp.zeros_like(group) if tile.common else group).astype(np.uint32)
        stream_key = stored([take(word, seed) for word in (stream_high, stream_low)])
        own = program.inputs_of(inputs, lambda leaf: take(leaf, seed))
        is_held = jnp.concatenate([is_real] * program.columns)

        def observe(step: jax.Array) -> jax.Array:
            replication = (first + step * stride).astype(np.uint32)
            keys = Words(*stored_together(*threefry(*stream_key, name, replication)))
            over_lanes = jax.vmap(program, (program.input_axes, 0, 1))
            values = jax.vmap(over_lanes, (None, None, 1))(own, keys, chosen)
            if values.ndim > 2:
                values = jnp.moveaxis(values, 2, 0).reshape(is_held.shape)
            return jnp.where((step < count)[None], values, jnp.nan)

        return _Lanes(row < end, is_held, count, pieces - 1 - piece, observe)

    return lanes_from


def _locate(row: jax.Array, first_rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The seed of each row, and that seed's first row."""
    if len(first_rows) == 1:
        return jnp.zeros_like(row), jnp.zeros_like(row)
    if len(first_rows) > FEW_SEEDS or platforms.current().fuses_well:
        seed = jnp.searchsorted(first_rows, row, side="right", method="scan_unrolled") - 1
        return seed, take(first_rows, seed)
    has_begun = first_rows[None] <= row[:, None]
    begun, first_row = jax.lax.reduce(
        (has_begun.astype(np.int32), jnp.where(has_begun, first_rows[None], 0)),
        (np.int32(0), np.int32(0)),
        lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1])),
        (1,),
    )
    return begun - 1, first_row


def _divide(dividend: jax.Array, divisor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """No CPU vectorises division, so floats do it there: exactly, for quotients below 2^22."""
    if platforms.current().fuses_well:
        return jax.lax.div(dividend, divisor), jax.lax.rem(dividend, divisor)
    rough = (dividend.astype(np.float32) / divisor.astype(np.float32)).astype(np.int32)
    rest = dividend - rough * divisor
    quotient = stored(rough + (rest >= divisor).astype(np.int32) - (rest < 0).astype(np.int32))
    return quotient, dividend - quotient * divisor


def _all_replications(lanes: _Lanes) -> Totals:
    def replicate(step: jax.Array, carry: tuple) -> tuple:
        # A score is absorbed one turn late; otherwise XLA recomputes it for each of the totals.
        totals, pending = carry
        return _absorbed(totals, pending, lanes.replications), lanes.observe(step)

    first = _no_totals(lanes.is_held.shape), jnp.zeros(lanes.is_held.shape) + jnp.nan
    totals, pending = jax.lax.fori_loop(np.int32(0), lanes.replications.max(), replicate, first)
    return _absorbed(totals, pending, lanes.replications)


def _no_totals(shape: tuple[int, ...]) -> Totals:
    zeros = jnp.zeros(shape)
    return Totals(zeros, zeros, jnp.zeros(shape, np.int32), zeros + jnp.inf)


def _absorbed(totals: Totals, score: jax.Array, count: jax.Array) -> Totals:
    counts, scale = jnp.isfinite(score), _summing_scale(count)
    origin = jnp.where(counts & (totals.finite == 0), score, totals.origin)
    return Totals(
        origin,
        totals.excess + jnp.where(counts, score * scale - origin * scale, 0),
        totals.finite + counts.astype(np.int32),
        jnp.where(counts, jnp.minimum(totals.worst, score), totals.worst),
    )


def _summing_scale(count: jax.Array) -> jax.Array:
    """A power of two, so that scaling is exact, and small enough that no sum overflows."""
    return 1 / (1 << bit_length(count[None])).astype(float)


def _as_rows(lanes: _Lanes, totals: Totals) -> Rows:
    is_row, is_held, count, following, _ = lanes
    scale = _summing_scale(count)
    mean = totals.origin + totals.excess / (scale * totals.finite.clip(1).astype(float))
    return Rows(
        jnp.where(is_held, mean, 0),
        jnp.where(is_held, count[None] - totals.finite, 0),
        count,
        jnp.where(is_row, following, 0),
        jnp.where(is_row, jnp.where(is_held, totals.worst, jnp.inf).min(axis=0), 0),
    )
