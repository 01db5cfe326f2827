"""The tiled kernel against a plain loop over the same keys."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from helpers import PLANE, as_on_a_gpu, bowl, of_a_cpu
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32

import smras_jax as sm
from smras_jax.randomness import streams
from smras_jax.simulation import kernel, rows, tiling
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.objectives import batch_means
from smras_jax.simulation.program import equations
from smras_jax.simulation.request import Load, Request
from smras_jax.simulation.shared_rows import SharedRows
from smras_jax.simulation.tracing import trace_simulator
from smras_jax.support import compiling, platforms

SEEDS = np.uint32([[0, 1], [5, 2], [0, 3]])
POINTS = np.random.default_rng(0).normal(size=(3, 128, 2))


def on_cpu(problem, load):
    return Simulator.traced(problem).tiled_for(load)


def flaky(key, x):
    draw = jax.random.uniform(key)
    return jnp.where(draw < 0.1, jnp.nan, x[0] + x[1] * draw)


@jax.jit
def plainly(seed, points, names):
    words = jax.random.key_data(jax.random.fold_in(streams.as_key(seed), 9))

    def one(point, name, replication):
        key = threefry_2x32(tuple(words), jnp.stack([name, replication]))
        return flaky(streams.as_key(key), point)

    replications = jnp.arange(300, dtype=np.uint32)
    return jax.vmap(jax.vmap(one, (None, None, 0)), (0, 0, None))(points, names, replications)


def request(sizes, replications):
    wanted = np.arange(POINTS.shape[1]) < np.array(sizes)[:, None]
    counts = np.int32(sizes), np.int32(replications)
    return Request(
        SEEDS, np.full(3, 9, np.uint32), POINTS, wanted, *counts, np.full(3, 2, np.int32)
    )


def observe(problem, load, asked):
    shared = SharedRows(Simulator.traced(problem), load, POINTS.shape[1], jax.devices()[:1])
    return jax.device_get(shared(asked))


@pytest.mark.parametrize(
    "load", [Load(3, 10, True, 8), Load(3, 10**4, True, 64), Load(3, 10, False, 8)]
)
@given(
    sizes=st.lists(st.integers(1, 40), min_size=3, max_size=3),
    replications=st.lists(st.integers(2, 300), min_size=3, max_size=3),
)
def test_any_shape_and_tile_gives_the_plain_means(platform, load, sizes, replications):
    problem = sm.Problem(flaky, PLANE, maximize=True)
    summary = observe(problem, load, request(sizes, replications))
    means, failures = batch_means(summary, np.array(replications), 40, 2)
    names = np.arange(40, dtype=np.uint32) * np.uint32(not load.common)
    for seed, (size, count) in enumerate(zip(sizes, replications, strict=True)):
        values = np.array(plainly(SEEDS[seed], POINTS[seed, :40], names))[:size, :count]
        np.testing.assert_array_equal(failures[seed, :size], np.isnan(values).sum(axis=1))
        if not np.isnan(values).all():
            finite, worst = np.ma.masked_invalid(values), np.nanmin(values)
            gap = finite.mean(axis=1).filled(worst) - worst
            stand_in = worst - 4 * np.isnan(values).mean(axis=1) * gap
            values = np.where(np.isnan(values), stand_in[:, None], values)
            halves = np.stack([values[:, half::2].mean(axis=1) for half in (0, 1)], axis=1)
            np.testing.assert_allclose(means[seed, :size], halves, atol=1e-5)


@given(st.integers(1, 2**31 - 1), st.integers(0, 2**22 - 1), st.integers(-2, 2))
def test_division_through_floats_is_exact_even_beside_a_multiple(divisor, quotient, offset):
    dividend = int(np.clip(divisor * quotient + offset, 0, 2**31 - 1))
    found = jax.jit(kernel._divide)(np.int32(dividend), np.int32(divisor))
    assert tuple(map(int, found)) == divmod(dividend, divisor)


@pytest.mark.parametrize("seeds", [1, 7, 300])
def test_each_row_finds_its_seed_though_some_seeds_have_none(seeds):
    counts = np.random.default_rng(0).integers(0, 4, seeds) + (np.arange(seeds) == 0)
    first_rows, owners = np.cumsum(counts) - counts, np.repeat(np.arange(seeds), counts)
    numbers = np.arange(len(owners), dtype=np.int32)
    seed, first_row = jax.jit(kernel._locate)(numbers, np.int32(first_rows))
    np.testing.assert_array_equal(seed, owners)
    np.testing.assert_array_equal(first_row, first_rows[owners])


def test_a_mean_of_1e8_observations_keeps_its_digits(platform):
    problem = sm.Problem(lambda key, x: 1000 + jax.random.uniform(key), sm.Real(0.0))
    estimate = sm.evaluate(0, problem, 0.0, 10**8)
    assert estimate.value == pytest.approx(1000.5, abs=2e-4)
    assert np.ptp(estimate.interval) == pytest.approx(3.92 / 12**0.5 / 1e4, rel=0.2)


@pytest.mark.parametrize("count", [10**4 + 1, 10**6])
def test_few_points_with_many_replications_keep_their_digits_too(count, platform):
    problem = sm.Problem(lambda key, x: 1000 + x[0] + jax.random.uniform(key), PLANE, maximize=True)
    summary = observe(problem, Load(3, count, True, 8), request([8, 0, 0], [count, 0, 0]))
    means = np.array(summary.means[0, :16:2], float)
    assert np.ptp(means - POINTS[0, :8, 0]) < 2e-4


@of_a_cpu
def test_tiles_follow_the_back_end_and_the_simulator():
    def large(key, x):
        return jnp.sum(jax.random.normal(key, (500, 500)) * x[0])

    load = Load(25, 10**6, False, 100)
    small, big = (trace_simulator(p)[0] for p in (bowl(), sm.Problem(large, PLANE)))
    usual = tiling.choose_tile(load, 2, small).lanes
    with platforms.using(platforms.GPU):
        assert tiling.choose_tile(load, 1, small).lanes >= 32 * usual
    assert tiling.choose_tile(load, 2, big).lanes * big.largest_array <= 2**21


@of_a_cpu
def test_a_cpus_tile_follows_the_state_and_not_what_a_loop_is_given():
    narrow = trace_simulator(sm.Problem(workloads.plain_inventory, PLANE))[0]
    wide = trace_simulator(workloads.WIDE["repair shop"])[0]
    assert narrow.state < 8 < narrow.largest_array and wide.state == 256
    for load in (Load(32, 10**4, True, 100), Load(32, 10**4, False, 8)):
        own, other = (tiling.choose_tile(load, 1, program) for program in (wide, narrow))
        assert own.lanes * own.width < other.lanes * other.width
    for observations in (70, 150, 300, 1000):
        tile = tiling.choose_tile(Load(1, observations, True, 8), 1, wide)
        assert -observations % (tile.lanes * tile.width) <= observations / 4


@pytest.mark.parametrize(
    ("statistic", "limited"),
    [(sm.Ratio("a", "b"), sm.Mean("b")), (sm.CVaR("a", level=0.9), sm.Quantile("b", level=0.8))],
)
def test_a_gpus_one_loop_reads_what_a_cpus_loops_do(statistic, limited):
    """Over several tiles and sections, with failures, forbidden points and a seed that waits."""

    def simulate(key, x):
        return {"a": flaky(key, x), "b": 1 + jax.random.uniform(key)}

    goal = {"objective": statistic, "subject_to": [limited <= 1.5]}
    problem = sm.Problem(simulate, PLANE, constraints=lambda x: x[0] - 1, **goal)

    def summaries():
        simulator = Simulator.traced(problem).tiled_for(Load(3, 40, True, 8, longest=2**13))
        compiled = jax.jit(lambda *own: Simulator.observe(*own))
        asked = [([5, 40, 9], [7, 30, 0]), ([40, 3, 9], [300, 2, 601]), ([2, 2, 2], [0, 0, 0])]
        return [compiled(simulator, request(*own)) for own in asked[:2]], compiled(
            simulator, request(*asked[2])
        ).failures

    expected = summaries()
    with as_on_a_gpu():
        chex.assert_trees_all_close(summaries(), expected, rtol=1e-4, atol=1e-4)


def test_no_offset_wraps_where_the_rows_of_all_outputs_pass_int32():
    seeds, cells, columns = 1000, 2**16, 40
    tile, asked = tiling.Tile(2**12, 1, True, 256, cells), request([1] * 3, [1] * 3)
    asked = jax.tree.map(lambda part: np.resize(part, (seeds, *part.shape[1:])), asked)

    def gather():
        empty = rows.empty_rows(tile, columns, *asked.wanted.shape)
        assert empty.means.size > 2**31
        return rows.in_cells(empty, tile, asked, tiling.lay_out(asked, tile), cells)

    gathers = [
        own for own in equations(jax.make_jaxpr(gather)().jaxpr) if own.primitive.name == "gather"
    ]
    assert gathers and all(max(own.invars[0].aval.shape) < 2**31 for own in gathers)


@of_a_cpu
def test_a_simulator_that_fills_xlas_threads_gets_one_host_thread():
    def solving(key, x):
        return jnp.linalg.solve(jax.random.normal(key, (2, 2)), x).sum()

    load = Load(1, 100, True, 8)
    assert on_cpu(sm.Problem(solving, PLANE), load).cpu_threads == 1
    assert on_cpu(bowl(), load).cpu_threads == compiling.cores()


def test_a_changed_global_is_not_served_from_a_stale_kernel():
    def simulate(key, x):
        return x[0] + offset

    problem = sm.Problem(simulate, PLANE)
    for offset in (1.0, 2.0):
        assert sm.evaluate(0, problem, [0, 0], 10).value == offset
