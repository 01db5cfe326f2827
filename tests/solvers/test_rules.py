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
from smras_jax import search
from smras_jax.selection import race
from smras_jax.selection.stops import Stop
from smras_jax.simulation.request import Summary
from smras_jax.solvers.smras import ledger, pacing, plateau, restarts, schedules, state, stopping
from smras_jax.solvers.smras import noise as noise_record
from smras_jax.solvers.smras.rules import Rules
from smras_jax.support import counts

RULES = Rules(independent(10**6), PLANE, False, 1)
STATE = search.init(0, PLANE, RULES.settings)._replace(iteration=np.int32(9))
RECORD = search.Record(0, 1.0, np.float32(1), np.float32(1), np.float32([3, 3]), np.float32([1, 1]))
YES, NO = np.True_, np.False_
pace, steer = jax.jit(pacing.of), jax.jit(pacing.update)


@pytest.mark.parametrize("dimension", [2, 5, 10, 16, 40])
def test_the_evidence_does_not_depend_on_the_number_of_seeds(dimension):
    space = sm.Real(np.zeros(dimension), 1.0)
    for budget in np.geomspace(1e3, 1e6, 20).astype(int):
        few, many = (Rules(independent(budget), space, False, seeds) for seeds in (4, 5))
        assert few.slots == many.slots
        assert min(few.kept, few.largest_size) == min(many.kept, many.largest_size)


def noise(replications, is_seen=YES, is_flaky=NO, measured_at=9, points=512):
    facts = {"last_repeat": np.int32(measured_at), "is_seen": is_seen, "is_flaky": is_flaky}
    own = pacing.Pace(np.log(np.float32(replications)), np.int32(points))
    return own, noise_record.init(RULES)._replace(**facts)


def paced(measured, left=10**6, is_careful=NO, is_local=NO, effort=RULES.effort, state=STATE):
    aim = pacing.Aim(effort, is_careful, NO, is_local, 0.0)
    return tuple(map(int, pace(RULES, *measured, aim, state, None, counts.from_numpy(left))))


@given(st.floats(2, 1e9), st.integers(0, 10**6))
def test_an_iteration_keeps_to_its_effort_and_to_what_is_left(replications, left):
    size, each = paced(noise(replications), left)
    assert size % 2 == 0 and size * each <= min(RULES.effort, left)
    assert each > 0 or left < RULES.effort


def test_m_is_one_without_noise_and_several_where_replications_fail():
    assert paced(noise(2, is_seen=NO))[1] == 1
    clear = STATE._replace(reliability=np.float32(0.9))
    for effort, expected in ((RULES.effort, [2, 2, 2]), (RULES.least_size, [1, 1, 2])):
        found = [paced(noise(2, measured_at=k), effort=effort, state=clear) for k in (9, 8, 7)]
        assert [each for _, each in found] == expected
    assert paced(noise(2, is_flaky=YES))[1] == pacing.FLAKY_REPLICATIONS


def test_an_overdue_search_spends_its_effort_on_the_few_points_that_differ():
    late = STATE._replace(iteration=np.int32(pacing.OVERDUE * RULES.planned + 1))
    replications = paced(noise(2, points=12), state=late)[1]
    assert 12 * replications == pytest.approx(RULES.effort, rel=0.02)


def test_a_careful_search_replicates():
    size, each = paced(noise(2, is_seen=NO), is_careful=YES)
    assert size == RULES.least_size and size * each == pytest.approx(RULES.effort, rel=0.01)


def test_a_clear_local_search_saves_points_unless_the_budget_would_not_notice():
    local, wide = (paced(noise(2), is_local=each, effort=200.0)[0] for each in (YES, NO))
    assert local < 2 * RULES.least_size < wide < paced(noise(2), is_local=YES)[0]


@pytest.mark.parametrize(("agreement", "sign"), [(0.1, 1), (0.5, 0), (0.9, -1), (np.nan, 0)])
def test_m_grows_when_the_halves_disagree_and_shrinks_when_they_agree(agreement, sign):
    facts = {"replications": np.int32(8), "agreement": np.float32(agreement), "is_observed": YES}
    sample, before = (
        noise_record.Sample(**dict.fromkeys(noise_record.Sample._fields) | facts),
        noise(8)[0],
    )
    assert (
        np.sign(
            steer(before, RULES, np.int32(8), sample).log_replications - before.log_replications
        )
        == sign
    )


def test_the_ledger_counts_beyond_int32():
    accounts = ledger.init(counts.from_numpy(10**13))
    after = ledger.charge(accounts, jnp.int32(1001), jnp.int32(10**9), jnp.full(5, 10**9))
    assert counts.to_numpy(after).tolist() == [1001 * 10**9, 5 * 10**9, 8999 * 10**9]


def test_a_search_has_converged_only_if_it_once_saw_an_order():
    watch, collapsed = stopping.init(RULES), RECORD._replace(spread=np.float32([1e-7, 1e-7]))
    assert not stopping.has_converged(watch, RULES, STATE, collapsed, NO)
    watch = stopping.update(watch, RULES, STATE, RECORD, RECORD.mode, 10)
    assert stopping.has_converged(watch, RULES, STATE, collapsed, NO)
    assert not stopping.has_converged(watch, RULES, STATE, RECORD, NO)


def test_ties_end_a_search_but_a_few_do_not_end_a_careful_one():
    unordered = stopping.init(RULES)
    watch = unordered._replace(saw_order=YES)
    tied, lost = (STATE._replace(blind=blind) for blind in (1, stopping.MOST_TIES))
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


TIED = restarts.Signs(np.int32(1), NO, NO, NO, NO, NO, NO, np.float32(0))
CONVERGED = TIED._replace(has_converged=YES, saw_order=YES, saw_noise=YES)
MISLED = {"is_misled": YES, "has_losses": YES}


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
        (MISLED, 1_000, True, True),
        (MISLED | {"has_converged": NO}, 1_000, False, False),
        (MISLED | {"has_converged": NO}, 200_000, True, True),
        ({"has_converged": NO, "is_flat": YES, "saw_order": NO}, 1_000, True, True),
    ],
)
def test_when_a_careful_search_begins(signs, spent, is_careful, is_trusted):
    searches, is_final = following(CONVERGED._replace(**signs), spent)
    assert (searches.is_careful, restarts.trusts_last(searches)) == (is_careful, is_trusted)
    assert not is_final


def test_flat_is_said_only_after_a_long_probe():
    probing = restarts.take(following(TIED._replace(is_flat=YES), 0)[0], jnp.zeros(2), 0.0)
    assert [following(TIED, spent, probing)[1] for spent in (299_000, 301_000)] == [False, True]


def test_a_probe_that_sees_an_order_but_no_noise_ends_sooner_though_not_at_once():
    probing = restarts.take(following(TIED._replace(is_flat=YES), 0)[0], jnp.zeros(2), 0.0)
    ordered = TIED._replace(saw_order=YES)
    probing = following(ordered, 100_000, probing)[0]
    goes_on = [following(ordered, spent, probing)[0].is_careful for spent in (174_000, 176_000)]
    assert goes_on == [True, False]


def scan_of(budget, spread):
    """Halfway through a search."""
    rules = Rules(independent(budget), PLANE, False, 1)
    run, spent = state.init(0, rules), counts.from_numpy(budget // 2)
    facts = run.trail, run.latest._replace(spread=jnp.array(spread, float)), jnp.full(2, 5.0), spent
    return jax.jit(plateau.begun_if_due)(run.scan, rules, YES, *facts, 1e6).race


@pytest.mark.parametrize(("budget", "expected"), [(600, 0), (1000, 144), (10_000, 400)])
def test_a_scan_may_take_a_larger_share_of_a_small_budget(budget, expected):
    assert scan_of(budget, [4, 0.1]).allowance == expected


@pytest.mark.parametrize(
    ("spread", "begins"), [([4, 0.1], True), ([4, 3], False), ([0.4, 0.01], False)]
)
def test_a_scan_begins_only_if_one_coordinate_stays_wide(spread, begins):
    assert scan_of(10_000, spread).is_over != begins


@pytest.mark.parametrize(("side", "edge"), [(1, 9), (-1, 23)])
def test_a_scan_looks_closer_at_either_edge_of_a_plateau(side, edge):
    values = jnp.arange(32.0).at[0].set(16)
    scan = plateau.Scan(0, 1.0, plateau._race(values[:, None], jnp.int32(300)))

    def after_one_heat(scores):
        summary = Summary(jnp.repeat(scores, race.BATCHES), jnp.zeros(256, int), None, None, None)
        found = jax.jit(plateau.after_heat)(scan, summary, values > -1, jnp.int32(1)).race
        return found.entrants.point[: found.size, 0]

    finer = after_one_heat(jnp.minimum(side * (values - edge) - 1, 0))
    np.testing.assert_allclose(finer, [16, *(edge - 1 + (np.arange(15) + 0.5) / 7.5)], rtol=1e-6)
    assert set(after_one_heat(jnp.sin(jnp.arange(32.0))).tolist()) < set(values.tolist())


def test_a_table_of_schedules_ends_where_one_fails():
    config = sm.Config(10**6, replications=lambda k: [2, 3.5, 7][k], smoothing=0.5)
    table = schedules.tabulate(config, 0)
    assert table.end == 3
    chex.assert_trees_all_close(schedules.look_up(table, jnp.int32(1)), (4, 0.05, 0.5))
