"""Files of format 1, from commit 24ac8d3. They must open in every later release."""

import contextlib
import dataclasses
import shutil

import numpy as np
import pytest
from helpers import PLANE, ROOT, as_stored, assert_same, python_bowl
from storage.version_1_cases import CHECKPOINTS, OPTIMIZERS

import smras_jax as sm
from smras_jax.search import Settings, step
from smras_jax.storage import archive

FOLDER = ROOT / "tests" / "storage" / "version_1"


def expected_of(case):
    with np.load(FOLDER / "expected.npz") as stored:
        return archive.ungroup(case, dict(stored))


def copy_of(name, folder):
    return shutil.copy(FOLDER / f"{name}.npz", folder)


def warns_if(condition, message):
    return pytest.warns(UserWarning, match=message) if condition else contextlib.nullcontext()


def assert_begins_with(history, name, expected):
    """Seeds that had ended earlier were padded with their last entry, so only that is skipped."""
    count = expected["iterations"].min()
    found, stored = getattr(history, name), expected[f"history_{name}"]
    index = (slice(None),) * expected["iterations"].ndim + (slice(count),)
    np.testing.assert_array_equal(found[index], stored[index])


def update_as_that_release_did(monkeypatch):
    """Its means then show whether each told value was credited to the right point."""
    build = Settings.__init__

    def without_later_rules(settings, *arguments):
        build(settings, *arguments)
        settings.follows_noise = False

    monkeypatch.setattr(Settings, "__init__", without_later_rules)
    monkeypatch.setattr(
        step, "_usable_elite", lambda state, own, _: step._elite(state, own.counted)
    )


def test_the_first_checkpoint(tmp_path):
    path = copy_of("checkpoint", tmp_path)
    with np.load(path) as stored:
        means = stored["rows/mean"][:, 0]
    problem = sm.Problem.from_python(python_bowl, PLANE)
    result = sm.run(0, problem, as_stored(2000), checkpoint=path)
    np.testing.assert_array_equal(result.history.mean[:5], means)
    np.testing.assert_allclose(result.x, 3, atol=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_keeps_its_history_and_counts_and_ends_as_well(name, tmp_path):
    *arguments, interrupted_at = CHECKPOINTS[name]
    path, expected = copy_of(f"checkpoint_{name}", tmp_path), expected_of(f"checkpoint_{name}")
    with warns_if(interrupted_at is None, "chosen and valued again"):
        result = sm.run(*arguments, checkpoint=path)
    for field in ("mean", "threshold", "observations"):
        assert_begins_with(result.history, field, expected)
    assert np.all(result.ok)
    if interrupted_at is None:
        np.testing.assert_array_equal(result.iterations, expected["iterations"])
        np.testing.assert_allclose(result.x, expected["x"], atol=0.2)
        assert np.all(result.observations > expected["observations"])
    else:
        assert np.all(result.iterations > interrupted_at)
        assert np.all(result.observations <= arguments[2].budget)
    assert_same(sm.run(*arguments, checkpoint=path), result)


def test_a_finished_checkpoint_is_valued_on_fresh_observations_at_its_new_answer(tmp_path):
    key, _, config, _ = CHECKPOINTS["python_finished"]
    problem = sm.Problem.from_python(lambda rng, x: 1000 + x[0], PLANE)
    with pytest.warns(UserWarning, match="holds no answer"):
        path = copy_of("checkpoint_python_finished", tmp_path)
        result = sm.run(key, problem, config, checkpoint=path)
    assert result.value == pytest.approx(1000 + result.x[0], abs=1e-9)


def test_the_first_optimizer():
    optimizer = sm.Optimizer.load(FOLDER / "optimizer.npz")
    assert optimizer.result().iterations == 3
    while trials := optimizer.ask():
        optimizer.tell([python_bowl(trial.rng, trial.x) for trial in trials])
    assert optimizer.result().observations == 600


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_asks_again_what_it_had_asked(name, monkeypatch):
    _, space, config, simulate, constraints = OPTIMIZERS[name]
    expected = expected_of(f"optimizer_{name}")
    is_sample = name.startswith(("mid_sample", "mid_recheck"))
    if name in ("mid_sample", "mid_sample_batch_constrained"):
        update_as_that_release_did(monkeypatch)
    with warns_if(not is_sample, "only counted"):
        path = FOLDER / f"optimizer_{name}.npz"
        optimizer = sm.Optimizer.load(path, space, config, constraints=constraints)
    assert_begins_with(optimizer.result().history, "mean", expected)
    if is_sample:
        trials = optimizer.ask(len(expected["trial_x"]))
        # They are drawn again, and a coordinate near zero has the rounding of the larger terms.
        rounding = np.finfo(np.float32).eps * np.abs(expected["trial_x"]).max()
        xs = [trial.x for trial in trials]
        np.testing.assert_allclose(xs, expected["trial_x"], rtol=1e-6, atol=rounding)
        assert [trial.seed for trial in trials] == expected["trial_seed"].tolist()
        optimizer.tell([simulate(trial.rng, trial.x) for trial in trials])
    while trials := optimizer.ask():
        optimizer.tell([simulate(trial.rng, trial.x) for trial in trials])
    result = optimizer.result()
    assert np.all(result.ok)
    if is_sample:
        means = result.history.mean.reshape(-1, *result.history.mean.shape[-2:])
        following = means[np.arange(len(means)), expected["iterations"].ravel()]
        np.testing.assert_allclose(following.ravel(), expected["next_mean"].ravel(), rtol=1e-4)


def test_a_result():
    result = sm.Result.load(FOLDER / "result.npz")
    assert (result.x["rule"], result.x["staff"], result.observations) == ("fast", 3, 200)
    assert dataclasses.asdict(result.history)["mean"].shape == (result.iterations, 8)


def test_a_batch_of_results():
    results = sm.Result.load(FOLDER / "result_batch.npz")
    assert results.x.shape == (4, 2) and results.ok.all()
    assert len(results[1].history.mean) == results.iterations[1]
