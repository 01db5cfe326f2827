"""The end of a calibration: steps of Gauss and Newton, with the errors and the test of the fit.

A search brings x near. Over the range of its errors the outputs are then about linear in x, so a
regression gives far more digits than comparing points could. Lengths are in the space's scales.
"""

from typing import NamedTuple

import numpy as np
import scipy

from smras_jax.spaces import Space

# The first slopes are measured over this distance, and later ones over a standard error up to this.
FIRST_DISTANCE, LONGEST_DISTANCE = 0.05, 0.25
# Directions in which the outputs' correlations have a smaller variance are rounding: one output is
# a sum of others.
LEAST_VARIANCE = 1e-8
# As shares of its size: an output that varies by less than the first has no noise, and counts as
# known to the second, which a few steps can reach.
ROUNDING, EXACT_SHARE = 1e-6, 1e-3
# Beside the slopes, so much holds a step back along the directions that the data cannot fix.
LOOSE_WEIGHT = 3e-3
# At a start that may be far off, no output's gap counts for more than so many deviations.
FARTHEST_GAP = 10
# Beyond the number of outputs, for their covariance.
SPARE_OBSERVATIONS = 3
# The data cannot fix a direction whose standard error is a whole scale. It is named by the unknowns
# that have this share of it.
LEAST_LOADING = 0.1


class Fit(NamedTuple):
    """Of one seed."""

    space: Space
    scales: np.ndarray
    point: np.ndarray
    design: np.ndarray  # that point, and two about it for each real or whole coordinate
    factor: np.ndarray  # of the covariance of those coordinates
    loose: tuple[np.ndarray, ...] = ()  # for each direction that the data cannot fix: who is in it
    simulated: np.ndarray = np.zeros(0)  # the outputs' means at the point
    deviations: np.ndarray = np.zeros(0)  # and how much one data set's vary
    step: float = np.inf  # the last one, in standard errors for each unknown
    chance: float = np.nan  # of a worse fit if the model is right
    freedom: int = 0
    failures: int = 0


def first(space: Space, point: np.ndarray, scales: np.ndarray) -> Fit:
    free = np.eye(len(point))[space._sloped] * scales
    return Fit(space, scales, point, _design(space, point, FIRST_DISTANCE * free), free.T * np.nan)


def _design(space: Space, point: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Each whole coordinate moves by at least one, in the move that has the most of it."""
    whole = np.flatnonzero(space._sloped & ~space.continuous)
    places = scipy.optimize.linear_sum_assignment(np.abs(moves[:, whole].T), maximize=True)[1]
    moves, own = moves.copy(), moves[places, whole]
    moves[places, whole] = np.copysign(np.abs(own).clip(1), own)
    return np.asarray(space.snap(np.vstack([point, point + moves, point - moves])), float)


def rough_whitener(samples: np.ndarray, observed: np.ndarray, is_far: bool) -> np.ndarray:
    """For a search. Correlations count only near the fit, and only as far as they are known."""
    samples = samples[np.isfinite(samples).all(axis=1)]
    if len(samples) < 2:
        return np.diag(1 / np.where(observed != 0, np.abs(observed), 1))
    least = np.abs(samples.mean(axis=0) - observed) / FARTHEST_GAP
    shrinkage = 1 if is_far else min(len(observed) / len(samples), 1)
    return _whitener(samples, observed, least, shrinkage)


def _whitener(
    samples: np.ndarray, observed: np.ndarray, least: np.ndarray | float = 0, shrinkage: float = 0
) -> np.ndarray:
    """It gives the outputs unit covariance. A redundant one gets a row of zeros.

    Each deviation is at least `least`, and the correlations lose the share `shrinkage`.
    """
    spread = np.hypot(np.sqrt(np.diag(_covariance(samples, observed))), least)
    correlation = (1 - shrinkage) * np.atleast_2d(np.cov(samples / spread, rowvar=False))
    np.fill_diagonal(correlation, 1)
    variances, axes = np.linalg.eigh(correlation)
    return (
        axes.T / spread / np.sqrt(np.where(variances > LEAST_VARIANCE, variances, np.inf))[:, None]
    )


def _covariance(samples: np.ndarray, observed: np.ndarray) -> np.ndarray:
    size = np.maximum(np.abs(observed), np.abs(samples).max(axis=0))
    is_exact = samples.std(axis=0) <= ROUNDING * size
    assumed = is_exact * EXACT_SHARE * np.where(size, size, 1)
    return np.atleast_2d(np.cov(samples, rowvar=False)) + np.diag(assumed**2)


def stepped(
    fit: Fit,
    samples: list[np.ndarray],
    observed: np.ndarray,
    whitener: np.ndarray | None,
    may_move: bool = True,
) -> Fit:
    """From the `samples` at each point of the design, which share their random numbers."""
    space, (free,) = fit.space, np.nonzero(fit.space._sloped)
    centre, scales = samples[0][np.isfinite(samples[0]).all(axis=1)], fit.scales[free]
    count, failures = len(centre), len(samples[0]) - len(centre)
    if count < len(observed) + SPARE_OBSERVATIONS:
        unknown = observed * np.nan
        return fit._replace(simulated=unknown, deviations=unknown, step=np.inf, failures=failures)
    moves = (fit.design - fit.point)[:, free] / np.where(scales > 0, scales, 1)
    slopes, gaps = _slopes(moves, samples), centre.mean(axis=0) - observed
    efficient = _whitener(centre, observed)
    used = efficient if whitener is None else whitener
    steep = efficient @ slopes

    # Only along the directions that the data can fix.
    squares, axes = np.linalg.eigh(steep.T @ steep)
    is_fixed, step = squares > 1, np.zeros(len(free))
    solve = axes[:, is_fixed] @ np.linalg.pinv(used @ slopes @ axes[:, is_fixed]) @ used
    if is_fixed.any():
        step = _within_bounds(fit, -solve @ gaps, used @ slopes, axes[:, ~is_fixed])
        step = _rounded(step, scales, space.continuous[free], used @ slopes)
    point = fit.point.copy()
    point[free] += scales * step * may_move
    point = np.asarray(space.snap(point), float)

    # The weights and the means come from a sample, which adds to the errors.
    freedom = int(efficient.any(axis=1).sum() - is_fixed.sum())
    inflation = (1 + 1 / count) * ((count - 1) / (count - 1 - freedom)) ** 2
    of_outputs = _covariance(centre, observed)
    covariance = inflation * solve @ of_outputs @ solve.T
    variances, principal = np.linalg.eigh(covariance)
    embed = np.eye(len(point))[:, free] * scales
    lengths = np.minimum(squares.clip(1) ** -0.5, LONGEST_DISTANCE)
    simulated = observed + gaps + slopes @ step * may_move
    distance = np.sum((efficient @ (simulated - observed)) ** 2)
    if whitener is not None:  # the test is of the best that any weights could do
        best = steep @ axes[:, is_fixed]
        distance = np.sum((efficient @ gaps - best @ np.linalg.pinv(best) @ efficient @ gaps) ** 2)
    return fit._replace(
        point=point,
        design=_design(space, point, (embed @ axes * lengths).T),
        factor=embed @ principal * np.sqrt(variances.clip(0)),
        loose=tuple(free[own] for own in _tied(axes[:, ~is_fixed] * (scales > 0)[:, None])),
        simulated=simulated,
        deviations=np.sqrt(np.diag(of_outputs)),
        step=float(np.sqrt(np.sum((steep @ step) ** 2) / max(is_fixed.sum(), 1))),
        chance=_chance(distance / (1 + 1 / count), max(freedom, 1), count),
        freedom=freedom,
        failures=failures,
    )


def _tied(loose: np.ndarray) -> np.ndarray:
    """For each coordinate that these directions move, those that move with it.

    Rounding decides which directions span a plane, but not the projection on it.
    """
    projection = loose @ loose.T
    lengths = np.sqrt(np.diag(projection))
    return (np.abs(projection) > LEAST_LOADING * lengths[:, None])[lengths > LEAST_LOADING]


def _slopes(moves: np.ndarray, samples: list[np.ndarray]) -> np.ndarray:
    """(outputs, coordinates), by least squares on the changes from the centre."""
    changes = np.stack(
        [own[: len(samples[-1])] - samples[0][: len(samples[-1])] for own in samples]
    )
    is_finite = np.isfinite(changes).all(axis=2, keepdims=True)
    means = np.where(is_finite, changes, 0).sum(axis=1) / is_finite.sum(axis=1).clip(1)
    is_seen = is_finite.any(axis=(1, 2))
    terms = np.column_stack([moves, np.ones(len(moves))])
    return np.linalg.lstsq(terms[is_seen], means[is_seen])[0][:-1].T


def _within_bounds(fit: Fit, step: np.ndarray, slopes: np.ndarray, loose: np.ndarray) -> np.ndarray:
    """The step whose outputs come nearest to those of the unbounded one."""
    free = fit.space._sloped
    with np.errstate(all="ignore"):
        low, high = ((own - fit.point)[free] / fit.scales[free] for own in fit.space._bounds)
    if not np.any((step < low) | (step > high)):
        return step
    terms = np.vstack([slopes, np.abs(slopes).max() * LOOSE_WEIGHT * loose.T])
    low, high = np.fmin(low, 0), np.fmax(high, np.finfo(float).eps)
    return scipy.optimize.lsq_linear(terms, terms @ step, (low, high), "bvls").x


def _rounded(
    step: np.ndarray, scales: np.ndarray, is_real: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """Whole coordinates take whole steps, and the real ones make up for that."""
    change = np.where(is_real, 0, np.round(step * scales) / np.where(scales, scales, 1) - step)
    change[is_real] = np.linalg.lstsq(slopes[:, is_real], -slopes @ change)[0]
    return step + change


def _chance(distance: float, freedom: int, count: int) -> float:
    """Hansen's test (1982), with Hotelling's allowance for a covariance from so many samples."""
    ratio = distance / freedom * (count - freedom) / (count - 1)
    return float(scipy.special.fdtrc(freedom, count - freedom, ratio))
