"""How much memory observing takes, and how many seeds can do it at once."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from smras_jax.simulation import tiling
from smras_jax.simulation.device import Simulator

# The rest of a device's memory is for compiled code, for gaps, and for errors in these estimates.
USABLE_SHARE = 3 / 4
# How many arrays of each size are alive at once. A test holds these against XLA's own count.
ROW_COPIES, CELL_COPIES, PIECE_COPIES, LANE_COPIES = 4, 8, 3, 8
# The rows of one column are found by offsets in int32.
MOST_OFFSETS = 2**30


def of_observing(simulator: Simulator, seeds: int, capacity: int, workers: int = 1) -> float:
    """In bytes, for requests of this `capacity`, whose rows so many `workers` share."""
    tile, program, terms = simulator.tile, simulator.program, simulator.terms
    rows = seeds * tiling.rows_of_a_seed(tile, capacity) + tile.lanes
    if rows * tile.width > MOST_OFFSETS:
        return math.inf
    cells = seeds * tiling.cells_of_a_seed(tile, capacity)
    statistics = 0 if terms is None else 1 + len(terms.bounds)
    numbers = ROW_COPIES * rows * (program.columns * tile.width + 1)
    numbers += LANE_COPIES * tile.lanes * tile.width * (program.largest_array + program.columns)
    merging = CELL_COPIES * (program.columns + statistics)
    merging += (
        PIECE_COPIES * (program.columns + 1) * (tiling.pieces_of_a_batch(tile, capacity) or 1)
    )
    return in_bytes(workers * numbers + cells * merging)


def in_bytes(numbers: float) -> float:
    return numbers * jnp.result_type(float).itemsize


def in_words(amount: float) -> str:
    return f"{amount / 2**30:,.1f} GiB" if amount >= 2**30 else f"{amount / 2**20:,.0f} MiB"


def group_size(seeds: int, needs: Callable[[int], float], memory: float) -> int:
    """The most seeds, in groups of one size, of which a group `needs` no more than there is."""
    if not _fits(needs(1), memory):
        raise ValueError(
            f"One seed needs {in_words(needs(1))} of memory, and the device has "
            f"{in_words(USABLE_SHARE * memory)} for it. Return fewer outputs, limit fewer of them, "
            "lower sample_size, or give a quantile or CVaR a milder level."
        )
    size = seeds
    while not _fits(needs(size), memory):
        size = math.ceil(seeds / math.ceil(seeds / (size - 1)))
    return size


def padded_groups(count: int, size: int) -> np.ndarray:
    """(groups, size). Padding repeats the last index."""
    return np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)


def _fits(amount: float, memory: float) -> bool:
    return amount < USABLE_SHARE * memory
