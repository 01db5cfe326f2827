"""Executors, and how a job gets to each of their workers once. It holds no JAX."""

import os
import pickle
import tempfile
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import cloudpickle

from smras_jax.simulation.worker import Calls

# A pool of unknown size gets this many tasks. They are cheap beside a simulator that is worth it.
GUESSED_WORKERS = 64

# In a worker: the latest job, by its name.
_LOADED: dict[str, Callable] = {}


class Pool:
    """Any executor. The job is part of each task, which costs threads nothing."""

    # So that a worker finds its next task waiting.
    tasks_a_worker = 2

    def __init__(self, executor: Any, job: Callable) -> None:
        self.executor, self.job = executor, job

    def workers(self) -> int:
        return getattr(self.executor, "_max_workers", None) or GUESSED_WORKERS

    def has_threads(self) -> bool:
        """Whether two calls may run at once in one process."""
        return isinstance(self.executor, ThreadPoolExecutor) and self.workers() > 1

    def submit(self, calls: Calls) -> Future:
        return self.executor.submit(self.job, calls)

    def abandon(self, futures: Iterable[Future]) -> None:
        for future in futures:
            future.cancel()


class ProcessPool(Pool):
    """Processes on this machine read the job from a file."""

    def __init__(self, executor: Any, job: Callable) -> None:
        super().__init__(executor, job)
        pickled, (descriptor, path) = _pickled(job), tempfile.mkstemp(prefix="smras_jax-")
        self._name, self._path = uuid.uuid4().hex, Path(path)
        weakref.finalize(self, self._path.unlink, missing_ok=True)
        with os.fdopen(descriptor, "wb") as file:
            file.write(pickled)

    def submit(self, calls: Calls) -> Future:
        return self.executor.submit(perform, self._name, self._path, calls)


class DaskPool(Pool):
    # Dask deals tasks out as they come, so a spare one could wait behind a slow one.
    tasks_a_worker = 1

    def __init__(self, executor: Any, job: Callable) -> None:
        super().__init__(executor, job)
        self._name, self._client = uuid.uuid4().hex, executor._client
        # As a task, the job is kept by the scheduler. It outlives any worker, and needs none yet.
        with warnings.catch_warnings(action="ignore"):  # about its size; it is sent only once
            self._sent = self._client.submit(bytes, _pickled(job), pure=False)

    def workers(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def has_threads(self) -> bool:
        return max(self._client.nthreads().values(), default=1) > 1

    def submit(self, calls: Calls) -> Future:
        return self.executor.submit(perform, self._name, self._sent, calls, pure=False)

    def abandon(self, futures: Iterable[Future]) -> None:
        """They are all running, and cancelling would only log a traceback."""


def pool_of(executor: Any, job: Callable) -> Pool:
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor()
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor is {executor!r}, which takes no tasks. Pass a "
            "concurrent.futures.Executor, such as loky.get_reusable_executor()."
        )
    if type(executor).__module__.startswith("distributed."):
        return DaskPool(executor, job)
    return (ProcessPool if hasattr(executor, "_processes") else Pool)(executor, job)


def perform(name: str, source: Path | bytes, calls: Calls) -> Any:
    """In a worker."""
    if (job := _LOADED.get(name)) is None:
        _LOADED.clear()
        pickled = source.read_bytes() if isinstance(source, Path) else source
        job = _LOADED[name] = pickle.loads(pickled)
    return job(calls)


def _pickled(job: Callable) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ValueError(
            f"executor has processes, and simulate or args cannot be pickled ({error!r}). Open "
            "files, locks and connections inside simulate, or use threads."
        ) from error
