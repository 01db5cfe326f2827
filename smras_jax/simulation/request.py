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


class Load(NamedTuple):
    """What the requests of one run will usually be like."""

    seeds: int
    observations: int  # of each seed
    common: bool  # whether its points share their random numbers
    has_many_points: bool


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

    means: Any  # (seeds, cells): a failed replication counts as zero here
    failures: Any  # (seeds, cells): replications that gave NaN or an infinity
    worst: Any  # (seeds,): the lowest finite score; inf if there was none
    violations: Any  # (seeds, capacity) or None: above zero, a point was not observed


class Backend(Protocol):
    def __call__(self, request: Request) -> Reply: ...


def batch_sizes(replications: Any, batches: int) -> Any:
    """How many of each seed's `replications` fall into each batch."""
    later = np.arange(batches - 1, -1, -1, dtype=np.int32)
    return (replications[:, None] + later[None]) // batches


def batch_means(reply: Reply, replications: Any, size: int, batches: int) -> tuple[Any, Any]:
    """The mean of each batch of the first `size` points, and the failures of each point.

    A failed replication counts as the worst finite score of its seed's request, so failing never
    makes a point look better. Takes NumPy and JAX arrays alike.
    """
    xp = reply.means.__array_namespace__()
    means, failures = (part[:, : size * batches].reshape(-1, size, batches) for part in reply[:2])
    counts = xp.maximum(batch_sizes(replications, batches), 1).astype(means.dtype)
    worst = xp.where(xp.isfinite(reply.worst), reply.worst, 0)
    share = failures.astype(means.dtype) / counts[:, None]
    return means + share * worst[:, None, None], failures.sum(axis=2)
