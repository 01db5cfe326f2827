"""How the requests of a batch are cut into rows and tiles.

A row is `width` neighbouring candidates and an arithmetic series of their replications. A tile
gives one row to each of its lanes.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.simulation.program import Program
from smras_jax.simulation.request import MOST_BATCHES, Load, Request, cells_for
from smras_jax.support import platforms
from smras_jax.support.counts import divided_up, next_power_of_two

# Beyond this many replications, a row's sum would lose digits in float32.
LONGEST_ROW = 2**16
# Of all seeds, times the width. Past it, rows grow longer instead.
MOST_ROWS = 2**24
# A lone seed gets rows for this many tiles, so that the last, half-empty one costs little.
TILES_OF_ROWS = 8
# Cells for the single observations of a point, however large its sample.
LEAST_SINGLES = 32
# The work for which rows of one replication are best on a CPU.
ROW_COST = 2**13
# The lanes of a CPU's tile come from a few sizes, so that few kernels are compiled.
SMALL_TILES, CPU_TILES, LARGEST_CPU_TILE = (16, 128), (512, 1024), 4096
# The largest tile stays in a CPU's cache only if no array of a lane is longer than this.
SHORT_ARRAY = 16
# With a longer state, a tile has at least so many lanes, and more while an array of it fits the
# cache. Each kernel of a step may be handed to another core, which more lanes pay for together.
VECTORISED_LANES, CACHED_NUMBERS = 64, 2**16
# Such a tile is cut to the usual round, in so many sizes for each doubling.
SIZES_AN_OCTAVE = 4
# How often the usual round must fill a tile. A step of a loop costs as much as a hundred lanes, so
# a small one may as well be half empty. A large one on a CPU would leave cores and lanes idle.
LEAST_FILLS, LEAST_LARGE_FILLS = 0.5, 4
# Rounds differ in size, so a GPU's tile has room for this many usual ones, while that is free.
ROUNDS_IN_A_TILE = 4
# Lanes are free until they fill a GPU's threads and its bandwidth, which takes arrays of so many
# numbers; or until a turn takes this share of a millisecond, which hides its wait and launches.
FILLING_NUMBERS, TURN_SHARE = 2**20, 1 / 4
# Up to so many times more, each lane still gets cheaper; then the state leaves an H100's cache.
BUSY_TO_FREE = 8
# A GPU merges rows by reading a fixed number for each cell. A sample uses one cell in so many.
CELLS_FOR_A_USED_ONE = 16
# Candidates that share each draw under common random numbers: in a small sample, where a wider last
# group would be half padding, and in one of at least so many points.
NARROW, WIDE, WIDE_SAMPLE = 4, 16, 64
# Candidates share draws only if a tile has room for this many lanes of them.
LEAST_SHARED_LANES = 4
# The fewest and the most lanes in a call of single observations.
SINGLES_LANES = 16, 2**13


class Tile(NamedTuple):
    lanes: int
    width: int  # candidates that share a lane's key, so that its random numbers are drawn once
    common: bool
    rows: int  # that each seed may take
    singles: int = 0  # cells of a seed for single observations, if a statistic needs them


class Layout(NamedTuple):
    """For each seed. Its rows run through groups of candidates, then batches, then pieces."""

    first_row: jax.Array
    batches: jax.Array  # those that are not empty
    pieces: jax.Array  # rows in a batch
    rows: Any  # of all seeds together


def choose_tile(load: Load, workers: int, program: Program, singles: int = 0) -> Tile:
    """One tile for a whole run, so that the simulator compiles once."""
    room = _room(program.largest_array)
    width = WIDE if load.points >= WIDE_SAMPLE else NARROW
    if not load.common or load.points == 1 or singles or room < LEAST_SHARED_LANES * width:
        width = 1
    usual_work = load.seeds * load.observations
    if platforms.current().loops_are_cheap:
        lanes = min(_cpu_lanes(usual_work, width, program), _rounded_down(room // width))
        wanted = max(TILES_OF_ROWS * lanes // load.seeds, MOST_BATCHES)
    else:
        most_work = ROUNDS_IN_A_TILE * usual_work
        padded = min(next_power_of_two(most_work // workers), _free_lanes(program))
        filled = min(usual_work // workers, BUSY_TO_FREE * _free_lanes(program))
        lanes = _rounded_down(min(max(padded, filled), room) // width)
        wanted = min(TILES_OF_ROWS * lanes * workers, most_work // width) // load.seeds
    wanted = min(max(wanted, load.observations // LONGEST_ROW), MOST_ROWS // (load.seeds * width))
    return Tile(lanes, width, load.common, next_power_of_two(wanted), singles)


def lanes_for_singles(largest_array: int, operations: float) -> int:
    """For a call of one observation a lane: enough to hide its start, since the last is padded."""
    wanted = np.clip(platforms.current().call_work // operations, *SINGLES_LANES)
    return _rounded_down(min(wanted, _room(largest_array)))


def _cpu_lanes(usual_work: int, width: int, program: Program) -> int:
    """A CPU wants a tile that stays in its cache."""
    if program.state > SHORT_ARRAY:
        most = np.clip(CACHED_NUMBERS // program.state, VECTORISED_LANES, CPU_TILES[-1])
        # Many rounds are smaller than the usual one, and idle lanes cost as much as busy ones.
        most = min(most, max(usual_work / 2, 2 * VECTORISED_LANES))
        each = max(math.ceil(usual_work / math.ceil(usual_work / most)), SMALL_TILES[0])
        step = max(_rounded_down(each) // SIZES_AN_OCTAVE, SMALL_TILES[0])
        return math.ceil(each / step) * step // width
    choices: tuple[int, ...] = *SMALL_TILES, *CPU_TILES
    if width > 1:
        choices = *SMALL_TILES, LARGEST_CPU_TILE // width
    elif program.largest_array <= SHORT_ARRAY:
        choices += (LARGEST_CPU_TILE,)

    def is_filled(size: int) -> bool:
        fills = LEAST_FILLS if size in SMALL_TILES else LEAST_LARGE_FILLS
        return fills * size * width <= usual_work

    return max(filter(is_filled, choices), default=choices[0])


def _free_lanes(program: Program) -> float:
    """On a GPU, so many take hardly longer than one."""
    turn_work = TURN_SHARE * platforms.current().call_work
    return max(FILLING_NUMBERS / program.state, turn_work / program.operations)


def _room(largest_array: int) -> int:
    """The most lanes."""
    return max(platforms.current().tile_numbers // max(largest_array, 1), 1)


def _rounded_down(number: float) -> int:
    """To a power of two."""
    return 1 << max(int(number), 1).bit_length() - 1


def pieces_of_a_batch(tile: Tile, capacity: int) -> int | None:
    """The most rows of one batch. A CPU merges any number."""
    if tile.singles:
        return 1
    if platforms.current().loops_are_cheap:
        return None
    return _rounded_down(CELLS_FOR_A_USED_ONE * tile.rows * tile.width // cells_for(capacity))


def rows_of_a_seed(tile: Tile, capacity: int) -> int:
    return max(tile.rows, cells_of_a_seed(tile, -(-capacity // tile.width)))


def cells_of_a_seed(tile: Tile, capacity: int) -> int:
    if not tile.singles:
        return cells_for(capacity)
    return max(tile.singles, LEAST_SINGLES * next_power_of_two(capacity))


def lay_out(request: Request, tile: Tile) -> Layout:
    """The rows of each seed. They depend on no other seed's N or M."""
    (seeds, capacity), replications = request.wanted.shape, request.replications
    groups = jax.lax.div(request.size + (tile.width - 1), np.int32(tile.width))
    groups = jnp.where(replications > 0, groups, 0)
    batches = jnp.clip(replications, 1, request.batches)
    room = jax.lax.div(np.int32(rows_of_a_seed(tile, capacity)), jnp.maximum(groups * batches, 1))
    pieces = divided_up(replications, batches)
    if (most := pieces_of_a_batch(tile, capacity)) is not None:
        room = jnp.minimum(room, most)
    else:
        # Starting rows costs in proportion to 1 / length, and the idle lanes of the last tile in
        # proportion to the length, so the best length grows as the root of the work.
        work = groups.astype(float) * replications.astype(float)
        pieces = divided_up(pieces, jnp.clip(jnp.sqrt(seeds / ROW_COST * work), 1, LONGEST_ROW))
    pieces = jnp.clip(pieces, 1, room)
    rows = groups * batches * pieces
    ends = jnp.cumsum(rows, dtype=np.int32)
    return Layout(ends - rows, batches, pieces, ends[-1])
