"""Every kind of file that commit d410cd3 wrote opens whole, and goes on to a right answer."""

import shutil

import numpy as np
import pytest
from helpers import PLANE, ROOT, python_bowl
from storage.released_cases import CHECKPOINTS, JOURNALS, OPTIMIZERS

import smras_jax as sm
from smras_jax.storage import archive

FOLDER = ROOT / "tests" / "storage" / "version_2" / "d410cd3"
EXPECTED = dict(np.load(FOLDER / "expected.npz"))


def reported(result):
    names = "x", "value", "interval", "observations", "iterations"
    found = {name: getattr(result, name) for name in names}
    found |= {"mean": result.history.mean, "status": list(map(str, np.ravel(result.status)))}
    return found | {f"output {name}": own.value for name, own in (result.outputs or {}).items()}


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_result_and_a_finished_checkpoint_give_what_was_reported(name, tmp_path):
    expected = archive.ungroup(f"{name}_finished", EXPECTED)
    np.testing.assert_equal(reported(sm.Result.load(FOLDER / f"{name}_result.npz")), expected)
    path = shutil.copy(FOLDER / f"{name}_finished.npz", tmp_path)
    result = CHECKPOINTS[name][0](checkpoint=path, callback=pytest.fail)
    np.testing.assert_equal(reported(result), expected)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_an_unfinished_checkpoint_keeps_its_history_and_goes_on(name, tmp_path):
    call, iterations, optimum = CHECKPOINTS[name]
    result = call(checkpoint=shutil.copy(FOLDER / f"{name}_unfinished.npz", tmp_path))
    before = EXPECTED[f"{name}_unfinished/mean"]
    np.testing.assert_array_equal(result.history.mean[..., :iterations, :], before)
    assert np.all(result.ok) and np.all(result.iterations > iterations)
    assert np.abs(result.x - optimum).max() < 0.5


@pytest.mark.parametrize("name", JOURNALS)
def test_the_calls_in_a_journal_are_not_made_again(name, tmp_path):
    for path in FOLDER.glob(f"journal_{name}.npz*"):
        shutil.copy(path, tmp_path)
    calls, config = [], JOURNALS[name][0]
    problem = sm.Problem.from_python(lambda rng, x: calls.append(x) or python_bowl(rng, x), PLANE)
    result = sm.run(0, problem, config, checkpoint=tmp_path / f"journal_{name}.npz")
    finished = len(EXPECTED[f"journal_{name}/calls"])
    assert finished > EXPECTED[f"journal_{name}/saved"]
    assert result.ok and result.observations == config.budget == finished + len(calls)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_an_optimizer_in_the_middle_of_a_batch_keeps_what_it_was_told(name):
    simulate, (_, _, config), _ = OPTIMIZERS[name]
    expected = archive.ungroup(f"optimizer_{name}", EXPECTED)
    optimizer = sm.Optimizer.load(FOLDER / f"optimizer_{name}.npz")
    trials, told = optimizer.ask(2), expected["told"]
    xs = [trial.x for trial in trials]
    if name == "guided_mixed":
        xs = [[x["rate"], x["count"], "abc".index(x["rule"])] for x in xs]
    np.testing.assert_array_equal(xs, expected["x"])
    assert [trial.seed for trial in trials] == expected["seed"].tolist()
    while trials:
        optimizer.tell([simulate(trial.rng, trial.x) for trial in trials])
        told, trials = told + len(trials), optimizer.ask()
    assert optimizer.result().ok and optimizer.result().observations == told <= config.budget
