import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smras_jax import objectives
from smras_jax.answer import contest
from smras_jax.simulation.request import Summary

POINTS = np.arange(contest.ENTRANTS, dtype=np.float32)[:, None]


@jax.jit
def play(heights, entrants, race, duel, noise=0.0):
    """Point i has the score `heights[i]`, and the incumbent is point 0."""

    def heat(carry):
        state, spent = carry
        asked, cell = contest.next_heat(state), jnp.arange(256)
        means = heights[asked.points[cell // asked.batches, 0].astype(int)]
        means += noise * jnp.where(cell < asked.batches, (-1) ** cell, 0)
        summary = Summary(means, jnp.zeros(256, np.int32), means.min(), False, None)
        observed, _ = objectives.observed(summary, asked.replications, contest.ENTRANTS)
        state = contest.update(state, summary, observed, asked.replications)
        return state, spent + asked.size * asked.replications

    first = contest.begin(POINTS, entrants, race, np.ones(32, bool), POINTS[0], duel, 2.0)
    last, spent = jax.lax.while_loop(lambda carry: ~contest.is_over(carry[0]), heat, (first, 0))
    return last.points[0, 0], spent


@given(st.permutations(range(32)), st.integers(1, 32), st.integers(0, 5000), st.integers(2, 99))
def test_without_noise_the_best_entrant_wins_within_the_allowance(heights, entrants, race, duel):
    winner, spent = play(np.float32(heights), entrants, race, duel)
    admitted = np.clip(race // contest.LEAST_EACH, 1, entrants)
    assert winner == np.argmax(heights[:admitted]) and spent <= race + duel


@pytest.mark.parametrize(("lead", "expected"), [(0.365, 0), (0.385, 1)])
def test_the_incumbent_stays_unless_it_is_beaten_by_the_margin(lead, expected):
    """32 batches that differ by plus or minus 1 have a standard error of 0.18, or 0.188 by
    Student's t.
    """
    assert play(jnp.zeros(32).at[1].set(lead), 2, 1000, 640, 1.0)[0] == expected


@pytest.mark.parametrize(
    ("lead", "failures", "expected"),
    [(0.0, (28, 32), 0), (0.5, (32, 28), 1), (0.0, (0, 32), 1), (0.5, (32, 0), 0)],
)
def test_failures_decide_a_duel_only_if_they_differ_by_more_than_chance(lead, failures, expected):
    means = jnp.zeros(256).at[:32].set(lead + 0.1 * (-1) ** np.arange(32))
    failed = np.zeros(256, np.int32)
    failed[: failures[0]], failed[32 : 32 + failures[1]] = 1, 1
    summary = Summary(means, jnp.asarray(failed), jnp.array(-20.0), False, None)
    zero, replications = jnp.int32(0), jnp.int32(320)
    duel = contest.begin(POINTS[::-1], zero, zero, np.ones(32, bool), POINTS[0], 640, 1.28)
    observed, _ = objectives.observed(summary, replications, contest.ENTRANTS)
    winner = contest.update(duel, summary, observed, replications).points[0, 0]
    assert (winner == POINTS[-1, 0]) == expected
