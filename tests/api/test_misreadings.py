"""Ordinary inputs that could be taken for something else."""

import copy
import dataclasses
import os
import threading
import traceback
import types
from decimal import Decimal
from fractions import Fraction

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import PLANE, bowl, by_ranks, python_bowl

import smras_jax as sm
from smras_jax.definition.config import scheduled
from smras_jax.execution import engines, preparing
from smras_jax.storage import archive, fingerprints

from_python = sm.Problem.from_python
SQUARE = sm.Real(lower=[0, 0], upper=1)


@pytest.mark.parametrize(
    ("space", "best"),
    [
        (sm.Integer(lower=0, upper=4 * 10**9), 3 * 10**9 + 7),
        (sm.Integer(lower=10**8, upper=10**8 + 20), 10**8 + 3),
        (sm.Integer(lower=2**60, upper=2**60 + 20), 2**60 + 3),
        (sm.Real(lower=1.7e9, upper=1.7e9 + 3600), 1.7e9 + 1234),
    ],
)
def test_python_gets_large_numbers_exactly_and_its_own_jax_settings(space, best):
    def simulate(rng, x):
        assert not jax.enable_x64.value
        return abs(x - best)

    result = sm.run(0, from_python(simulate, space), by_ranks(2000))
    assert result.ok and abs(result.x - best) < 1e-3


def test_an_optimizer_keeps_large_numbers_through_a_file(tmp_path):
    optimizer = sm.Optimizer(0, sm.Real(lower=1.7e9, upper=1.7e9 + 3600), by_ranks(2000))
    for _ in range(30):
        optimizer.tell([abs(trial.x - 1.7e9 - 1234) for trial in optimizer.ask()])
    optimizer.save(tmp_path / "optimizer.npz")
    assert abs(sm.Optimizer.load(tmp_path / "optimizer.npz").result().x - 1.7e9 - 1234) < 5


def test_a_jax_simulator_that_cannot_resolve_its_range_names_x64():
    space = sm.Real(lower=[1.7e9, 0], upper=[1.7e9 + 3600, 1])
    with pytest.warns(UserWarning, match=r"x\[0\].*x64"):
        assert "x64" in sm.run(0, bowl(space), by_ranks(600)).advice[0]


def test_start_and_scale_taken_for_bounds_diverge():
    problem = from_python(lambda rng, x: 3 * x + rng.normal(), sm.Integer(1, 10))
    result = sm.run(0, problem, by_ranks(2000))
    assert result.status == "diverged" and "start and scale" in result.advice[0]


@pytest.mark.parametrize("tolerance", [0, 1e-3])
def test_an_equality_points_to_simplex(tolerance):
    problem = from_python(python_bowl, SQUARE, constraints=lambda w: abs(w.sum() - 1) - tolerance)
    with pytest.warns(UserWarning, match="Simplex"):
        assert "Simplex" in sm.run(0, problem, by_ranks(300)).advice[0]


@pytest.mark.parametrize("power", [1, 2])
def test_an_equality_far_from_the_start_is_noticed_in_jax(power):
    space, config = sm.Real(lower=np.zeros(12), upper=1), by_ranks(300)
    problem = bowl(space, centre=0.0, constraints=lambda w: abs(w.sum() - 1) ** power)
    watchers = engines.Watchers(None, print, print)
    with pytest.warns(UserWarning, match="Simplex"):
        setup = preparing.prepare_problem(0, problem, config)
        engines.open_session(setup, problem, None, jax.devices()[:1], None, watchers)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "rule", [lambda x: ((x - 0.4) ** 2).sum() - 1e-4, lambda x: x.sum() - 0.01]
)
def test_a_small_region_is_no_equality(rule):
    assert sm.Optimizer(0, SQUARE, by_ranks(300), constraints=rule).ask()


def test_constraints_with_noise_are_refused_and_never_ok():
    rng, calls = np.random.default_rng(0), []
    noisy = from_python(python_bowl, SQUARE, constraints=lambda x: x[0] - 0.5 + rng.normal())
    with pytest.raises(ValueError, match=r"noise.*subject_to"):
        sm.run(0, noisy, by_ranks(300))

    def turns_at_last(x):
        calls.append(x)
        return 1 if len(calls) == last else -1

    problem, last = from_python(python_bowl, SQUARE, constraints=turns_at_last), None
    assert sm.run(0, problem, by_ranks(300)).ok
    last, calls = len(calls), []
    result = sm.run(0, problem, by_ranks(300))
    assert result.status == "infeasible" and np.isnan(result.value)


@pytest.mark.parametrize("value", [np.array([0.5]), Decimal("0.5"), Fraction(1, 2), [[0.5]]])
def test_any_real_number_is_an_observation(value):
    assert sm.evaluate(0, from_python(lambda rng, x: value, PLANE), [0, 0], 5).value == 0.5
    named = from_python(
        lambda rng, x: {"a": [Decimal(1), 2], "b": Fraction(1, 2)}, PLANE, objective="b"
    )
    assert sm.evaluate(0, named, [0, 0], 5).outputs["a"].value.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (lambda rng, x: np.ma.masked, {}),
        (lambda rng, x: {"a": np.ma.masked}, {"objective": "a"}),
        (lambda rngs, xs: np.ma.masked_all(len(xs)), {"batched": True}),
        (lambda rngs, xs: [np.ma.masked] * len(xs), {"batched": True}),
        (
            lambda rngs, xs: {"a": np.ma.masked_equal(xs[:, 0], 0)},
            {"batched": True, "objective": "a"},
        ),
    ],
)
def test_a_masked_value_is_a_failure(simulate, options):
    assert sm.evaluate(0, from_python(simulate, PLANE, **options), [0, 0], 5).failures == 5


def test_optax_schedules():
    counts, decay = optax.linear_schedule(1, 101, 100), optax.cosine_decay_schedule(0.7, 5)
    config = sm.Config(3000, replications=counts, smoothing=decay)
    assert [scheduled(config, "replications", k) for k in range(101)] == list(range(1, 102))
    result = sm.run(0, from_python(python_bowl, PLANE), config)
    assert result.ok and result.iterations > 8 and not np.ptp(result.history.mean[5:], axis=0).any()


@dataclasses.dataclass
class Costs:
    holding: float
    table: object = None


CHANGES = [
    (Costs(1.0), Costs(2.0)),
    (pd.DataFrame({"a": [1, 2], "b": "x"}), pd.DataFrame({"a": [1, 2], "b": "y"})),
    (Costs(1.0, pd.Series({"a": 1})), Costs(1.0, pd.Series({"b": 1}))),
    ({"a": 1}, {"b": 1}),
    (np.zeros((2, 3)), np.zeros((3, 2))),
    ({"a", "b"}, {"a", "c"}),
    (np.array(["a", None]), np.array(["b", None])),
    (np.sin, np.cos),
    (Decimal(1), Decimal(2)),
]


@pytest.mark.parametrize(("before", "after"), CHANGES)
def test_any_change_of_args_is_noticed(before, after):
    digests = [fingerprints.of_everything(own) for own in (before, copy.deepcopy(before), after)]
    assert digests[0] == digests[1] != digests[2] and not digests[0][1]


def test_a_checkpoint_refuses_other_args_or_says_that_it_cannot_tell(tmp_path):
    def solve(args, name):
        problem = from_python(lambda rng, x, _: python_bowl(rng, x), PLANE, args=args)
        return sm.run(0, problem, by_ranks(100), checkpoint=tmp_path / name)

    solve(Costs(1.0), "first.npz")
    with pytest.raises(ValueError, match="different args"):
        solve(Costs(2.0), "first.npz")
    solve(Costs(1.0, threading.Lock()), "second.npz")
    with pytest.warns(UserWarning, match=r"cannot check.*lock"):
        assert solve(Costs(1.0, threading.Lock()), "second.npz").ok


def test_a_file_that_another_process_holds_is_tried_again(tmp_path, monkeypatch):
    replace, refusals = os.replace, [PermissionError(13, "Access is denied")] * 2

    def held(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", held)
    archive.write(tmp_path / "file.npz", "result", {}, {})
    assert archive.read(tmp_path / "file.npz", "result")[0]["kind"] == "result"
    assert "other program" in archive.remedy_for(PermissionError())


def test_ctrl_c_shows_the_best_x_so_far():
    def interrupt(entry):
        if entry.iteration == 9:
            raise KeyboardInterrupt

    with pytest.raises(sm.Interrupted, match=r"best x so far is \[") as caught:
        sm.run(0, from_python(python_bowl, PLANE), by_ranks(600), callback=interrupt)
    assert len(traceback.format_exception(caught.value)) < 12


def test_a_network_of_objects_in_args_is_not_read_for_ever():
    nodes = [types.SimpleNamespace() for _ in range(30)]
    for node in nodes:
        node.neighbours = list(nodes)
    assert fingerprints.of_everything(nodes)[1] == ["network of objects"]


def test_ctrl_c_while_a_study_values_its_runs_keeps_them():
    calls = iter(range(70))

    def simulate(rng, x):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return x**2 + rng.normal()

    with pytest.raises(KeyboardInterrupt) as caught:
        sm.study(range(2), {"p": from_python(simulate, sm.Real(1.0))}, {"c": sm.Config(30)})
    assert list(caught.value.finished) == [("p", "c")]
