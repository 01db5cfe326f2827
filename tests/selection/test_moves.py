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
from smras_jax.support.arrays import broadcasting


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


@pytest.mark.parametrize(("rivals_score", "answer"), [(0.0, 1.0), (-5.0, 2.0)])
def test_a_move_to_safety_does_not_pass_a_point_that_is_as_good_and_should_pass(
    rivals_score, answer
):
    """The favourite has failed its test, and a slope that is too gentle would take it far away."""
    problem = sm.Problem(print, sm.Real(0.0, 1.0), objective="y", subject_to=[sm.Mean("y") <= 0])
    criteria = Criteria(problem.space, terms_of(problem._goal, None), None)
    pair, ones = np.ones((2, 1)), np.ones(1)
    belief = beliefs.first(np.array([[5], [0]]), np.array([[0], [-0.4]]), 1e-4 * pair, pair)
    yes = np.ones(2, bool)
    known = race.unobserved(np.array([[0.0], [1.0]]), yes, np.array([True, False]), ~yes)
    known = known._replace(belief=belief, score=np.array([0, rivals_score]))
    slopes = np.array([[0], [-0.6], [0]])
    ground = Ground(ones, ones, slopes, slopes, ones > 0, ones, 0 * ones, ones)
    known, ground, tests = jax.tree.map(lambda own: own[None], (known, ground, np.array([64, 64])))
    over = race.begin(known, np.zeros(1, np.int32), 0 * ones, 0, 0, 1)._replace(entrants=known)
    proposed = broadcasting(feasibility.ranked)(over, criteria, ground, tests, ones > 0)[1]
    assert proposed.point[0, 0, 0] == pytest.approx(answer, rel=0.3)
