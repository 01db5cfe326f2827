"""Improve a discrete point by a model that is linear in its family's statistics.

Among millions of points few are observed twice, but each statistic (say, "a comes before b") is
observed in every sample, and ridge regression pools that. Many objectives are far from linear in
them, so the model's point only enters the race.
"""

from typing import NamedTuple

import numpy as np

from smras_jax.answer.evidence import MODELLED, Evidence
from smras_jax.spaces import Space

MOST_ROWS = 20_000
MOST_MOVES = 50


class Ridge(NamedTuple):
    log_evidence: float
    coefficients: np.ndarray
    errors: np.ndarray  # a factor of the coefficients' posterior covariance


def improved(space: Space, point: np.ndarray, seen: Evidence) -> np.ndarray:
    """At most one point: where the model leads from `point`, by moves that it is fairly sure of."""
    if space.dimension > MODELLED:
        return point[None][:0]
    seen = seen.where(np.arange(len(seen.scores)) >= len(seen.scores) - MOST_ROWS)
    tables = space._statistics(seen.points)
    if not tables or len(seen.scores) < 2 * tables[0].shape[1]:
        return point[None][:0]
    fits = [_ridge(_contrasts(table, seen)) for table in tables]
    kind = int(np.argmax([fit.log_evidence for fit in fits]))
    for _ in range(MOST_MOVES):
        nearby = np.vstack([point, space._neighbours(point)])
        statistics = space._statistics(nearby)[kind].astype(float)
        changes = statistics - statistics[0]
        doubt = np.linalg.norm(changes @ fits[kind].errors, axis=1)
        best = np.argmax(changes @ fits[kind].coefficients - doubt / 2)
        if best == 0:
            break
        point = nearby[best]
    return point[None]


def _contrasts(statistics: np.ndarray, seen: Evidence) -> np.ndarray:
    """The statistics and then the score, less the means of their iteration, weighted.

    An iteration counts by the inverse of its scores' variance, which favours the late and narrow
    samples, where a linear model holds best.
    """
    table = np.column_stack([statistics, seen.scores / 4])
    begins = np.flatnonzero(np.diff(seen.iteration, prepend=-1))
    counts = np.diff(begins, append=len(table))
    means = np.add.reduceat(table / np.repeat(counts, counts)[:, None], begins)
    table -= np.repeat(means, counts, axis=0)
    table[:, -1] /= max(np.abs(table[:, -1]).max(), np.finfo(float).tiny)
    # Pooled with the neighbouring iterations, since one sample measures a variance poorly.
    sums = np.add.reduceat(table[:, -1] ** 2, begins)
    variances = np.convolve(sums, np.ones(5))[2:-2] / np.convolve(counts, np.ones(5))[2:-2]
    return table / np.repeat(np.sqrt(variances + 1e-12), counts)[:, None]


def _ridge(table: np.ndarray) -> Ridge:
    """With the penalty that has the highest marginal likelihood."""
    gram = table.T @ table
    sizes, axes = np.linalg.eigh(gram[:-1, :-1])
    along = axes.T @ gram[:-1, -1]
    penalties = max(sizes[-1], 1e-12) * np.logspace(-7, 2, 37)[:, None]
    residuals = np.maximum(gram[-1, -1] - np.sum(along**2 / (sizes + penalties), axis=1), 1e-12)
    log_evidence = -len(table) * np.log(residuals) - np.log1p(sizes / penalties).sum(axis=1)
    best = np.argmax(log_evidence)
    precisions = sizes + penalties[best]
    errors = axes * np.sqrt(residuals[best] / len(table) / precisions)
    return Ridge(log_evidence[best] / 2, axes @ (along / precisions), errors)
