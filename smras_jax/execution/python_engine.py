"""Run a Python simulator's rounds, as many at once as keeps the workers busy.

Rounds are told in the order in which they were planned, and planning stays a fixed number of calls
ahead. So what each decision sees does not depend on which call ends first.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from smras_jax.definition.problem import Problem
from smras_jax.execution.pipeline import Pipeline, lag_of
from smras_jax.execution.python_round import PythonRound
from smras_jax.execution.session import Session
from smras_jax.execution.witnesses import OfCalls
from smras_jax.simulation.host import Assignment, PythonCalls
from smras_jax.simulation.job import SOURCE
from smras_jax.simulation.worker import Observations
from smras_jax.simulation.worksheet import Worksheet
from smras_jax.storage.journal import Journal


class Watchers(NamedTuple):
    """What surrounds a Python simulator's calls."""

    journal: Journal | None
    show: Callable[[Session, int], None]  # also gets how many calls of the open rounds are done
    outside: Callable[[Callable], Callable]  # gives the calls the user's own JAX settings


class PythonEngine:
    def __init__(
        self,
        session: Session,
        problem: Problem,
        calls: PythonCalls,
        watchers: Watchers,
        witness: OfCalls,
    ) -> None:
        self._session, self._constraints = session, problem.constraints
        self._calls, self._watchers, self._witness = calls, watchers, witness
        self._is_sweep = session.setup.scenarios is not None
        self._assigned: dict[Worksheet, Assignment] = {}

    @functools.cached_property
    def _pipeline(self) -> Pipeline:
        """Not before a checkpoint has been put into the session."""
        return Pipeline(self._session, self._constraints)

    def advance(self, until: int) -> None:
        session, pipeline, calls = self._session, self._pipeline, self._calls
        while True:
            for own in pipeline.rounds:
                self._assign(own.sample)
            if pipeline.open(until, lag_of(session.setup.config)) is None:
                break
        if pipeline.rounds:
            self._complete(oldest := pipeline.rounds[0])
            session.ignores_rng = calls.used_rng is False
            pipeline.finish(oldest, {seed: str(error) for seed, error in calls.errors.items()})

    def close(self) -> None:
        self._calls.abandon()

    def _assign(self, sheet: Worksheet) -> Assignment:
        if sheet not in self._assigned:
            known, record = {}, None
            if (journal := self._watchers.journal) is not None:
                digest = sheet.digest()
                known, record = journal.known(digest), functools.partial(journal.add, digest)
                if self._are_of_another_simulator(sheet, known):
                    journal.remove()
                    known = {}
            self._assigned[sheet] = self._calls.assign(sheet, known, record)
        return self._assigned[sheet]

    def _are_of_another_simulator(self, sheet: Worksheet, known: dict[int, Observations]) -> bool:
        """A run that died in its first round has left only these calls by which to know it."""
        unchecked = (own for own in known.items() if not self._witness.has_calls)
        return not self._session.iterations.any() and any(
            self._witness.disowns(sheet, seen, self._is_sweep, begin) for begin, seen in unchecked
        )

    def _complete(self, own: PythonRound) -> None:
        self._enter(own, 0, own.sample)
        if (anchors := own.anchors) is not None:
            self._enter(own, len(own.sample), anchors)

    def _enter(self, own: PythonRound, begin: int, sheet: Worksheet) -> None:
        seen = self._watchers.outside(self._calls.wait)(self._assign(sheet), self._show)
        del self._assigned[sheet]
        if len(sheet):
            own.enter(begin, seen, SOURCE)
        if self._watchers.journal is not None:
            self._witness.note(sheet, seen, self._is_sweep)

    def _show(self) -> None:
        self._watchers.show(self._session, sum(own.done for own in self._assigned.values()))
