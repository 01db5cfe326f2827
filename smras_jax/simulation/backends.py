"""Pick the back end that a problem needs."""

from collections.abc import Sequence
from typing import Any

from smras_jax.problem import Problem
from smras_jax.simulation.device import DeviceBackend
from smras_jax.simulation.host import HostBackend
from smras_jax.simulation.request import Backend, Load


def backend_for(problem: Problem, load: Load, executor: Any, devices: Sequence[Any]) -> Backend:
    if problem._backend == "jax":
        if executor is not None:
            raise ValueError(
                "executor serves Python simulators, and this one is in JAX. Use devices= to "
                "spread it, or build it with Problem.from_python."
            )
        return DeviceBackend(problem, load, devices)
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor is {executor!r}, which takes no tasks. Pass a concurrent.futures.Executor, "
            "such as loky.get_reusable_executor()."
        )
    return HostBackend(problem, load.common, executor)
