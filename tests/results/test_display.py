import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import PLANE, SEEDS, bowl, by_ranks, independent

import smras_jax as sm


def height(x):
    return np.sum((x - 3) ** 2)


@pytest.fixture(scope="module")
def results():
    return sm.run(SEEDS, bowl(), independent(2000))


@pytest.fixture(scope="module")
def labelled():
    space = {"<b>": sm.Choice(["<script>", "$^$"]), "share": sm.Allocation(3, 2)}
    problem = sm.Problem.from_python(lambda rng, x: x["share"][0] - len(x["<b>"]), space)
    return sm.run(0, problem, by_ranks(100))


@pytest.fixture(scope="module")
def study():
    problems = {"low": bowl(), "high": bowl(factor=-1.0, maximize=True)}
    configs = {"long": independent(2000), "short": dict.fromkeys(problems, independent(4))}
    return sm.study(SEEDS, problems, configs)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def test_the_summary(results):
    text = repr(results[0])
    assert all(part in text for part in ("95% interval", "2,000 of 2,000", "budget (ok)"))
    assert "4 seeds" in repr(results) and "median" in repr(results)


def test_html_is_escaped(labelled):
    html = labelled._repr_html_()
    assert "&lt;script&gt;" in html and "<script>" not in html and "<b>" not in html


def test_a_batch_can_be_indexed(results):
    np.testing.assert_array_equal(results[-1].x, results.x[3])
    assert len(results[1:3]) == 2 and len(results[results.ok]) == len(list(results)) == 4
    assert len(results[2].history.mean) == results.iterations[2]


def test_the_history_as_a_table(results):
    table = results.history.to_pandas()
    assert table.groupby("seed").size().tolist() == results.iterations.tolist()
    assert {"threshold", "step", "effective_size", "mean x[0]", "spread x[1]"} <= set(table)


def test_progress(results, ax):
    assert sm.plot.progress(results, ax, objective=height, label="ours") is ax
    last = sorted(height(run.history.mean[-1]) for run in results)
    assert last[1] <= ax.lines[0].get_ydata()[-1] <= last[2] and len(ax.collections) == 1


def test_path_draws_the_covariance(results, ax):
    history = results[0].history
    ring = sm.plot.path(results[0], ax, objective=height).lines[0].get_xydata()
    covariance = history.correlation[0] * np.outer(history.spread[0], history.spread[0])
    gaps = ring - history.mean[0]
    np.testing.assert_allclose(np.sum(gaps @ np.linalg.inv(covariance) * gaps, axis=1), 4, 1e-3)


def test_diagnostics(results, ax):
    lines = sm.plot.diagnostics(results[0], ax).lines
    np.testing.assert_array_equal(lines[0].get_ydata(), results[0].history.sample_size)
    with pytest.raises(ValueError, match=r"result\[0\]"):
        sm.plot.diagnostics(results, ax)


def test_probabilities(labelled, ax):
    bars = sm.plot.probabilities(labelled, ax, variable="<b>").patches
    np.testing.assert_allclose(
        [bar.get_height() for bar in bars], labelled.state.smoothed[0], atol=0.02
    )
    table = sm.plot.probabilities(labelled, ax, variable="share").images[0].get_array()
    np.testing.assert_allclose(table.sum(axis=0), 1)


def test_long_labels_are_legible_and_the_answer_is_marked(ax):
    names = [f"a supplier with a long name, number {index}" for index in range(12)]
    problem = sm.Problem.from_python(lambda rng, x: x != names[7], sm.Choice(names))
    (star,) = sm.plot.probabilities(sm.run(0, problem, by_ranks(200)), ax).lines
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 12 and not any(map(type(boxes[0]).overlaps, boxes, boxes[1:]))
    assert star.get_xydata().tolist() == [[0, 7]]


def test_progress_marks_the_value_and_the_restarts(ax):
    result = sm.run(SEEDS, bowl(noise=0.0), independent(3000))[0]
    lines = sm.plot.progress(result, ax).lines
    assert lines[1].get_ydata() == [result.value]
    assert len(lines) - 2 == result.history.restarts[-1] > 0


def test_a_study_re_evaluates_and_ranks(study):
    exact = [height(x) for x in study.results["low", "long"].x]
    np.testing.assert_allclose(study.values["low", "long"][:, -1], exact, atol=0.3)
    np.testing.assert_allclose(study.values["low", "long"][:, 0], height(PLANE.start), atol=0.3)
    np.testing.assert_allclose(study.gaps["low", "long"], study.gaps["high", "long"], atol=1e-6)
    row = study.table()[0]
    assert row["low"] < row["value"] < row["high"] and "low, long" in repr(study)
    profile = study.solvability(0.01)
    assert profile["long"][[0, -1]].tolist() == [0, 1] and profile["short"][-1] < 0.5


def test_pictures_of_a_study(study, ax):
    assert len(sm.plot.solvability(study, ax).lines) == 2
    assert len(sm.plot.study_progress(study, ax, problem="low").lines) == 4
