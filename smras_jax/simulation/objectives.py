"""From summaries of observations to scores, with the rule for failed replications.

A failed replication counts as the worst finite score of its request, and worse still the more often
its point fails: it may be just the bad replications that do.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.search import Observed, Proposal
from smras_jax.simulation.request import HALVES, Summary, batch_sizes

# A point that always failed would lie this many times its own distance below the worst score.
FAILURE_PENALTY = 4
# A point is demoted once more than one replication in this many fails.
TOLERATED_ONE_IN = 20


def batch_means(summary: Summary, replications: Any, size: int, batches: int) -> tuple[Any, Any]:
    """The mean of each batch of the first `size` points, and the failures of each point.

    Takes NumPy and JAX arrays alike, with or without a leading axis of seeds.
    """
    xp = summary.means.__array_namespace__()
    means, shares, failures = _batches(summary, replications, size, batches)
    worst = xp.where(xp.isfinite(summary.worst), summary.worst, 0)[..., None]
    finite_mean, failed_share = _over_batches(means, shares, replications)
    half_gap = xp.where(failed_share < 1, finite_mean / 2 - worst / 2, 0)
    stand_in = worst - 2 * FAILURE_PENALTY * failed_share * half_gap
    stand_in = xp.maximum(stand_in, xp.finfo(means.dtype).min)
    return (1 - shares) * means + shares * stand_in[..., None], failures


def finite_batch_means(summary: Summary, replications: Any, size: int, batches: int) -> Any:
    """Batch means with the mean and the standard error of the finite replications alone."""
    xp = summary.means.__array_namespace__()
    means, shares, _ = _batches(summary, replications, size, batches)
    mean, failed = (part[..., None] for part in _over_batches(means, shares, replications))
    adjusted = mean + (1 - shares) * (means - mean) / xp.maximum(1 - failed, 1e-9)
    return xp.where(failed > 0, adjusted, means)


def observed(summary: Summary, replications: jax.Array, size: int) -> Observed:
    """The scores of one seed's first `size` points."""
    halves, failures = batch_means(summary, replications, size, HALVES)
    count = jnp.maximum(replications, 1)
    second = (replications >> 1).astype(float) / count.astype(float)
    scores = halves[:, 0] * (1 - second) + halves[:, 1] * second
    return Observed(
        scores=jnp.where(failures < count, scores, jnp.nan),
        halves=jnp.where(count > 1, halves, jnp.nan),
        violations=None if summary.violations is None else summary.violations[:size],
    )


def by_halves(summary: Summary, replications: jax.Array, size: int) -> jax.Array:
    """(rows, size, halves): the finite means of the score and of each margin at one seed's points.

    A half with no finite observation takes the other's values, and with none at all they are NaN.
    """
    cells, failures = summary.means[None], summary.failures[None]
    if (own := summary.readings) is not None:
        cells = jnp.vstack([cells, own.margins])
        failures = jnp.vstack([failures, jnp.broadcast_to(own.margin_failures, own.margins.shape)])
    halves, failures = (
        part[:, : HALVES * size].reshape(-1, size, HALVES) for part in (cells, failures)
    )
    finite = batch_sizes(replications, HALVES)[None, None] - failures
    halves = jnp.where(finite > 0, halves, halves[..., ::-1])
    return jnp.where(finite.any(axis=2, keepdims=True), halves, jnp.nan)


def over_halves(halves: jax.Array, replications: jax.Array) -> jax.Array:
    second = (replications >> 1).astype(float) / replications.clip(1).astype(float)
    return halves[..., 0] + second * (halves[..., 1] - halves[..., 0])


def demoted(
    sample: Observed, failures: jax.Array, replications: jax.Array, proposal: Proposal
) -> Observed:
    """Move the points that often fail, in their order, behind all the others."""
    is_usable = proposal.wanted & jnp.isfinite(sample.scores)
    if sample.violations is not None:
        is_usable &= sample.violations <= 0
    is_suspect = failures > jax.lax.div(replications, np.int32(TOLERATED_ONE_IN))
    best_suspect = jnp.where(is_usable & is_suspect, sample.scores, -jnp.inf).max()
    worst_other = jnp.where(is_usable & ~is_suspect, sample.scores, jnp.inf).min()
    drop = jnp.maximum(best_suspect - worst_other, 0)
    return sample._replace(scores=jnp.where(is_suspect, sample.scores - drop, sample.scores))


def output_means(summary: Summary, replications: jax.Array, is_used: jax.Array) -> jax.Array:
    """Of each column, over all the finite observations of these points of one seed's sample."""
    assert summary.readings is not None
    means, failures = summary.readings.outputs, summary.readings.failures
    sizes = jnp.where(is_used[:, None], batch_sizes(replications, HALVES)[None], 0).ravel()
    finite = jnp.where(sizes[None] > 0, sizes[None] - failures[:, : len(sizes)], 0).astype(float)
    return jnp.sum(finite / finite.sum(axis=1, keepdims=True) * means[:, : len(sizes)], axis=1)


def _batches(summary: Summary, replications: Any, size: int, batches: int) -> tuple[Any, Any, Any]:
    """The cells of each point, the share of each cell that failed, and each point's failures."""
    means, failures = (
        part[..., : size * batches].reshape(*part.shape[:-1], size, batches)
        for part in (summary.means, summary.failures)
    )
    sizes = batch_sizes(replications, batches).clip(1).astype(means.dtype)
    shares = failures.astype(means.dtype) / sizes[..., None, :]
    return means, shares, failures.sum(axis=-1, dtype=np.int32)


def _over_batches(means: Any, shares: Any, replications: Any) -> tuple[Any, Any]:
    """The mean of each point's finite replications, and the share of them that failed."""
    sizes = batch_sizes(replications, means.shape[-1]).astype(means.dtype)
    weights = (sizes / replications.clip(1).astype(means.dtype)[..., None])[..., None, :]
    failed_share = (weights * shares).sum(axis=-1)
    finite_sum = (weights * (1 - shares) * means).sum(axis=-1)
    return finite_sum / (1 - failed_share).clip(1e-6), failed_share
