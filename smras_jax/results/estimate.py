"""A mean and its 95% interval."""

from typing import Any, NamedTuple

import numpy as np

# With fewer observations, an interval would rest wholly on the noise being normal.
LEAST_FOR_INTERVAL = 5
# An event that n observations all miss has a chance below this over n, with 95% confidence.
RULE_OF_THREE = 3
# An observation shows an event if it lies at least this share of its size from the mean.
EVENT_SHARE = 1 / 4


class Estimate(NamedTuple):
    """`interval` is (low, high): (-inf, inf) if there are under five observations."""

    value: Any
    interval: Any
    observations: Any
    failures: Any


def mean_and_interval(means: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the means and sizes of batches of independent observations, on the last axis.

    Student's interval misses too often on the long side of skewed noise, so it is bent by the
    monotone cubic of Hall (1992, "On the removal of skewness by transformation").
    """
    means, sizes = np.where(sizes > 0, means, 0).astype(np.float64), sizes.astype(np.float64)
    count, batches = sizes.sum(axis=-1), np.sum(sizes > 0, axis=-1)
    origin = means[..., :1]
    with np.errstate(all="ignore"):
        mean = origin[..., 0] + np.sum(sizes / count[..., None] * (means - origin), axis=-1)
        gaps = np.where(sizes > 0, means - mean[..., None], 0)
        unit = np.maximum(np.abs(gaps).max(axis=-1), np.finfo(float).tiny)
        gaps /= unit[..., None]
        variance = np.sum(sizes * gaps**2, axis=-1) / (batches - 1)
        skewness = np.sum((sizes * gaps) ** 2 * gaps, axis=-1) / batches / variance**1.5
        bend = np.nan_to_num(skewness / np.sqrt(count))[..., None] / 3
        quantiles = student_quantile(batches - 1)[..., None] * np.array([1, -1]) - bend / 2
        root = np.cbrt(1 + 3 * bend * quantiles)
        bent = 3 * quantiles / (root**2 + root + 1)
        interval = mean[..., None] - (unit * np.sqrt(variance / count))[..., None] * bent
    return mean, np.where(count[..., None] >= LEAST_FOR_INTERVAL, interval, [-np.inf, np.inf])


def widened(
    interval: np.ndarray,
    means: np.ndarray,
    sizes: np.ndarray,
    event: np.ndarray,
    is_rare: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Allow for an `event` of this size, seen earlier, where the batches show none.

    Unless it `is_rare`, it is ordinary noise, and counts only where they show no noise at all.
    Also says where the interval has at least doubled.
    """
    count, width = np.maximum(sizes.sum(axis=-1), 1), interval[..., 1] - interval[..., 0]
    with np.errstate(all="ignore"):
        mean = np.sum(sizes / count[..., None] * means, axis=-1, keepdims=True)
        largest = np.max(sizes * np.abs(means - mean), axis=-1)
        is_missed = (width == 0) | (is_rare & (largest < EVENT_SHARE * event))
        extra = np.where(is_missed, RULE_OF_THREE * event / count, 0)
    return interval + extra[..., None] * np.array([-1, 1]), 2 * extra > width


def student_quantile(freedom: np.ndarray) -> np.ndarray:
    """The 97.5% point of Student's t, within 0.04% from 4 degrees of freedom on.

    It is formula 26.7.5 of Abramowitz and Stegun. SciPy's would add a tenth to a first run's time.
    """
    z = 1.959963984540054
    terms = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return np.polyval(terms[::-1], 1 / freedom)
