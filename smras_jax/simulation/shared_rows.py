"""One request at a time, with its rows shared among host threads or devices.

The rows are merged after they are gathered, so the summary does not depend on the workers.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from smras_jax.simulation import memory, sharding
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import Load, Request, Summary
from smras_jax.simulation.rows import Rows
from smras_jax.support import compiling, platforms, threads
from smras_jax.support.compiling import Effort

# Below this many operations, waking a thread costs more than it saves.
WORK_FOR_A_THREAD = 2**22


class SharedRows:
    """Seeds whose buffers would not fit the memory together are observed in groups."""

    def __init__(
        self, simulator: Simulator, load: Load, capacity: int, devices: Sequence[Any]
    ) -> None:
        self._mesh, platform = sharding.mesh_of(devices), platforms.current()
        self._threads = simulator.cpu_threads if self._mesh is None else 1
        self._operations = simulator.operations

        def tiled_for(seeds: int) -> Simulator:
            return simulator.tiled_for(load._replace(seeds=seeds), len(devices))

        def needs(seeds: int) -> float:
            return memory.of_observing(tiled_for(seeds), seeds, capacity, self._threads)

        self._size = memory.group_size(load.seeds, needs, platform.memory)
        self._simulator = tiled_for(self._size)
        work = load.seeds * load.observations * self._operations
        effort = compiling.effort_for(work, simulator.program.scatters)
        shapes = jax.tree.structure(self._simulator), self._size
        self._check, self._simulate, self._gather = _compiled(platform, self._mesh, effort, shapes)

    def __call__(self, request: Request) -> Summary:
        if (seeds := len(request.size)) == self._size:
            return self._observe(self._simulator, request)
        request, parts = jax.device_get(request), []
        for own in memory.padded_groups(seeds, self._size):
            part = jax.tree.map(operator.itemgetter(own), request)
            parts.append(jax.device_get(self._observe(self._simulator.for_seeds(own), part)))
        return jax.tree.map(lambda *groups: np.concatenate(groups)[:seeds], *parts)

    def _observe(self, simulator: Simulator, request: Request) -> Summary:
        total, violations = None, None
        if simulator.constraints is not None:
            request, violations = self._check(simulator, request)
        count = int(simulator.sections(request)) if simulator.tile.singles else 1
        for index in np.arange(count, dtype=np.int32):
            shares = self._shares(simulator, simulator.section(request, index))
            total = self._gather(simulator, request, index, total, shares)
        return simulator.as_summary(total, violations)

    def _shares(self, simulator: Simulator, request: Request) -> list:
        if self._mesh is not None:
            shared = sharding.replicate((simulator, request), self._mesh)
            return [sharding.local_copy(self._simulate(*shared))]

        sizes, replications = jax.device_get((request.size, request.replications))
        work = sizes.astype(float) @ replications * self._operations
        workers = np.int32(np.clip(work // WORK_FOR_A_THREAD, 1, self._threads))

        def simulate(worker: np.int32) -> Rows:
            return jax.block_until_ready(self._simulate(simulator, request, worker, workers))

        return threads.map_over(simulate, list(np.arange(workers, dtype=np.int32)), int(workers))


@functools.lru_cache(compiling.KEPT_PROGRAMS)
def _compiled(
    platform: platforms.Platform, mesh: Mesh | None, effort: Effort, shapes: Hashable
) -> list[Callable]:
    simulate: Callable = Simulator.simulate_share
    if mesh is not None:
        whole = PartitionSpec()
        simulate = jax.shard_map(
            _own_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
    steps = Simulator.checked, simulate, _gather
    return [compiling.jitted(step, platform, effort) for step in steps]


def _own_share(simulator: Simulator, request: Request) -> Rows:
    worker, workers = jax.lax.axis_index(sharding.AXIS), jax.lax.axis_size(sharding.AXIS)
    return jax.lax.psum(simulator.simulate_share(request, worker, np.int32(workers)), sharding.AXIS)


def _gather(simulator: Simulator, request: Request, index: Any, earlier: Any, shares: list) -> Any:
    """Each row is zero in all shares but one, so adding them is exact."""
    joined = jax.tree.map(lambda *parts: functools.reduce(jnp.add, parts), *shares)
    return simulator.with_section(request, index, earlier, joined)
