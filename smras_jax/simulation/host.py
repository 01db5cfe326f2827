"""Make the calls of a worksheet, here or on the workers of an executor."""

import functools
import math
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from typing import Any

import numpy as np

from smras_jax.errors import SimulationError
from smras_jax.problem import Problem
from smras_jax.simulation.worker import Crash, Observations, joined, perform, take
from smras_jax.simulation.worksheet import Worksheet

LONGEST_TASK = 4096
SHORTEST_TASK_SECONDS = 0.1


class PythonCalls:
    def __init__(self, problem: Problem, executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor()
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor is {executor!r}, which takes no tasks. Pass a "
                "concurrent.futures.Executor, such as loky.get_reusable_executor()."
            )
        self.executor: Executor | None = executor
        self.batched = problem._backend == "python batch"
        self.perform = functools.partial(
            perform, problem.simulate, problem._extra_arguments, self.batched
        )
        self._seconds_each = math.inf  # of the last request's observations, over all workers

    def __call__(self, sheet: Worksheet) -> Observations:
        """The sheet's observations, in order."""
        parts: dict[int, Observations] = {}

        def enter(begin: int, outcome: Observations | Crash) -> None:
            if isinstance(outcome, Crash):
                index, error = outcome
                calls = sheet.calls(begin + (index or 0), begin + (index or 0) + 1)
                x = None if index is None else take(calls.xs, 0)
                place = "on a batch" if index is None else f"at x = {x!r}"
                raise SimulationError(f"simulate failed {place}: {error!r}", x) from error
            parts[begin] = outcome

        if self.executor is None:
            for begin in range(0, len(sheet), LONGEST_TASK):
                enter(begin, self.perform(sheet.calls(begin, begin + LONGEST_TASK)))
        else:
            self._distribute(self.executor, sheet, enter)
        return joined([parts[begin] for begin in sorted(parts)], "simulate returned")

    def _distribute(self, executor: Executor, sheet: Worksheet, enter: Callable) -> None:
        # A remote pool's size is unknown, so it gets many tasks. They are cheap beside a simulator
        # that is worth a cluster.
        workers = getattr(executor, "_max_workers", None) or 32 * (os.cpu_count() or 1)
        spans, began = self._spans(len(sheet), workers), time.perf_counter()
        running: dict = {}
        try:
            while True:
                while len(running) < 8 * workers and (span := next(spans, None)):
                    running[executor.submit(self.perform, sheet.calls(*span))] = span[0]
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    enter(running.pop(future), future.result())
        except SimulationError:
            raise
        except Exception as error:
            raise SimulationError(
                f"The executor failed: {error!r}. If a worker died, look for a crash or a lack of "
                "memory; if simulate cannot be pickled, use loky's executor.",
                None,
            ) from error
        finally:
            for future in running:
                future.cancel()
        self._seconds_each = (time.perf_counter() - began) / max(len(sheet), 1)

    def _spans(self, count: int, workers: int) -> Iterator[tuple[int, int]]:
        """Equal tasks. A few for each worker even out their loads, if they are worth sending."""
        each = int(np.clip(max(count, 1) * self._seconds_each / SHORTEST_TASK_SECONDS, 1, 4))
        tasks = min(max(each * workers, math.ceil(count / LONGEST_TASK)), count)
        return ((i * count // tasks, (i + 1) * count // tasks) for i in range(tasks))


def refuse_executor(executor: Any) -> None:
    if executor is not None:
        raise ValueError(
            "executor serves Python simulators, and this one is in JAX. Use devices= to "
            "spread it, or build it with Problem.from_python."
        )
