"""The public pure steps, and what an accelerator needs of them."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
from helpers import PLANE, SEEDS, bowl, independent, python_bowl

import smras_jax as sm
from smras_jax import loop
from smras_jax.execution import engines, preparing
from smras_jax.simulation.program import equations
from smras_jax.solvers.smras import rounds, shortlisting
from smras_jax.support import compiling, platforms


def test_the_pure_steps_are_the_search_of_run(x64):
    """In float64, where another compilation's rounding does not reorder a sample."""
    task = loop.Task.of(bowl(), independent(2000))

    def solve(key):
        run = loop.init(key, task)
        run, _ = jax.lax.scan(lambda run, _: (loop.step(run, task), None), run, length=300)
        return loop.is_searching(run), loop.finish(run, task)

    hasty = compiling.options(platforms.current(), compiling.Effort.NONE)
    keys = jax.vmap(jax.random.key)(np.arange(2))
    is_searching, answers = jax.jit(jax.vmap(solve), compiler_options=hasty)(keys)
    expected = sm.run(1, bowl(), independent(2000))
    assert answers.ok.all() and not is_searching.any() and answers.observations[1] == 2000
    found = answers.x[1], answers.value[1]
    chex.assert_trees_all_close(found, (expected.x, expected.value), rtol=1e-6)


def test_the_pure_steps_hold_a_limit():
    def simulate(key, x):
        return {"cost": ((x - 3) ** 2).sum(), "load": x.sum() + 0.1 * jax.random.normal(key)}

    problem = sm.Problem(simulate, PLANE, objective="cost", subject_to=[sm.Mean("load") <= 4])
    task, hasty = (
        loop.Task.of(problem, sm.Config(6000)),
        compiling.options(platforms.current(), compiling.Effort.NONE),
    )

    def solve(key):
        run = loop.init(key, task)
        return loop.finish(
            jax.lax.while_loop(loop.is_searching, lambda run: loop.step(run, task), run), task
        )

    answer = jax.jit(solve, compiler_options=hasty)(jax.random.key(0))
    assert answer.ok and 3.95 < answer.x.sum() < 4 and answer.observations <= 6000


@pytest.mark.parametrize(
    ("problem", "fields", "message"),
    [
        (sm.Problem.from_python(python_bowl, PLANE), {}, "Python simulator"),
        (bowl(), {"sample_growth": 1.1}, "sample_growth"),
        (bowl(), {"max_seconds": 1}, "max_seconds"),
        (bowl(), {"mixing": lambda k: 0.1}, "max_iterations"),
    ],
)
def test_what_needs_the_host_is_refused(problem, fields, message):
    with pytest.raises((TypeError, ValueError), match=message):
        loop.Task.of(problem, sm.Config(1000, **fields))


@pytest.fixture
def on_a_gpu():
    with platforms.using(dataclasses.replace(platforms.GPU, memory=2**36)):
        yield


DISCRETE = {"b": sm.Integer(3), "c": sm.Choice([1, 2]), "d": sm.Allocation(4, 2)}
MIXED = DISCRETE | {"a": PLANE, "e": sm.Permutation(3), "f": sm.spaces.Poisson(3.0)}


@pytest.mark.parametrize(
    ("space", "config"),
    [
        (MIXED, sm.Config(9999)),
        (MIXED, sm.paper.inventory(1)[1]),
        (sm.Permutation(4), sm.Config(999)),
    ],
)
@pytest.mark.usefixtures("on_a_gpu")
def test_everything_lowers_for_accelerators_with_sums_in_a_fixed_order(space, config):
    def simulate(key, x):
        return jax.random.poisson(key, jax.tree.leaves(x)[0] ** 2).sum()

    problem = sm.Problem(simulate, space, constraints=lambda x: jax.tree.leaves(x)[0] - 9)
    setup = preparing.prepare_problem(SEEDS, problem, config)
    session, engine, _ = engines.open_session(setup, problem, None, jax.devices()[:1], None, None)
    chunks, own = engine.advance.__self__, session.groups[0].smras
    _, _, rules, simulator, *rest = chunks._call(0, own, chunks._orders(0, 99), 9, None)[1]

    @jax.jit
    def whole(leaves):
        runs = jax.tree.unflatten(jax.tree.structure(own.runs), leaves)
        runs, *news = rounds.advance(runs, rules, simulator, *rest)
        return jax.tree.leaves(
            (runs, news, jax.vmap(lambda run: shortlisting.of(run, rules))(runs))
        )

    leaves = jax.tree.leaves(own.runs)
    for equation in equations(whole.trace(leaves).jaxpr.jaxpr):
        name, kind = equation.primitive.name, equation.outvars[0].aval.dtype
        if name in ("scatter-add", "scatter-sub", "scatter-mul") and kind.kind == "f":
            assert equation.params["unique_indices"], equation.source_info.traceback
        if name == "dot_general":
            assert equation.params["precision"][0] == jax.lax.Precision.HIGHEST
    text = jax.export.export(whole, platforms=["cuda", "tpu"])(leaves).mlir_module()
    assert "callback" not in text
