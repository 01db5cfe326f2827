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
    points: int  # of each seed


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


def blank_reply(request: Request, is_constrained: bool) -> Reply:
    """Zeros in the shapes of a real reply."""
    seeds, capacity = request.wanted.shape
    cells = np.zeros((seeds, capacity * CELLS_PER_POINT))
    violations = np.zeros((seeds, capacity)) if is_constrained else None
    return Reply(cells, cells.astype(np.int32), np.zeros(seeds), violations)


class Backend(Protocol):
    @property
    def is_compiling(self) -> bool:
        """Whether the first request would have to wait for another thread."""

    def __call__(self, request: Request) -> Reply: ...


def batch_sizes(replications: Any, batches: int) -> Any:
    """How many of each seed's `replications` fall into each batch."""
    later = np.arange(batches - 1, -1, -1, dtype=np.int32)
    return (replications[:, None] + later[None]) // batches


def batch_means(reply: Reply, replications: Any, size: int, batches: int) -> tuple[Any, Any]:
    """The mean of each batch of the first `size` points, and the failures of each point.

    A failed replication counts as the worst finite score of its seed's request, and worse still
    the more often its point fails: it may be just the bad replications that do. Takes NumPy and
    JAX arrays alike.
    """
    xp = reply.means.__array_namespace__()
    means, shares, failures = _batches(reply, replications, size, batches)
    worst = xp.where(xp.isfinite(reply.worst), reply.worst, 0)[:, None]
    finite_mean, failed_share = _over_batches(means, shares, replications)
    gap = xp.where(failed_share < 1, finite_mean / 2 - worst / 2, 0)
    stand_in = xp.maximum(worst - 8 * failed_share * gap, xp.finfo(means.dtype).min)
    return means + shares * stand_in[..., None], failures


def finite_batch_means(reply: Reply, replications: Any, size: int, batches: int) -> np.ndarray:
    """Batch means with the mean and the standard error of the finite replications alone."""
    means, shares, _ = _batches(reply, replications, size, batches)
    mean, failed = (part[..., None] for part in _over_batches(means, shares, replications))
    adjusted = mean + (means - (1 - shares) * mean) / np.maximum(1 - failed, 1e-9)
    return np.where(failed > 0, adjusted, means)


def _batches(reply: Reply, replications: Any, size: int, batches: int) -> tuple[Any, Any, Any]:
    """The cells of each point, the share of each cell that failed, and each point's failures."""
    means, failures = (part[:, : size * batches].reshape(-1, size, batches) for part in reply[:2])
    counts = batch_sizes(replications, batches).clip(1).astype(means.dtype)
    return means, failures.astype(means.dtype) / counts[:, None], failures.sum(axis=2)


def _over_batches(means: Any, shares: Any, replications: Any) -> tuple[Any, Any]:
    """The mean of each point's finite replications, and the share of them that failed."""
    sizes = batch_sizes(replications, means.shape[-1]) / replications.clip(1)[:, None]
    weights = sizes.astype(means.dtype)[:, None]
    failed_share = (weights * shares).sum(axis=2)
    return (weights * means).sum(axis=2) / (1 - failed_share).clip(1e-6), failed_share
