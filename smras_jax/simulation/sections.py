"""A quantile or a CVaR needs single observations, and a buffer of them has a fixed size.

So a long request is observed in sections that fit. Their statistics are averaged, which leaves a
bias of the order of one over the observations in a section's tail.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.counts import bit_length
from smras_jax.goal import Terms
from smras_jax.simulation import readings
from smras_jax.simulation.readings import Section
from smras_jax.simulation.request import Request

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
    return 1 << int(wanted - 1).bit_length()


def length_of(request: Request, cells: int) -> jax.Array:
    """The most replications in a section of each seed: a power of two."""
    room = np.int32(cells) >> _doublings(request.size)
    return jnp.maximum(jnp.minimum(room, 1 << _doublings(request.replications)), request.batches)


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
    terms: Terms, bounds: Any, request: Request, length: jax.Array, means: Any, failures: Any
) -> Section:
    """`readings.read` of each seed, on as much of its buffer as is in use."""
    cells = means.shape[-1]
    sizes = [cells // share for share in SORTED_SHARES if cells // share >= FEWEST_SORTED] + [cells]

    def first_cells(size: int, own: tuple) -> Section:
        request, length, means, failures, bounds = own
        columns = means[:, :size], failures[:, :size]
        return readings.read(terms.with_bounds(bounds), request, length, *columns)

    def one(own: tuple) -> Section:
        choice = jnp.sum(own[0].size * own[1] > np.array(sizes[:-1], np.int32), dtype=np.int32)
        return jax.lax.switch(choice, [functools.partial(first_cells, n) for n in sizes], own)

    return jax.lax.map(one, (request, length, means, failures, bounds))


def _doublings(numbers: jax.Array) -> jax.Array:
    """That take one up to each of the `numbers`, or past it."""
    return bit_length(jnp.maximum(numbers - 1, 0))
