import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import smras_jax as sm
from smras_jax.definition.goal import terms_of
from smras_jax.selection import beliefs, feasibility, moves, race
from smras_jax.selection.shares import Criteria
from smras_jax.selection.shortlist import Ground
from smras_jax.support.arrays import broadcasting, repeat_while


@given(st.integers(0, 999))
def test_a_move_is_the_shortest_that_meets_the_limits(seed):
    rng = np.random.default_rng(seed)
    gradients, variances, room = rng.normal(size=(5, 8)), rng.uniform(1, 4, 8), rng.normal(size=3)
    ground = Ground(None, None, gradients, gradients * variances, *[None] * 4)
    found = broadcasting(moves.projected)(
        ground, room[None], room[None] > np.inf, np.array([[np.nan]])
    )
    limits = optimize.LinearConstraint(gradients[1:4], ub=room)
    best = optimize.minimize(
        lambda x: x**2 @ (1 / variances), np.zeros(8), constraints=limits, tol=1e-12
    )
    np.testing.assert_allclose(found[0], best.x, atol=5e-3)


def test_a_move_with_no_constraint_to_lean_from_settles(monkeypatch):
    turns, gradients = [], np.array([[1.0, 0], [0, 1], [0, 0]])
    counted = lambda goes_on, *rest: repeat_while(lambda c: turns.append(0) or goes_on(c), *rest)  # noqa: E731
    monkeypatch.setattr(moves, "repeat_while", counted)
    ground, room = Ground(None, None, gradients, gradients, *[None] * 4), np.array([[-2.0]])
    found = broadcasting(moves.projected)(ground, room, room > 0, np.ones((1, 1)))
    assert found.tolist() == [[0, -2]] and len(turns) < 5


def next_test(margins, scores, slopes, is_second):
    """Its point, between a favourite at zero, which may move, and a rival at one."""
    margins, count = np.array(margins, float), len(margins[0])
    limits = [sm.Mean("y") <= 0] * count
    problem = sm.Problem(print, sm.Real(0.0, 1.0), objective="y", subject_to=limits)
    criteria = Criteria(problem.space, terms_of(problem._goal, None), None)
    noise, one, each, yes = np.ones_like(margins), np.ones(1), np.ones(count), np.ones(2, bool)
    belief = beliefs.first(np.array([[5], [0]]), margins, 1e-4 * noise, noise)
    known = race.unobserved(np.array([[0.0], [1.0]]), yes, np.array([True, False]), ~yes)
    known = known._replace(belief=belief, score=np.array(scores, float))
    slopes = np.append(slopes, 0)[:, None]
    ground = Ground(one, one, slopes, slopes, each > 0, each, 0 * each, each)
    known, ground, tests = jax.tree.map(lambda own: own[None], (known, ground, np.array([64, 64])))
    over = race.begin(known, np.zeros(1, np.int32), 0 * one, 0, 0, 1)._replace(entrants=known)
    ranked = broadcasting(feasibility.ranked)(over, criteria, ground, tests, np.array([is_second]))
    return ranked[1].point[0, 0, 0]


@pytest.mark.parametrize(
    ("slope", "rivals_margin", "answer"), [(-6, -0.4, 0.2), (-0.6, -0.4, 1), (-0.6, 9, 0.5)]
)
def test_a_move_that_no_heat_will_try_is_short(slope, rivals_margin, answer):
    """The favourite has failed its test, and a slope that is too gentle would take it far away."""
    found = next_test([[0], [rivals_margin]], [0, 0], [0, slope], is_second=True)
    assert found == pytest.approx(answer, rel=0.3)


@pytest.mark.parametrize(("margin", "stays"), [(-0.37, True), (-0.3, False)])
def test_a_point_that_is_likely_enough_to_pass_all_its_limits_pays_for_no_move(margin, stays):
    """Its chances are 84% and 67%, and all the risk lies in one limit of four."""
    found = next_test([[margin, -5, -5, -5], [9] * 4], [0, -5], [-1, -0.6, 0, 0, 0], False)
    assert (found == 0) == stays
