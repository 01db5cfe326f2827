"""How the requests of a batch are cut into rows and tiles.

A row is `width` neighbouring candidates and an arithmetic series of their replications. A tile
gives one row to each of its lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.simulation.request import MOST_BATCHES, Load, Request, cells_for

# Beyond this many replications, a row's sum would lose digits in float32.
LONGEST_ROW = 2**16
# Of all seeds, times the width. Past it, rows grow longer instead.
MOST_ROWS = 2**24
# A lone seed gets rows for this many tiles, so that the last, half-empty one costs little.
TILES_OF_ROWS = 8
# Cells for the single observations of a point, however large its sample.
LEAST_SINGLES = 32
# Operations that take about a millisecond: on a CPU, and on an accelerator.
SINGLES_WORK = 2**23, 2**30
# These pairs are for a CPU and an accelerator too. The most numbers that a tile's arrays may hold,
# and the work for which rows of one replication are best.
TILE_NUMBERS, ROW_COST = (2**21, 2**26), (2**13, 2**19)
# The lanes of a tile come from a few sizes, so that few kernels are compiled.
SMALL_TILES, CPU_TILES, LARGEST_CPU_TILE = (16, 128), (512, 1024), 4096
ACCELERATOR_TILES = 2**12, 2**15, 2**18
# The largest tile stays in a CPU's cache only if no array of a lane is longer than this.
SHORT_ARRAY = 16
# How often the usual round must fill a tile. A step of a loop costs as much as a hundred lanes, so
# a small one may as well be half empty. A large one on a CPU would leave cores and lanes idle.
LEAST_FILLS, LEAST_LARGE_FILLS = 0.5, 4
# Candidates that share each draw under common random numbers: in a small sample, and in one of at
# least so many points.
NARROW, WIDE, WIDE_SAMPLE = 8, 16, 64
# Candidates share draws only if a tile has room for this many lanes of them.
LEAST_SHARED_LANES = 4
# The fewest and the most lanes in a call of single observations.
SINGLES_LANES = 16, 2**13


class Tile(NamedTuple):
    lanes: int
    width: int  # candidates that share a lane's key, so that its random numbers are drawn once
    common: bool
    rows: int  # that each seed may take
    row_cost: int  # the work for which rows of one replication are best
    singles: int = 0  # cells of a seed for single observations, if a statistic needs them


class Layout(NamedTuple):
    """For each seed. Its rows run through groups of candidates, then batches, then pieces."""

    first_row: jax.Array
    batches: jax.Array  # those that are not empty
    pieces: jax.Array  # rows in a batch
    rows: jax.Array  # of all seeds together


def choose_tile(
    platform: str, load: Load, workers: int, largest_array: int, singles: int = 0
) -> Tile:
    """One tile for a whole run, so that the simulator compiles once.

    A CPU wants a tile that stays in its cache, and an accelerator one that fills its cores.
    """
    room, is_cpu = _room(platform, largest_array), platform == "cpu"
    width = WIDE if load.points >= WIDE_SAMPLE else NARROW
    if not load.common or load.points == 1 or singles or room < LEAST_SHARED_LANES * width:
        width = 1
    choices = _cpu_tiles(width, largest_array) if is_cpu else ACCELERATOR_TILES
    usual_work = load.seeds * load.observations // (1 if is_cpu else workers)

    def is_filled(size: int) -> bool:
        fills = LEAST_LARGE_FILLS if is_cpu and size not in SMALL_TILES else LEAST_FILLS
        return fills * size * width <= usual_work

    largest = max(filter(is_filled, choices), default=choices[0])
    lanes = min(largest, 1 << (room // width).bit_length() - 1)

    rows = MOST_BATCHES
    wanted = max(TILES_OF_ROWS * lanes // load.seeds, load.observations // LONGEST_ROW)
    while rows < min(wanted, MOST_ROWS // (load.seeds * width)):
        rows *= 2
    return Tile(lanes, width, load.common, rows, ROW_COST[not is_cpu], singles)


def lanes_for_singles(platform: str, largest_array: int, operations: float) -> int:
    """For a call of one observation a lane: enough to hide its start, since the last is padded."""
    wanted = np.clip(SINGLES_WORK[platform != "cpu"] // operations, *SINGLES_LANES)
    return 1 << int(min(wanted, _room(platform, largest_array))).bit_length() - 1


def _cpu_tiles(width: int, largest_array: int) -> tuple[int, ...]:
    if width > 1:
        return *SMALL_TILES, LARGEST_CPU_TILE // width
    if largest_array > SHORT_ARRAY:
        return *SMALL_TILES, *CPU_TILES
    return *SMALL_TILES, *CPU_TILES, LARGEST_CPU_TILE


def _room(platform: str, largest_array: int) -> int:
    """The most lanes."""
    return max(TILE_NUMBERS[platform != "cpu"] // max(largest_array, 1), 1)


def rows_of_a_seed(tile: Tile, capacity: int) -> int:
    return max(tile.rows, cells_of_a_seed(tile, -(-capacity // tile.width)))


def cells_of_a_seed(tile: Tile, capacity: int) -> int:
    if not tile.singles:
        return cells_for(capacity)
    return max(tile.singles, LEAST_SINGLES << (capacity - 1).bit_length())


def lay_out(request: Request, tile: Tile) -> Layout:
    """The rows of each seed. They depend on no other seed's N or M."""
    (seeds, capacity), replications = request.wanted.shape, request.replications
    groups = jax.lax.div(request.size + (tile.width - 1), np.int32(tile.width))
    groups = jnp.where(replications > 0, groups, 0)
    batches = jnp.clip(replications, 1, request.batches)
    # Starting rows costs in proportion to 1 / length, and the idle lanes of the last tile in
    # proportion to the length, so the best length grows as the root of the work.
    work = groups.astype(float) * replications.astype(float)
    length = jnp.floor(jnp.clip(jnp.sqrt(seeds / tile.row_cost * work), 1, LONGEST_ROW))
    pieces = jnp.ceil(replications.astype(float) / (batches.astype(float) * length))
    room = jax.lax.div(np.int32(rows_of_a_seed(tile, capacity)), jnp.maximum(groups * batches, 1))
    pieces = jnp.clip(pieces.astype(np.int32), 1, room)
    rows = groups * batches * pieces
    ends = jnp.cumsum(rows, dtype=np.int32)
    return Layout(ends - rows, batches, pieces, ends[-1])
