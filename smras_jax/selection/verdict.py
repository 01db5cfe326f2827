"""The test of an answer under limits: an interval for each of its margins.

Each test is one-sided at half the risk allowed, so an answer that passes has its whole interval
within each limit. Several limits need no correction, since an answer that breaks any one must pass
that one's test.
"""

import numpy as np

from smras_jax.definition.goal import Terms
from smras_jax.selection.intervals import Event, is_zero_or_one, mean_and_interval
from smras_jax.simulation.request import MOST_BATCHES, Summary, batch_sizes
from smras_jax.support.arrays import broadcasting
from smras_jax.support.pytrees import Array


@broadcasting
def of(terms: Terms, summary: Summary, replications: Array, event: Event) -> Array:
    """(limits, 3): the low end, the value and the high end of each margin at the first point.

    The search has seen one observation move a margin by an `event`.
    """
    assert summary.readings is not None
    margins = summary.readings.margins[..., :MOST_BATCHES]
    xp = margins.__array_namespace__()
    bounds, critical_value = (
        terms.bounds if summary.bounds is None else summary.bounds,
        terms.critical_value,
    )
    failures = summary.readings.margin_failures[..., :MOST_BATCHES]
    sizes = batch_sizes(replications, MOST_BATCHES) - failures
    sizes = xp.broadcast_to(sizes[..., None, :].astype(float), margins.shape)
    count, (mean, interval) = sizes.sum(axis=-1), mean_and_interval(margins, sizes, critical_value)

    # After one or two events, Hall's interval is far wider than an exact one. This is Wilson's, or
    # a little more, for events as large as the largest.
    deviations = margins - mean[..., None]
    totals = xp.where(sizes > 0, xp.abs(deviations) * sizes, 0)
    most = (
        critical_value * xp.linalg.norm(totals, axis=-1) + critical_value**2 * totals.max(axis=-1)
    ) / count
    ends = xp.clip(interval - mean[..., None], -most[..., None], most[..., None])
    low, high = xp.moveaxis(xp.where(xp.isfinite(interval), ends, interval), -1, 0)

    # The observations may have missed a rare event. Even if the run never saw one, an output of
    # zero or one may be a yes or a no, unless the search has led it to a bound of that very number.
    value = mean + bounds
    is_yes_or_no = is_zero_or_one(value) & (xp.round(value) < bounds)
    event = event._replace(size=xp.maximum(event.size, is_yes_or_no))
    extra = critical_value**2 * event.if_missed(deviations, sizes) / count
    found = xp.stack([mean + low - extra, mean, mean + high + extra], axis=-1)
    found = xp.where(xp.any((sizes > 0) & (margins == np.inf), axis=-1)[..., None], np.inf, found)

    quantiles = summary.readings.quantiles[..., 1:, 0, :]
    found = xp.where(xp.isnan(quantiles[..., 1:2]), found, quantiles)
    is_thin = count < max(term.fewest for term in terms.limits)
    return xp.where(is_thin[..., None], found + np.array([-np.inf, 0, np.inf]), found)
