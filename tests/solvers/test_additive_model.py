import itertools

import jax
import numpy as np
import pytest

import smras_jax as sm
from smras_jax.solvers.evidence import additive_model
from smras_jax.solvers.evidence.samples import Evidence

SPACE = sm.Permutation(6)
ORDERS = np.array(list(itertools.permutations(range(6))))
TIMES, WEIGHTS = np.array([[3.0, 1, 4, 2, 9, 6], [2.0, 7, 1, 8, 4, 5]])
TOWNS = np.exp(1j * np.array([0.0, 3, 1, 5, 2, 4]))
COSTS = {
    "schedule": np.sum(WEIGHTS[ORDERS] * np.cumsum(TIMES[ORDERS], axis=1), axis=1),
    "tour": np.abs(TOWNS[ORDERS] - TOWNS[np.roll(ORDERS, 1, axis=1)]).sum(axis=1),
    "assignment": np.sum(np.array([2, 0, 5, 1, 4, 3]) != ORDERS, axis=1).astype(float),
}


improved = jax.jit(additive_model.improved)


def evidence(costs):
    """20 samples of 20 orderings, never the best, each sample with luck of its own."""
    rng, iteration = np.random.default_rng(0), np.arange(1, 21)
    seen = rng.choice(np.flatnonzero(costs > costs.min() + 1e-9), (20, 20))
    noise = 0.01 * rng.normal(size=seen.shape) + 10 * np.sin(iteration)[:, None]
    scores, tags = costs.std() * noise - costs[seen], np.zeros(seen.shape, np.int8)
    return Evidence(iteration, np.ones(20, int), ORDERS[seen].astype(float), scores, tags)


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_it_finds_a_best_ordering_that_was_never_observed(kind, unit):
    costs = COSTS[kind]
    seen = evidence(costs)
    seen = seen._replace(scores=unit * seen.scores)
    found, has_model = improved(SPACE, ORDERS[costs.argmax()].astype(float), seen)
    assert has_model and costs[np.all(found == ORDERS, axis=1)] == pytest.approx([costs.min()])


def test_ties_move_nothing_and_thin_evidence_gives_no_point():
    start, seen = np.arange(6.0), evidence(COSTS["tour"])
    tied = seen._replace(scores=np.ones((20, 20)))
    np.testing.assert_array_equal(improved(SPACE, start, tied)[0], start)
    for count in (0, 1):
        assert not improved(SPACE, start, seen.where(seen.iteration[:, None] <= count))[1]
