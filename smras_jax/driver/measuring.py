"""Requests for points that the host has chosen: are they allowed, and what are they worth?"""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from smras_jax.driver.progress import Setup
from smras_jax.results.estimate import Estimate, mean_and_interval
from smras_jax.simulation.request import (
    Reply,
    Request,
    batch_means,
    batch_sizes,
    capacity_for,
    finite_batch_means,
)

# Enough to measure the variance and skewness of an estimate almost as single observations would.
BATCHES = 256


class Measured(NamedTuple):
    """Each with leading axes of seeds and points."""

    means: np.ndarray  # of each batch, by the rule for failed replications
    finite_means: np.ndarray  # the same, were the failures simply left out
    failures: np.ndarray
    is_allowed: np.ndarray


def observe(
    seeds: np.ndarray,
    streams: np.ndarray,
    points: Sequence[np.ndarray],
    replications: np.ndarray,
    batches: int = 1,
) -> Generator[Request, Reply, Measured]:
    """Observe each of each seed's `points`."""
    sizes = np.array([len(own) for own in points], np.int32)
    size = int(sizes.max())
    capacity = capacity_for(size)
    padded = np.zeros((len(seeds), capacity, points[0].shape[1]))
    wanted = np.arange(capacity) < sizes[:, None]
    padded[wanted] = np.concatenate(points)
    request = Request(seeds, streams, padded, wanted, sizes, replications.astype(np.int32), batches)
    reply = jax.device_get((yield request))
    reply = reply._replace(means=reply.means.astype(np.float64))
    with np.errstate(over="ignore", invalid="ignore"):
        means, failures = batch_means(reply, request.replications, size, batches)
        finite_means = finite_batch_means(reply, request.replications, size, batches)
    is_allowed = wanted if reply.violations is None else wanted & (reply.violations <= 0)
    return Measured(means, finite_means, failures, is_allowed[:, :size])


def which_allowed(
    setup: Setup, points: Sequence[np.ndarray]
) -> Generator[Request, Reply, list[np.ndarray]]:
    """A mask over each seed's `points`. Nothing is simulated."""
    if not setup.is_constrained:
        return [np.ones(len(own), bool) for own in points]
    none = np.zeros(len(points), np.int32)
    masks = (yield from observe(setup.seeds, none, points, none)).is_allowed
    return [mask[: len(own)] for mask, own in zip(masks, points, strict=True)]


def as_estimate(measured: Measured, replications: np.ndarray, maximize: bool) -> Estimate:
    """Of each seed's first point, less its second if it has one, in the objective's own sign.

    Nothing tells whether failures struck at random, so the interval holds both readings of them.
    """
    means = np.stack([measured.means, measured.finite_means]) * (1 if maximize else -1)
    sizes = np.broadcast_to(batch_sizes(replications, BATCHES), means[:, :, 0].shape)
    values, intervals = mean_and_interval(means[:, :, 0] - means[:, :, 1:].sum(axis=2), sizes)
    interval = np.column_stack([intervals[..., 0].min(axis=0), intervals[..., 1].max(axis=0)])
    is_known = (measured.failures.max(axis=1) < replications) & measured.is_allowed.all(axis=1)
    return Estimate(
        np.where(is_known, values[0] + 0.0, np.nan),
        np.where(is_known[:, None], interval + 0.0, [-np.inf, np.inf]),
        replications.astype(np.int64) * measured.failures.shape[1],
        measured.failures.sum(axis=1, dtype=np.int64),
    )
