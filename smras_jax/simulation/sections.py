"""A quantile or a CVaR needs single observations, and a buffer of them has a fixed size.

So a long request is observed in sections that fit. Their statistics are averaged, which leaves a
bias of the order of one over the observations in a section's tail.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.definition.goal import Terms
from smras_jax.simulation import readings
from smras_jax.simulation.readings import Section
from smras_jax.simulation.request import Request
from smras_jax.simulation.rows import Rows, in_cells
from smras_jax.simulation.tiling import Tile, cells_of_a_seed, lay_out
from smras_jax.support import platforms
from smras_jax.support.control import in_batches
from smras_jax.support.counts import doublings, next_power_of_two

# The buffer holds at least the first number of observations, and enough for the second in a tail.
USUAL_BUFFER, TAIL_IN_BUFFER = 2**16, 2**11
LARGEST_BUFFER = 2**22
# Sorting is slow and most rounds are short, so it is also compiled for these shares of the buffer,
# where they hold at least so many cells.
SORTED_SHARES, FEWEST_SORTED = (64, 8), 1024
# Any odd number keeps the seeds of sections apart.
SEED_STEP = 0x9E3779B9


def buffer_for(terms: Terms | None, longest_request: int) -> int:
    """The cells of one seed; zero if no statistic needs single observations."""
    if terms is None or terms.tail == 1:
        return 0
    wanted = min(max(USUAL_BUFFER, TAIL_IN_BUFFER / terms.tail), LARGEST_BUFFER, longest_request)
    return next_power_of_two(int(wanted))


def length_of(request: Request, cells: int) -> jax.Array:
    """The most replications in a section of each seed: a power of two."""
    room = np.int32(cells) >> doublings(request.size)
    return jnp.maximum(jnp.minimum(room, 1 << doublings(request.replications)), request.batches)


def count_of(request: Request, cells: int) -> jax.Array:
    length = length_of(request, cells)
    return ((request.replications + length - 1) // length).max()


def section(request: Request, cells: int, index: jax.Array) -> Request:
    """It has a batch for each replication, and random numbers of its own."""
    length = length_of(request, cells)
    shift = index.astype(np.uint32) * np.array([[SEED_STEP, 0]], np.uint32)
    replications = jnp.clip(request.replications - index * length, 0, length)
    return request._replace(seed=request.seed + shift, replications=replications, batches=length)


def read(
    terms: Terms, bounds: Any, request: Request, own: Request, rows: Rows, tile: Tile, ready: Any
) -> Section:
    """What the `rows` of `own`, a section of the request, show; nothing unless they are `ready`.

    Only as much of the buffer is sorted as is in use: by each seed on a CPU, or else by any.
    """
    cells, layout = cells_of_a_seed(tile, request.wanted.shape[1]), lay_out(own, tile)
    sizes = [cells // share for share in SORTED_SHARES if cells // share >= FEWEST_SORTED] + [cells]

    def first_cells(size: int, seeds: tuple) -> Section:
        bounds, request, own, layout = seeds
        means, failures, _ = in_cells(rows, tile, own, layout, size)
        return readings.read_each(terms, bounds, request, own, means, failures)

    def some_seeds(seeds: tuple) -> Section:
        ways: list = [functools.partial(first_cells, size) for size in sizes]
        used = jnp.where(seeds[2].replications > 0, seeds[2].size * seeds[2].batches, 0).max()
        choice = jnp.sum(used > np.array(sizes[:-1], np.int32), dtype=np.int32)
        if ready is not True:
            blank = readings.no_section(terms, *seeds[1].wanted.shape)
            ways, choice = [*ways, lambda _: blank], jnp.where(ready, choice, len(ways))
        return jax.lax.switch(choice, ways, seeds)

    at_once = 1 if platforms.current().loops_are_cheap else len(request.size)
    return in_batches(some_seeds, (bounds, request, own, layout._replace(rows=None)), at_once)
