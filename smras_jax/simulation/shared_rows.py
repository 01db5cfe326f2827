"""One request at a time, with its rows shared among host threads or devices.

The rows are merged after they are gathered, so the summary does not depend on the workers.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from smras_jax import compiling, threads
from smras_jax.compiling import Effort
from smras_jax.simulation import sharding
from smras_jax.simulation.device import Simulator
from smras_jax.simulation.request import Load, Request, Summary

# Below this many operations, waking a thread costs more than it saves.
WORK_FOR_A_THREAD = 2**22


class SharedRows:
    def __init__(self, simulator: Simulator, load: Load, devices: Sequence[Any]) -> None:
        self._mesh, platform = sharding.mesh_of(devices), devices[0].platform
        self._threads = simulator.cpu_threads if self._mesh is None and platform == "cpu" else 1
        self._operations = simulator.operations
        self._simulator = simulator.tiled_for(load, platform, len(devices))
        effort = compiling.effort_for(load.seeds * load.observations * self._operations)
        shapes = jax.tree.structure(self._simulator), load.seeds
        self._simulate, self._gather = _compiled(platform, self._mesh, effort, shapes)

    def __call__(self, request: Request) -> Summary:
        simulator, total = self._simulator, None
        count = int(simulator.sections(request)) if simulator.tile.singles else 1
        for index in np.arange(count, dtype=np.int32):
            shares = self._shares(simulator.section(request, index))
            total = self._gather(simulator, request, index, total, shares)
        return simulator.as_summary(*total)  # type: ignore[misc]

    def _shares(self, request: Request) -> list:
        simulator = self._simulator
        if self._mesh is not None:
            shared = sharding.replicate((simulator, request), self._mesh)
            return [sharding.local_copy(self._simulate(*shared))]

        sizes, replications = jax.device_get((request.size, request.replications))
        work = sizes.astype(float) @ replications * self._operations
        workers = np.int32(np.clip(work // WORK_FOR_A_THREAD, 1, self._threads))

        def simulate(worker: np.int32) -> tuple:
            return jax.block_until_ready(self._simulate(simulator, request, worker, workers))

        return threads.map_over(simulate, list(np.arange(workers, dtype=np.int32)), int(workers))


@functools.lru_cache(compiling.KEPT_PROGRAMS)
def _compiled(
    platform: str, mesh: Mesh | None, effort: Effort, shapes: Hashable
) -> tuple[Callable, Callable]:
    simulate: Callable = Simulator.simulate_share
    if mesh is not None:
        whole = PartitionSpec()
        simulate = jax.shard_map(
            _own_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
        )
    gather = compiling.Compiled(_gather, platform, effort)
    return compiling.Compiled(simulate, platform, effort), gather


def _own_share(simulator: Simulator, request: Request) -> tuple:
    worker, workers = jax.lax.axis_index(sharding.AXIS), jax.lax.axis_size(sharding.AXIS)
    rows, violations = simulator.simulate_share(request, worker, np.int32(workers))
    return jax.lax.psum(rows, sharding.AXIS), violations


def _gather(simulator: Simulator, request: Request, index: Any, earlier: Any, shares: list) -> Any:
    """Each row is zero in all shares but one, so adding them is exact."""
    rows, violations = zip(*shares, strict=True)
    joined = jax.tree.map(lambda *parts: functools.reduce(jnp.add, parts), *rows)
    return simulator.with_section(request, index, earlier, joined, violations[0])
