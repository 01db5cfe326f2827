"""Correct an average by polynomials fitted to the late observations.

The search follows ranks of a smoothed objective, so its average is biased where the objective is
lopsided or the noise skewed. Least squares has neither bias, but is noisier. So each degree may
move the answer only by the share of its correction that its own standard error does not explain.
"""

import itertools
import math

import numpy as np

from smras_jax.answer.evidence import Evidence
from smras_jax.knobs import K

# Of the least-squares fit, so that it never takes more than a few hundredths of a second.
MOST_OPERATIONS = 10**9


def corrected(centre: np.ndarray, is_free: np.ndarray, seen: Evidence, common: bool) -> np.ndarray:
    """`centre`, moved in its free coordinates. With `common`, an iteration shares its noise."""
    dimension = len(centre)
    frame, seen = _frame(centre, seen)
    degree = _highest_degree(len(seen.scores), dimension)
    if frame is None or degree < 2 or not is_free.any():
        return centre
    white = np.linalg.solve(frame, (seen.points - centre).T).T
    directions = np.linalg.qr(np.linalg.inv(frame)[:, is_free])[0]
    powers, features = _monomials(white, degree)
    table = np.column_stack([features, _standardised(seen.scores)])

    starts = np.flatnonzero(np.diff(seen.iteration, prepend=-1)) if common else np.array([0])
    counts = np.diff(starts, append=len(table))
    weights = seen.replications / seen.replications.mean()
    totals = np.add.reduceat(weights, starts)[:, None]
    table -= np.repeat(np.add.reduceat(weights[:, None] * table, starts) / totals, counts, axis=0)
    table *= np.sqrt(weights)[:, None]
    gram = table.T @ table

    answer = np.zeros(dimension)
    for terms in (math.comb(dimension + p, p) - 1 for p in range(2, degree + 1)):
        inverse = np.linalg.pinv(gram[:terms, :terms], hermitian=True)
        coefficients = inverse @ gram[:terms, -1]
        peak = _peak(powers[:terms], coefficients, answer, directions)
        if peak is None:
            continue
        point, curvature = peak
        # The sandwich estimate of the error in `point`, in units of the objective.
        slopes = directions.T @ _gradients(powers[:terms], point)
        residuals = table[:, -1] - table[:, :terms] @ coefficients
        influence = residuals[:, None] * (table[:, :terms] @ (inverse @ slopes.T))
        influence = np.add.reduceat(influence, starts) if common else influence
        noise = np.trace(np.linalg.solve(curvature, influence.T @ influence))
        noise *= len(table) / max(len(table) - terms - len(starts), 1)
        step = directions.T @ (point - answer)
        signal = step @ curvature @ step
        if signal > K("guard", 1) * noise:
            answer = answer + (1 - K("guard", 1) * noise / signal) * (point - answer)
    return np.where(is_free, centre + frame @ answer, centre)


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
            frame = np.linalg.qr(gaps, mode="r").T / math.sqrt(len(gaps))
        if not np.all(np.abs(np.diag(frame)) > 1e-9 * np.abs(frame).max(axis=1)):
            return None, seen
        distance = np.linalg.norm(np.linalg.solve(frame, gaps.T), axis=0)
        seen = seen.where(distance < math.sqrt(dimension) + (4 if attempt == 0 else K("radius", 2)))
    return frame, seen


def _highest_degree(count: int, dimension: int) -> int:
    def is_affordable(degree: int) -> bool:
        terms = math.comb(dimension + degree, degree)
        return 5 * terms <= count and count * terms**2 <= MOST_OPERATIONS

    return max(filter(is_affordable, range(2, K("degree", 4) + 1)), default=0)


def _standardised(scores: np.ndarray) -> np.ndarray:
    gaps = scores / 2 - np.median(scores) / 2
    return gaps / max(np.abs(gaps).max(), np.finfo(float).tiny)


def _monomials(points: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The powers in each monomial, lower degrees first, and its value at each point."""
    axes, columns = range(points.shape[1]), np.ascontiguousarray(points.T)
    values = {(): np.ones(len(points))}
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
        if np.linalg.norm(point) > K("trust", 3):
            return None
        if length < 1e-4:
            return (point, curvature) if sizes.min() > 1e-6 * sizes.max() else None
    return None
