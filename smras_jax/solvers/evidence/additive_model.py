"""Improve a discrete point by a model that is linear in its family's statistics.

Among millions of points few are observed twice, but each statistic (say, "a comes before b") is
observed in every sample, and ridge regression pools that. Many objectives are far from linear in
them, so fresh observations can overrule the model's point.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.solvers.evidence import regression
from smras_jax.solvers.evidence.samples import MODELLED, Evidence
from smras_jax.spaces import Space
from smras_jax.spaces.arithmetic import matmul

MOST_ROWS = 2**15
MOST_MOVES = 50
POINTS_FOR_A_STATISTIC = 2
# A move must gain this many of its standard errors.
CAUTION = 0.5
# One sample measures a variance poorly, so it is pooled over this many iterations.
POOLED_ITERATIONS = 5
# As shares of the largest eigenvalue. The lowest is about what float32 can resolve.
PENALTIES = np.logspace(-6, 2, 33)
# Of the scores' sum of squares. A smaller residual is rounding, and would pass for a perfect fit.
LEAST_RESIDUAL_ROUNDINGS = 8


class Ridge(NamedTuple):
    log_evidence: jax.Array
    coefficients: jax.Array
    errors: jax.Array  # a factor of the coefficients' posterior covariance


def improved(space: Space, point: jax.Array, seen: Evidence) -> tuple[jax.Array, jax.Array]:
    """Where the model leads from `point` by fairly sure moves, and whether there is a model."""
    if space.dimension > MODELLED or space._statistics(point[None]) is None:
        return point, jnp.zeros((), bool)

    def statistics(points: jax.Array) -> jax.Array:
        tables = space._statistics(points)
        assert tables is not None
        return tables

    slots, kept = seen.scores.shape
    latest = jax.lax.top_k(seen.iteration, min(slots, MOST_ROWS // kept))[1]
    seen = jax.tree.map(lambda part: part[latest], seen)
    tables, count = statistics(seen.points.reshape(-1, space.dimension)), seen.is_usable.sum()
    fits = jax.lax.map(lambda table: _ridge(_contrasts(table, seen), count.astype(float)), tables)
    kind = jnp.argmax(fits.log_evidence)

    def move(carry: tuple) -> tuple:
        turn, point, _ = carry
        nearby = jnp.vstack([point, space._neighbours(point)])
        table = statistics(nearby)[kind].astype(float)
        changes = table - table[:1]
        error = jnp.linalg.norm(matmul(changes, fits.errors[kind]), axis=1)
        best = jnp.argmax(matmul(changes, fits.coefficients[kind]) - CAUTION * error)
        return turn + 1, nearby[best], best > 0

    has_model = count >= POINTS_FOR_A_STATISTIC * tables.shape[2]
    first = np.int32(0), point, has_model
    return jax.lax.while_loop(lambda c: c[2] & (c[0] < MOST_MOVES), move, first)[1], has_model


def _contrasts(statistics: jax.Array, seen: Evidence) -> jax.Array:
    """The statistics and then the score, less the means of their iteration, weighted.

    An iteration counts by the inverse of its scores' variance, which favours the late and narrow
    samples, where a linear model holds best.
    """
    is_usable, counts = seen.is_usable, seen.is_usable.sum(axis=1).astype(float)
    scores = regression.standardised(seen.scores, is_usable)
    table = jnp.concatenate([statistics.T.reshape(-1, *scores.shape).astype(float), scores[None]])
    table = regression.within_samples(table, is_usable)

    index = np.arange(len(counts))
    nearby = jnp.asarray(np.abs(index[None] - index[:, None]) <= POOLED_ITERATIONS // 2, float)
    squares = matmul(nearby, jnp.sum(table[-1] ** 2, axis=1))
    variances = squares / jnp.maximum(matmul(nearby, counts), 1) + jnp.finfo(np.float32).eps ** 2
    return regression.weighted(table, (variances.min() / variances)[:, None])


def _ridge(table: jax.Array, count: jax.Array) -> Ridge:
    """With the penalty that has the highest marginal likelihood."""
    gram, finfo = matmul(table, table.T), jnp.finfo(table.dtype)
    sizes, axes = jnp.linalg.eigh(gram[:-1, :-1])
    sizes, along = jnp.maximum(sizes, 0), matmul(gram[:-1, -1], axes)
    penalties = jnp.maximum(sizes[-1], finfo.eps**2) * jnp.asarray(PENALTIES, float)[:, None]
    explained = jnp.sum(along[None] * (along[None] / (sizes[None] + penalties)), axis=1)
    least = LEAST_RESIDUAL_ROUNDINGS * finfo.eps * gram[-1, -1] + finfo.tiny
    residuals = jnp.maximum(gram[-1, -1] - explained, least)
    log_evidence = -count * jnp.log(residuals) - jnp.log1p(sizes[None] / penalties).sum(axis=1)
    best = jnp.argmax(log_evidence)
    precisions = sizes + penalties[best]
    errors = axes * jnp.sqrt(residuals[best] / count / precisions)[None]
    return Ridge(log_evidence[best] / 2, matmul(axes, along / precisions), errors)
