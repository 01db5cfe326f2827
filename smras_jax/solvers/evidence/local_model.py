"""Correct an average by polynomials fitted to the late observations.

The search follows ranks of a smoothed objective, so its average is biased where the objective is
lopsided or the noise skewed. Least squares has neither bias, but is noisier. So each degree may
move the answer only by the share of its correction that its own standard error does not explain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.solvers.evidence import monomials, regression
from smras_jax.solvers.evidence.samples import Evidence
from smras_jax.spaces.arithmetic import matmul
from smras_jax.spaces.triangular import cholesky_and_inverse, whiten

# How far from the centre, in standard deviations of the evidence, a fit is believed.
TRUSTED = 3
# Points this much beyond the usual radius are dropped, in a rough pass and then two fine ones. A
# high degree would bend to meet them.
MARGINS = (4.0, 2.0, 2.0)
# With fewer, a polynomial is not fitted.
POINTS_FOR_A_TERM = 5
# In standard deviations of the evidence. A narrower sample gains no more weight.
LEAST_WIDTH = 0.1
# The average is usually within this many standard deviations of the peak. A fit that places the
# peak less well than that must be the more significant to count.
USUAL_BIAS = 0.15
# Of the climb to the peak; lengths are in those standard deviations.
NEWTON_STEPS, NEWTON_TOLERANCE, LONGEST_STEP = 20, 1e-3, 0.5
UPHILL_STEPS = 256


class Fit(NamedTuple):
    """A least-squares problem in standard coordinates about a centre."""

    frame: jax.Array  # takes standard coordinates to the user's
    is_free: jax.Array  # the standard coordinates along which the answer may move
    table: jax.Array  # (terms, observations), weighted, with the shared noise taken out
    scores: jax.Array  # likewise
    root: jax.Array  # root' @ root inverts the normal equations; so do its leading blocks, theirs
    moments: jax.Array
    unknowns: jax.Array  # how many of the terms up to each one vary
    observations: jax.Array  # less the levels that were taken out
    axes: jax.Array  # a row for each of the user's coordinates: its direction, in the standard ones


def regress(
    centre: jax.Array, varies: jax.Array, is_free: jax.Array, seen: Evidence, common: bool
) -> Fit:
    """Fit the coordinates that vary. With `common`, an iteration shares its noise."""
    slots, kept = seen.scores.shape
    # In a triangular frame the coordinates that come first can be held still.
    index = jnp.arange(len(centre), dtype=np.int32)
    order = jax.lax.top_k(
        jnp.where(is_free, -index - len(centre), -index).astype(np.float32), len(centre)
    )[1]
    gaps = jnp.where(varies[None, None], seen.points - centre[None, None], 0)
    gaps = gaps.reshape(slots * kept, -1).T[order]
    dimension = varies.sum().astype(float)
    frame, points, is_near, is_own = _standard(gaps, seen.is_usable.ravel(), dimension)

    is_near = is_near.reshape(slots, kept)
    weights = jnp.where(is_near, seen.replications.astype(float)[:, None], 0)
    if common:  # what is left of shared noise grows with a sample's width, and so does any misfit
        offsets = regression.within_samples(points.reshape(-1, slots, kept), is_near)
        variances = jnp.sum(offsets**2, axis=(0, 2)) / is_near.sum(axis=1).clip(1).astype(float)
        weights /= variances[:, None] + LEAST_WIDTH**2 * dimension.clip(1)
    weights *= is_near.sum().astype(float) / jnp.maximum(weights.sum(), 1)
    table = monomials.values(points).reshape(-1, slots, kept)
    scores, count = regression.standardised(seen.scores, is_near)[None], is_near.sum().astype(float)
    if common:
        table, scores = (regression.within_samples(own, is_near) for own in (table, scores))
        count -= is_near.any(axis=1).sum().astype(float)
    table = jax.lax.optimization_barrier(regression.weighted(table, weights))
    scores = regression.weighted(scores, weights)[0]

    gram = matmul(table, table.T)
    root = regression.factored(gram)[1]
    unknowns = jnp.cumsum((jnp.diag(gram) > 0).astype(float))
    axes = jnp.zeros_like(frame).at[order].set(whiten(frame, jnp.diag(jnp.diag(frame))))
    frame = jnp.zeros_like(frame).at[order].set(frame)
    is_free = is_free[order] & is_own
    return Fit(frame, is_free, table, scores, root, matmul(table, scores), unknowns, count, axes)


def correction(fit: Fit, slots: int, common: bool) -> jax.Array:
    """The move from the centre towards the peak, degree by degree. Zero on thin evidence."""

    def refine(answer: jax.Array, terms: jax.Array) -> tuple[jax.Array, None]:
        root = _leading(fit, terms)
        coefficients = matmul(matmul(root, fit.moments), root)
        point, curvature, flatness, is_peak = _peak(coefficients, answer, fit.is_free)
        slopes = jnp.where(fit.is_free[:, None], monomials.slopes(point), 0)
        levers = matmul(matmul(matmul(flatness, slopes), root.T), root)
        # The slope's variance from the residuals, since the noise may vary with x.
        combined = matmul(jnp.vstack([coefficients, levers]), fit.table)
        influence = (fit.scores - combined[0])[None] * combined[1:]
        if common:
            influence = influence.reshape(len(point), slots, -1).sum(axis=2)
        freedom = jnp.maximum(fit.observations - fit.unknowns[terms - 1], 1)
        inflation = fit.observations / freedom
        # Both in units of the objective.
        noise = jnp.sum(influence**2) * inflation
        signal = jnp.sum(matmul(point - answer, curvature) ** 2)
        is_believed = is_peak & _has_enough(fit, terms) & (signal > noise)
        peak_variance = jnp.sum(matmul(flatness.T, influence) ** 2) * inflation / len(point)
        noise_share = noise / signal
        share = (1 - noise_share) / (1 + noise_share * peak_variance / USUAL_BIAS**2)
        moved = answer + share * (point - answer)
        return jnp.where(is_believed, moved, answer), None

    dimension = len(fit.frame)
    ends = jnp.array(monomials.ends(dimension), np.int32)
    return matmul(fit.frame, jax.lax.scan(refine, jnp.zeros(dimension), ends)[0])


def slopes_in_errors(fit: Fit) -> jax.Array:
    """The quadratic's slope at the centre along each of the user's coordinates, over its error."""
    dimension = len(fit.frame)
    terms = monomials.ends(dimension)[0]
    root = _leading(fit, terms)
    parts, levers = matmul(root, fit.moments), matmul(fit.axes, root[:, 1 : dimension + 1].T)
    residuals = fit.scores - matmul(matmul(parts, root), fit.table)
    variance = jnp.sum(residuals**2) / jnp.maximum(fit.observations - fit.unknowns[terms - 1], 1)
    return matmul(levers, parts) / jnp.sqrt(variance * jnp.sum(levers**2, axis=1))


def uphill(fit: Fit) -> jax.Array:
    """Ever longer moves up the quadratic's slope at the centre, as far as it rises."""
    dimension = len(fit.frame)
    terms = monomials.ends(dimension)[0]
    root = _leading(fit, terms)
    coefficients = matmul(matmul(root, fit.moments), root)
    slope = jnp.where(fit.is_free, coefficients[1 : dimension + 1], 0)
    rise = jnp.linalg.norm(slope)
    heading = slope / rise
    bend = 2 * (rise + coefficients[0] - matmul(coefficients, monomials.values(heading)))
    step = TRUSTED / UPHILL_STEPS
    steps = jnp.where(bend > 0, jnp.round(rise / bend / step), UPHILL_STEPS)
    lengths = step * jnp.minimum(jnp.arange(UPHILL_STEPS + 1, dtype=float), steps)
    moves = lengths[:, None] * matmul(fit.frame, heading)[None]
    return jnp.where(_has_enough(fit, terms) & jnp.isfinite(moves).all(), moves, 0)


def _leading(fit: Fit, terms: jax.Array | int) -> jax.Array:
    return jnp.where((jnp.arange(len(fit.root), dtype=np.int32) < terms)[:, None], fit.root, 0)


def _has_enough(fit: Fit, terms: jax.Array | int) -> jax.Array:
    return fit.is_free.any() & (fit.observations >= POINTS_FOR_A_TERM * fit.unknowns[terms - 1])


def _standard(gaps: jax.Array, is_near: jax.Array, dimension: jax.Array) -> tuple:
    """A factor of the covariance of the near `gaps`, those in its coordinates, and which are near.

    Repeated passes give float32 the digits that a narrow valley needs. Last comes which coordinates
    vary on their own: the last amount of an allocation follows from the others.
    """

    def tighten(carry: tuple, margin: jax.Array) -> tuple[tuple, None]:
        frame, points, is_near = carry
        count = jnp.maximum(is_near.sum().astype(float), 1)
        factor, root = regression.factored(matmul(points, points.T) / count)
        points = matmul(root, points)
        is_near &= jnp.sum(points**2, axis=0) < (jnp.sqrt(dimension) + margin) ** 2
        return (matmul(frame, factor), jnp.where(is_near[None], points, 0), is_near), None

    gaps = jnp.where(is_near[None], gaps, 0)
    scales = jnp.abs(gaps).max(axis=1)
    scales = jnp.where(scales > 0, scales, 1)
    first = jnp.diag(scales), gaps / scales[:, None], is_near
    frame, points, is_near = jax.lax.scan(tighten, first, jnp.array(MARGINS, float))[0]
    is_own = jnp.diag(frame) > regression.RIDGE * jnp.finfo(frame.dtype).eps * scales
    return frame, jnp.where(is_own[:, None], points, 0), is_near, is_own


def _peak(coefficients: jax.Array, start: jax.Array, is_free: jax.Array) -> tuple:
    """Newton's last point; a factor of the curvature there, and its inverse; and if it is a peak.

    Where the polynomial is not concave, the step is simply uphill.
    """
    slopes, bends = monomials.derivatives(coefficients, len(start))
    is_both_free, is_diagonal = is_free[None] & is_free[:, None], np.eye(len(start), dtype=bool)

    def step(carry: tuple) -> tuple:
        turn, point, *_ = carry
        terms = monomials.values(point)
        slope = jnp.where(is_free, matmul(slopes, terms), 0)
        # A held coordinate has no slope, so any curvature will do for it.
        curvature = jnp.where(is_both_free, -matmul(bends, terms), is_diagonal.astype(terms.dtype))
        factor, inverse = cholesky_and_inverse(curvature)
        newton = matmul(matmul(inverse, slope), inverse)
        is_concave = jnp.isfinite(newton).all()
        move = jnp.where(is_concave, newton, slope)
        length = jnp.linalg.norm(move)
        point += move * jnp.where(is_concave & (length < LONGEST_STEP), 1, LONGEST_STEP / length)
        return turn + 1, point, factor, inverse, is_concave & (length < NEWTON_TOLERANCE)

    def goes_on(carry: tuple) -> jax.Array:
        turn, point, *_, has_arrived = carry
        return (turn < NEWTON_STEPS) & ~has_arrived & (jnp.linalg.norm(point) <= TRUSTED)

    identity = jnp.eye(len(start))
    first = np.int32(0), start, identity, identity, jnp.zeros((), bool)
    return jax.lax.while_loop(goes_on, step, first)[1:]
