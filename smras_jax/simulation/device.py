"""The back end for JAX simulators."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smras_jax import compiling
from smras_jax.problem import Problem
from smras_jax.simulation import sharding, tiling
from smras_jax.simulation.kernel import Layout, Sums, Tile, simulate_rows
from smras_jax.simulation.request import Load, Reply, Request, capacity_for
from smras_jax.simulation.tracing import (
    CIPHER_OPERATIONS,
    Program,
    trace_constraints,
    trace_simulator,
)

# Below this many operations, waking a thread costs more than it saves.
WORK_FOR_A_THREAD = 2**22
# Operations that take under a millisecond even in unoptimised code.
LITTLE_WORK = 2**17
SCOPES: tuple[Any, ...] = (
    jax.enable_x64, jax.default_device, jax.threefry_partitionable, jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion, jax.default_matmul_precision,
)  # fmt: skip


class DeviceBackend:
    """Runs the tiles of a request on host threads (one CPU device) or on a mesh of devices."""

    def __init__(self, problem: Problem, load: Load, devices: Sequence[Any]) -> None:
        program, inputs = trace_simulator(problem)
        self.constraints = trace_constraints(problem) if problem.constraints else None
        self.mesh = sharding.mesh_of(devices)
        self.platform = platform = devices[0].platform
        self.threads = compiling.cores() if self.mesh is None and platform == "cpu" else 1
        workers = self.threads * len(devices)
        self.tile = tiling.choose_tile(platform, load, workers, program.largest_array)
        # The kernel adds a cipher for each observation's key.
        self.operations = program.operations + CIPHER_OPERATIONS
        is_small = load.seeds * load.observations * self.operations <= LITTLE_WORK
        self.kernel, seed_counts = _kernel(program, self.tile, platform, self.mesh, is_small)
        self.inputs = inputs if self.mesh is None else sharding.replicate(inputs, self.mesh)
        self._compiling = None
        if self.threads > 1 and load.seeds not in seed_counts:
            self._compiling = self._compile_ahead(load, problem.space.dimension)
            seed_counts.add(load.seeds)

    def _compile_ahead(self, load: Load, dimension: int) -> Future:
        """Simulate no rows on another thread, while this one traces and compiles the search."""
        shape = (load.seeds, capacity_for(1))
        table = np.zeros((len(Layout._fields), load.seeds), np.int32)
        nothing = np.zeros((*shape, dimension)), np.zeros(shape, bool), table
        simulate = functools.partial(self.kernel, self.inputs, *nothing)
        return _helpers().submit(_as_here(simulate), np.zeros(3, np.int32))

    @property
    def is_compiling(self) -> bool:
        return self._compiling is not None

    def __call__(self, request: Request) -> Reply:
        if self._compiling is not None:
            self._compiling.result()
            self._compiling = None
        points, wanted, violations = request.points, request.wanted, None
        if self.constraints is not None:
            program, inputs = self.constraints
            wanted, violations = _checker(program)(inputs, points, wanted)
        means, failures, worst = self._simulate(request, points, wanted)
        return Reply(means, failures, worst, violations)

    def _simulate(self, request: Request, points: Any, wanted: Any) -> Sums:
        layout, rows = tiling.lay_out(request, self.tile.width, self.platform)
        table = np.stack(layout).astype(np.int32)
        if self.mesh is not None:
            spans = tiling.share_out(layout, rows, self.mesh.size, request.batches)
            shared = sharding.replicate((points, wanted, table, spans), self.mesh)
            return sharding.local_copy(self.kernel(self.inputs, *shared))

        work = max(int(layout.size @ layout.replications), 1) * self.operations
        workers = int(max(min(self.threads, rows // self.tile.lanes, work / WORK_FOR_A_THREAD), 1))
        own, *others = tiling.share_out(layout, rows, workers, request.batches)
        simulate = functools.partial(self.kernel, self.inputs, points, wanted, table)
        if not others:
            return simulate(own)
        # One XLA call keeps only one core busy.
        pending = [_helpers().submit(_as_here(simulate), span) for span in others]
        sums = jax.block_until_ready(simulate(own))
        for future in pending:
            sums = _merge(sums, future.result())
        return sums


def _as_here(simulate: Callable) -> Callable:
    """A helper thread inherits none of this one's settings, and others would compile again."""
    settings = [(scope, scope.value) for scope in SCOPES]

    def finished(span: np.ndarray) -> Sums:
        with contextlib.ExitStack() as stack:
            for scope, value in settings:
                stack.enter_context(scope(value))
            return jax.block_until_ready(simulate(span))

    return finished


@jax.jit
def _merge(first: Sums, second: Sums) -> Sums:
    worst = jnp.minimum(first.worst, second.worst)
    return Sums(first.means + second.means, first.failures + second.failures, worst)


@functools.lru_cache(maxsize=32)
def _kernel(
    program: Program, tile: Tile, platform: str, mesh: Any, is_small: bool
) -> tuple[Callable, set[int]]:
    """The kernel, and a place to note the numbers of seeds that it has been compiled for."""
    kernel: Callable = functools.partial(simulate_rows, program, tile)
    if mesh is not None:
        kernel = sharding.spread_over(mesh, kernel)
    return jax.jit(kernel, compiler_options=compiling.for_simulation(platform, is_small)), set()


@functools.lru_cache(maxsize=32)
def _checker(program: Program) -> Callable:
    def check(inputs: Any, points: jax.Array, wanted: jax.Array) -> tuple[jax.Array, jax.Array]:
        violations = jax.vmap(jax.vmap(functools.partial(program, inputs)))(points)
        return wanted & (violations <= 0), violations

    return jax.jit(check)


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="smras_jax")
