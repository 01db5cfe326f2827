"""Each rule by itself, on states that are made by hand."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, independent
from hypothesis import given
from hypothesis import strategies as st

import smras_jax as sm
from smras_jax import counts, search
from smras_jax.answer import contest
from smras_jax.tuning import ledger, pacing, plateau, restarts, schedules, shares, stopping
from smras_jax.tuning.rules import Rules
from smras_jax.tuning.stopping import Stop

RULES = Rules(independent(10**6), PLANE, False, 1)
STATE = search.init(0, PLANE, RULES.settings)._replace(iteration=np.int32(9))
RECORD = search.Record(0, 1.0, np.float32(1), np.float32(1), np.float32([3, 3]), np.float32([1, 1]))
YES, NO = np.True_, np.False_
pace, steer = jax.jit(pacing.pace), jax.jit(pacing.update)


@pytest.mark.parametrize("dimension", [2, 5, 10, 16, 40])
def test_the_evidence_does_not_depend_on_the_number_of_seeds(dimension):
    space = sm.Real(np.zeros(dimension), 1.0)
    for budget in np.geomspace(1e3, 1e6, 20).astype(int):
        few, many = (Rules(independent(budget), space, False, seeds) for seeds in (4, 5))
        assert few.slots == many.slots
        assert min(few.kept, few.largest_size) == min(many.kept, many.largest_size)


def noise(replications, is_seen=YES, is_flaky=NO, measured_at=9, points=512):
    measured = np.log(np.float32(replications)), np.int32(measured_at)
    return pacing.Noise(*measured, is_seen, is_flaky, np.int32(points))


def paced(measured, left=10**6, is_careful=NO, is_local=NO, effort=RULES.effort):
    aim = pacing.Aim(effort, is_careful, is_local)
    return tuple(map(int, pace(RULES, measured, aim, STATE, None, counts.from_numpy(left))))


@given(st.floats(2, 1e9), st.integers(0, 10**6))
def test_an_iteration_keeps_to_its_effort_and_to_what_is_left(replications, left):
    size, each = paced(noise(replications), left)
    assert size % 2 == 0 and size * each <= min(RULES.effort, left)
    assert each > 0 or left < RULES.effort


def test_m_is_one_without_noise_and_several_where_replications_fail():
    assert paced(noise(2, is_seen=NO))[1] == 1
    assert [paced(noise(2, measured_at=k))[1] for k in (9, 8, 7)] == [1, 1, 2]
    assert paced(noise(2, is_flaky=YES))[1] == pacing.FLAKY_REPLICATIONS


def test_an_overdue_search_spends_its_effort_on_the_few_points_that_differ():
    late = STATE._replace(iteration=np.int32(pacing.OVERDUE * RULES.planned + 1))
    aim, left = pacing.Aim(RULES.effort, NO, NO), counts.from_numpy(10**6)
    replications = pace(RULES, noise(2, points=12), aim, late, None, left)[1]
    assert 12 * replications == pytest.approx(RULES.effort, rel=0.02)


def test_a_careful_search_replicates_and_a_clear_local_one_saves():
    size, each = paced(noise(2, is_seen=NO), is_careful=YES)
    assert size == RULES.least_size and size * each == pytest.approx(RULES.effort, rel=0.01)
    local, wide = (paced(noise(2), is_local=each, effort=200.0)[0] for each in (YES, NO))
    assert local < 2 * RULES.least_size < wide


def test_a_local_search_saves_nothing_that_a_large_budget_would_not_notice():
    size = paced(noise(2), is_local=YES)[0]
    assert size == pytest.approx(pacing.NEGLIGIBLE_SHARE * RULES.effort, abs=2)


@pytest.mark.parametrize(("agreement", "sign"), [(0.1, 1), (0.5, 0), (0.9, -1), (np.nan, 0)])
def test_m_grows_when_the_halves_disagree_and_shrinks_when_they_agree(agreement, sign):
    after = steer(noise(8), RULES, STATE, np.int32(8), np.float32(agreement), YES, NO, np.int32(8))
    assert np.sign(after.log_replications - noise(8).log_replications) == sign


def test_the_ledger_counts_beyond_int32():
    accounts = ledger.init(counts.from_numpy(10**13))
    after = ledger.charge(accounts, jnp.int32(1001), jnp.int32(10**9), jnp.full(5, 10**9))
    assert counts.to_numpy(after).tolist() == [1001 * 10**9, 5 * 10**9, 8999 * 10**9]


@pytest.mark.parametrize(("total", "estimate"), [(5, 1), (300, 30), (2500, 100), (10**6, 20_000)])
def test_the_estimate_gets_a_smaller_share_of_a_larger_budget(total, estimate):
    assert shares.share_out(RULES, jnp.float32(total), NO, NO, YES, NO).estimate == estimate


def test_a_race_is_paid_for_only_among_rivals_and_hardly_at_all_without_noise():
    cases = (NO, NO), (NO, YES), (YES, YES)
    races = [shares.share_out(RULES, jnp.float32(10**6), *case, YES, NO).race for case in cases]
    assert races == [0, 50_000, shares.NOISELESS_RACE]


def test_a_search_has_converged_only_if_it_once_saw_an_order():
    watch, collapsed = stopping.init(RULES), RECORD._replace(spread=np.float32([1e-7, 1e-7]))
    assert not stopping.has_converged(watch, RULES, STATE, collapsed, NO)
    watch = stopping.update(watch, RULES, STATE, RECORD, RECORD.mode, 10)
    assert stopping.has_converged(watch, RULES, STATE, collapsed, NO)
    assert not stopping.has_converged(watch, RULES, STATE, RECORD, NO)


def test_ties_end_a_search_but_a_few_do_not_end_a_careful_one():
    unordered = stopping.init(RULES)
    watch = unordered._replace(saw_order=YES)
    tied, lost = (STATE._replace(blind=blind) for blind in (1, stopping.MOST_BLIND))
    assert stopping.has_converged(watch, RULES, tied, RECORD, NO)
    assert not stopping.has_converged(watch, RULES, tied, RECORD, YES)
    assert stopping.has_converged(watch, RULES, lost, RECORD, YES)
    assert stopping.is_flat(unordered, lost)
    assert not stopping.is_flat(watch, lost) and not stopping.is_flat(unordered, tied)


@pytest.mark.parametrize(
    ("is_final", "has_found", "mode", "expected"),
    [
        (NO, YES, 3, Stop.INTERRUPTED),
        (YES, NO, 3, Stop.FLAT),
        (YES, YES, 3, Stop.CONVERGED),
        (NO, YES, 1e14, Stop.DIVERGED),
        (NO, YES, np.nan, Stop.DIVERGED),
    ],
)
def test_verdicts(is_final, has_found, mode, expected):
    watch, record = stopping.init(RULES), RECORD._replace(mode=np.float32([mode, 0]))
    assert stopping.verdict(watch, RULES, record, is_final, has_found, NO) == expected


CONVERGED = restarts.Signs(YES, NO, saw_order=YES, saw_noise=YES, is_misled=NO)


def following(signs, spent, searches=None):
    searches = restarts.init(2) if searches is None else searches
    return restarts.update(searches, RULES, signs, np.float32(spent), np.float32(10**6 - spent))


def test_restarts_remember_their_ends_until_there_is_no_room():
    again = restarts.init(2)
    while (again := following(CONVERGED, 100, again)[0]).is_due:
        score = np.sin(np.float32(again.done))
        again = restarts.take(again, jnp.full(2, score), score)
    points, is_listed = restarts.best_first(again)
    expected = -np.sort(-np.sin(np.arange(restarts.MOST_RESTARTS, dtype=np.float32)))
    chex.assert_trees_all_close(points[:, 0], expected)
    assert is_listed.all() and again.is_careful


@pytest.mark.parametrize(
    ("signs", "spent", "is_careful", "is_trusted"),
    [
        ({}, 1_000, False, False),
        ({}, 600_000, True, False),
        ({}, 900_000, False, False),
        ({"saw_noise": NO}, 1_000, True, True),
        ({"is_misled": YES}, 1_000, True, True),
        ({"is_misled": YES, "has_converged": NO}, 1_000, False, False),
        ({"is_misled": YES, "has_converged": NO}, 200_000, True, True),
        ({"has_converged": NO, "is_flat": YES, "saw_order": NO}, 1_000, True, True),
    ],
)
def test_when_a_careful_search_begins(signs, spent, is_careful, is_trusted):
    searches, is_final = following(CONVERGED._replace(**signs), spent)
    assert (searches.is_careful, restarts.trusts_last(searches)) == (is_careful, is_trusted)
    assert not is_final


def test_flat_is_said_only_after_a_long_probe():
    tied = restarts.Signs(NO, NO, NO, NO, NO)
    probing = restarts.take(following(tied._replace(is_flat=YES), 0)[0], jnp.zeros(2), 0.0)
    assert [following(tied, spent, probing)[1] for spent in (299_000, 301_000)] == [False, True]


def test_a_probe_that_sees_an_order_but_no_noise_ends_sooner_though_not_at_once():
    tied = restarts.Signs(NO, NO, NO, NO, NO)
    probing = restarts.take(following(tied._replace(is_flat=YES), 0)[0], jnp.zeros(2), 0.0)
    ordered = tied._replace(saw_order=YES)
    probing = following(ordered, 100_000, probing)[0]
    goes_on = [following(ordered, spent, probing)[0].is_careful for spent in (174_000, 176_000)]
    assert goes_on == [True, False]


@pytest.mark.parametrize(("budget", "expected"), [(600, 0), (1000, 144), (10_000, 400)])
def test_a_scan_may_take_a_larger_share_of_a_small_budget(budget, expected):
    rules = Rules(independent(budget), PLANE, False, 1)
    assert plateau.allowance(rules, jnp.array([4, 0.1]), jnp.full(2, 5.0), 1e6) == expected


@pytest.mark.parametrize(
    ("spread", "expected"), [([4, 0.1], 40_000), ([4, 3], 0), ([0.4, 0.01], 0)]
)
def test_a_scan_is_paid_for_only_if_one_coordinate_stays_wide(spread, expected):
    assert plateau.allowance(RULES, jnp.array(spread, float), jnp.full(2, 5.0), 1e6) == expected


@pytest.mark.parametrize(("side", "edge"), [(1, 9), (-1, 23)])
def test_a_scan_looks_closer_at_either_edge_of_a_plateau(side, edge):
    values = jnp.arange(32.0).at[0].set(16)
    first = contest.begin(values[:, None], 32, np.int32(300), values > 0, values[:1], 99, 2.5)
    halved = first._replace(entrants=np.int32(16))
    finer = plateau.zoomed(first, halved, jnp.minimum(side * (values - edge) - 1, 0)).points[:16, 0]
    np.testing.assert_allclose(finer, edge - 1 + (np.arange(16) + 0.5) / 8)
    chex.assert_trees_all_equal(plateau.zoomed(first, halved, jnp.sin(jnp.arange(32.0))), halved)


def test_a_table_of_schedules_ends_where_one_fails():
    config = sm.Config(10**6, replications=lambda k: [2, 3.5, 7][k], smoothing=0.5)
    table = schedules.tabulate(config, 0)
    assert table.end == 3
    chex.assert_trees_all_close(schedules.look_up(table, jnp.int32(1)), (4, 0.05, 0.5))
