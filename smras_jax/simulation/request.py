"""What a back end is asked, and what it answers.

Both have a fixed capacity, far above the usual N, so that a new N does not change their shapes
and the simulator is compiled once.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

CELLS_PER_POINT = 2


def capacity_for(size: int) -> int:
    capacity = 512
    while capacity < size:
        capacity *= 16
    return capacity


class Request(NamedTuple):
    """Observe the first `sizes` points of each seed `replications` times.

    Replication j of a point belongs to its batch j mod `batches`.
    """

    seeds: np.ndarray  # (seeds, 2)
    streams: np.ndarray  # (seeds,): see `streams.label`
    points: Any  # (seeds, capacity, dimension)
    wanted: Any  # (seeds, capacity): the other points are padding, and need not be simulated
    sizes: np.ndarray  # (seeds,)
    replications: np.ndarray  # (seeds,)
    batches: int


class Reply(NamedTuple):
    """Scores, higher being better. Batch b of point i is cell i * batches + b."""

    means: Any  # (seeds, cells): of the score minus `level`, with a failed replication as zero
    failures: Any  # (seeds, cells): replications that gave NaN or an infinity
    worst: Any  # (seeds,): the lowest finite score minus `level`; inf if there was none
    level: Any  # (seeds,): taken out in float64, where a large offset would cost float32's digits
    violations: Any  # (seeds, capacity): a point above zero breaks the constraints, and is free


class Backend(Protocol):
    def __call__(self, request: Request) -> Reply: ...


def batch_sizes(replications: Any, batches: int) -> Any:
    """How many of `replications` fall into each batch."""
    return (replications + np.arange(batches - 1, -1, -1, dtype=np.int32)) // batches
