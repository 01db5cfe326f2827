"""Make the calls of a worksheet, here or on the workers of an executor."""

import collections
import contextlib
import itertools
import math
import queue
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np

from smras_jax.definition.problem import Problem
from smras_jax.simulation import pools
from smras_jax.simulation.job import SOURCE, Crash, Job, Report
from smras_jax.simulation.timeouts import TimedJob
from smras_jax.simulation.worker import Calls, Observations, gaps, in_order, take
from smras_jax.support.errors import SimulationError

MOST_CALLS = 4096  # in one task
# A shorter task is not worth sending. A longer one could keep the other workers waiting, and
# would be lost whole in a kill.
TASK_SECONDS = 0.003, 0.05
# The weight of a task in the running time of a call.
TIMING_RATE = 0.3

Span = tuple[int, int]


class Assignment:
    """A `Worksheet` whose calls are being made. `record` gets each task as soon as it ends."""

    def __init__(
        self,
        sheet: Any,
        parts: dict[int, Observations],
        record: Callable[[int, Observations], None] | None,
    ) -> None:
        self.sheet, self.parts, self.record = sheet, parts, record
        self.tasks: Iterator[tuple[int, Calls]] = iter(())  # that are not yet sent
        self.done = self.running = 0  # calls, and tasks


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
        self._workers, self._waiting = 1, collections.deque[Assignment]()
        self._running: dict[Future, tuple[Assignment, int]] = {}
        self._arrivals, self._lock = queue.SimpleQueue[Future](), threading.Lock()
        self.used_rng: bool | None = None  # by any call; None before the first

    def __call__(self, sheet: Any) -> Observations:
        """A `Worksheet`'s observations."""
        try:
            return self.wait(self.assign(sheet))
        finally:
            self.abandon()

    def assign(
        self,
        sheet: Any,
        known: Mapping[int, Observations] | None = None,
        record: Callable[[int, Observations], None] | None = None,
    ) -> Assignment:
        """After those before it. Some calls may be `known`, by the number of their first."""
        own = Assignment(sheet, dict(known or {}), record)
        self._workers = 1 if self._pool is None else self._pool.workers()
        own.tasks = self._tasks(sheet, _cut(gaps(own.parts, len(sheet)), self._ends(sheet)))
        self._waiting.append(own)
        if self._pool is not None:
            self._send(self._pool)
        return own

    def wait(self, own: Assignment, show: Callable[[], None] = lambda: None) -> Observations:
        """Meanwhile the workers go on to later assignments."""
        while own.running or own in self._waiting:
            if self._pool is not None:
                self._collect(self._pool)
            elif task := self._next_task():
                self._take(*task[:2], self._recorded(*task[:2], self._job(task[2])))
            show()
        return in_order(own.parts, len(own.sheet), SOURCE)

    def abandon(self) -> None:
        """Give up all that is assigned."""
        with self._lock:
            running, self._running = self._running, {}
        self._waiting.clear()
        if self._pool is not None:
            self._pool.abandon(running)

    def perform(self, calls: Calls) -> Report | Crash:
        """One task, outside any sheet."""
        if self._pool is None:
            return self._job(calls)
        with _blaming_the_executor():
            return self._pool.submit(calls).result()

    def _ends(self, sheet: Any) -> np.ndarray:
        """Of each scenario's calls."""
        return sheet.ends_of_seeds() if self._is_sweep else np.array([len(sheet)])

    def _tasks(self, sheet: Any, missing: list[Span]) -> Iterator[tuple[int, Calls]]:
        ends = self._ends(sheet)
        for begin, end in self._spans(missing, self._workers):
            scenario = int(np.searchsorted(ends, begin, side="right"))
            if scenario not in self.errors:
                yield begin, sheet.calls(begin, end)._replace(scenario=scenario)

    def _next_task(self) -> tuple[Assignment, int, Calls] | None:
        """Of the oldest assignment. None if that has just run out."""
        if task := next(self._waiting[0].tasks, None):
            return self._waiting[0], *task
        self._waiting.popleft()
        return None

    def _send(self, pool: pools.Pool) -> None:
        while self._waiting and len(self._running) < pool.tasks_a_worker * self._workers:
            if task := self._next_task():
                own, begin, calls = task
                with _blaming_the_executor():
                    future = pool.submit(calls)
                self._running[future], own.running = (own, begin), own.running + 1
                future.add_done_callback(self._arrive)

    def _arrive(self, future: Future) -> None:
        """On the executor's thread, so that a kill during a long fit loses no finished call."""
        with self._lock:
            if future in self._running:
                try:
                    if not future.cancelled() and future.exception() is None:
                        self._recorded(*self._running[future], future.result())
                finally:
                    self._arrivals.put(future)

    def _collect(self, pool: pools.Pool) -> None:
        if self._running and (future := self._arrivals.get()) in self._running:
            own, begin = self._running.pop(future)
            own.running -= 1
            with _blaming_the_executor():
                outcome = future.result()
            self._take(own, begin, outcome)
        self._send(pool)

    def _recorded(self, own: Assignment, begin: int, outcome: Report | Crash) -> Report | Crash:
        if own.record is not None and isinstance(outcome, Report):
            own.record(begin, outcome.observations)
        return outcome

    def _take(self, own: Assignment, begin: int, outcome: Report | Crash) -> None:
        if isinstance(outcome, Crash):
            ends = self._ends(own.sheet)
            scenario = int(np.searchsorted(ends, begin, side="right"))
            self._end(scenario, len(ends), _as_error(own.sheet, begin, outcome))
        else:
            own.parts[begin] = outcome.observations
            own.done += len(outcome.observations.rows)
            self._note(outcome)

    def _end(self, scenario: int, scenarios: int, error: SimulationError) -> None:
        self.errors.setdefault(scenario, error)
        if len(self.errors) == scenarios:
            raise error

    def _spans(self, missing: list[Span], workers: int) -> Iterator[Span]:
        """Tasks shorten towards the end of a sheet, so that the workers finish together."""
        left = count = sum(end - begin for begin, end in missing)
        for begin, end in missing:
            while begin < end:
                size = even_share = math.ceil(count / workers)
                if not self._batched:
                    fewest, most = (seconds / self._seconds_each for seconds in TASK_SECONDS)
                    share = left if workers == 1 else left / (2 * workers)
                    size = min(int(np.clip(share, fewest, most)), even_share)
                size = min(max(size, 1), MOST_CALLS, end - begin)
                yield begin, begin + size
                begin, left = begin + size, left - size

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


@contextlib.contextmanager
def _blaming_the_executor() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise SimulationError(
            f"The executor failed: {error!r}. If a worker died, look for a crash or a lack of "
            "memory; with a timeout, a crash ends only its own call.",
            None,
        ) from error


def _cut(spans: list[Span], ends: np.ndarray) -> list[Span]:
    """So that none has calls on both sides of any of the `ends`."""
    edges = ([begin, *ends[(ends > begin) & (ends < end)].tolist(), end] for begin, end in spans)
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
