"""The back end for Python simulators."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, wait

import numpy as np

from smras_jax.errors import SimulationError
from smras_jax.problem import Problem
from smras_jax.simulation.request import Reply, Request
from smras_jax.simulation.worker import Crash, perform, take
from smras_jax.simulation.worksheet import Worksheet

LONGEST_TASK = 4096


class HostBackend:
    def __init__(self, problem: Problem, common: bool, executor: Executor | None) -> None:
        self.problem, self.common, self.executor = problem, common, executor
        self.batched = problem._backend == "python batch"
        self.perform = functools.partial(
            perform, problem.simulate, problem._extra_arguments, self.batched
        )

    def __call__(self, request: Request) -> Reply:
        sheet = Worksheet(request, self.problem.space, self.problem.constraints, self.common)
        values = np.empty(len(sheet))

        def enter(begin: int, outcome: np.ndarray | Crash) -> None:
            if isinstance(outcome, Crash):
                index, error = outcome
                calls = sheet.calls(begin + (index or 0), begin + (index or 0) + 1)
                x = None if index is None else take(calls.xs, 0)
                place = "on a batch" if index is None else f"at x = {x!r}"
                raise SimulationError(f"simulate failed {place}: {error!r}", x) from error
            values[begin : begin + len(outcome)] = outcome

        if self.executor is None:
            for begin in range(0, len(sheet), LONGEST_TASK):
                enter(begin, self.perform(sheet.calls(begin, begin + LONGEST_TASK)))
        else:
            self._distribute(self.executor, sheet, enter)
        return sheet.reply(values, self.problem.maximize)

    def _distribute(self, executor: Executor, sheet: Worksheet, enter: Callable) -> None:
        # A few tasks for each worker evens out their loads. A remote pool's size is unknown, so
        # it gets many, and they are cheap beside a simulator that is worth a cluster.
        workers = getattr(executor, "_max_workers", None) or 32 * (os.cpu_count() or 1)
        length = min(max(len(sheet) // (4 * workers), 1), LONGEST_TASK)
        begins = iter(range(0, len(sheet), length))
        running: dict = {}
        try:
            while True:
                while len(running) < 8 * workers and (begin := next(begins, None)) is not None:
                    calls = sheet.calls(begin, begin + length)
                    running[executor.submit(self.perform, calls)] = begin
                if not running:
                    return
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
