import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from smras_jax.answer import slopes

move = jax.jit(slopes.move)


@given(st.integers(0, 999))
def test_a_move_is_the_shortest_that_meets_the_limits(seed):
    rng = np.random.default_rng(seed)
    gradients, variances, room = rng.normal(size=(5, 8)), rng.uniform(1, 4, 8), rng.normal(size=3)
    found = move(slopes.Slopes(gradients, gradients * variances), room, np.zeros(3, bool), np.nan)
    limits = optimize.LinearConstraint(gradients[1:4], ub=room)
    best = optimize.minimize(
        lambda x: x**2 @ (1 / variances), np.zeros(8), constraints=limits, tol=1e-12
    )
    np.testing.assert_allclose(found, best.x, atol=5e-3)


def test_the_slopes_of_linear_outputs_are_found():
    rng = np.random.default_rng(0)
    gradients, regression = rng.normal(size=(2, 3)), slopes.init(3, 1, 1)
    for width in (1, 0.1, 0.01):
        points = width * rng.normal(size=(10, 3))
        rows = gradients @ points.T + rng.normal(size=(2, 1))
        regression = slopes.update(regression, points, rows, np.zeros(10), np.ones(10, bool))
    np.testing.assert_allclose(slopes.fitted(regression).gradients[:2], gradients, atol=2e-3)
