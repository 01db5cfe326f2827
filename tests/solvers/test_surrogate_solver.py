import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import smras_jax as sm
from smras_jax.solvers.surrogate import solver
from smras_jax.solvers.surrogate.candidates import Cloud
from smras_jax.solvers.surrogate.coordinates import Coordinates
from smras_jax.solvers.surrogate.rows import Rows

AXES = Coordinates(sm.Real([0.0, 0.0], 1.0), np.ones(2), np.dtype(float))


def consulted(surrogate):
    wide, rng = Cloud(np.zeros(2), np.ones(2)), np.random.default_rng(0)
    question = solver.Question(AXES, True, rng, wide, 4, 1, 0, False, None, np.zeros((0, 2)))
    return solver.consulted(surrogate, question)


@given(st.integers(0, 2**32 - 1))
def test_rows_may_come_in_any_order_and_in_any_parts(seed):
    rng, ones = np.random.default_rng(seed), np.ones(30, int)
    points = rng.normal(size=(30, 2))
    values = np.sum((points - 0.5) ** 2, axis=1, keepdims=True) + 0.05 * rng.normal(size=(30, 1))
    rows = Rows(points, values, values + np.nan, ones, 0 * ones, 1 + np.arange(30) // 6)
    shuffled = whole = solver.begin(np.zeros(2), Rows.none(2))
    for part in np.split(rng.permutation(30), [1, 12]):
        shuffled = solver.told(shuffled, rows.where(part))
    expected = consulted(solver.told(whole, rows)).findings.answer
    np.testing.assert_allclose(consulted(shuffled).findings.answer, expected, atol=0.02)
    np.testing.assert_allclose(expected, 0.5, atol=0.15)
