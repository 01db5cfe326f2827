"""What the last test showed of an answer, and the status that follows."""

from typing import NamedTuple

import jax
import numpy as np

from smras_jax.selection import race, verdict
from smras_jax.selection.intervals import Event
from smras_jax.selection.shares import Criteria
from smras_jax.selection.shortlist import Findings
from smras_jax.selection.stops import Stop
from smras_jax.simulation.request import MOST_BATCHES, Summary
from smras_jax.support.arrays import broadcasting
from smras_jax.support.pytrees import Array


class Answer(NamedTuple):
    """Scores are in the user's units."""

    stop: Array
    is_allowed: Array  # by the constraints
    replications: Array
    means: Array  # these three as in its `Summary`
    failures: Array
    worst: Array
    outputs: Array  # these two as in its `Readings`
    output_failures: Array
    quantile: Array  # its low end, value and high end; NaN for any other objective
    verdict: Array  # the same for each margin
    binds: Array
    event: Event  # of the score
    unweighed_rate: Array  # see `Losses`
    gain: Array  # on the start, and its standard error; NaN if unknown


def none(criteria: Criteria, found: Findings, is_allowed: Array) -> Answer:
    xp, seeds = is_allowed.__array_namespace__(), is_allowed.shape
    cells = *seeds, 0 if criteria.terms is None else criteria.terms.width, MOST_BATCHES
    return Answer(
        found.stop,
        is_allowed,
        replications=xp.zeros(seeds, np.int32),
        means=xp.zeros((*seeds, MOST_BATCHES)),
        failures=xp.zeros((*seeds, MOST_BATCHES), np.int32),
        worst=xp.zeros(seeds),
        outputs=xp.zeros(cells),
        output_failures=xp.zeros(cells, np.int32),
        quantile=xp.zeros((*seeds, 3)) + np.nan,
        verdict=xp.zeros((*seeds, criteria.limits, 3)) + np.nan,
        binds=xp.zeros((*seeds, 0), bool) if found.ground is None else found.ground.binds,
        event=jax.tree.map(lambda part: part[..., 0], found.events),
        unweighed_rate=xp.zeros(seeds),
        gain=xp.zeros((*seeds, 2)) + np.nan,
    )


def of(
    blank: Answer,
    criteria: Criteria,
    replications: Array,
    summary: Summary,
    found: Findings,
    entrants: race.Entrant,
) -> Answer:
    """After a test of the first of the `entrants`."""
    answer = blank._replace(
        replications=replications,
        means=summary.means[..., :MOST_BATCHES],
        failures=summary.failures[..., :MOST_BATCHES],
        worst=summary.worst,
        event=jax.tree.map(lambda part: part[..., 0], found.events),
        unweighed_rate=found.losses.unweighed_rate,
    )
    if summary.readings is not None:
        answer = answer._replace(
            outputs=summary.readings.outputs[..., :MOST_BATCHES],
            output_failures=summary.readings.failures[..., :MOST_BATCHES],
            quantile=summary.readings.quantiles[..., 0, 0, :],
        )
    if criteria.terms is None or not criteria.limits:
        return answer._replace(gain=race.gain_on_the_start(entrants))
    event = jax.tree.map(lambda part: part[..., 1:], found.events)
    margins = verdict.of(criteria.terms, summary, replications, event)
    # The last one left may have broken a limit by an infinity before this test.
    is_in_doubt = ~entrants.is_listed[..., :1, None] & (np.arange(3) == 2)
    return answer._replace(
        verdict=margins.__array_namespace__().where(is_in_doubt, np.inf, margins)
    )


@broadcasting
def status(answer: Answer) -> Array:
    """The `Stop` of a finished run."""
    xp = answer.stop.__array_namespace__()
    has_failed = (answer.failures.sum(axis=-1) == answer.replications) & (answer.replications > 0)
    has_failed |= xp.isnan(answer.means).any(axis=-1)  # a ratio with nothing below the line
    is_unsettled = (answer.unweighed_rate > 0) & (answer.stop <= Stop.CONVERGED)
    stop = xp.where(is_unsettled, Stop.UNSETTLED.code, answer.stop)
    stop = xp.where(xp.all(answer.verdict[..., 2] <= 0, axis=-1), stop, Stop.INFEASIBLE.code)
    return xp.where(
        answer.is_allowed, xp.where(has_failed, Stop.FAILED.code, stop), Stop.INFEASIBLE.code
    )
