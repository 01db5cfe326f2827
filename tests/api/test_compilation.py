import dataclasses
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SEEDS, assert_same, bowl, independent

import smras_jax as sm
from smras_jax.execution import chunks, programs
from smras_jax.support import compiling


def test_compilations_grow_with_the_logarithm_of_n(compilations):
    config = sm.Config(10**6, sample_size=8, sample_growth=1.3, min_improvement=1e9, replications=2)
    config = dataclasses.replace(config, max_iterations=21, base=1.1, smoothing=0.5, refine=False)
    sizes = sm.run(0, bowl(sm.Real(0.0), centre=1.0), config).history.sample_size
    assert len(set(sizes)) == 20 and 512 < sizes.max() <= 2048
    assert compilations.count("jit(advance)") == 3


def test_a_first_run_compiles_the_loop_and_the_shortlist_once(compilations):
    sm.run(range(3), bowl(), independent(900))
    assert compilations.count("jit(advance)") == compilations.count("jit(shortlist)") == 1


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


def test_a_program_that_is_dropped_frees_its_code():
    """A process that kept them all would run out of memory mappings, and crash."""
    loaded = jax.devices()[0].client.live_executables
    assert programs._advance.cache_info().maxsize == compiling.KEPT_PROGRAMS
    sm.run(0, bowl(), independent(300))
    before = len(loaded())
    programs._advance.cache_clear()
    gc.collect()
    assert len(loaded()) < before


@pytest.fixture
def waits(monkeypatch):
    """Each time that the host waits for a device: for one array, or for a tree of them at once."""
    found, depth, array_type = [], [], type(jnp.zeros(1))
    value, device_get = array_type._value, jax.device_get

    def one(array):
        found.extend([array] * (not depth))
        return value.fget(array)

    def tree(arrays):
        found.append(arrays)
        depth.append(None)
        try:
            return device_get(arrays)
        finally:
            depth.pop()

    monkeypatch.setattr(array_type, "_value", property(one))
    monkeypatch.setattr(jax, "device_get", tree)
    return found


@pytest.mark.parametrize("config", [independent(5000), sm.paper.inventory(1)[1]])
def test_the_host_waits_a_few_times_in_a_run_or_else_for_each_callback(config, waits, monkeypatch):
    monkeypatch.setattr(chunks, "WAKE_SECONDS", 1000)
    counts = []
    often = sm.run(SEEDS, bowl(), config, callback=lambda _: counts.append(len(waits)))
    assert set(np.diff(counts)) == {2}
    waits.clear()
    seldom = sm.run(SEEDS, bowl(), config)
    # To begin, to search and to report; and for the shortlist, two heats and the estimate.
    assert len(waits) <= 5 + 4 < seldom.iterations.min()
    assert_same(seldom, often)


def test_the_answer_does_not_depend_on_where_the_host_wakes(monkeypatch):
    expected = sm.run(SEEDS, bowl(noise=0.0), independent(3000))
    assert expected.history.restarts.any()
    monkeypatch.setattr(chunks, "OPERATIONS_A_SECOND", 1)
    for name in ("WAKE_SECONDS", "LEAST_SECONDS"):
        monkeypatch.setattr(chunks, name, 0)
    assert_same(sm.run(SEEDS, bowl(noise=0.0), independent(3000)), expected)
