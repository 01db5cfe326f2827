"""What the rows show of the noise: whether there is any, its size, and rare losses.

The processes would discount such losses as outliers. Those near the best point hand the search to
SMRAS. That is costly, so those far from it, where the model errs more, only widen the interval.
"""

import numpy as np

from smras_jax.solvers.surrogate.outlook import PENALTY, Fit
from smras_jax.solvers.surrogate.process import quantile
from smras_jax.solvers.surrogate.rows import Rows

# Halves of the replications agree exactly if their gaps vary by less than this share of the losses.
EXACT_SHARE = 1e-4
# Noise may shrink as a search closes in, so its remembered size does too, by this in an iteration.
FADING = 0.8
# A near row that should be in the better half, and lies this many units higher, met a rare loss.
NEAR_LOSS = 8
# A smaller error of prediction, in units, may be the model's and not the noise's.
LEAST_SURPRISE = 0.3
# Noise explains a row that is too high, if it has been seen to reach this share of the excess.
EXPLAINED_SHARE = 1 / 2
# A gap in a margin is a rare event if it is so many times the root mean square of the others.
RARE_RATIO = 20


def is_exact(rows: Rows, common: bool) -> bool:
    """Whether the last repeats showed no noise in the differences between points."""
    repeated = _repeated(rows)
    last = repeated.where(repeated.streams == repeated.streams.max(initial=0))
    if last.size <= 2 or rows.values.shape[1] > 1:
        return False
    gaps = 2 * last.gaps[:, 0] / last.replications
    return bool(
        (np.ptp(gaps) if common else np.abs(gaps).max()) < EXACT_SHARE * np.ptp(last.values)
    )


def size(rows: Rows) -> float:
    """The most that one observation of the loss has lately differed from another at its point."""
    valued = rows.where(rows.has_value)
    is_same = np.all(valued.points[:, None] == valued.points, axis=2)
    is_earlier = is_same & (valued.streams[:, None] > valued.streams)
    fewer = np.minimum(valued.replications[:, None], valued.replications)
    between = np.abs(valued.values[:, :1] - valued.values[:, 0]) * fewer
    gaps = np.fmax(np.abs(valued.gaps[:, 0]), np.max(between, axis=1, initial=0, where=is_earlier))
    age = np.unique(-valued.streams[gaps > 0], return_inverse=True)[1]
    return np.max(FADING**age * gaps[gaps > 0], initial=0)


def events_of_margins(rows: Rows) -> np.ndarray:
    """For each, by how much one observation may differ where some observations all agree."""
    repeated = _repeated(rows)
    events = np.zeros(rows.values.shape[1] - 1)
    for index, gaps in enumerate(np.sort(np.abs(repeated.gaps[:, 1:]), axis=0).T):
        if gaps.any():
            is_rare = gaps[-1] > RARE_RATIO * np.linalg.norm(gaps[:-1]) / np.sqrt(len(gaps))
            events[index] = gaps[-1] if is_rare else gaps[gaps > 0][0]
    return events


def chance_failures(rows: Rows) -> float:
    """The share of the observations that failed, if some point has both failed and succeeded."""
    is_flaky = np.any((rows.failures > 0) & (rows.failures < rows.replications))
    return rows.failures.sum() / rows.replications.sum() if is_flaky else 0


def near_the_centre(fit: Fit) -> tuple[int, float]:
    """The iterations that had a rare loss there, and the largest error of a prediction there."""
    values, residuals = fit.models[0].values, fit.models[0].residuals
    distances = np.sum(fit.design.features**2, axis=1)
    should_be_good = (distances <= quantile(distances, 0.5)) & (values - residuals <= 0)
    errors = np.where(should_be_good, residuals, 0)
    largest = np.abs(errors).max()
    struck = np.unique(fit.valued.streams[errors > NEAR_LOSS])
    return len(struck), fit.units[0] * largest * (largest > LEAST_SURPRISE)


def largest_loss(fit: Fit, lowest: float) -> float:
    """The size of the largest rare loss anywhere, as one observation, or zero.

    It is as high as a penalty. But repeats at a penalty agree.
    """
    heights = np.maximum(fit.fitted[0] - lowest, 0)
    excesses = fit.valued.values[:, 0] / fit.units[0] - heights
    excesses -= quantile(excesses, 0.5)
    sizes = fit.units[0] * excesses * fit.valued.replications
    # Ordinary noise may grow with the height, so a high row must stand out further.
    is_loss = (excesses > PENALTY * (1 + heights)) & (size(fit.rows) >= EXPLAINED_SHARE * sizes)
    return np.max(sizes, initial=0, where=is_loss)


def _repeated(rows: Rows) -> Rows:
    return rows.where(np.isfinite(rows.gaps).all(axis=1))
