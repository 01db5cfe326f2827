"""Pool all the observations of each discrete point."""

import numpy as np

from smras_jax.answer.evidence import Evidence


def pooled(seen: Evidence, common: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct points, their mean scores, and the observations behind each.

    With `common`, an iteration's luck lifts all its points alike, so it is fitted and taken out.
    """
    points, which = np.unique(seen.points, axis=0, return_inverse=True)
    _, block = np.unique(seen.iteration, return_inverse=True)
    weights = seen.replications.astype(float)
    totals = np.bincount(which, weights)
    level = np.median(seen.scores)
    scores = seen.scores - level
    effects = np.zeros(len(points))
    for _ in range(30 if common else 1):
        luck = np.bincount(block, weights * (scores - effects[which])) / np.bincount(block, weights)
        effects = np.bincount(which, weights * (scores - common * luck[block])) / totals
    return points, effects, totals


def most_promising(seen: Evidence, common: bool, count: int) -> np.ndarray:
    """The best points, with each mean shrunk by how few observations it has."""
    if not len(seen.scores):
        return seen.points
    points, effects, totals = pooled(seen, common)
    prior = np.quantile(effects, 0.5)
    shrunk = (effects - prior) * totals / (totals + np.median(seen.replications))
    return points[np.argsort(-shrunk, kind="stable")[:count]]
