"""What the library does differently on a CPU and on a GPU, as one record.

It is made from the devices that a run uses. Code that is being traced asks `current()`.
"""

import dataclasses
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

# Its value "gpu" takes a GPU's choices on any device, so that they can be tested without one.
VARIABLE = "SMRAS_JAX_PLATFORM"
# Where Linux states a container's share of the memory, in its two versions of control groups.
MEMORY_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


@dataclasses.dataclass(frozen=True)
class Platform:
    backend: str  # the kind of device that there really is, for the options of its compiler
    # A GPU's host launches each kernel of each turn of a loop, and waits for the device at every
    # branch and every turn whose end is not fixed. There it is quicker to compute in vain.
    loops_are_cheap: bool
    # A CPU's kernel has one output and one vectorised axis, so its work is cut and stored by hand.
    fuses_well: bool
    # One XLA call keeps one core of a CPU busy, so host threads run several at once.
    uses_threads: bool
    # Whether a call may overwrite the evidence. That halves the memory, but a failed call loses it.
    donates: bool
    # On a CPU more seeds would leave the cache. Elsewhere only the memory limits them.
    largest_group: int | None
    tile_numbers: int  # the most that any array of a tile may hold
    call_work: int  # operations that take about a millisecond
    # In bytes: of the smallest device, and of the host.
    memory: float = math.inf
    host_memory: float = math.inf


CPU = Platform(
    backend="cpu",
    loops_are_cheap=True,
    fuses_well=False,
    uses_threads=True,
    donates=False,
    largest_group=32,
    tile_numbers=2**21,
    call_work=2**23,
)
GPU = Platform(
    backend="gpu",
    loops_are_cheap=False,
    fuses_well=True,
    uses_threads=False,
    donates=True,
    largest_group=None,
    tile_numbers=2**26,
    call_work=2**33,
)

# `with using(platform):` is part of the key of `jit`'s caches, so no trace serves another platform.
using = jax.make_user_context(None)


def of(devices: Sequence[Any]) -> Platform:
    """Any accelerator gets a GPU's choices."""
    forced, backend = os.environ.get(VARIABLE, "").strip().lower(), devices[0].platform
    if forced not in ("", "gpu"):
        raise ValueError(f"{VARIABLE} is {os.environ[VARIABLE]!r}. Set it to gpu, or unset it.")
    own = [device for device in devices if device.process_index == jax.process_index()]
    return dataclasses.replace(
        GPU if forced or backend != "cpu" else CPU,
        backend=backend,
        memory=min(map(device_memory, own)),
        host_memory=host_memory(),
    )


def current() -> Platform:
    """That of the program which is being traced. In a user's own, that of JAX's default device."""
    return using.value or of(default_devices())


def default_devices() -> tuple:
    """Every local accelerator of the kind that JAX would use; or else the CPU."""
    chosen = jax.default_device.value
    local = jax.local_devices(backend=getattr(chosen, "platform", chosen))
    return tuple(local[:1] if local[0].platform == "cpu" else local)


def host_device() -> Any:
    """The CPU, unless JAX_PLATFORMS has left it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


def device_memory(device: Any) -> float:
    """All that JAX may take, and not what is free, so that a resumed run has the same groups."""
    return (device.memory_stats() or {}).get("bytes_limit", host_memory())


@functools.cache
def host_memory() -> float:
    """Infinite where the system does not say."""
    if not hasattr(os, "sysconf"):
        return math.inf
    stated = [Path(path).read_text().strip() for path in MEMORY_LIMITS if os.path.exists(path)]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *(int(limit) for limit in stated if limit.isdigit())])
