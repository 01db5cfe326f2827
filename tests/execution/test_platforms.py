"""The choices follow the devices in use, and the memory is counted before it is taken."""

import json
import types

import gpu
import gpu_cases
import gpu_offline
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import PLANE, as_on_a_gpu, bowl, output_of, start_program, with_memory

import smras_jax as sm
from smras_jax.execution import footprint
from smras_jax.simulation import memory
from smras_jax.support import compiling, platforms


def a_gpu():
    stats = {"bytes_limit": 2**36}
    return types.SimpleNamespace(platform="gpu", process_index=0, memory_stats=lambda: stats)


def test_the_devices_in_use_decide_and_not_jaxs_default(monkeypatch):
    monkeypatch.setattr(platforms, "default_devices", lambda: (a_gpu(),))
    assert not platforms.current().loops_are_cheap and platforms.current().memory == 2**36
    seen = []

    def simulate(key, x):
        seen.append(platforms.current())
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        sm.run(0, sm.Problem(simulate, PLANE), sm.Config(100), devices=jax.devices("cpu"))
    assert seen[0].loops_are_cheap and seen[0].backend == "cpu"


def test_no_trace_serves_another_platform():
    is_cheap = jax.jit(lambda: platforms.current().loops_are_cheap)
    for platform in (platforms.CPU, platforms.GPU):
        with platforms.using(platform):
            assert is_cheap() == platform.loops_are_cheap


def test_an_unknown_platform_is_refused(monkeypatch):
    monkeypatch.setenv("SMRAS_JAX_PLATFORM", "cuda")
    with pytest.raises(ValueError, match="SMRAS_JAX_PLATFORM is 'cuda'"):
        sm.run(0, bowl(), sm.Config(100))


def test_a_python_simulator_has_the_default_device_to_itself():
    report = json.loads(output_of(start_program("beside_python", JAX_NUM_CPU_DEVICES="2")))
    assert report == {"the library's": [0], "the simulator's": [1]}


def test_an_error_while_compiling_is_raised_at_once():
    traces = []

    def unknown(x):
        traces.append(x)
        return jax.ffi.ffi_call("missing", x)(x)

    with pytest.raises(jax.errors.JaxRuntimeError, match="missing"):
        compiling.jitted(unknown, platforms.CPU, compiling.Effort.NONE)(np.float32(2))
    assert len(traces) == 1


def many_outputs(key, x):
    return {"cost": x.sum() + jax.random.normal(key), "more": x[0] + jnp.arange(39.0)}


TAIL = sm.Problem(many_outputs, PLANE, objective=sm.CVaR("cost", level=0.9))


def test_what_cannot_run_is_refused_before_anything_is_allocated(compilations):
    with with_memory(2**34, host=2**34), pytest.raises(ValueError, match="seeds at a time"):
        sm.run(range(100_000), bowl(sm.Real(np.zeros(10)), centre=0.0), sm.Config(20_000))
    python = sm.Problem.from_python(pytest.fail, PLANE)
    with with_memory(2**34, host=2**34), pytest.raises(ValueError, match="seeds at a time"):
        sm.run(range(10_000), python, sm.Config(10**6, sample_size=10**5))
    for job in (
        lambda: sm.run(0, TAIL, sm.Config(10**6)),
        lambda: sm.evaluate(0, TAIL, [0, 0], 10**6),
    ):
        with with_memory(2**25), pytest.raises(ValueError, match="One seed needs"):
            job()
    assert not {"jit(_begin)", "jit(simulate_share)"} & set(compilations)


def test_an_estimate_in_groups_is_the_same():
    points = np.arange(10.0).reshape(5, 2)
    expected = sm.evaluate(range(5), TAIL, points, 1000)
    with with_memory(6e7):
        found = sm.evaluate(range(5), TAIL, points, 1000)
    np.testing.assert_allclose(found.interval, expected.interval, rtol=1e-6)
    np.testing.assert_allclose(found.outputs["more"].value, points[:, :1] + np.arange(39))


@pytest.mark.parametrize(("seeds", "room", "size"), [(10, 11, 10), (10, 9.5, 5), (100, 8, 7)])
def test_groups_are_few_and_even(seeds, room, size):
    assert memory.group_size(seeds, float, room / memory.USABLE_SHARE) == size


@pytest.mark.parametrize("name", ["10 dimensions", "CVaR"])
def test_a_round_for_a_gpu_waits_seldom_and_takes_no_more_memory_than_was_counted(name):
    """In the CPU's compilation of it, which has the same loops and branches."""
    with as_on_a_gpu():
        compiled, simulator, rules = gpu_offline.compiled_loop(
            gpu_cases.CASES[name](), 1000, jax.devices()[0]
        )
        estimate = footprint.of_a_group(rules, simulator, 1000)
    assert estimate / 8 < gpu_offline.memory_of(compiled) < estimate
    assert gpu_offline.Module(compiled.as_text()).cost_of_a_round(1).waits <= gpu.MOST_WAITS


HLO = """
%steps (s: s32[]) -> s32[] {
  ROOT %f = (s32[], f32[2]{0}) fusion(%s), kind=kLoop, calls=%fused
}
%test (s: s32[]) -> pred[] {
  %s = s32[] parameter(0)
  ROOT %c = pred[] fusion(%s), kind=kLoop, calls=%fused
}
%turn (s: s32[]) -> s32[] {
  %c = s32[] copy(%s)
  ROOT %w = (s32[]) while(%c), condition=%test, body=%steps, backend_config={"known_trip_count":{"n":"50"}}
}
%round (s: s32[]) -> s32[] {
  %w = (s32[]) while(%s), condition=%test, body=%turn, metadata={op_name="body/simulations/while"}
  ROOT %b = s32[] conditional(%p, %w, %w), branch_computations={%steps, %turn}
}
ENTRY %main (s: s32[]) -> s32[] {
  ROOT %w = (s32[]) while(%s), condition=%test, body=%round
}
"""  # noqa: E501


def test_the_count_follows_each_loop_by_its_turns():
    rounds, simulations, branch = (1, 1), (4, 4 + 3 * 51), (1, 51)
    assert gpu_offline.Module(HLO).cost_of_a_round(3) == tuple(
        np.sum([rounds, simulations, branch], axis=0)
    )
    with pytest.raises(ValueError, match="turns are unknown"):
        gpu_offline.Module(HLO.replace("simulations", "merging")).cost_of_a_round(3)
