"""A mean and its interval."""

from typing import Any, NamedTuple

import numpy as np

from smras_jax.definition.goal import CONFIDENCE, critical_value_of
from smras_jax.support.counts import ROUNDING

# With fewer observations, an interval would rest wholly on the noise being normal.
LEAST_FOR_INTERVAL = 5
USUAL_CRITICAL_VALUE = critical_value_of(CONFIDENCE)
# Noise may shrink as a search closes in, so its remembered size does too, by this in an iteration.
FADING = 0.8
# Observations show a rare event if one lies this share of its size from the mean. They show
# ordinary noise unless they are all within the second share, which rounding may explain.
EVENT_SHARE, NOISE_SHARE = 1 / 4, 1e-3


class Event(NamedTuple):
    """The most that a search saw the noise do to one observation."""

    size: Any
    is_rare: Any

    def if_missed(self, deviations: Any, sizes: Any, least_share: Any = 0) -> Any:
        """Its size if batches of these `sizes`, on a last axis, show no trace of it; or zero."""
        xp = deviations.__array_namespace__()
        largest = xp.where(sizes > 0, xp.abs(deviations) * sizes, 0).max(axis=-1)
        share = xp.where(self.is_rare, EVENT_SHARE, NOISE_SHARE)
        trace = xp.maximum(share, least_share) * self.size
        return xp.where(largest < trace, self.size, 0)


def is_zero_or_one(means: Any) -> Any:
    """In size. Such an output may be a yes or a no whose other outcome has not been seen."""
    return (abs(means) < ROUNDING) | (abs(abs(means) - 1) < ROUNDING)


def mean_and_interval(
    means: Any, sizes: Any, critical_value: Any = USUAL_CRITICAL_VALUE
) -> tuple[Any, Any]:
    """From the means and sizes of batches of independent observations, on the last axis.

    `critical_value` is the normal quantile of its high end. Student's interval misses too often on
    the long side of skewed noise, so that end is moved out by the monotone cubic of Hall (1992, "On
    the removal of skewness by transformation"). The other stays, since the skewness may be chance.
    """
    xp = means.__array_namespace__()
    means, sizes = xp.where(sizes > 0, means, 0).astype(float), sizes.astype(float)
    count, batches = sizes.sum(axis=-1), xp.sum(sizes > 0, axis=-1).astype(float)
    origin = xp.take_along_axis(means, xp.argmax(sizes > 0, axis=-1)[..., None], axis=-1)
    with np.errstate(all="ignore"):
        mean = origin[..., 0] + xp.sum(sizes / count[..., None] * (means - origin), axis=-1)
        gaps = xp.where(sizes > 0, means - mean[..., None], 0)
        unit = xp.maximum(xp.abs(gaps).max(axis=-1), xp.finfo(means.dtype).tiny)
        gaps /= unit[..., None]
        variance = xp.sum(sizes * gaps**2, axis=-1) / (batches - 1)
        skewness = xp.sum((sizes * gaps) ** 2 * gaps, axis=-1) / batches / variance**1.5
        bend = xp.nan_to_num(skewness / xp.sqrt(count))[..., None] / 3
        student = student_quantile(batches - 1, critical_value)
        quantiles = xp.stack([student, -student], axis=-1) - bend / 2
        root = xp.cbrt(1 + 3 * bend * quantiles)
        bent = 3 * quantiles / (root**2 + root + 1)
        bent = xp.stack([xp.maximum(bent[..., 0], student), xp.minimum(bent[..., 1], -student)], -1)
        interval = mean[..., None] - (unit * xp.sqrt(variance / count))[..., None] * bent
    unknown = xp.broadcast_to(xp.array([-np.inf, np.inf], float), interval.shape)
    return mean, xp.where(count[..., None] >= LEAST_FOR_INTERVAL, interval, unknown)


def student_quantile(freedom: Any, z: Any = USUAL_CRITICAL_VALUE) -> Any:
    """The point of Student's t that matches the normal quantile `z`.

    It is formula 26.7.5 of Abramowitz and Stegun, which at 97.5% is within 0.04% from 4 degrees of
    freedom on. SciPy's would add a tenth to a first run's time.
    """
    terms = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return sum(term / freedom**power for power, term in enumerate(terms))
