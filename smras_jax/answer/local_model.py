"""Correct an average by polynomials fitted to the late observations.

The search follows ranks of a smoothed objective, so its average is biased where the objective is
lopsided or the noise skewed. Least squares has neither bias, but is noisier. So each degree may
move the answer only by the share of its correction that its own standard error does not explain.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from smras_jax.answer.evidence import Evidence

# Of the least-squares fit, so that it never takes more than a few hundredths of a second.
MOST_OPERATIONS = 10**9
# How far from the centre, in standard deviations of the evidence, a fit is believed.
TRUSTED = 3


class Fit(NamedTuple):
    """A least-squares problem in standard coordinates about a centre."""

    frame: np.ndarray  # takes standard coordinates to the user's
    directions: np.ndarray  # orthonormal columns, along which the answer may move
    degree: int
    powers: np.ndarray  # of each monomial
    table: np.ndarray  # the monomials and then the score, weighted, with each block's mean removed
    gram: np.ndarray
    blocks: np.ndarray  # the first row of each group that shares its noise, or just 0


def regress(centre: np.ndarray, is_free: np.ndarray, seen: Evidence, common: bool) -> Fit | None:
    """None if the evidence is too thin. With `common`, an iteration shares its noise."""
    frame, seen = _frame(centre, seen)
    degree = _highest_degree(len(seen.scores), len(centre))
    if frame is None or degree < 2:
        return None
    powers, features = _monomials(np.linalg.solve(frame, (seen.points - centre).T).T, degree)
    table = np.column_stack([features, _standardised(seen.scores)])
    blocks = np.flatnonzero(np.diff(seen.iteration, prepend=-1)) if common else np.array([0])
    counts = np.diff(blocks, append=len(table))
    weights = seen.replications / seen.replications.mean()
    totals = np.add.reduceat(weights, blocks)[:, None]
    table -= np.repeat(np.add.reduceat(weights[:, None] * table, blocks) / totals, counts, axis=0)
    table *= np.sqrt(weights)[:, None]
    directions = np.linalg.qr(np.linalg.inv(frame)[:, is_free])[0]
    return Fit(frame, directions, degree, powers, table, table.T @ table, blocks)


def correction(fit: Fit) -> np.ndarray:
    """The move from the centre towards the peak, degree by degree."""
    dimension, table = len(fit.frame), fit.table
    answer = np.zeros(dimension)
    for terms in (math.comb(dimension + p, p) - 1 for p in range(2, fit.degree + 1)):
        inverse = np.linalg.pinv(fit.gram[:terms, :terms], hermitian=True)
        coefficients = inverse @ fit.gram[:terms, -1]
        peak = _peak(fit.powers[:terms], coefficients, answer, fit.directions)
        if peak is None:
            continue
        point, curvature = peak
        # The sandwich estimate of the error in `point`, in units of the objective.
        slopes = fit.directions.T @ _gradients(fit.powers[:terms], point)
        residuals = table[:, -1] - table[:, :terms] @ coefficients
        influence = residuals[:, None] * (table[:, :terms] @ (inverse @ slopes.T))
        influence = np.add.reduceat(influence, fit.blocks) if len(fit.blocks) > 1 else influence
        noise = np.trace(np.linalg.solve(curvature, influence.T @ influence))
        noise *= len(table) / max(len(table) - terms - len(fit.blocks), 1)
        step = fit.directions.T @ (point - answer)
        signal = step @ curvature @ step
        if signal > noise:
            answer = answer + (1 - noise / signal) * (point - answer)
    return fit.frame @ answer


def uphill(fit: Fit) -> np.ndarray:
    """Ever longer moves up the quadratic's slope at the centre, for as long as it rises."""
    dimension = len(fit.frame)
    terms = math.comb(dimension + 2, 2) - 1
    coefficients = np.linalg.lstsq(fit.gram[:terms, :terms], fit.gram[:terms, -1])[0]
    slope = fit.directions @ (fit.directions.T @ coefficients[:dimension])
    moves = np.linspace(0, TRUSTED, 64)[:, None] * slope / max(np.linalg.norm(slope), 1e-300)
    return moves[: np.argmax(_monomials(moves, 2)[1] @ coefficients) + 1] @ fit.frame.T


def _frame(centre: np.ndarray, seen: Evidence) -> tuple[np.ndarray | None, Evidence]:
    """A factor of the points' covariance about `centre`, and the evidence without far points."""
    dimension, frame = len(centre), None
    for attempt in range(3):
        gaps = seen.points - centre
        if len(gaps) <= dimension:
            return None, seen
        if attempt == 0:  # a few draws from theta_0 would swamp a covariance
            frame = np.diag(np.quantile(np.abs(gaps), 0.9, axis=0) / 1.6)
        else:
            frame = np.linalg.qr(gaps).R.T / math.sqrt(len(gaps))
        if not np.all(np.abs(np.diag(frame)) > 1e-9 * np.abs(frame).max(axis=1)):
            return None, seen
        distance = np.linalg.norm(np.linalg.solve(frame, gaps.T), axis=0)
        seen = seen.where(distance < math.sqrt(dimension) + (4 if attempt == 0 else 2))
    return frame, seen


def _highest_degree(count: int, dimension: int) -> int:
    def is_affordable(degree: int) -> bool:
        terms = math.comb(dimension + degree, degree)
        return 5 * terms <= count and count * terms**2 <= MOST_OPERATIONS

    return max(filter(is_affordable, (2, 3, 4)), default=0)


def _standardised(scores: np.ndarray) -> np.ndarray:
    gaps = scores / 2 - np.median(scores) / 2
    return gaps / max(np.abs(gaps).max(), np.finfo(float).tiny)


def _monomials(points: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The powers in each monomial, lower degrees first, and its value at each point."""
    axes, columns = range(points.shape[1]), np.ascontiguousarray(points.T)
    values: dict[tuple, np.ndarray] = {(): np.ones(len(points))}
    for order in range(1, degree + 1):
        for factors in itertools.combinations_with_replacement(axes, order):
            values[factors] = values[factors[:-1]] * columns[factors[-1]]
    del values[()]
    powers = np.array([np.bincount(factors, minlength=len(axes)) for factors in values])
    return powers, np.array(list(values.values())).T


def _gradients(powers: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Of each monomial: (dimension, terms)."""
    lowered = np.maximum(powers[None] - np.eye(len(point), dtype=int)[:, None], 0)
    table = np.vander(point, powers.max() + 1, increasing=True)
    return powers.T * table[np.arange(len(point)), lowered].prod(axis=2)


def _peak(
    powers: np.ndarray, coefficients: np.ndarray, point: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The nearby maximum and minus the Hessian there, if Newton's method finds one in the data."""

    def slope(point: np.ndarray) -> np.ndarray:
        return directions.T @ _gradients(powers, point) @ coefficients

    for _ in range(20):
        here = slope(point)
        curvature = np.array([here - slope(point + 1e-6 * axis) for axis in directions.T]) / 1e-6
        sizes, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        if sizes.max() <= 0:
            return None
        step = axes @ (axes.T @ here / np.maximum(np.abs(sizes), 1e-6 * sizes.max()))
        length = np.linalg.norm(step)
        point = point + directions @ step / max(2 * length, 1)
        if np.linalg.norm(point) > TRUSTED:
            return None
        if length < 1e-4:
            return (point, curvature) if sizes.min() > 1e-6 * sizes.max() else None
    return None
