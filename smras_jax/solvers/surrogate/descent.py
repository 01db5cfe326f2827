"""The way down the surrogate, within the bounds."""

from collections.abc import Callable

import numpy as np
import scipy

from smras_jax.solvers.surrogate.coordinates import Coordinates

# Each descent starts from the last one's end, so it need not converge.
MOST_STEPS = 12
# In radii or first spreads, whichever is more. A polynomial says nothing of what lies further.
FARTHEST = 2.8
# A valley counts as no flatter than this share of the steepest curvature.
FLATTEST = 1e-3
# In radii: the step over which the curvature is measured.
NUDGE = 1e-3

# From points to their losses, and the slopes of those in the ordered features.
Loss = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def descend(loss: Loss, axes: Coordinates, start: np.ndarray, radius: float) -> np.ndarray:
    """Whole numbers move as reals at first. Then they are rounded, and the reals move again."""
    farthest = np.full(len(axes.ordered), FARTHEST * max(radius, 1))
    end = _least_near(loss, axes, start, farthest)
    if axes.is_whole.any() and not axes.is_whole.all():
        end = _least_near(loss, axes, end, farthest * ~axes.is_whole)
    return end


def contours(loss: Loss, axes: Coordinates, point: np.ndarray, radius: float) -> np.ndarray:
    """The axes of a contour of volume 1 about the point."""
    count = len(axes.ordered)
    slopes = loss(axes.moved(point, NUDGE * radius * np.eye(count + 1, count, -1)))[1]
    curvature = np.nan_to_num(slopes[1:] - slopes[0], posinf=0, neginf=0)
    here = point[axes.ordered]
    is_held = ((here <= axes.lower) & (slopes[0] > 0)) | ((here >= axes.upper) & (slopes[0] < 0))
    is_free = ~(is_held | axes.is_whole | (axes.upper <= axes.lower))
    is_kept = np.outer(is_free, is_free) | np.eye(count, dtype=bool)
    bends, directions = np.linalg.eigh((curvature + curvature.T) * is_kept)
    logs = np.log(np.abs(bends) + FLATTEST * np.abs(bends).max() + np.finfo(float).tiny)
    return directions * np.exp((logs.mean() - logs) / 2)


def _least_near(loss: Loss, axes: Coordinates, start: np.ndarray, room: np.ndarray) -> np.ndarray:
    def after(step: np.ndarray) -> tuple[float, np.ndarray]:
        losses, slopes = loss(axes.moved(start, step[None]))
        return losses[0], slopes[0]

    lower, upper = ((own - start[axes.ordered]) / axes.units for own in (axes.lower, axes.upper))
    bounds = scipy.optimize.Bounds(np.clip(lower, -room, 0), np.clip(upper, 0, room))
    options = {"maxiter": MOST_STEPS, "maxfun": 2 * MOST_STEPS, "ftol": 0, "gtol": 1e-6}
    step = scipy.optimize.minimize(
        after, 0 * room, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    return axes.snapped(axes.moved(start, step[None]))[0]
