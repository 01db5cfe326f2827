"""The points of a discrete space that a search's evidence cannot tell from its answer, in NumPy."""

import numpy as np

from smras_jax.selection.intervals import student_quantile
from smras_jax.solvers.evidence.samples import ELITE, Evidence

# So many of the points that the search favoured are compared, and so many of them are named.
COMPARED, MOST_NAMED = 16, 5
# Of all the observations. Points that never met, even through others, are known no better.
LEAST_INFORMATION = 1e-9


def of(answer: np.ndarray, seen: Evidence, common: bool, has_noise: bool) -> np.ndarray:
    """(MOST_NAMED, dimension), the likeliest first and padded with NaN. Of one seed.

    A score is its point's effect plus noise, and under `common` random numbers plus the luck of
    its iteration. A point is named unless least squares shows it worse, at the 2.5% level.
    """
    named, dimension = np.full((MOST_NAMED, len(answer)), np.nan), len(answer)
    slot, place = np.nonzero(np.isfinite(seen.scores))
    if not len(slot):
        return named
    rows, weights = seen.points[slot, place].astype(float), seen.replications[slot].astype(float)
    mixer = np.random.default_rng(0).random(dimension)  # so that equal points are found by sorting
    codes = np.sum(rows[:, :dimension] * mixer, axis=1)
    _, first, home = np.unique(codes, return_index=True, return_inverse=True)
    points, is_elite = rows[first, :dimension], seen.tags[slot, place] & ELITE != 0
    is_answer = np.all(points == answer, axis=1)
    is_feasible = np.ones(len(points), bool)
    for margins in rows[:, dimension:].T:
        is_feasible &= np.bincount(home, weights * margins) <= 0
    favour = np.bincount(home, weights * (1 + is_elite))
    chosen = np.lexsort((-seen.iteration[slot[first]], -favour, ~is_feasible, ~is_answer))
    chosen = chosen[is_feasible[chosen] | is_answer[chosen]][:COMPARED]
    if not len(chosen):
        return named

    is_used = np.isin(home, chosen)
    scores = seen.scores[slot, place][is_used].astype(float)
    design = (home[is_used, None] == chosen).astype(float)
    blocks = slot[is_used] if common else np.zeros(is_used.sum(), int)
    effects, covariance, variance, freedom = _fitted(design, blocks, scores, weights[is_used])
    reference = 0 if is_answer.any() else effects.argmax()
    spread = np.diag(covariance) + covariance[reference, reference] - 2 * covariance[reference]
    shortfall, spread = effects[reference] - effects, np.sqrt(spread.clip(0))
    if freedom > 0:
        is_close = shortfall <= student_quantile(freedom) * np.sqrt(variance) * spread
    else:
        is_close = (shortfall <= 0) | has_noise
    order = np.argsort(shortfall + np.sqrt(variance) * spread, kind="stable")
    found = chosen[order[is_close[order] & ~is_answer[chosen[order]]]][:MOST_NAMED]
    named[: len(found)] = points[found]
    return named


def _fitted(
    design: np.ndarray, blocks: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, int]:
    """The effects; their covariance over the noise's variance; that; and its degrees of freedom."""
    members = np.unique(blocks)[:, None] == blocks
    table = np.column_stack([design, scores - np.median(scores)])
    table -= members.T @ ((members * weights) @ table / (members @ weights)[:, None])
    table *= np.sqrt(weights)[:, None]
    design, scores = table[:, :-1], table[:, -1]
    sizes, axes = np.linalg.eigh(design.T @ design)
    floor = LEAST_INFORMATION * weights.sum()
    covariance = axes / np.maximum(sizes, floor) @ axes.T
    effects = covariance @ (design.T @ scores)
    freedom = len(scores) - len(members) - int(np.sum(sizes > floor))
    variance = float(np.sum((scores - design @ effects) ** 2)) / max(freedom, 1)
    return effects, covariance, variance, freedom
