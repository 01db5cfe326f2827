"""The sample of candidates from which the surrogate chooses.

It holds the centre and the ends of descents; draws about those at many scales; draws about points
that might yet be better; and draws from theta_0.
"""

from typing import NamedTuple

import numpy as np
import scipy

from smras_jax.solvers.surrogate.coordinates import Coordinates

# All the candidates, those about the leader's rivals, and those from theta_0.
SIZE, RIVAL_DRAWS, WIDE_DRAWS = 128, 32, 24
LOCAL_DRAWS = SIZE - RIVAL_DRAWS - WIDE_DRAWS
# The least and the largest scales, in radii, and that of a wide draw, in first spreads.
LOCAL_SCALES, RIVAL_SCALES, WIDE_SCALE = (0.03, 1.5), (0.1, 0.7), 1.15
# Points on the way to the end of the descent, in case the end is forbidden or overshoots.
SHARES = np.array([0.25, 0.5, 0.75])
# Half of the draws also shift whole numbers, by about one step in all. One in five tries an option.
WHOLE_STEP, OPTION_CHANCE = 0.85, 0.2


class Known(NamedTuple):
    centre: np.ndarray
    ends: np.ndarray  # of the descents from the centre and from a rival
    contours: np.ndarray  # at the first of them
    rivals: np.ndarray
    observed: np.ndarray  # a good point that has been simulated
    radius: float


class Cloud(NamedTuple):
    mode: np.ndarray
    spread: np.ndarray


def first(
    rng: np.random.Generator, axes: Coordinates, centre: np.ndarray, wide: Cloud
) -> np.ndarray:
    """While nothing is known."""
    return _finite(axes.snapped(np.vstack([centre, _wide(rng, axes, wide, SIZE - 1)])))


def later(rng: np.random.Generator, axes: Coordinates, known: Known, wide: Cloud) -> np.ndarray:
    """The centre comes first, and the wide draws last."""
    centre, ends, contours, rivals, observed, radius = known
    index, count = np.arange(LOCAL_DRAWS)[:, None], len(axes.ordered)

    def steps(draws: int, least: float, largest: float) -> np.ndarray:
        scales = largest * (least / largest) ** rng.random((draws, 1))
        return scales * rng.normal(size=(draws, count))

    local = radius * steps(LOCAL_DRAWS, *LOCAL_SCALES)
    # Three in four follow the contours. The rest are round, in case those mislead.
    local = np.where(index % 8 < 6, local @ contours.T, local)
    moves = np.vstack([local, max(radius, 1) * steps(RIVAL_DRAWS, *RIVAL_SCALES)])
    jumps = rng.normal(0, WHOLE_STEP / max(axes.is_whole.sum(), 1) ** 0.5, moves[1::2].shape)
    moves[1::2] += axes.is_whole * np.round(jumps) / axes.units
    about = np.where(index % 4 < 2, ends[0], centre), np.resize(rivals, (RIVAL_DRAWS, len(centre)))
    points = axes.moved(np.vstack(about), moves)
    is_redrawn = (axes.options > 0) & (rng.random(points.shape) < OPTION_CHANCE)
    points = np.where(is_redrawn, np.floor(rng.random(points.shape) * axes.options), points)

    special = np.vstack([centre, ends, centre + SHARES[:, None] * (ends[0] - centre), observed])
    points = np.vstack([special, points[len(special) :], _wide(rng, axes, wide, WIDE_DRAWS)])
    return _finite(axes.snapped(points))


def _wide(rng: np.random.Generator, axes: Coordinates, wide: Cloud, draws: int) -> np.ndarray:
    """A Latin hypercube, so that every option and every part of each range has its share."""
    strata = rng.permuted(np.tile(np.arange(draws), (len(axes.options), 1)), axis=1).T
    levels = (strata + rng.random(strata.shape)) / draws
    points = wide.mode + WIDE_SCALE * wide.spread * scipy.special.ndtri(levels)
    return np.where(axes.options > 0, np.floor(levels * axes.options), points)


def _finite(points: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(points).all(axis=1, keepdims=True), points, points[0])
