"""Make the calls of a worksheet, here or on the workers of an executor."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, wait
from typing import Any

import numpy as np

from smras_jax.definition.problem import Problem
from smras_jax.simulation import pools
from smras_jax.simulation.job import SOURCE, Crash, Job, Report
from smras_jax.simulation.timeouts import TimedJob
from smras_jax.simulation.worker import Calls, Observations, joined, take
from smras_jax.support.errors import SimulationError

MOST_CALLS = 4096
# A shorter task is not worth sending. A longer one could keep the other workers waiting, and
# would be lost whole in a kill.
TASK_SECONDS = 0.003, 0.05
# The weight of a task in the running time of a call.
TIMING_RATE = 0.3

Span = tuple[int, int]


class PythonCalls:
    """With the `args` of several scenarios, each seed of a sheet is one of them.

    An exception then ends only its own scenario. It is kept in `errors`, and that scenario's
    remaining calls count as failed without being made.
    """

    def __init__(self, problem: Problem, executor: Any, args: list | None = None) -> None:
        self._batched, self._is_sweep = problem._backend == "python batch", args is not None
        self.errors: dict[int, SimulationError] = {}
        extras = [() if own is None else (own,) for own in args or [problem.args]]
        job = Job(problem.simulate, extras, self._batched, problem._on_error == "count")
        self._job: Callable = job if problem._timeout is None else TimedJob(job, problem._timeout)
        self._pool = None if executor is None else pools.pool_of(executor, self._job)
        self._shares_globals = bool(self._pool and self._pool.has_threads() and self._job is job)
        self._seconds_each = math.inf
        self._has_complained = False
        self.used_rng: bool | None = None  # by any call; None before the first

    def __call__(
        self,
        sheet: Any,
        known: Mapping[int, Observations] | None = None,
        on_task: Callable[[int, Observations], None] | None = None,
    ) -> Observations:
        """A `Worksheet`'s observations. Some may be `known`, by the number of their first."""
        parts = dict(known or {})
        workers = 1 if self._pool is None else self._pool.workers()
        ends = sheet.ends_of_seeds() if self._is_sweep else np.array([len(sheet)])

        def tasks() -> Iterator[tuple[int, Calls]]:
            for begin, end in self._spans(_cut(_gaps(parts, len(sheet)), ends), workers):
                scenario = int(np.searchsorted(ends, begin, side="right"))
                if scenario not in self.errors:
                    yield begin, sheet.calls(begin, end)._replace(scenario=scenario)

        for begin, outcome in self._outcomes(tasks(), workers):
            if isinstance(outcome, Crash):
                scenario = int(np.searchsorted(ends, begin, side="right"))
                self._end(scenario, len(ends), _as_error(sheet, begin, outcome))
                continue
            parts[begin] = outcome.observations
            if on_task is not None:
                on_task(begin, outcome.observations)
            self._note(outcome)
        for begin, end in _gaps(parts, len(sheet)):
            if end > begin:
                parts[begin] = Observations(None, np.full((end - begin, 1), np.nan))
        return joined([parts[begin] for begin in sorted(parts)], SOURCE)

    def perform(self, calls: Calls) -> Report | Crash:
        """One task, outside any sheet."""
        ((_, outcome),) = self._outcomes(iter([(0, calls)]), 1)
        return outcome

    def _end(self, scenario: int, scenarios: int, error: SimulationError) -> None:
        self.errors.setdefault(scenario, error)
        if len(self.errors) == scenarios:
            raise error

    def _spans(self, gaps: list[Span], workers: int) -> Iterator[Span]:
        """Tasks shorten towards the end of a sheet, so that the workers finish together."""
        left = count = sum(end - begin for begin, end in gaps)
        for begin, end in gaps:
            while begin < end:
                size = even_share = math.ceil(count / workers)
                if not self._batched:
                    fewest, most = (seconds / self._seconds_each for seconds in TASK_SECONDS)
                    share = left if workers == 1 else left / (2 * workers)
                    size = min(int(np.clip(share, fewest, most)), even_share)
                size = min(max(size, 1), MOST_CALLS, end - begin)
                yield begin, begin + size
                begin, left = begin + size, left - size

    def _outcomes(
        self, tasks: Iterator[tuple[int, Calls]], workers: int
    ) -> Iterator[tuple[int, Report | Crash]]:
        pool, running = self._pool, dict[Any, int]()
        if pool is None:
            yield from ((begin, self._job(calls)) for begin, calls in tasks)
            return
        try:
            while True:
                while len(running) < pool.tasks_a_worker * workers and (task := next(tasks, None)):
                    running[pool.submit(task[1])] = task[0]
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        except Exception as error:
            raise SimulationError(
                f"The executor failed: {error!r}. If a worker died, look for a crash or a lack of "
                "memory; with a timeout, a crash ends only its own call.",
                None,
            ) from error
        finally:
            pool.abandon(running)

    def _note(self, report: Report) -> None:
        each = max(report.seconds / len(report.observations.rows), 1e-7)
        earlier = self._seconds_each if self._seconds_each < math.inf else each
        self._seconds_each = earlier + TIMING_RATE * (each - earlier)
        self.used_rng = self.used_rng or report.used_rng
        if report.complaint and not self._has_complained:
            self._has_complained = True
            warnings.warn(
                f"simulate {report.complaint}. That counts as a failed observation, as will any "
                "more like it: see result.failures.",
                stacklevel=2,
            )
        if report.used_globals and self._shares_globals:
            self._shares_globals = False
            warnings.warn(
                "simulate uses the global generator of random or numpy.random, which the threads "
                "of executor share, so equal calls give different answers. Draw from rng alone, or "
                "use processes with one thread each, such as loky's.",
                stacklevel=2,
            )


def refuse_executor(executor: Any) -> None:
    if executor is not None:
        raise ValueError(
            "executor serves Python simulators, and this one is in JAX. Use devices= to "
            "spread it, or build it with Problem.from_python."
        )


def _gaps(parts: Mapping[int, Observations], count: int) -> list[Span]:
    begins = sorted(parts)
    ends = [begin + len(parts[begin].rows) for begin in begins]
    return list(zip([0, *ends], [*begins, count], strict=True))


def _cut(gaps: list[Span], ends: np.ndarray) -> list[Span]:
    """So that none has calls on both sides of any of the `ends`."""
    edges = ([begin, *ends[(ends > begin) & (ends < end)].tolist(), end] for begin, end in gaps)
    return [span for own in edges for span in itertools.pairwise(own)]


def _as_error(sheet: Any, begin: int, crash: Crash) -> SimulationError:
    x, place = None, "on a batch"
    if crash.place is not None:
        x = take(sheet.calls(begin + crash.place, begin + crash.place + 1).xs, 0)
        place = f"at x = {x!r}"
    error = SimulationError(f"simulate failed {place}: {crash.text}", x)
    error.add_note('To go on past exceptions in simulate, pass on_error="count" to from_python.')
    error.__cause__ = crash.error
    return error
