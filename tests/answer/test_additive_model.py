import itertools

import numpy as np
import pytest

import smras_jax as sm
from smras_jax.answer import additive_model
from smras_jax.answer.evidence import Evidence

SPACE = sm.Permutation(6)
ORDERS = np.array(list(itertools.permutations(range(6))))
TIMES, WEIGHTS = np.array([[3.0, 1, 4, 2, 9, 6], [2.0, 7, 1, 8, 4, 5]])
TOWNS = np.exp(1j * np.array([0.0, 3, 1, 5, 2, 4]))
COSTS = {
    "schedule": np.sum(WEIGHTS[ORDERS] * np.cumsum(TIMES[ORDERS], axis=1), axis=1),
    "tour": np.abs(TOWNS[ORDERS] - TOWNS[np.roll(ORDERS, 1, axis=1)]).sum(axis=1),
    "assignment": np.sum(np.array([2, 0, 5, 1, 4, 3]) != ORDERS, axis=1).astype(float),
}


def evidence(costs, count):
    """Samples of 20 orderings, never the best, each sample with luck of its own."""
    rng = np.random.default_rng(0)
    seen = rng.choice(np.flatnonzero(costs > costs.min() + 1e-9), count)
    iteration = np.arange(count) // 20
    noise = 0.01 * rng.normal(size=count) + 10 * np.sin(iteration)
    scores = costs.std() * noise - costs[seen]
    return Evidence(iteration, np.ones(count, int), ORDERS[seen].astype(float), scores)


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_it_finds_a_best_ordering_that_was_never_observed(kind, unit):
    costs = COSTS[kind]
    seen = evidence(costs, 400)
    seen = seen._replace(scores=unit * seen.scores)
    (found,) = additive_model.improved(SPACE, ORDERS[costs.argmax()].astype(float), seen)
    assert costs[np.all(found == ORDERS, axis=1)] == pytest.approx([costs.min()])


def test_ties_move_nothing_and_thin_evidence_gives_no_point():
    start, seen = np.arange(6.0), evidence(COSTS["tour"], 400)
    tied = seen._replace(scores=np.ones(400))
    np.testing.assert_array_equal(additive_model.improved(SPACE, start, tied), [start])
    for count in (0, 20):
        assert not len(additive_model.improved(SPACE, start, seen.where(np.arange(400) < count)))
