"""Whole searches under a GPU's choices, against the truth and against the CPU's answers."""

import _thread
import functools
import pickle
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, SEEDS, as_on_a_gpu, assert_same, bowl, independent, with_memory

import smras_jax as sm
from smras_jax.execution import chunks, footprint, programs
from smras_jax.solvers.smras import rounds
from smras_jax.support import threads


def on_a_gpu(job):
    with as_on_a_gpu():
        found = job()
    assert np.all(found.ok)
    return found


def on_both(job):
    """Rounding may part two searches in the end, but they must begin alike."""
    expected, found = job(), on_a_gpu(job)
    assert np.all(expected.ok)
    first = [results.history.mean[..., :2, :] for results in (found, expected)]
    np.testing.assert_allclose(*first, rtol=1e-3, atol=1e-3)
    widths = np.ptp(found.interval, axis=-1) + np.ptp(expected.interval, axis=-1)
    assert np.median(np.abs(found.value - expected.value) - widths) <= 1e-3
    return found


@pytest.mark.parametrize("seeds", [0, SEEDS, range(5)], ids=["1", "4", "5"])
def test_batches_of_any_size(seeds):
    found = on_both(lambda: sm.run(seeds, bowl(), independent(2000)))
    np.testing.assert_allclose(found.x, 3, atol=0.4)


def test_the_default_on_the_inventory_with_the_models_fitted_in_uneven_batches(monkeypatch):
    problem, at_once = sm.paper.inventory(1)[0], footprint.models_at_once
    monkeypatch.setattr(footprint, "models_at_once", lambda rules: min(at_once(rules), 32))
    found = on_a_gpu(lambda: sm.run(range(33), problem, sm.Config(10_000)))
    assert np.median(problem.args.exact(found.x)) < 1.001 * problem.args.optimum()[1]


def test_a_short_log_and_blocks_of_seeds_change_nothing(monkeypatch):
    def solve():
        return pickle.loads(pickle.dumps(sm.run(range(5), bowl(), independent(2000))))

    expected = on_a_gpu(solve)
    monkeypatch.setattr(rounds, "LOG_NUMBERS", 1)
    monkeypatch.setattr(threads, "SEEDS_IN_A_BLOCK", 2)
    programs._advance.cache_clear()
    found = on_a_gpu(solve)
    programs._advance.cache_clear()
    assert found.iterations.min() > 2 * rounds.FEWEST_ROUNDS
    assert_same(found, expected)


def test_a_preset_of_the_paper():
    problem, preset = sm.paper.inventory(1)
    found = on_both(lambda: sm.run(SEEDS, problem, preset))
    assert np.median(problem.args.exact(found.x)) < 1.1 * problem.args.optimum()[1]


def test_a_guided_search():
    found = on_both(lambda: sm.run(SEEDS, bowl(), sm.Config(60)))
    np.testing.assert_allclose(found.x, 3, atol=0.2)


def test_every_kind_of_space_under_constraints():
    space = {
        "real": sm.Real(0.0, 2.0),
        "whole": sm.Integer(lower=0, upper=9),
        "option": sm.Choice([5.0, 0.0]),
        "shares": sm.Simplex(2),
        "places": sm.Allocation(4, 2),
        "order": sm.Permutation(3),
    }
    best = {"real": 1, "whole": 6, "option": 0, "shares": [0.3, 0.7]}
    best |= {"places": [3, 1], "order": [2, 0, 1]}

    def simulate(key, x):
        gaps = (jnp.sum((x[name] - np.array(best[name])) ** 2) for name in best)
        return sum(gaps) + 0.1 * jax.random.normal(key)

    problem = sm.Problem(simulate, space, constraints=lambda x: x["whole"] - 5)
    found = on_a_gpu(lambda: sm.run(SEEDS, problem, sm.Config(10_000)))
    for name, value in (best | {"whole": 5}).items():
        np.testing.assert_allclose(np.median(found.x[name], axis=0), value, atol=0.1)


def test_a_discrete_space():
    problem = bowl(sm.Integer(lower=[0, 0], upper=9))
    assert np.all(on_both(lambda: sm.run(SEEDS, problem, independent(2000))).x == 3)


def outputs(key, x):
    cost = (1 + jnp.sum((x - 3) ** 2)) * jax.random.exponential(key)
    return {"cost": cost, "days": 1 + jax.random.uniform(key), "load": x.sum()}


@pytest.mark.parametrize(
    "goal",
    [
        {"objective": sm.CVaR("cost", level=0.9)},
        {
            "objective": sm.Ratio("cost", "days"),
            "subject_to": [sm.Quantile("days", level=0.5) <= 2],
        },
    ],
    ids=["CVaR", "ratio and quantile"],
)
def test_statistics(goal):
    found = on_a_gpu(lambda: sm.run(SEEDS, sm.Problem(outputs, PLANE, **goal), sm.Config(6000)))
    np.testing.assert_allclose(found.x, 3, atol=0.3)


def test_a_trade_off_meets_each_of_its_limits():
    problem = sm.Problem(outputs, PLANE, objective="cost", subject_to=[sm.Mean("load") <= 0])
    levels = np.array([0.0, 2.0, 4.0, 8.0])
    found = on_both(lambda: sm.trade_off(0, problem, sm.Config(6000), levels))
    assert np.all(found.x.sum(axis=1) <= levels)
    np.testing.assert_allclose(found.x.mean(axis=1), [0, 1, 2, 3], atol=0.1)


def test_select():
    points = [[3.0, 4.0], [3.0, 3.0], [2.5, 3.0]]
    problem = sm.Problem(outputs, PLANE, objective="cost")
    expected = sm.select(SEEDS, problem, points, tolerance=0.1, budget=10**5)
    with as_on_a_gpu():
        found = sm.select(SEEDS, problem, points, tolerance=0.1, budget=10**5)
    assert np.all(found.best == 1) and np.all(found.guaranteed)
    np.testing.assert_array_equal(found.observations, expected.observations)


def interrupt(entry):
    if np.max(entry.iteration) == 3:
        raise KeyboardInterrupt


def test_a_sweep_too_large_for_the_device_runs_in_groups_and_resumes(tmp_path, monkeypatch):
    def simulate(key, x, centre):
        return jnp.sum((x - centre) ** 2) + jax.random.normal(key)

    def sweep(**options):
        return sm.sweep(
            0, sm.Problem(simulate, PLANE, args=0.0), independent(2000), centres, **options
        )

    centres, groups, parked_groups = np.linspace(-2, 2, 11), [], chunks.parked_groups
    monkeypatch.setattr(
        chunks, "parked_groups", lambda *own: groups.append(parked_groups(*own)) or groups[-1]
    )
    with as_on_a_gpu(), with_memory(3e6):
        whole = sweep()
        with pytest.raises(sm.Interrupted):
            sweep(checkpoint=tmp_path / "run.npz", callback=interrupt)
        assert_same(sweep(checkpoint=tmp_path / "run.npz"), whole)
    assert len(groups[0]) > 1
    np.testing.assert_allclose(whole.x, np.stack([centres] * 2, axis=1), atol=0.4)


@pytest.fixture
def after_each_call(monkeypatch):
    """A list of functions that get the arguments of each call of the loop, once it is made."""
    hooks, compiled = [], programs._advance

    def watched(*shapes):
        def advance(*arguments):
            found = compiled(*shapes)(*arguments)
            for hook in hooks:
                hook(*arguments)
            return found

        advance.lower = compiled(*shapes).lower
        return advance

    monkeypatch.setattr(programs, "_advance", watched)
    return hooks


def test_ctrl_c_just_after_the_evidence_is_donated_loses_nothing(after_each_call, tmp_path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it

    def ctrl_c(evidence, *_):
        assert evidence.is_deleted()
        after_each_call.clear()
        _thread.interrupt_main()

    with as_on_a_gpu():
        whole = sm.run(SEEDS, bowl(), independent(2000))
        after_each_call.append(ctrl_c)
        with pytest.raises(sm.Interrupted):
            sm.run(SEEDS, bowl(), independent(2000), checkpoint=tmp_path / "run.npz")
        assert_same(
            sm.run(SEEDS, bowl(), independent(2000), checkpoint=tmp_path / "run.npz"), whole
        )


def test_a_call_that_fails_leaves_the_result_so_far_and_a_whole_checkpoint(
    after_each_call, tmp_path
):
    def fail_from_now_on(entry):
        if entry.iteration.max() == 30:
            after_each_call.append(lambda *_: 1 / 0)

    with as_on_a_gpu():
        run = functools.partial(sm.run, SEEDS, bowl(), independent(2000), checkpoint=tmp_path / "a")
        with pytest.raises(sm.SimulationError) as caught:
            run(callback=fail_from_now_on)
        assert np.all(caught.value.result.iterations == 30)
        np.testing.assert_allclose(caught.value.result.x, 3, atol=1)
        after_each_call.clear()
        assert_same(run(), run(checkpoint=None))


def test_an_error_in_the_closing_keeps_the_search(tmp_path, monkeypatch):
    run = functools.partial(sm.run, SEEDS, bowl(), independent(2000), checkpoint=tmp_path / "a")
    whole, programs_for = run(checkpoint=None), programs.programs_for
    with monkeypatch.context() as patch:
        broken = {"shortlist": lambda *_: 1 / 0}
        patch.setattr(programs, "programs_for", lambda *own: programs_for(*own)._replace(**broken))
        with pytest.raises(sm.SimulationError, match="ZeroDivisionError") as caught:
            run()
    assert not caught.value.result.ok.any()
    np.testing.assert_allclose(caught.value.result.x, 3, atol=0.5)
    assert_same(
        run(callback=lambda entry: np.testing.assert_array_less(50, entry.iteration)), whole
    )
