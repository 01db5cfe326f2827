"""The present format: what it names, and that a run goes on from that alone."""

import numpy as np
import pytest
from helpers import PLANE, SEEDS, bowl, independent, python_bowl
from storage.released_cases import LIMITED, python_outputs

import smras_jax as sm
from smras_jax.storage import archive

FORMAT = {
    "progress": "iteration stop spent failed left role",
    "start": "point is_given observations",
    "units": "level unit",
    "evidence": "iteration replications points scores tags",
    "ends": "searches points scores",
    "events": "size seen",
    "closing": "stage points size spent failed",
    "closing/answer": "stop is_allowed replications means failures worst outputs output_failures "
    "quantile verdict binds event/size event/is_rare gain unweighed_rate",
    "surrogate": "centre radius queue",
    "surrogate/rows": "points values gaps replications failures streams",
    "plan": "replications mixing",
    "proposal": "points counted explores original",
    "request": "seed stream points wanted size replications batches",
    "told/0": "calls rows",
}


def without_scratch(path, kind):
    """As a release with other rules would read it."""
    header, arrays = archive.read(path, kind)
    assert any(name.startswith("scratch/") for name in arrays)
    archive.write(path, kind, header, {n: own for n, own in arrays.items() if "scratch" not in n})


def test_the_names_of_the_format_never_change(tmp_path):
    optimizer = sm.Optimizer(0, sm.Real(np.zeros(3), 5.0), sm.Config(600))
    while optimizer.result().solver == "surrogate":
        optimizer.tell([python_bowl(trial.rng, trial.x) for trial in optimizer.ask()])
    optimizer.ask()  # the surrogate has given way, so the file holds both solvers
    optimizer.save(tmp_path / "saved.npz")
    names = set(np.load(tmp_path / "saved.npz")) - {"header", "scratch"}
    names = {n.rsplit("/", 1)[0] if n.startswith("surrogate") else n for n in names}
    names = {name for name in names if not name.startswith(("state/", "history/"))}
    assert names == {f"{folder}/{name}" for folder, own in FORMAT.items() for name in own.split()}


def test_the_names_of_open_rounds_never_change(tmp_path):
    optimizer = sm.Optimizer(0, PLANE, sm.Config(100))
    assert optimizer.ask() and optimizer.ask()
    optimizer.save(tmp_path / "saved.npz")
    names = {name for name in np.load(tmp_path / "saved.npz") if name.startswith("open/")}
    assert names == {f"open/{name}" for name in [*FORMAT["request"].split(), "is_awaited"]}


def test_a_search_goes_on_without_its_scratch(tmp_path):
    def interrupt(entry):
        if entry.iteration.max() == 60:
            raise KeyboardInterrupt

    run, path = (SEEDS, bowl(), independent(2000)), tmp_path / "run.npz"
    with pytest.raises(sm.Interrupted) as caught:
        sm.run(*run, checkpoint=path, callback=interrupt)
    without_scratch(path, "checkpoint")
    results = sm.run(*run, checkpoint=path)
    np.testing.assert_array_equal(results.history.mean[:, :60], caught.value.result.history.mean)
    assert results.ok.all() and np.all(results.observations == 2000)
    np.testing.assert_allclose(results.x, 3, atol=0.3)


@pytest.mark.parametrize(
    ("simulate", "config", "goal", "optimum"),
    [
        (python_bowl, sm.Config(150), {}, 3),
        (python_outputs, sm.Config(150), LIMITED, 2),
        (python_bowl, independent(200), {}, 3),
    ],
    ids=["surrogate", "limits", "smras"],
)
def test_an_optimizer_loses_no_value_though_its_scratch_is_lost_at_every_turn(
    simulate, config, goal, optimum, tmp_path
):
    optimizer, path, told = sm.Optimizer(0, PLANE, config, **goal), tmp_path / "saved.npz", 0
    while trials := optimizer.ask(7):
        optimizer.save(path)
        without_scratch(path, "optimizer")
        optimizer = sm.Optimizer.load(path)
        np.testing.assert_array_equal(
            [own.x for own in optimizer.ask(7)], [own.x for own in trials]
        )
        optimizer.tell([simulate(trial.rng, trial.x) for trial in trials])
        told += len(trials)
    result = optimizer.result()
    assert result.ok and result.observations == told <= config.budget
    np.testing.assert_allclose(result.x, optimum, atol=0.6)
