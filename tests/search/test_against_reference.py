"""Fed the same samples and observations, the JAX step and the NumPy step agree."""

import dataclasses

import jax
import numpy as np
import pytest

import smras_jax as sm
from smras_jax import reference, search
from smras_jax.search.state import STEPS

PADDED = 64


def as_reference(theta):
    return (theta.mean, theta.covariance) if hasattr(theta, "factor") else (theta,)


def padded(values, filler):
    tail = np.full((PADDED - len(values), *values.shape[1:]), filler)
    return np.concatenate([values, tail])


@pytest.mark.parametrize(
    ("name", "arguments", "covariance"),
    [
        ("inventory", (1,), "previous_mean"),
        ("inventory", (1,), "new_mean"),
        ("buffer_allocation", (5, 6), "previous_mean"),
    ],
)
@pytest.mark.parametrize("has_ties", [False, True])
def test_same_path_through_all_branches(x64, name, arguments, covariance, has_ties):
    changes = {"sample_size": 20, "min_improvement": 0.3, "covariance": covariance, "base": 1.1}
    changes |= {"sample_growth": 1.05, "smoothing": 0.3}
    problem, config = getattr(sm.paper, name)(*arguments)
    plain, parameters = getattr(reference, name)(*arguments)
    config, parameters = (dataclasses.replace(each, **changes) for each in (config, parameters))
    space, rng, taken = problem.space, np.random.default_rng(3), set()
    state = search.init(0, space, search.Settings(config, space))
    expected = reference.begin(plain.first, parameters)

    for k in range(22):
        points = expected.smoothed.sample(rng, expected.sample_size)
        scores = rng.normal(size=len(points)) + 3 * np.sin(k / 2)
        scores, again = np.round(scores) if has_ties else scores, rng.normal()
        index, settings = np.arange(PADDED, dtype=np.int32), search.Settings(config, space, k)
        proposal = search.Proposal(
            padded(1.0 * points, np.nan), index < len(points), index < 0, index
        )
        observed = search.Observed(padded(scores, 1e9), recheck=again)
        asks_again = search.needs_recheck(state, settings, proposal, observed)
        state, record = search.update(state, space, settings, proposal, observed)
        expected = reference.step(
            expected, plain.first, parameters, points, scores, lambda _, again=again: [again]
        )

        taken.add(STEPS[record.step])
        assert asks_again == (STEPS[record.step] == "3c")
        assert state.threshold == expected.threshold
        assert state.sample_size == expected.sample_size
        assert state.elite_fraction == pytest.approx(expected.elite_fraction)
        np.testing.assert_array_equal(state.anchor, expected.anchor)
        for field in ("theta", "smoothed"):
            pairs = zip(as_reference(getattr(state, field)), getattr(expected, field), strict=True)
            for ours, theirs in pairs:
                np.testing.assert_allclose(
                    ours, theirs, rtol=1e-6, atol=1e-7 * np.abs(theirs).max() + 1e-20
                )
    assert taken == {"3a", "3b", "3c"}


def test_theta_stays_when_no_sample_qualifies(x64):
    problem, config = sm.paper.inventory(1)
    space, settings = problem.space, search.Settings(config, problem.space)
    state = search.init(0, space, settings)._replace(threshold=np.float64(5))
    index = np.arange(PADDED, dtype=np.int32)
    proposal = search.Proposal(np.ones((PADDED, 2)), index < 20, index < 0, index)
    observed = search.Observed(np.zeros(PADDED), recheck=4.0)
    after, record = search.update(state, space, settings, proposal, observed)
    assert (after.threshold, after.sample_size, record.effective_size) == (4, 21, 0)
    np.testing.assert_equal(*jax.device_get((after.theta, state.theta)))


def test_the_reference_s_answers_follow_their_names():
    problem, parameters = reference.inventory(1, 10**4 + 100)  # one iteration
    fit, smoothed = (
        reference.run(0, problem, dataclasses.replace(parameters, answer=answer)).x
        for answer in ("last_fit", "smoothed")
    )
    np.testing.assert_allclose(smoothed, 0.3 * fit + 0.7 * problem.first.mean)


def test_the_reference_refuses_an_unknown_answer_before_it_runs():
    with pytest.raises(ValueError, match="answer is 'best'"):
        dataclasses.replace(reference.inventory(1)[1], answer="best")


def test_the_reference_s_allocation_has_the_mode_that_brute_force_finds():
    table = np.random.default_rng(0).dirichlet(np.ones(6), 3)
    ways = [(i, j, 5 - i - j) for i in range(6) for j in range(6 - i)]
    likeliest = max(ways, key=lambda way: table[range(3), way].prod())
    assert tuple(reference.Allocation(table).mode()) == likeliest


@pytest.mark.parametrize("common", [False, True])
def test_reference_solves_within_its_budget(common):
    problem, parameters = reference.inventory(1)
    parameters = dataclasses.replace(parameters, common_random_numbers=common)
    answers = [reference.run(seed, problem, parameters) for seed in range(41)]
    assert all(0.9 < answer.observations / parameters.budget <= 1 for answer in answers)
    assert np.median(sm.problems.Inventory().exact([answer.x for answer in answers])) < 780
