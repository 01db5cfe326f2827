import jax
import numpy as np
import pytest
from scipy import stats

import smras_jax as sm
from smras_jax.definition.goal import Goal, Terms
from smras_jax.selection import verdict
from smras_jax.selection.intervals import Event
from smras_jax.simulation.request import MOST_BATCHES, Readings, Summary

EACH = 8
COUNT = EACH * MOST_BATCHES


@jax.jit
def high_end(terms, batch_means, event):
    readings = Readings(
        batch_means[None] - terms.bounds, None, None, np.full((2, 2, 3), np.nan), np.zeros(256, int)
    )
    summary = Summary(None, np.zeros(MOST_BATCHES, np.int32), None, None, None, readings)
    return (
        verdict.of(terms, summary, np.int32(COUNT), Event(event[None], True))[0, 2]
        + terms.bounds[0]
    )


TERMS = Terms(Goal.of(None, [sm.Mean() <= 0.5], False), ((None, ()),))


@pytest.mark.parametrize("events", [0, 1, 2, 5, 20])
def test_few_events_give_about_the_exact_bound(events):
    means = (np.arange(MOST_BATCHES) < events) / EACH
    exact = stats.beta.ppf(0.975, events + 1, COUNT - events)
    assert 0.9 * exact < high_end(TERMS, means, np.array(0.0)) < 1.3 * exact


def test_an_event_that_only_the_search_met_is_allowed_for():
    means = np.random.default_rng(0).normal(size=MOST_BATCHES) / EACH**0.5
    assert high_end(TERMS, means, np.array(0.0)) < 0.2
    assert high_end(TERMS, means, np.array(1000.0)) > 3 * 1000 / COUNT
