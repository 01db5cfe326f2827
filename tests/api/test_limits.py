"""Runs under `subject_to`, and of statistics other than the mean, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, SEEDS, assert_same, by_ranks
from scipy import stats

import smras_jax as sm

LATE = "<b>late</b>"
CONFIG = sm.Config(20_000)
# One answer in four takes the second test, so a few seeds say little of the usual depth.
MANY = range(64)


def _outputs(x, noise, xp):
    return {
        "cost": xp.sum((x - 3) ** 2) + noise[0],
        "load": xp.stack([x.sum(), x[0] - x[1]]) + noise[1:3],
        LATE: xp.sum(x**2) + noise[3] > 50,
    }


def _in_jax(key, x, scale):
    return _outputs(x, scale * jax.random.normal(key, (4,)), jnp)


def _in_python(rng, x):
    return _outputs(x, rng.normal(size=4), np) | {"offset": 1e9 + rng.random()}


def goal(load=(2, 5), late=0.1):
    return {"objective": "cost", "subject_to": [sm.Mean("load") <= load, sm.Mean(LATE) <= late]}


def loaded(scale=1.0, **bounds):
    """As it comes, the optimum is 8 at (1, 1), and only the first load binds."""
    return sm.Problem(_in_jax, PLANE, args=scale, **goal(**bounds))


def cost(results):
    return np.sum((results.x - 3) ** 2, axis=-1)


def test_the_answer_is_just_inside_the_limit_that_binds():
    results = sm.run(MANY, loaded(), CONFIG)
    assert results.ok.mean() >= 0.95
    results = results[results.ok]
    load, late = results.limits
    # By design it is three standard errors of the first test inside, or five of the second.
    depths, (first, second) = 2 - results.x.sum(axis=1), np.array([5000, 2000]) ** -0.5
    assert np.all(depths >= 0) and np.mean(depths < 7 * second) >= 0.9
    assert np.median(depths[results.observations < CONFIG.budget]) < 5 * first
    assert np.mean(np.abs(np.diff(results.x)) < 0.4) >= 0.9
    assert np.all(load.interval[..., 1] <= [2, 5])
    assert load.met.all()
    assert np.all(load.binds == [True, False])
    assert not late.binds.any()
    np.testing.assert_allclose(load.value, results.outputs["load"].value, atol=1e-5)
    np.testing.assert_allclose(load.value[:, 0], results.x.sum(axis=1), atol=0.1)
    np.testing.assert_allclose(results.value, cost(results), atol=0.1)
    assert np.all(results.observations <= CONFIG.budget)
    assert results[0].history.outputs["load"].shape == (results.iterations[0], 2)


def test_a_study_gives_no_credit_for_breaking_a_limit():
    problems = {"inside": loaded(), "outside": loaded(load=(-6, -2))}
    study = sm.study(SEEDS, problems, {"default": CONFIG})
    inside, outside = study.values.values()
    np.testing.assert_allclose(inside[:, 0], 18, atol=0.3)
    assert np.isnan(outside[:, 0]).all()
    for pair, values in study.values.items():
        np.testing.assert_allclose(values[:, -1], cost(study.results[pair]), atol=0.3)
    assert np.all(np.abs(study.gaps["inside", "default"][:, -1]) < 0.1)


def test_a_search_that_starts_outside_two_limits():
    results = sm.run(MANY, loaded(load=(-6, -2)), CONFIG)
    assert results.ok.mean() >= 0.95
    assert results.limits[0].binds.all()
    assert np.mean(np.abs(results.x - [-4, -2]).max(axis=1) < 0.15) >= 0.9


def test_limits_that_do_not_bind_cost_nothing():
    # Of so many, some restart late. Their wide samples put the limits in doubt after all.
    results = sm.run(MANY, loaded(load=(9, 5)), CONFIG)
    assert results.ok.all()
    assert not results.limits[0].binds.any()
    assert np.all(cost(results) < 0.01)


def test_a_restart_that_meets_a_limit_or_is_lost_beyond_it_spoils_no_answer():
    """About one seed in a hundred has such a restart."""
    results = sm.run(range(1536, 2048), loaded(load=(9, 5)), CONFIG)
    assert results.ok.all() and cost(results).max() < 0.01


def test_without_noise_the_answer_is_on_the_limit():
    results = sm.run(SEEDS, loaded(scale=0.0), CONFIG)
    assert results.ok.all()
    assert np.all((results.x.sum(axis=1) <= 2 + 1e-6) & (cost(results) < 8.01))


def test_limits_that_cannot_be_met_are_not_ok():
    # A load of -12 needs a squared length of 72, and then nearly every job is late.
    results = sm.run(SEEDS, loaded(load=(-12, 5)), CONFIG)
    assert np.all(results.status == sm.Status.INFEASIBLE)
    assert np.all(np.abs(results.x.sum(axis=1) + 11) < 2)
    assert "x is the nearest" in results[0].advice[0]


def test_a_chance_too_small_to_show_is_not_ok():
    results = sm.run(SEEDS, loaded(late=1e-5), CONFIG)
    assert not results.ok.any()
    assert not results.limits[1].met.any()


def test_a_higher_confidence_widens_the_margin():
    usual, sure = (
        sm.run(SEEDS, loaded(), sm.Config(20_000, confidence=level)) for level in (0.95, 0.99999)
    )
    assert sure.ok.all()
    assert sure.x.sum() < usual.x.sum()
    assert "99.999% interval" in repr(sure[0])


def test_names_stay_text_in_html():
    results = sm.run(SEEDS, loaded(), CONFIG)
    for page in (results._repr_html_(), results[0]._repr_html_()):
        assert "&lt;b&gt;late" in page
        assert "<b>" not in page


def test_a_run_resumes_and_a_result_is_stored_whole(tmp_path):
    path, whole = tmp_path / "run.npz", sm.run(SEEDS, loaded(), CONFIG)
    sm.run(SEEDS, loaded(), sm.Config(20_000, max_iterations=9), checkpoint=path)
    with pytest.raises(ValueError, match="subject_to"):
        sm.run(SEEDS, loaded(late=0.2), CONFIG, checkpoint=path)
    for _ in range(2):
        assert_same(sm.run(SEEDS, loaded(), CONFIG, checkpoint=path), whole)
    assert sm.run(SEEDS, loaded(), sm.Config(30_000), checkpoint=path).ok.all()
    whole.save(tmp_path / "result.npz")
    stored = sm.Result.load(tmp_path / "result.npz")
    assert_same(stored, whole)
    assert repr(stored[1]) == repr(whole[1])


def test_ask_and_tell_is_the_same_run_though_saved_at_every_turn(tmp_path):
    config, path = by_ranks(3000), tmp_path / "optimizer.npz"
    result = sm.run(0, sm.Problem.from_python(_in_python, PLANE, **goal()), config)
    assert result.ok
    assert 1.5 < result.x.sum() <= 2
    assert result.outputs["offset"].value - 1e9 == pytest.approx(0.5, abs=0.05)

    optimizer, turn = sm.Optimizer(0, PLANE, config, **goal()), 0
    while not optimizer.done:
        trials, turn = optimizer.ask(7 if turn < 3 else 200), turn + 1
        if turn < 4 or len(trials) > 100:
            optimizer.save(path)
            optimizer = sm.Optimizer.load(path)
        optimizer.tell([_in_python(trial.rng, trial.x) for trial in trials])
    assert_same(optimizer.result(), result)


def test_the_first_observations_may_all_fail():
    optimizer = sm.Optimizer(0, PLANE, by_ranks(3000), **goal())
    optimizer.tell([None] * len(optimizer.ask()))
    while not optimizer.done:
        optimizer.tell([_in_python(trial.rng, trial.x) for trial in optimizer.ask()])
    assert optimizer.result().ok
    assert 1.5 < optimizer.result().x.sum() <= 2


def test_whole_numbers_under_a_quantile():
    def simulate(key, stock):
        demand = jnp.round(np.array([5, 12]) + 2.2 * jax.random.normal(key, (2,)))
        return {"stock": stock.sum(), "short": demand - stock}

    space, limit = sm.Integer([1, 1], lower=0, upper=40), sm.Quantile("short", level=0.9) <= 0
    problem = sm.Problem(simulate, space, objective="stock", subject_to=[limit])
    result = sm.run(0, problem, sm.Config(30_000))
    assert result.ok
    np.testing.assert_equal(result.x, stats.norm.ppf(0.9, [5, 12], 2.2).round())


def test_the_least_cvar_is_not_at_the_least_mean():
    def simulate(key, x):
        return jnp.sum(x**2) + (3 - x[0]) * jax.random.normal(key)

    problem = sm.Problem(simulate, PLANE, objective=sm.CVaR(level=0.95))
    result = sm.run(0, problem, sm.Config(100_000))
    tail = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    np.testing.assert_allclose(result.x, [tail / 2, 0], atol=0.06)
    assert result.value == pytest.approx(3 * tail - tail**2 / 4, abs=np.ptp(result.interval))


def test_an_objective_that_improves_without_end_beyond_a_chance():
    def simulate(key, x):
        return {"days": x.sum(), "late": jax.random.normal(key, (2,)) > x}

    space, limit = sm.Real([0.0, 0.0], 30.0), sm.Mean("late") <= [0.2, 0.5]
    results = sm.run(
        MANY, sm.Problem(simulate, space, objective="days", subject_to=[limit]), CONFIG
    )
    depths = results.x - stats.norm.isf([0.2, 0.5])
    assert np.mean(results.ok & np.all((depths >= 0) & (depths <= 0.4), axis=1)) >= 0.85
