"""How a request is cut into rows, tiles and shares of the workers."""

import numpy as np

from smras_jax.simulation.kernel import Layout, Tile
from smras_jax.simulation.request import Load, Request

LONGEST_ROW = 2**16


def choose_tile(platform: str, load: Load, workers: int, largest_array: int) -> Tile:
    """One tile for a whole run, so that the simulator compiles once.

    A CPU wants a tile that stays in its cache, and an accelerator one that fills its cores.
    """
    numbers = 2**21 if platform == "cpu" else 2**26
    room = max(numbers // max(largest_array, 1), 1)
    width = (16 if load.points >= 64 else 8) if load.common and load.points > 1 else 1
    width = width if room >= 4 * width else 1
    choices: tuple[int, ...] = (2**12, 2**15, 2**18)
    if platform == "cpu":
        choices = (16, 128, 1024 if width == 1 else 4096 // width)
        choices += (4096,) * (width * largest_array <= 16 and width == 1)
    usual_work = load.seeds * load.observations // (1 if platform == "cpu" else workers)
    # A step of a loop costs as much as a hundred lanes, so a small tile may as well be half empty.
    # A large one on a CPU must be filled a few times, or cores and lanes would stand idle.
    fills = {size: 4 if platform == "cpu" and size > 128 else 1 for size in choices}
    filled = [size for size in choices if fills[size] * size * width <= usual_work]
    lanes = max(filled, default=choices[0])
    return Tile(min(lanes, 1 << (room // width).bit_length() - 1), width, load.common)


def lay_out(request: Request, width: int, platform: str) -> tuple[Layout, int]:
    """The rows of each seed, and their number. They depend on no other seed's N or M."""
    replications = request.replications.astype(np.int64)
    groups = np.where(replications > 0, -(-request.sizes.astype(np.int64) // width), 0)
    batches = np.minimum(np.maximum(replications, 1), request.batches)
    # Starting rows costs in proportion to 1 / length, and the idle lanes of the last tile in
    # proportion to the length, so the best length grows as the root of the work.
    work = groups * replications
    scale = len(work) / (2**13 if platform == "cpu" else 2**19)
    length = np.minimum(np.maximum(np.sqrt(scale * work), 1), LONGEST_ROW).astype(np.int64)
    pieces = np.maximum(-(-replications // (batches * length)), 1)
    ends = np.cumsum(groups * batches * pieces)
    if ends[-1] >= 2**31 - 2**17:
        raise ValueError(
            f"One iteration of this batch needs {int(work.sum()) * width:,} observations, more "
            "than can be indexed. Run fewer seeds at a time."
        )
    first_row = np.concatenate([[0], ends[:-1]])
    sizes = np.where(groups > 0, request.sizes, 0)
    high, low = request.seeds.T
    layout = Layout(first_row, sizes, replications, batches, pieces, high, low, request.streams)
    return layout, int(ends[-1])


def share_out(layout: Layout, rows: int, workers: int, batches: int) -> np.ndarray:
    """A span of rows for each worker. No cell is split, so the sums do not depend on `workers`."""
    cuts = np.arange(workers + 1) * rows // workers
    seed = np.searchsorted(layout.first_row, cuts, side="right") - 1
    cuts -= (cuts - layout.first_row[seed]) % layout.pieces[seed]
    return np.stack([cuts[:-1], cuts[1:], np.full(workers, batches)], axis=1).astype(np.int32)
