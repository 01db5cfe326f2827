"""A Python simulator as a worker runs it. Workers import this, so it holds no JAX."""

import contextlib
import pickle
import random
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from smras_jax.definition.outputs import Labels
from smras_jax.simulation import worker
from smras_jax.simulation.worker import Calls, Observations

SOURCE = "simulate returned"
# Reading the global generators is slow, and a simulator that uses them soon shows it.
WATCHED_TASKS = 8


class Report(NamedTuple):
    """Of one task, which is some calls in a row."""

    observations: Observations
    seconds: float
    used_rng: bool  # in this task or in an earlier one
    used_globals: bool  # the generator of `random` or of `numpy.random`
    complaint: str | None  # about the first call that raised or hung, and so counts as a failure


class Crash(NamedTuple):
    """Returned, not raised, so that the place survives the way back from any executor."""

    place: int | None
    error: Exception
    text: str

    def __reduce__(self) -> tuple:
        """Many exceptions cannot be rebuilt from their pickle, which would break the pool."""
        pickled = b""
        with contextlib.suppress(Exception):
            pickled = cloudpickle.dumps(self.error)
        return _rebuilt, (self.place, pickled, self.text, getattr(self.error, "__notes__", []))


class Job:
    """`extras` holds the further arguments of `simulate` in each scenario."""

    def __init__(self, simulate: Callable, extras: list[tuple], batched: bool, counts_errors: bool):
        self.simulate, self.extras = simulate, extras
        self.batched, self.counts_errors = batched, counts_errors
        self._used_rng, self._tasks, self._labels = False, 0, Labels()

    def __call__(self, calls: Calls) -> Report | Crash:
        is_watched, self._tasks = self._tasks < WATCHED_TASKS, self._tasks + 1
        before, began = is_watched and global_states(), time.perf_counter()
        outcome = self._together(calls) if self.batched else self._in_turn(calls)
        if isinstance(outcome, Crash):
            return outcome
        (observations, complaint), seconds = outcome, time.perf_counter() - began
        used_globals = is_watched and before != global_states()
        return Report(observations, seconds, self._used_rng, used_globals, complaint)

    def _in_turn(self, calls: Calls) -> tuple[Observations, str | None] | Crash:
        index, values, complaint = None, [], None
        try:
            for index, entropy in enumerate(calls.entropy):
                rng, x = worker.generator(entropy), worker.take(calls.xs, index)
                try:
                    value = self.simulate(rng, x, *self.extras[calls.scenario])
                except Exception as error:
                    if not self.counts_errors:
                        raise
                    value, complaint = np.nan, complaint or f"raised {error!r} at x = {x!r}"
                if value is None:
                    raise ValueError(f"{SOURCE} None. Return a number, or NaN if it failed.")
                self._labels.require_same(value, SOURCE)
                values.append(worker.checked(value, SOURCE))
                self._used_rng = self._used_rng or worker.was_used(rng, entropy)
            index = None
            return worker.stacked(values, SOURCE), complaint
        except Exception as error:
            return crash(index, error)

    def _together(self, calls: Calls) -> tuple[Observations, str | None] | Crash:
        rngs, xs = list(map(worker.generator, calls.entropy)), worker.take(calls.xs, slice(None))
        try:
            values = self.simulate(rngs, xs, *self.extras[calls.scenario])
        except Exception as error:
            if not self.counts_errors:
                return crash(None, error)
            if len(rngs) == 1:
                return worker.FAILED, f"raised {error!r} at x = {worker.take(xs, 0)!r}"
            outcome = one_by_one(self, calls)
            if isinstance(outcome, Crash):
                return outcome
            return outcome.observations, outcome.complaint
        self._used_rng = self._used_rng or any(map(worker.was_used, rngs, calls.entropy))
        try:
            return worker.as_observations(values, len(rngs), SOURCE), None
        except Exception as error:
            return crash(None, error)


def one_by_one(perform: Callable[[Calls], Report | Crash], calls: Calls) -> Report | Crash:
    """Each call as a task of its own, so that one that fails takes no other with it."""
    reports = []
    for index in range(len(calls.entropy)):
        own = slice(index, index + 1)
        outcome = perform(Calls(worker.take(calls.xs, own), calls.entropy[own], calls.scenario))
        if isinstance(outcome, Crash):
            return outcome._replace(place=index)
        reports.append(outcome)
    parts, seconds, used_rng, used_globals, complaints = zip(*reports, strict=True)
    try:
        observations = worker.joined(parts, SOURCE)
    except ValueError as error:
        return crash(None, error)
    complaint = next(filter(None, complaints), None)
    return Report(observations, sum(seconds), any(used_rng), any(used_globals), complaint)


def crash(place: int | None, error: Exception) -> Crash:
    # Pickling drops a traceback, but keeps a note.
    error.add_note("".join(traceback.format_tb(error.__traceback__)[1:]).rstrip())
    return Crash(place, error, repr(error))


def _rebuilt(place: int | None, pickled: bytes, text: str, notes: list[str]) -> Crash:
    try:
        error = pickle.loads(pickled)
    except Exception:
        error = RuntimeError(text)
        error.__notes__ = notes
    return Crash(place, error, text)


def global_states() -> tuple:
    numpy_state: Any = np.random.get_state(legacy=False)
    return random.getstate(), pickle.dumps(numpy_state)
