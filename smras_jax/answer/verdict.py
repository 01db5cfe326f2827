"""The test of an answer under limits: an interval for each of its margins."""

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax.answer.candidates import unseen
from smras_jax.answer.intervals import is_zero_or_one, mean_and_interval
from smras_jax.goal import Terms
from smras_jax.simulation.request import MOST_BATCHES, Summary, batch_sizes


def of(terms: Terms, summary: Summary, replications: jax.Array, event: jax.Array) -> jax.Array:
    """(limits, 3): the low end, the value and the high end of each margin at the first point.

    The search has seen one observation move a margin by an `event`.
    """
    assert summary.readings is not None
    margins = summary.readings.margins[:, :MOST_BATCHES]
    sizes = (batch_sizes(replications, MOST_BATCHES) - summary.failures[:MOST_BATCHES]).astype(
        float
    )
    count, reach = sizes.sum(), terms.reach
    mean, interval = mean_and_interval(margins, jnp.broadcast_to(sizes, margins.shape), reach)

    # After one or two events, Hall's interval is far wider than an exact one. This is Wilson's, or
    # a little more, for events as large as the largest.
    deviations = margins - mean[:, None]
    totals = jnp.where(sizes[None] > 0, jnp.abs(deviations) * sizes[None], 0)
    most = (reach * jnp.linalg.norm(totals, axis=1) + reach**2 * totals.max(axis=1)) / count
    ends = jnp.clip(interval - mean[:, None], -most[:, None], most[:, None])
    low, high = jnp.where(jnp.isfinite(interval), ends, interval).T

    # The observations may have missed a rare event. Even if the run never saw one, an output of
    # zero or one may be a yes or a no, unless the search has led it to a bound of that very number.
    value = mean + terms.bounds
    is_yes_or_no = is_zero_or_one(value) & (jnp.round(value) < terms.bounds)
    event = jnp.maximum(event, is_yes_or_no.astype(float))
    extra = reach**2 * unseen(event, deviations, sizes) / count
    found = jnp.stack([mean + low - extra, mean, mean + high + extra], axis=1)

    quantiles = summary.readings.quantiles[1:, 0]
    found = jnp.where(jnp.isnan(quantiles[:, 1:2]), found, quantiles)
    is_thin = count < max(term.fewest for term in terms.limits)
    return jnp.where(is_thin, found + jnp.array([[-np.inf, 0, np.inf]], float), found)
