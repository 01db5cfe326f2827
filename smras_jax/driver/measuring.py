"""Requests for points that the host has chosen: are they allowed, and what are they worth?"""

from collections.abc import Generator, Sequence

import jax
import numpy as np

from smras_jax.results.estimate import Estimate, mean_and_interval
from smras_jax.simulation.request import (
    Reply,
    Request,
    batch_means,
    batch_sizes,
    capacity_for,
)

# Enough to measure the variance and skewness of an estimate almost as single observations would.
BATCHES = 256


def observe(
    seeds: np.ndarray,
    streams: np.ndarray,
    points: Sequence[np.ndarray],
    replications: np.ndarray,
    batches: int = 1,
) -> Generator[Request, Reply, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batch means, failures and whether it is allowed, for each of each seed's `points`."""
    sizes = np.array([len(own) for own in points], np.int32)
    size = int(sizes.max())
    capacity = capacity_for(size)
    padded = np.zeros((len(seeds), capacity, points[0].shape[1]))
    wanted = np.arange(capacity) < sizes[:, None]
    padded[wanted] = np.concatenate(points)
    request = Request(seeds, streams, padded, wanted, sizes, replications.astype(np.int32), batches)
    reply = jax.device_get((yield request))
    reply = reply._replace(means=reply.means.astype(np.float64))
    means, failures = batch_means(reply, request.replications, size, batches)
    is_allowed = wanted if reply.violations is None else wanted & (reply.violations <= 0)
    return means, failures, is_allowed[:, :size]


def as_estimate(
    means: np.ndarray, failures: np.ndarray, replications: np.ndarray, maximize: bool
) -> Estimate:
    """From each seed's `BATCHES` mean scores, in the objective's own sign."""
    value, interval = mean_and_interval(
        means if maximize else -means, batch_sizes(replications, BATCHES)
    )
    is_known = failures < replications
    return Estimate(
        np.where(is_known, value + 0.0, np.nan),
        np.where(is_known[:, None], interval + 0.0, [-np.inf, np.inf]),
        replications.astype(np.int64),
        failures.astype(np.int64),
    )
