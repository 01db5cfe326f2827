"""Ways to the optimum of a true objective that several models share."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize, sparse

from field_models.model import Model


def by_enumeration(model: Model) -> np.ndarray:
    return min(whole_settings(model), key=model.exact)


def whole_settings(model: Model) -> np.ndarray:
    """Every setting of the whole variables."""
    ranges = [np.arange(model.lower[i], model.upper[i] + 1) for i in range(model.whole)]
    return np.array(list(itertools.product(*ranges)), float)


def on_interval(cost: Callable[[float], float], lower: float, upper: float) -> float:
    """The least point of a grid, refined between its neighbours."""
    grid = np.linspace(lower, upper, 401)
    best = int(np.argmin([cost(x) for x in grid]))
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return optimize.minimize_scalar(cost, bounds=bracket, options={"xatol": 1e-9}).x


def by_line_search(model: Model) -> np.ndarray:
    least = on_interval(lambda x: model.exact(np.array([x])), model.lower[0], model.upper[0])
    return np.array([least])


def with_best_reals(model: Model, x: np.ndarray) -> np.ndarray:
    """Keep the whole variables of x, and descend in the others."""
    whole, real = x[: model.whole], slice(model.whole, None)
    bounds = optimize.Bounds(model.lower[real], model.upper[real])
    found = optimize.minimize(
        lambda reals: model.exact(np.r_[whole, reals]), x[real], bounds=bounds, tol=1e-11
    )
    return np.r_[whole, found.x]


def best_cover(
    model: Model, prices: np.ndarray, cover: np.ndarray, levels: np.ndarray, losses: np.ndarray
) -> np.ndarray:
    """Minimise `prices @ x` plus a convex loss for each entry of `cover @ x`, as a MILP.

    `losses[k, i]` is the loss of entry i at `levels[k]`, and it is linear between the levels.
    """
    slopes = np.diff(losses, axis=0) / np.diff(levels)[:, None]
    intercepts = losses[:-1] - slopes * levels[:-1, None]
    entries = len(cover)
    # One more variable for each entry lies above all the chords of its loss.
    chords = sparse.vstack(
        [sparse.hstack([-slope[:, None] * cover, sparse.eye(entries)]) for slope in slopes]
    )
    found = optimize.milp(
        np.r_[prices, np.ones(entries)],
        constraints=optimize.LinearConstraint(chords, lb=intercepts.ravel()),
        integrality=np.arange(model.dimension + entries) < model.whole,
        bounds=(np.r_[model.lower, np.zeros(entries)], np.r_[model.upper, [np.inf] * entries]),
        options={"mip_rel_gap": 1e-9},
    )
    return model.nearest_allowed(found.x[: model.dimension])
