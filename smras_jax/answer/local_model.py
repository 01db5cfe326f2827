"""Correct an average by polynomials fitted to the late observations.

The search follows ranks of a smoothed objective, so its average is biased where the objective is
lopsided or the noise skewed. Least squares has neither bias, but is noisier. So each degree may
move the answer only by the share of its correction that its own standard error does not explain.
"""

import math
from typing import NamedTuple

import numpy as np

from smras_jax.answer import monomials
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
    points: np.ndarray  # (dimension, observations)
    scores: np.ndarray
    weights: np.ndarray
    blocks: np.ndarray  # the first observation of each group that shares its noise, or just 0
    # The normal equations, with each block's mean removed.
    gram: np.ndarray
    moments: np.ndarray


def regress(centre: np.ndarray, is_free: np.ndarray, seen: Evidence, common: bool) -> Fit | None:
    """None if the evidence is too thin. With `common`, an iteration shares its noise."""
    if (framed := _frame(np.ascontiguousarray(seen.points.T) - centre[:, None])) is None:
        return None
    frame, points, near = framed
    if (degree := _highest_degree(len(near), len(centre))) < 2:
        return None
    is_first = np.diff(seen.iteration[near] * common, prepend=-1) != 0
    blocks, block = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    weights = seen.replications[near] / seen.replications[near].mean()
    scores = _within_blocks(_standardised(seen.scores[near]), weights, blocks)

    terms, roots = monomials.count(len(centre), degree), np.sqrt(weights)
    gram, moments, sums = np.zeros((terms, terms)), np.zeros(terms), np.zeros((terms, len(blocks)))
    for piece, table in monomials.in_pieces(points, degree):
        table *= roots[piece]
        gram += table @ table.T
        moments += table @ (roots[piece] * scores[piece])
        present = np.arange(block[piece][0], block[piece][-1] + 1)
        sums[:, present] += table @ ((block[piece] == present[:, None]) * roots[piece]).T
    gram -= sums / np.add.reduceat(weights, blocks) @ sums.T
    directions = np.linalg.qr(np.linalg.inv(frame)[:, is_free])[0]
    return Fit(frame, directions, degree, points, scores, weights, blocks, gram, moments)


def correction(fit: Fit) -> np.ndarray:
    """The move from the centre towards the peak, degree by degree."""
    answer = np.zeros(len(fit.frame))
    for degree in range(2, fit.degree + 1):
        terms = monomials.count(len(answer), degree)
        inverse = _pseudo_inverse(fit.gram[:terms, :terms])
        coefficients = inverse @ fit.moments[:terms]
        peak = _peak(degree, coefficients, answer, fit.directions)
        if peak is None:
            continue
        point, curvature = peak
        slopes = fit.directions.T @ monomials.gradients(point[:, None], degree)[..., 0]
        error = _sandwich(fit, degree, coefficients, slopes @ inverse)
        # Both in units of the objective.
        noise = np.trace(np.linalg.solve(curvature, error))
        step = fit.directions.T @ (point - answer)
        signal = step @ curvature @ step
        if signal > noise:
            answer = answer + (1 - noise / signal) * (point - answer)
    return fit.frame @ answer


def uphill(fit: Fit) -> np.ndarray:
    """Ever longer moves up the quadratic's slope at the centre, for as long as it rises."""
    dimension = len(fit.frame)
    terms = monomials.count(dimension, 2)
    coefficients = np.linalg.lstsq(fit.gram[:terms, :terms], fit.moments[:terms])[0]
    slope = fit.directions @ (fit.directions.T @ coefficients[:dimension])
    moves = np.linspace(0, TRUSTED, 64)[:, None] * slope / max(np.linalg.norm(slope), 1e-300)
    return moves[: np.argmax(coefficients @ monomials.values(moves.T, 2)) + 1] @ fit.frame.T


def _sandwich(fit: Fit, degree: int, coefficients: np.ndarray, levers: np.ndarray) -> np.ndarray:
    """The covariance of `levers @ moments`, from the residuals: the noise may vary with x."""
    combinations = np.vstack([coefficients, levers])
    parts = [combinations @ table for _, table in monomials.in_pieces(fit.points, degree)]
    combined = _within_blocks(np.hstack(parts), fit.weights, fit.blocks)
    influence = fit.weights * (fit.scores - combined[0]) * combined[1:]
    if len(fit.blocks) > 1:
        influence = np.add.reduceat(influence, fit.blocks, axis=1)
    freedom = max(len(fit.scores) - len(coefficients) - len(fit.blocks), 1)
    return influence @ influence.T * (len(fit.scores) / freedom)


def _within_blocks(values: np.ndarray, weights: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    means = np.add.reduceat(weights * values, blocks, axis=-1) / np.add.reduceat(weights, blocks)
    return values - np.repeat(means, np.diff(blocks, append=len(weights)), axis=-1)


def _pseudo_inverse(gram: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(gram)
    is_known = sizes > 1e-13 * sizes[-1]
    return axes[:, is_known] / sizes[is_known] @ axes[:, is_known].T


def _frame(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """A factor of the covariance of the near `gaps`; those in its coordinates; and their places."""
    dimension, near = len(gaps), np.arange(gaps.shape[1])
    for attempt in range(3):
        if len(near) <= dimension:
            return None
        if attempt == 0:  # a few draws from theta_0 would swamp a covariance
            frame = np.diag(np.quantile(np.abs(gaps), 0.9, axis=1) / 1.6)
        else:
            frame = np.transpose(np.linalg.qr(gaps.T, "r")) / math.sqrt(len(near))
        if not np.all(np.abs(np.diag(frame)) > 1e-9 * np.abs(frame).max(axis=1)):
            return None
        standard = np.linalg.inv(frame) @ gaps
        reach = math.sqrt(dimension) + (4 if attempt == 0 else 2)
        kept = np.flatnonzero(np.einsum("ij,ij->j", standard, standard) < reach**2)
        gaps, near = gaps.take(kept, axis=1), near[kept]
    return frame, standard.take(kept, axis=1), near


def _highest_degree(count: int, dimension: int) -> int:
    def is_affordable(degree: int) -> bool:
        terms = math.comb(dimension + degree, degree)
        return 5 * terms <= count and count * terms**2 <= MOST_OPERATIONS

    return max(filter(is_affordable, (2, 3, 4)), default=0)


def _standardised(scores: np.ndarray) -> np.ndarray:
    gaps = scores / 2 - np.median(scores) / 2
    return gaps / max(np.abs(gaps).max(), np.finfo(float).tiny)


def _peak(
    degree: int, coefficients: np.ndarray, point: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The nearby maximum and minus the Hessian there, if Newton's method finds one in the data."""
    nudges = np.column_stack([np.zeros_like(point), 1e-6 * directions])
    for _ in range(20):
        gradients = coefficients @ monomials.gradients(point[:, None] + nudges, degree)
        slopes = gradients.T @ directions
        here, curvature = slopes[0], (slopes[0] - slopes[1:]) / 1e-6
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
