import dataclasses
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, SEEDS, bowl, independent

import smras_jax as sm
from smras_jax import search
from smras_jax.driver import batch, pacing, preparing
from smras_jax.simulation import device, kernel
from smras_jax.simulation.request import Load, Reply


def test_compilations_grow_with_the_logarithm_of_n(compilations):
    config = sm.Config(10**6, sample_size=8, sample_growth=1.3, min_improvement=1e9, replications=2)
    config = dataclasses.replace(config, max_iterations=21, base=1.1, smoothing=0.5, refine=False)
    sizes = sm.run(0, bowl(sm.Real(0.0), centre=1.0), config).history.sample_size
    assert len(set(sizes)) == 20 and 512 < sizes.max() <= 2048
    assert compilations.count("jit(update)") == compilations.count("jit(propose)") == 3


@pytest.mark.parametrize("config", [independent(900), sm.paper.inventory(1)[1]])
def test_a_first_run_compiles_each_step_once(config, compilations):
    sm.run(range(3), bowl(sm.Real([0.0] * 7), centre=1.0), config)
    assert compilations.count("jit(update)") == compilations.count("jit(propose)") == 1


def test_a_second_run_and_another_case_compile_nothing(compilations):
    sm.run(SEEDS, *sm.paper.inventory(1))
    compilations.clear()
    sm.run(range(4, 8), *sm.paper.inventory(1))
    sm.run(SEEDS, *sm.paper.inventory(7))
    assert compilations == []


def test_a_rebuilt_problem_compiles_nothing_and_leaks_nothing(compilations):
    def solve():
        problem = sm.Problem(lambda key, x: jnp.sum(x**4) + jax.random.normal(key), sm.Real([1, 1]))
        sm.run(0, problem, sm.Config(300, mixing=lambda k: 0.1))

    def census():
        gc.collect()
        problems = sum(type(thing) in (sm.Problem, sm.Config) for thing in gc.get_objects())
        return len(jax.live_arrays()), problems

    solve()
    compilations.clear()
    before = census()
    for _ in range(3):
        solve()
    assert compilations == [] and census() == before


@pytest.mark.parametrize("config", [independent(5000), sm.paper.inventory(1)[1]])
def test_one_transfer_to_the_host_an_iteration(config, monkeypatch):
    fetched, counts, array_type = [], [], type(jnp.zeros(1))
    value = array_type._value
    monkeypatch.setattr(
        array_type, "_value", property(lambda a: fetched.append(a) or value.fget(a))
    )
    sm.run(SEEDS, bowl(), config, callback=lambda _: counts.append(len(fetched)))
    assert set(np.diff(counts)) == {1}
    assert fetched[counts[0]].nbytes < 2**14


MIXED = {
    "a": PLANE,
    "b": sm.Integer(3),
    "c": sm.Choice([1, 2]),
    "d": sm.Allocation(4, 2),
    "e": sm.Permutation(3),
    "f": sm.spaces.Poisson(3.0),
}


def lowered(function, *arguments):
    jitted = jax.jit(function)
    text = jax.export.export(jitted, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "callback" not in text
    products = [
        line for line in text.splitlines() if "dot_general" in line and "= stablehlo" in line
    ]
    assert all("HIGHEST" in line for line in products)
    return jax.eval_shape(jitted, *arguments)


@pytest.mark.parametrize("config", [sm.Config(9999), sm.paper.inventory(1)[1]])
def test_everything_lowers_for_accelerators_at_full_precision(config):
    problem = sm.Problem(lambda key, x: jax.random.poisson(key, x["a"] ** 2).sum(), MIXED)
    setup = preparing.prepare_problem(SEEDS, problem, config)
    space, settings = problem.space, search.Settings(config, problem.space)
    progress = preparing.first_progress(setup)
    plan = pacing.plan_iteration(setup, settings, progress)
    backend = device.DeviceBackend(problem, Load(4, 100, True, 20), jax.devices()[:1])
    program, inputs = device.trace_simulator(problem)

    def iteration(leaves):
        state = jax.tree.unflatten(jax.tree.structure(progress.state), leaves)
        state, proposal, points, wanted = batch.propose(state, space, settings, plan, 128, True)
        table, span = jnp.ones((8, 4), np.int32), jnp.ones(3, np.int32)
        sums = kernel.simulate_rows(program, backend.tile, inputs, points, wanted, table, span)
        reply = Reply(*sums, None)
        again = batch.recheck(state, settings, plan, proposal, reply)
        after = batch.update(state, space, settings, plan, proposal, (reply, reply), True)
        return jax.tree.leaves((after, again))

    assert lowered(iteration, jax.tree.leaves(progress.state))
