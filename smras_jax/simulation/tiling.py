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
    room = _room(platform, largest_array)
    width = (16 if load.points >= 64 else 8) if load.common and load.points > 1 else 1
    width = width if room >= 4 * width and not singles else 1
    choices: tuple[int, ...] = (2**12, 2**15, 2**18)
    if platform == "cpu":
        choices = (16, 128, *((512, 1024) if width == 1 else (4096 // width,)))
        choices += (4096,) * (width * largest_array <= 16 and width == 1)
    usual_work = load.seeds * load.observations // (1 if platform == "cpu" else workers)
    # A step of a loop costs as much as a hundred lanes, so a small tile may as well be half empty.
    # A large one on a CPU must be filled a few times, or cores and lanes would stand idle.
    fills = {size: 4 if platform == "cpu" and size > 128 else 0.5 for size in choices}
    filled = [size for size in choices if fills[size] * size * width <= usual_work]
    lanes = min(max(filled, default=choices[0]), 1 << (room // width).bit_length() - 1)

    rows = MOST_BATCHES
    wanted = max(TILES_OF_ROWS * lanes // load.seeds, load.observations // LONGEST_ROW)
    while rows < min(wanted, MOST_ROWS // (load.seeds * width)):
        rows *= 2
    return Tile(lanes, width, load.common, rows, 2**13 if platform == "cpu" else 2**19, singles)


def lanes_for_singles(platform: str, largest_array: int, operations: float) -> int:
    """For a call of one observation a lane: enough to hide its start, since the last is padded."""
    wanted = np.clip(SINGLES_WORK[platform != "cpu"] // operations, 16, 2**13)
    return 1 << int(min(wanted, _room(platform, largest_array))).bit_length() - 1


def _room(platform: str, largest_array: int) -> int:
    numbers = 2**21 if platform == "cpu" else 2**26
    return max(numbers // max(largest_array, 1), 1)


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
