"""Each message names the argument, the cause and the remedy, before any work is done."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, bowl, by_ranks

import smras_jax as sm

CONFIG = by_ranks(1000)


def solving(simulate, space=PLANE, **options):
    return lambda: sm.run(0, sm.Problem(simulate, space, **options), CONFIG)


def branching(key, x):
    return x[0] if x[1] > 0 else 0.0


OWN_GENERATOR = np.random.default_rng(0)
MISTAKES = [
    (lambda: sm.Config(0), "budget is 0.*at least 1"),
    (lambda: sm.Config(10.5), "budget.*whole number"),
    (lambda: sm.Config(10**30), "budget.*at most"),
    (lambda: sm.Config("9"), "budget.*not a number"),
    (lambda: sm.Config(9, elite_fraction=1.5), "elite_fraction.*at most 1"),
    (lambda: sm.Config(9, smoothing=np.nan), "smoothing.*finite"),
    (lambda: sm.Config(9, mixing=lambda k: 2.0), r"mixing\(0\).*at most 1"),
    (lambda: sm.Config(9, sample_size=10**7), "sample_size.*at most 131,072"),
    (lambda: sm.Config(9, base=2, performance=jnp.exp), "only one"),
    (lambda: sm.Config(9, concurrency=0), "concurrency.*at least 1"),
    (lambda: sm.Problem.from_python(len, PLANE, timeout=0), "timeout.*above 0"),
    (lambda: sm.Problem.from_python(len, PLANE, on_error="skip"), "on_error.*'count'"),
    (lambda: sm.Optimizer(0, sm.Permutation(3), sm.Config(99, surrogate=True)), "Real or Integer"),
    (lambda: sm.run(0, bowl(), sm.Config(99, surrogate=True, base=2)), "surrogate.*base is set"),
    (lambda: sm.run(0, bowl(), CONFIG, earlier=[1.0, 2.0]), "earlier holds no pairs"),
    (lambda: sm.run(0, bowl(), CONFIG, earlier=[([1.0], 2.0)]), r"earlier\[0\].*shape"),
    (lambda: sm.run(0, bowl(), CONFIG, earlier=[([1, 1], np.nan)]), "earlier has no finite"),
    (lambda: sm.Config(9, common_random_numbers="no"), "True or False"),
    (lambda: sm.Real(lower=2, upper=1), "lower = 2.0 and upper = 1.0"),
    (lambda: sm.Integer(lower=0.2, upper=0.8), "no whole number"),
    (lambda: sm.Real([0, 5], lower=0, upper=1), "index 1.*start = 5.0 lies outside"),
    (lambda: sm.Real([0, 0], [1, 1, 1]), "start has length 2 but scale has length 3"),
    (lambda: sm.Real(lower=0), "Give start"),
    (lambda: sm.Real(0, -1), "scale is -1"),
    (lambda: sm.Real(np.zeros(10**5)), "1 to 2,000"),
    (lambda: sm.Real(bounds=(0, 1)), "^Real.*'bounds'.*lower= and upper="),
    (lambda: sm.Real(lower=0, upper=1, log=True), "positive lower"),
    (lambda: sm.Real(1.0, log=True), "both lower and upper"),
    (lambda: sm.Integer(lower=1, upper=24, step=25), "no multiple of step"),
    (lambda: sm.Integer(0, step=0.5), "step is 0.5.*Real"),
    (lambda: sm.Real({"a": 1.0}, {"b": 1.0}), "scale does not have the structure"),
    (lambda: sm.Simplex(3, upper=0.3), "upper to 0.9"),
    (lambda: sm.Simplex(3, lower=[0, 0]), "n is 3.*lower"),
    (lambda: sm.Simplex(3, start=[1, 1, 0]), "start.*sums to 2"),
    (lambda: jax.jit(lambda: sm.run(0, bowl(), CONFIG))(), "sweep.*smras_jax.loop"),
    (lambda: jax.vmap(lambda a: sm.run(0, bowl(factor=a), CONFIG))(np.ones(2)), "sweep"),
    (solving(lambda key, x: x, sm.Integer(5 * 10**9)), "jax_enable_x64"),
    (solving(lambda key, x: 0.0, constraints=lambda x: x + np.random.normal()), "subject_to"),
    (lambda: sm.Choice("abc"), "Pass a list"),
    (lambda: sm.Choice(range(10**12)), "1 to 100,000"),
    (lambda: sm.Allocation(10**9, 3), "total.*at most"),
    (lambda: sm.Permutation(10**6), "n.*at most"),
    (lambda: sm.Problem(abs, {"a": [0, 1]}), r"space\['a'\].*not a space"),
    (lambda: sm.Problem(3, PLANE), "simulate.*cannot be called"),
    (lambda: sm.Config(100, answer="best"), "answer is 'best'.*last_fit"),
    (lambda: sm.paper.inventory(9), "case.*at most 8"),
    (lambda: sm.paper.buffer_allocation(4, 3), "3 or 5"),
    (lambda: sm.run(0.5, bowl(), CONFIG), "no random key"),
    (lambda: sm.run(range(10**9), bowl(), CONFIG), "1 to 100,000"),
    (lambda: sm.run(range(99_999), bowl(sm.Real(np.zeros(1999))), CONFIG), "seeds at a time"),
    (lambda: sm.run(0, bowl(), 1000), "config is a int"),
    (lambda: sm.run(0, bowl(), sm.Config(50, sample_size=100)), "too small for one iteration"),
    (lambda: sm.run(0, bowl(), sm.Config(99, performance=lambda y: -y)), "increasing"),
    (lambda: sm.run(0, bowl(), CONFIG, executor=object()), "from_python"),
    (lambda: sm.run(0, bowl(), CONFIG, devices=["cpu"]), r"jax.devices\(\)"),
    (lambda: sm.run(0, bowl(), CONFIG, checkpoint="no/such/folder"), "folder that exists"),
    (lambda: jax.jit(lambda key: sm.run(key, bowl(), CONFIG))(jax.random.key(0)), "batch of keys"),
    (lambda: sm.evaluate(0, bowl(), [1.0]), r"shape \(1,\).*shape \(2,\)"),
    (lambda: sm.study(0, {"a": bowl()}, {"b": CONFIG}), "needs several"),
    (lambda: sm.study(range(2), {"a": bowl()}, {"b": {"c": CONFIG}}), "no Config for 'a'"),
    (lambda: sm.sweep(0, bowl(), CONFIG, {"a": [1, 2], "b": [1, 2, 3]}), "'a'] has 2 but.* has 3"),
    (lambda: sm.sweep(0, bowl(), CONFIG, []), "args is empty"),
    (lambda: sm.sweep(0, bowl(), CONFIG, 1.0), "leading axes.*none"),
    (lambda: sm.sweep(range(3), bowl(), CONFIG, [1, 2]), "3 keys.*2 scenarios"),
    (lambda: sm.sweep(0, bowl(), CONFIG, [np.ones(2), np.ones(3)]), r"\(2,\).*\(3,\)"),
    (lambda: sm.sweep(0, bowl(), CONFIG, [{"a": 1}, {"b": 1}]), "Scenario 1.*structure"),
    (lambda: sm.trade_off(0, bowl(), CONFIG, [0.1]), "no subject_to"),
    (lambda: sm.trade_off(0, bowl(subject_to=[sm.Mean() <= 1]), CONFIG, []), "levels is"),
    (lambda: sm.select(0, bowl(), [], tolerance=1, budget=99), "candidates is empty"),
    (lambda: sm.select(0, bowl(), {"a": [1]}, tolerance=1, budget=99), r"candidates\['a'\].*shape"),
    (lambda: sm.select(0, bowl(), [[1, 1]], tolerance=0, budget=99), "tolerance.*above 0"),
    (lambda: sm.select(0, bowl(constraints=sum), [[1, 1]], tolerance=1, budget=99), "breaks the"),
    (lambda: sm.sensitivity(range(2), bowl(), [1, 1]), "one point"),
    (solving(lambda key, x: x), r"shape \(2,\).*scalar"),
    (solving(lambda key, x: None), "returned None"),
    (solving(branching), "from_python"),
    (solving(lambda key, x: np.linalg.norm(x)), "from_python"),
    (solving(lambda rng, x: rng.normal()), "from_python"),
    (solving(lambda key, x: x[0] + np.random.normal()), "freeze"),
    (solving(lambda key, x: x[0] + random.random()), "freeze"),
    (solving(lambda key, x: x[0] + OWN_GENERATOR.normal()), "freeze"),
    (solving(lambda key, x: 0.0, sm.Choice(["a", "b"])), "not numbers"),
    (solving(lambda key, x: 0.0, constraints=lambda x: x[0] < 1), "return a - b"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[text for _, text in MISTAKES])
def test_message(mistake, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        mistake()
