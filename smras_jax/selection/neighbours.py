"""The levels of a trade-off share what they find."""

from typing import Any

import numpy as np

from smras_jax.spaces import Space

# A line through fewer points leaves nothing to smooth.
FEWEST_LEVELS = 3


def smoothed(
    space: Space, points: np.ndarray, spreads: np.ndarray, slopes: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """The levels' favourites, drawn towards one line on which each keeps its margin.

    A search cannot tell points apart within its last spread, so a gap from the line counts only
    beyond that. `slopes` are those of the swept margin, for each `unit` of a coordinate.
    """
    with np.errstate(all="ignore"):
        directions = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
        places = (points - points.mean(axis=0)) / unit @ directions.mean(axis=0)
        if len(points) < FEWEST_LEVELS or not np.isfinite(places).all() or not places.any():
            return points
        line = points.mean(axis=0) + np.outer(places, places @ points / (places @ places))
        kept = np.nan_to_num(np.abs(points - line) / spreads - 1).clip(0, 1)
    moved = np.where(space._sloped, line + kept * (points - line), points)
    return np.asarray(space.snap(moved), points.dtype)


def lenders(bounds: np.ndarray, losses: np.ndarray, is_ok: Any, may_borrow: Any) -> np.ndarray:
    """For each level: the one with the best answer among itself and those that are tighter.

    An answer that has passed the test of a tighter limit has passed that of a looser one.
    """
    serves = np.all(bounds[None] <= bounds[:, None], axis=2) & is_ok & may_borrow[:, None]
    best = np.where(serves, losses, np.inf).argmin(axis=1)
    gains = serves.any(axis=1) & ~(is_ok & (losses <= losses[best]))
    return np.where(gains, best, np.arange(len(bounds)))
