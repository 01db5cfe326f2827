"""Several devices, on one host or many.

Each device simulates a span of the rows: whole seeds when there are many, and part of one seed's
replications when there are few. The search is small, and every host repeats it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smras_jax.simulation.kernel import Sums

AXIS = "rows"


def chosen_devices(devices: Any) -> tuple:
    """A user's `devices`. Unset, that is every local accelerator, or else the CPU."""
    if devices is None:
        local = jax.local_devices()
        return tuple(local[:1] if local[0].platform == "cpu" else local)
    listed = tuple(np.ravel(np.array(devices, object)))
    if (
        not all(isinstance(device, jax.Device) for device in listed)
        or len({device.platform for device in listed}) != 1
        or len(set(listed)) != len(listed)
        or all(device.process_index != jax.process_index() for device in listed)
    ):
        raise ValueError(
            f"devices is {devices!r}. Pass distinct JAX devices of one kind, at least one of them "
            "on this host: jax.devices(), say."
        )
    return listed


def home_device(devices: Sequence[Any]) -> Any:
    """Where this host keeps the search."""
    return next(device for device in devices if device.process_index == jax.process_index())


def spans_hosts(devices: Sequence[Any]) -> bool:
    return len({device.process_index for device in devices}) > 1


def mesh_of(devices: Sequence[Any]) -> Mesh | None:
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


def spread_over(mesh: Mesh, kernel: Callable) -> Callable:
    """`kernel`, with a span for each device as its last argument."""

    def own_share(*arguments: Any) -> Sums:
        *shared, spans = arguments
        means, failures, worst = kernel(*shared, spans[jax.lax.axis_index(AXIS)])
        means, failures = jax.lax.psum((means, failures), AXIS)
        return Sums(means, failures, jax.lax.pmin(worst, AXIS))

    whole = PartitionSpec()
    return jax.shard_map(own_share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def replicate(tree: Any, mesh: Mesh) -> Any:
    """Copy values that every host already has to all the devices, with no talk between hosts."""
    everywhere = NamedSharding(mesh, PartitionSpec())

    def copy(leaf: Any) -> jax.Array:
        copies = [jax.device_put(leaf, device) for device in mesh.local_devices]
        return jax.make_array_from_single_device_arrays(np.shape(leaf), everywhere, copies)

    return jax.tree.map(copy, tree)


def local_copy(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.addressable_data(0), tree)


def on_any_host(devices: Sequence[Any], flag: bool) -> bool:
    """Hosts must stop together, though their clocks and callbacks may disagree."""
    if not spans_hosts(devices):
        return flag
    from jax.experimental import multihost_utils

    return bool(np.any(multihost_utils.process_allgather(np.array(flag))))
