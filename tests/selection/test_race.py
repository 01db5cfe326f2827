"""Whole closings with no limits, among finalists that are made by hand. Point i is the number i."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smras_jax as sm
from smras_jax.selection import closing, shares
from smras_jax.selection.closing import Stage
from smras_jax.selection.shortlist import entries
from smras_jax.selection.stops import Stop
from smras_jax.simulation.worksheet import Worksheet

CRITERIA, INDEX = shares.Criteria(sm.Real(0.0), None, None), np.arange(32)


def closed(score, count, budget, is_trusted=True, seeds=1, unseen=0.0):
    """A tenth of the `budget` goes to the heats. `score` takes points and replications."""
    found = closing.waiting(CRITERIA, seeds, np.float32).findings
    ones = np.ones(seeds, np.int32)
    need = found.need._replace(share=0.1 * ones)
    found = found._replace(stop=ones * Stop.STOPPED.code, need=need, unseen=ones * unseen)
    field = entries(
        np.tile(INDEX[:, None], (seeds, 1, 1)).astype(np.float32), count > INDEX, is_trusted
    )
    own = closing.begin(
        CRITERIA, field, field.points[..., 0] == 1, found, budget * 1.0 * ones, budget * ones
    )
    while np.any(own.stage == Stage.RUNNING):
        request = closing.ask(own, np.zeros((seeds, 2), np.uint32), ones, 32)
        sheet = Worksheet(request, CRITERIA.space, None, common=True)
        point, replication = sheet.locate(0, len(sheet))
        rows = score(sheet.xs[point].astype(int), replication)[:, None]
        own = closing.tell(own, CRITERIA, request, sheet.summary(rows, None, maximize=True))
    return own


def winners(own):
    return own.points[:, 0, 0].astype(int)


@given(st.permutations(range(32)), st.integers(1, 32), st.integers(40, 50_000))
def test_without_noise_the_best_entrant_wins_within_the_allowance(heights, count, budget):
    own = closed(lambda i, _: np.array(heights, float)[i], count, budget)
    admitted = min(count, max(budget // 60, 2))
    assert winners(own) == np.argmax(heights[:admitted])
    assert own.spent - own.answer.replications <= budget // 10


@pytest.mark.parametrize(("lead", "low", "high"), [(0, 0.01, 0.04), (4, 0.85, 1)])
def test_a_rival_that_is_not_trusted_must_prove_better(lead, low, high):
    """The lead is in standard errors of the difference of two means of 50."""
    rng = np.random.default_rng(0)
    own = closed(
        lambda i, _: i * lead / 5 + rng.normal(size=len(i)), 2, 1000, INDEX == 0, seeds=1000
    )
    assert low < winners(own).mean() <= high


def test_the_gain_on_the_start_is_covered_by_its_errors():
    rng = np.random.default_rng(0)
    own = closed(lambda i, _: rng.normal(size=len(i)) - 3 * i, 2, 1000, INDEX == 0, seeds=1000)
    gain, error = own.answer.gain.T
    assert 0.93 < np.mean(np.abs(gain - 3) < 2 * error) < 0.98


@pytest.mark.parametrize(("unseen", "expected"), [(0.0, 1), (100.0, 0)])
def test_a_lead_that_one_missed_event_would_undo_is_no_proof(unseen, expected):
    assert winners(closed(lambda i, _: 1.0 * i, 2, 1000, INDEX == 0, unseen=unseen)) == expected


@pytest.mark.parametrize(
    ("lead", "failures", "expected"),
    [(0.0, (32, 28), 0), (0.5, (28, 32), 1), (0.0, (32, 0), 1), (0.5, (0, 32), 0)],
)
def test_failures_decide_only_if_they_differ_by_more_than_chance(lead, failures, expected):
    def score(i, replication):
        return np.where(replication < np.array(failures)[i], np.nan, lead * i)

    assert winners(closed(score, 2, 6400, INDEX == 0)) == expected


def test_a_seed_does_not_depend_on_those_beside_it():
    def score(i, replication):
        return np.sin(i * (1.0 + replication))

    alone, among = (closed(score, 20, 5000, seeds=count) for count in (1, 3))
    np.testing.assert_equal(
        *(jax.tree.leaves(jax.tree.map(lambda part: part[-1], own)) for own in (alone, among))
    )


@pytest.mark.parametrize(("total", "estimate"), [(5, 1), (300, 30), (2500, 100), (10**6, 20_000)])
def test_the_estimate_gets_a_smaller_share_of_a_larger_budget(total, estimate):
    need = shares.Need(0.025, np.False_, np.False_)
    assert shares.share_out(CRITERIA, np.float64(total), need).first_test == estimate


def test_heats_get_more_among_rivals_and_hardly_any_without_noise():
    needs = (shares.Need(0.025, *np.array(flags, bool)) for flags in ((0, 0), (1, 0), (1, 1)))
    alone, among, exact = (
        shares.share_out(CRITERIA, np.float64(10**6), own).heats for own in needs
    )
    assert exact < 100 < alone < among
