"""The average of the means from the time that they stopped drifting."""

import numpy as np


def settled_from(means: np.ndarray, spreads: np.ndarray, efforts: np.ndarray) -> int:
    """The index at which to start averaging, by the marginal standard error rule (White, 1997).

    It picks the tail whose average has the least squared error, taking any drift for error.
    """
    unit = spreads[len(spreads) // 2 :].mean(axis=0)
    gaps = ((means - means[-1]) / np.where(unit > 0, unit, 1))[::-1]
    weights = (efforts / efforts.max())[::-1]
    total = np.cumsum(weights)
    centres = np.cumsum(weights[:, None] * gaps, axis=0) / total[:, None]
    variance = np.cumsum(weights * np.sum(gaps**2, axis=1)) / total - np.sum(centres**2, axis=1)
    # A few neighbouring means always look alike, so short tails are not compared.
    shortest = min(max(len(means) // 10, 3), len(means))
    best = shortest + int(np.argmin((variance / total)[shortest - 1 :]))
    if best == shortest:  # still on the move
        return len(means) - 1
    return len(means) - best


def average(means: np.ndarray, spreads: np.ndarray, efforts: np.ndarray) -> np.ndarray:
    """Each mean weighs as much as the observations that moved it."""
    return means[-1] + np.average(means - means[-1], axis=0, weights=efforts)
