"""A first iteration that asks what common random numbers leave of the noise.

If they leave none, or noise that differs even between close points, a surrogate makes the most of a
small budget. But often close points share their noise, and far ones do not. SMRAS compares close
points, and then does better than a model that must span the far ones.
"""

import numpy as np

from smras_jax.selection.losses import FAR
from smras_jax.solvers.surrogate import noise
from smras_jax.solvers.surrogate.coordinates import Coordinates
from smras_jax.solvers.surrogate.rows import Rows

# Each point is observed twice. Fewer pairs with values give no verdict.
PAIRS, FEWEST_PAIRS = 8, 4
# In first spreads. Where no coordinate is real, twins differ by one in one of them.
STEP = 0.02
# Of the noise between far points. Independent noise passes for less in 1 run of 100, which costs
# far less than a surrogate that stays where it should not.
CLOSE_SHARE = 1 / 2


def of(rng: np.random.Generator, axes: Coordinates, points: np.ndarray) -> np.ndarray:
    """A close twin of each point, towards the first of them, so that it stays within the bounds."""
    sides = np.where(points[0] > points, 1, -1)[:, axes.ordered]
    sides = np.where(points[:, axes.ordered] <= axes.lower, 1, sides)
    steps = STEP * ~axes.is_whole * rng.random(sides.shape)
    if axes.is_whole.all():
        steps = (
            np.eye(len(axes.units))[rng.integers(len(axes.units), size=len(points))] / axes.units
        )
    return axes.snapped(axes.moved(points, sides * steps))


def share_their_noise(rows: Rows) -> bool:
    """Of the rows of that iteration, each followed by its twin."""
    pairs = rows.gaps[: rows.size & ~1, 0].reshape(-1, 2)
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    if len(pairs) < FEWEST_PAIRS or noise.is_exact(rows, common=True):
        return False
    # By ranks, or one point with wild noise would decide.
    pairs = np.sign(pairs[..., None] - pairs.ravel()).sum(axis=-1)
    close, far = np.mean(np.diff(pairs) ** 2) / 2, pairs[:, 0].var(ddof=1)
    return bool(close < CLOSE_SHARE**2 * far)


def may_show_a_loss(rows: Rows) -> bool:
    """Whether the points differ far more in one of their halves than in the other."""
    halves = rows.values[:, :1] + rows.gaps[:, :1] * [1, -1] / rows.replications[:, None]
    calmer, wilder = np.sort(np.ptp(np.nanquantile(halves, [1 / 4, 3 / 4], axis=0), axis=0))
    return bool(wilder > FAR * calmer)


def best_skill(rows: Rows) -> float:
    """The correlation of their values with the truth, which no model of them could better."""
    noises = rows.gaps[:, 0] / rows.replications
    return float(np.sqrt(max(1 - (np.nanstd(noises) / np.nanstd(rows.values[:, 0])) ** 2, 0)))
