"""Files of format version 2. They must open in every later release, so never write them again.

`expected.npz` holds what was reported when they were written.
"""

import shutil

import numpy as np
import pytest
from helpers import PLANE, ROOT, SEEDS, as_stored, bowl, python_bowl

import smras_jax as sm
from smras_jax.storage import archive

FOLDER = ROOT / "tests" / "storage" / "version_2"
EXPECTED, CONFIG = dict(np.load(FOLDER / "expected.npz")), as_stored(600)


def test_a_finished_checkpoint_gives_its_answer_and_simulates_nothing(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint_finished.npz", tmp_path)
    problem = sm.Problem.from_python(lambda rng, x: pytest.fail("simulated"), PLANE)
    result = sm.run(0, problem, CONFIG, checkpoint=path)
    found = {name: getattr(result, name) for name in ("x", "value", "interval")}
    found["mean"] = result.history.mean
    np.testing.assert_equal(found, archive.ungroup("finished", EXPECTED))


def test_a_file_from_before_a_rule_or_a_config_field_goes_on(tmp_path):
    header, arrays = archive.read(FOLDER / "checkpoint_unfinished.npz", "checkpoint")
    del header["identity"]["config"]["tolerance"], arrays["scans/done"], arrays["scans/step"]
    archive.write(
        tmp_path / "older.npz", "checkpoint", header, arrays
    )  # its header keeps version 2
    for path in (
        tmp_path / "older.npz",
        shutil.copy(FOLDER / "checkpoint_unfinished.npz", tmp_path),
    ):
        results = sm.run(SEEDS, bowl(), CONFIG, checkpoint=path)
        np.testing.assert_array_equal(results.history.mean[:, :20], EXPECTED["unfinished/mean"])
        np.testing.assert_allclose(results.x, 3, atol=0.5)
        assert np.all(results.observations == 600)


@pytest.mark.parametrize("stage", ["sample", "estimate"])
def test_an_optimizer_asks_again_what_it_had_asked(stage):
    optimizer = sm.Optimizer.load(FOLDER / f"optimizer_mid_{stage}.npz")
    trials = optimizer.ask(2)
    np.testing.assert_array_equal([trial.x for trial in trials], EXPECTED[f"{stage}/x"])
    assert [trial.seed for trial in trials] == EXPECTED[f"{stage}/seed"].tolist()
    optimizer.tell([python_bowl(trial.rng, trial.x) for trial in trials])
    while trials := optimizer.ask():
        optimizer.tell([python_bowl(trial.rng, trial.x) for trial in trials])
    assert optimizer.result().ok and optimizer.result().observations == 600


@pytest.mark.parametrize("solver", ["guided", "ranks"])
def test_an_optimizer_in_a_test_that_will_fail_keeps_its_budget_and_its_second_test(solver):
    def outputs(rng, x):
        return {"c": x @ x + 0.3 * rng.normal(), "g": 1 - x[0] + 0.3 * rng.normal()}

    optimizer, calls = sm.Optimizer.load(FOLDER / f"optimizer_{solver}_mid_test.npz"), 130
    while trials := optimizer.ask():
        optimizer.tell([outputs(trial.rng, trial.x) for trial in trials])
        calls += len(trials)
    result = optimizer.result()
    assert result.ok and 1 < result.x[0] < 1.6 and calls == result.observations == 200
