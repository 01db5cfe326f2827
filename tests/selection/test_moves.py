import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from smras_jax.selection import moves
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
