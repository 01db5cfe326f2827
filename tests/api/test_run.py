import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import PLANE, SEEDS, assert_same, bowl, by_ranks, independent, python_bowl
from hypothesis import given
from hypothesis import strategies as st

import smras_jax as sm


@pytest.mark.parametrize("name", ["default", "paper"])
def test_a_seed_is_the_same_alone_and_in_a_batch(name):
    problem, config = sm.paper.inventory(1)
    config = dataclasses.replace(config if name == "paper" else independent(9000), max_iterations=8)
    keys = jax.random.split(jax.random.key(0), 4)
    alone, batch = sm.run(keys[2], problem, config), sm.run(keys, problem, config)
    assert batch.x.shape == batch.interval.shape == (4, 2) and len(set(batch.value)) == 4
    np.testing.assert_array_equal(alone.history.observations, batch[2].history.observations)
    np.testing.assert_allclose(alone.history.mean, batch[2].history.mean, rtol=1e-3)
    assert alone.value == pytest.approx(batch.value[2], rel=1e-3)


def test_the_paper_preset_follows_figure_1():
    problem, config = sm.paper.inventory(1, 10**7)
    results = sm.run(SEEDS, problem, config)
    assert np.all(problem.args.exact(results.x) < 750)
    results = sm.run(SEEDS, problem, dataclasses.replace(config, elite_fraction=0.1))
    for result in results:
        history = result.history
        is_3c, sizes = history.step == "3c", history.sample_size
        charged = (sizes + is_3c) * history.replications
        np.testing.assert_array_equal(np.cumsum(charged), history.observations)
        grown = np.where(is_3c, np.ceil(1.05 * sizes - 1e-9), sizes)
        np.testing.assert_array_equal(sizes[1:], grown[:-1])
        planned = np.floor(1.2 ** np.arange(result.iterations))
        np.testing.assert_array_equal(history.replications[:-1], planned[:-1])
        assert np.all(np.diff(history.threshold)[~is_3c[1:]] <= -0.099)
    assert {"3a", "3b", "3c"} <= set(results.history.step.ravel())


def test_the_answer_is_the_point_that_the_config_names():
    problem, preset = sm.paper.inventory(1)
    short = dataclasses.replace(preset, max_iterations=3)
    fit, smoothed = (
        sm.run(SEEDS, problem, dataclasses.replace(short, answer=answer))
        for answer in ("last_fit", "smoothed")
    )
    np.testing.assert_array_equal(fit.history.mean, smoothed.history.mean)
    np.testing.assert_allclose(smoothed.x, smoothed.history.mean[:, -1], rtol=1e-6)
    # The smoothed mean has gone the share nu of the way to the last fit.
    before, after = np.moveaxis(fit.history.mean[:, -2:], 1, 0)
    np.testing.assert_allclose(after, 0.3 * fit.x + 0.7 * before, rtol=1e-4)


def test_the_answer_may_be_the_best_of_the_last_sample():
    calls = []

    def height(rng, x):
        calls.append(((x - 3.0) @ (x - 3.0), *x))
        return calls[-1][0]

    config = dataclasses.replace(
        sm.paper.inventory(1, 10**5)[1], max_iterations=1, answer="last_sample"
    )
    found = sm.run(0, sm.Problem.from_python(height, PLANE), config)
    np.testing.assert_allclose(found.x, min(calls[:100])[1:], rtol=1e-6)


def test_the_best_of_all_samples_is_not_that_of_the_luckiest_sample():
    calls = []

    def height(rng, x):
        calls.append((abs(x[0] - 7), *x))
        return calls[-1][0] + 100 * rng.normal()

    config = dataclasses.replace(sm.paper.buffer_allocation(3, 9)[1], final_observations=1)
    found = sm.run(0, sm.Problem.from_python(height, sm.Allocation(9, 2)), config)
    assert found.iterations > 2 and tuple(found.x) == min(calls[:-1])[1:]

    def heights(rng, points, shape):
        calls.extend(abs(points[:, 0] - 7))
        return abs(points[:, :1] - 7) + 100 * rng.normal(size=shape)

    plain, parameters = sm.reference.buffer_allocation(3, 9)
    plain = sm.reference.Problem(heights, plain.first)
    for seed in range(8):
        calls.clear()
        assert abs(sm.reference.run(seed, plain, parameters).x[0] - 7) == min(calls)


@pytest.mark.filterwarnings("error")
def test_a_search_that_keeps_no_evidence_names_no_runners_up():
    problem = sm.Problem.from_python(lambda rng, x: x[0] + rng.normal(), sm.Allocation(9, 2))
    assert len(sm.run(0, problem, sm.Config.cross_entropy(300)).runners_up) == 0


def test_the_line_preset_and_its_reference_pick_the_better_of_two_allocations():
    assert sm.run(SEEDS, *sm.paper.buffer_allocation(3, 1)).x.tolist() == [[1, 0]] * 4
    # The two throughputs are near enough for 33 observations to confuse them now and then.
    answers = [sm.reference.run(seed, *sm.reference.buffer_allocation(3, 1)) for seed in range(16)]
    assert sum(answer.x.tolist() == [1, 0] for answer in answers) >= 14


@given(budget=st.integers(3, 1500), seed=st.integers(0, 99), noise=st.sampled_from([0.0, 1.0]))
def test_the_budget_is_kept_and_maximising_mirrors_minimising(budget, seed, noise):
    low = sm.run(seed, bowl(noise=noise), independent(budget))
    high = sm.run(seed, bowl(noise=noise, factor=-1.0, maximize=True), independent(budget))
    assert 0.9 * budget <= low.observations <= budget
    np.testing.assert_array_equal(low.x, high.x)
    np.testing.assert_allclose(low.interval, -high.interval[::-1])


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({}, "budget"),
        ({"max_iterations": 3}, "iterations"),
        ({"max_seconds": 1e-9}, "time"),
        ({"tolerance": 0.1}, "converged"),
    ],
)
def test_status_says_why_it_stopped(fields, status):
    result = sm.run(0, bowl(noise=0.01), independent(5000, **fields))
    assert result.status == status and result.ok and np.isfinite(result.interval).all()
    assert (result.observations == 5000) == (status == "budget")


def test_a_users_performance_function_and_schedules():
    fields = {"sample_size": 40, "replications": lambda k: 1 + k, "min_improvement": 0.01}
    fields |= {"mixing": optax.linear_schedule(0.5, 0.0, 10), "smoothing": lambda k: 0.5}
    by_base = sm.run(0, bowl(), independent(5000, base=1.01, **fields))
    by_hand = sm.run(0, bowl(), independent(5000, performance=lambda y: 1.01**y, **fields))
    np.testing.assert_allclose(by_hand.history.mean[:4], by_base.history.mean[:4], atol=1e-3)
    np.testing.assert_array_equal(by_hand.history.replications[:4], [1, 2, 3, 4])
    np.testing.assert_allclose(by_hand.x, 3, atol=0.5)


def test_cross_entropy_weighs_its_elite_equally():
    config = sm.Config.cross_entropy(5000, sample_size=100, common_random_numbers=False)
    result = sm.run(0, bowl(noise=0.1), config)
    np.testing.assert_allclose(result.history.effective_size, 10, rtol=1e-4)
    np.testing.assert_allclose(result.x, 3, atol=0.2)


def test_the_callback_sees_each_iteration_and_can_stop():
    seen = []

    def callback(entry):
        seen.append(entry)
        return entry.iteration == 5

    result = sm.run(0, bowl(), independent(5000), callback=callback)
    assert (result.status, result.iterations, result.ok) == ("stopped", 5, True)
    np.testing.assert_array_equal([entry.mean for entry in seen], result.history.mean)


@pytest.mark.parametrize(
    ("cause", "raised"),
    [(ZeroDivisionError, sm.SimulationError), (KeyboardInterrupt, sm.Interrupted)],
)
def test_an_interruption_gives_the_cause_and_the_result_so_far(cause, raised):
    seen = []

    def simulate(rng, x):
        seen.append(x)
        if len(seen) == 200:
            raise cause
        return python_bowl(rng, x)

    with pytest.raises(raised) as caught:
        sm.run(0, sm.Problem.from_python(simulate, PLANE), by_ranks(1000))
    so_far = caught.value.result
    assert isinstance(caught.value.__cause__, cause)
    assert so_far.status == "interrupted" and not so_far.ok and 150 < so_far.observations < 200
    if raised is sm.SimulationError:
        np.testing.assert_array_equal(caught.value.x, seen[-1])
    later = sm.run(1, sm.Problem.from_python(python_bowl, PLANE), by_ranks(300), start=so_far)
    assert later.history.spread[0].max() < 2.5
    np.testing.assert_allclose(later.x, 3, atol=0.02)


def test_the_bar_shows_only_when_wanted(capsys):
    quiet = sm.run(0, bowl(), independent(500))
    assert capsys.readouterr().err == ""
    assert_same(sm.run(0, bowl(), independent(500), progress=True), quiet)
    assert "100%" in capsys.readouterr().err


def test_x64_gives_more_digits(x64):
    def simulate(key, x):
        return jnp.sum((x - np.pi) ** 2) * jax.random.exponential(key)

    result = sm.run(0, sm.Problem(simulate, sm.Real(np.array([0, 0]), 5)), sm.Config(10_000))
    assert result.state.smoothed.mean.dtype == np.float64
    np.testing.assert_allclose(result.x, np.pi, atol=1e-11)


def test_step_3c_observes_the_anchor_and_pays_for_it_only_when_it_is_taken():
    def height(x):
        return (x[0] - 3.0) ** 2 + (x[1] - 3.0) ** 2

    config = sm.paper.inventory(1, 10**6)[1]
    calls = []
    in_python = sm.Problem.from_python(lambda rng, x: calls.append(x) or height(x), PLANE)
    short = dataclasses.replace(config, max_iterations=14, elite_fraction=0.1)
    expected, found = (sm.run(0, each, short) for each in (in_python, bowl(noise=0.0)))
    assert {"3a", "3c"} <= set(found.history.step)
    assert found.observations == expected.observations == len(calls)
    np.testing.assert_array_equal(found.history.step, expected.history.step)
    np.testing.assert_allclose(found.history.threshold, expected.history.threshold, rtol=1e-3)
