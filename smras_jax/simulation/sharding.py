"""Several devices, on one host or many."""

import dataclasses
import io
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from smras_jax.support import platforms

AXIS = "rows"
# What the first host can tell the others.
GIVEN, FAILED = range(2)


def chosen_devices(devices: Any, is_python: bool) -> tuple:
    """A user's `devices`. Unset, that is every local accelerator, or else the CPU.

    Beside a Python simulator the search is small, and leaves an accelerator's memory to it.
    """
    if devices is None:
        return (platforms.host_device(),) if is_python else platforms.default_devices()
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


def platform_of(devices: Sequence[Any]) -> platforms.Platform:
    """Hosts must make the same groups, so all go by the least memory of any."""
    platform = platforms.of(devices)
    if not spans_hosts(devices):
        return platform
    own = np.array([platform.memory, platform.host_memory], np.float32)
    memory, host_memory = _gathered(own).min(axis=0).tolist()
    return dataclasses.replace(platform, memory=memory, host_memory=host_memory)


def mesh_of(devices: Sequence[Any]) -> Mesh | None:
    return Mesh(np.array(devices), (AXIS,)) if len(devices) > 1 else None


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
    return bool(np.any(_gathered(np.array(flag)))) if spans_hosts(devices) else flag


def by_first_host(devices: Sequence[Any], action: Callable[[], bytes | None]) -> bytes | None:
    """What `action` gives on the host of the first device. If it fails there, all hosts raise."""
    if not spans_hosts(devices):
        return action()
    if devices[0].process_index != jax.process_index():
        found = {number: own.tobytes() for number, (own,) in from_all_hosts({}).items()}
        if FAILED in found:
            raise OSError(f"The first host has failed: {found[FAILED].decode()}")
        return found.get(GIVEN)
    try:
        given = action()
    except Exception as error:
        from_all_hosts({FAILED: [np.frombuffer(repr(error).encode(), np.uint8)]})
        raise
    from_all_hosts({} if given is None else {GIVEN: [np.frombuffer(given, np.uint8)]})
    return given


def from_all_hosts(lists: dict[int, list[np.ndarray]]) -> dict[int, list[np.ndarray]]:
    """The union of each host's `lists`, whose arrays may have any shapes."""
    file, union = io.BytesIO(), {}
    for number, arrays in lists.items():
        for array in (np.array([number, len(arrays)]), *arrays):
            np.save(file, array, allow_pickle=False)
    own = np.frombuffer(file.getvalue(), np.uint8)
    lengths = _gathered(np.array(len(own)))
    payloads = _gathered(np.pad(own, (0, (1 << int(lengths.max()).bit_length()) - len(own))))
    for payload, length in zip(payloads, lengths, strict=True):
        file = io.BytesIO(payload.tobytes())
        while file.tell() < length:
            number, count = np.load(file).tolist()
            union[number] = [np.load(file) for _ in range(count)]
    return union


def _gathered(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array))
