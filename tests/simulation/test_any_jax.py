"""Whatever plain JAX runs, the engine runs with the same numbers, or says why not."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import SEEDS, assert_same, bowl, independent, of_a_cpu
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax, random
from jax.experimental import checkify
from jax.extend.random import threefry_2x32

import smras_jax as sm
from smras_jax.randomness import fast_keys, streams
from smras_jax.simulation import shared_rows
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import Load, Request
from smras_jax.support import compiling

COUNT, LINE = 6, sm.Real(1.0)
TABLE = np.random.default_rng(0).random(100_000, np.float32)


def directly(simulate, *args):
    """The mean of single calls at x = 1, on the keys of `evaluate`."""
    words = random.key_data(random.fold_in(random.key(0), streams.EVALUATING))
    keys = [streams.as_key(threefry_2x32(tuple(words), np.uint32([0, j]))) for j in range(COUNT)]
    call = jax.jit(lambda key: simulate(key, jnp.float32(1), *args))
    return np.mean([call(key) for key in keys], dtype=float)


def by_the_engine(simulate, args=None):
    return sm.evaluate(0, sm.Problem(simulate, LINE, args=args), 1.0, COUNT).value


SAMPLERS = [random.uniform, random.normal, random.exponential, random.bernoulli]
SAMPLERS.append(lambda key, shape: random.randint(key, shape, 0, 9))
SIZES = st.sampled_from([1, 2, 7, 256, 257, 5000, 100_000])


def drawn(sampler, size):
    return lambda key, x: x + sampler(key, shape=(size,)).astype(float).mean()


def resampled(size):
    return lambda key, x: x + jnp.asarray(TABLE[:size])[random.randint(key, (), 0, size)]


def chained(first, second):
    return lambda key, x: second(random.split(key)[0], first(random.split(key)[1], x))


def scanned(body, length):
    def step(x, key):
        return body(key, x / 2), None

    return lambda key, x: lax.scan(step, x, random.split(key, length))[0]


def branched(first, second):
    def simulate(key, x):
        coin, key = random.split(key)
        return lax.cond(random.bernoulli(coin), first, second, key, x)

    return simulate


def repeated(body):
    def turn(carry):
        key, own = random.split(carry[0])
        return key, body(own, carry[1] / 2)

    def goes_on(carry):
        return random.uniform(random.fold_in(carry[0], 1)) < 0.6

    return lambda key, x: lax.while_loop(goes_on, turn, (key, x))[1]


SIMULATORS = st.recursive(
    st.builds(drawn, st.sampled_from(SAMPLERS), SIZES) | st.builds(resampled, SIZES),
    lambda inner: st.one_of(
        st.builds(chained, inner, inner),
        st.builds(scanned, inner, st.sampled_from([1, 3, 10])),
        st.builds(branched, inner, inner),
        st.builds(repeated, inner),
    ),
    max_leaves=4,
)


@settings(max_examples=8)
@given(
    st.builds(chained, st.builds(repeated, SIMULATORS), st.builds(branched, SIMULATORS, SIMULATORS))
)
def test_a_random_simulator_gives_what_a_direct_call_gives(simulate):
    assert by_the_engine(simulate) == pytest.approx(directly(simulate), rel=1e-4)


def checked(key, x):
    checkify.check(x > 0, "x is not positive")
    return x + random.normal(key)


def with_a_ref(key, x):
    total = jax.new_ref(jnp.zeros(2))
    total[0] = x + random.normal(key)
    return total[...].sum()


def of_another_kind(kind):
    return lambda key, x: random.normal(random.fold_in(random.key(3, impl=kind), random.bits(key)))


ODD_ONES = {
    "a long scan": scanned(lambda key, x: 2 * x + random.uniform(key), 100_000),
    "checkify": lambda key, x: checkify.checkify(checked, checkify.all_checks)(key, x)[1],
    "a ref": with_a_ref,
    "philox keys": of_another_kind("philox2x32"),
    "rbg keys": of_another_kind("rbg"),
    "one element": lambda key, x: x + random.normal(key, (1,)),
}


@pytest.mark.parametrize("simulate", ODD_ONES.values(), ids=ODD_ONES)
def test_odd_simulators(simulate, platform):
    assert by_the_engine(simulate) == pytest.approx(directly(simulate), rel=1e-5)


def test_args_may_hold_anything():
    def simulate(key, x, args):
        draws = args["sampler"](key, (args["periods"],)) * args["prices"]["bolts"]
        return x + draws.sum() if args["mode"] == "sum" else x

    args = {"sampler": random.uniform, "periods": 3, "mode": "sum"}
    args["prices"] = pd.Series({"bolts": 2.0})
    assert by_the_engine(simulate, args) == pytest.approx(directly(simulate, args))


def test_a_callback_runs_and_points_to_from_python():
    def simulate(key, x):
        return jax.pure_callback(lambda a: 2 * a, jax.ShapeDtypeStruct((), "f"), random.normal(key))

    with pytest.warns(UserWarning, match="from_python"):
        assert by_the_engine(simulate) == pytest.approx(directly(simulate))


def in_x64(key, x):
    with jax.enable_x64(True):
        return (jnp.float64(x) + 1e9 - 1e9).astype(np.float32)


def test_what_cannot_run_names_its_cause():
    outer = jax.new_ref(jnp.ones(3))
    causes = {checked: "checkify.checkify", in_x64: "x64", (lambda key, x: outer[0]): "Ref"}
    for simulate, cause in causes.items():
        with pytest.raises(ValueError, match=cause):
            by_the_engine(simulate)


@of_a_cpu
def test_a_table_inside_a_cond_is_not_copied_for_each_lane():
    simulate = branched(scanned(resampled(len(TABLE)), 50), lambda key, x: x)
    simulator = Simulator.traced(sm.Problem(simulate, LINE))
    simulator = simulator.tiled_for(Load(1, 10**5, False, 128))
    numbers = np.int32([[128], [100], [2]])
    points = np.ones((1, 128, 1), np.float32), np.ones((1, 128), bool)
    request = Request(np.uint32([[0, 0]]), np.uint32([0]), *points, *numbers)
    compiled = jax.jit(Simulator.observe).lower(simulator, request).compile()
    assert simulator.tile.lanes >= 512
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * TABLE.nbytes


@pytest.mark.parametrize("fault", ["unknown option", "fast keys"])
def test_an_optimisation_that_fails_is_left_out(fault, monkeypatch):
    if fault == "unknown option":
        monkeypatch.setattr(compiling, "PLAIN", {"xla_cpu_option_of_yesteryear": True})
    else:
        monkeypatch.setitem(fast_keys.RULES, "random_bits", lambda *_: 1 / 0)
    shared_rows._compiled.cache_clear()
    simulate = drawn(random.normal, 3)
    assert by_the_engine(simulate) == pytest.approx(directly(simulate))
    shared_rows._compiled.cache_clear()


FLOATS = st.sampled_from(
    [0.0, -0.0, 1.0, -1.0, 2.5, -2.5, 1e-30, 3e38, np.inf, -np.inf, np.nan, -np.nan]
)


def orders(values):
    places = jnp.argmin(values, axis=0), jnp.argmax(values, axis=1), jnp.argmax(values > 0)
    places += jnp.argsort(values, axis=1), jnp.argsort(values, axis=0, descending=True)
    halves = jnp.sort(values.astype(np.float16)), jnp.lexsort(values.clip(-1, 1))
    return jnp.concatenate(
        [part.ravel().astype(float) for part in (*places, *halves, jnp.sort(values, axis=0))]
    )


REWRITTEN = jax.jit(functools.partial(fast_keys.call, orders))


@settings(max_examples=200)
@given(st.lists(FLOATS, min_size=12, max_size=12))
def test_sorts_and_places_of_extremes_are_jaxs_own_with_ties_and_nan(values):
    values = np.float32(values).reshape(3, 4)
    np.testing.assert_array_equal(REWRITTEN(values), jax.jit(orders)(values))


@of_a_cpu
def test_those_are_rewritten_inside_loops_and_branches_too():
    def simulate(values):
        def step(values, _):
            return lax.cond(
                values[0] > 0, lambda: values.at[values.argmin()].add(1), lambda: -values
            ), None

        return lax.scan(step, values, length=3)[0]

    values = np.float32([3, 1, 2])
    rewritten = functools.partial(fast_keys.call, simulate)
    assert "argmin" not in str(jax.make_jaxpr(rewritten)(values))
    np.testing.assert_array_equal(rewritten(values), [3, 3, 3])


def test_the_users_settings_and_keys_change_nothing():
    problem, config = bowl(), independent(2000)
    expected, mesh = sm.run(SEEDS, problem, config), jax.make_mesh((1,), ("rows",))
    with jax.debug_nans(True), jax.disable_jit(), jax.set_mesh(mesh):
        assert_same(sm.run(SEEDS, problem, config), expected)
        assert np.isnan(
            sm.evaluate(0, dataclasses.replace(problem, args=(0, np.nan, 0, 0)), [0, 0]).value
        )
    assert sm.run(random.split(random.key(0, impl="philox2x32"), 4), problem, config).ok.all()
    first, again = (streams.seed_words(np.random.default_rng(5)) for _ in range(2))
    assert first.shape == (2,) and first.tolist() == again.tolist()
