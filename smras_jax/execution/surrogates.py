"""A surrogate for each seed of a group, as a `Solver`."""

import enum
import functools
import operator
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from smras_jax.execution import choice, open_rounds, programs
from smras_jax.execution.context import Context
from smras_jax.execution.open_rounds import OpenRounds
from smras_jax.execution.solver import Check, Demand, Progress
from smras_jax.execution.surrogate_reports import Reports
from smras_jax.randomness.streams import Purpose, iteration_of, label
from smras_jax.results.history import Row, empty_columns
from smras_jax.search import State
from smras_jax.selection.shortlist import Findings, Shortlist
from smras_jax.selection.stops import Stop
from smras_jax.simulation.request import HALVES, Request, Summary
from smras_jax.solvers.evidence.samples import Evidence
from smras_jax.solvers.smras.state import Start
from smras_jax.solvers.surrogate import reports, solver
from smras_jax.solvers.surrogate.candidates import Cloud
from smras_jax.solvers.surrogate.coordinates import Coordinates
from smras_jax.solvers.surrogate.pacing import (
    LARGEST_SIZE,
    Pacing,
    Pending,
)
from smras_jax.solvers.surrogate.solver import Surrogate
from smras_jax.support import platforms

# The centre aims this many standard errors of the first test inside a limit.
INSET_ERRORS = 2


class Role(enum.IntEnum):
    """Of a seed's surrogate. Files hold these numbers, so they stay."""

    GAVE_UP = 0
    SEARCHES = 1
    STANDS = 2  # SMRAS went on from its answer, and must prove better


class Surrogates(NamedTuple):
    context: Context
    each: tuple[Surrogate, ...]
    roles: np.ndarray
    progress: Progress
    start: Start
    centred: State  # about each answer, so that SMRAS can go on from there
    entry: Row  # the latest
    open: OpenRounds

    @classmethod
    def of(
        cls,
        context: Context,
        each: tuple[Surrogate, ...],
        roles: np.ndarray,
        state: State,
        start: Start,
        progress: Progress,
        latest: Row,
        rounds: OpenRounds = (),
    ) -> Self:
        setup = context.setup
        columns = empty_columns(len(each), setup.space.dimension, setup.rules.terms, length=1)
        entry = {name: latest.get(name, part[:, 0]) for name, part in columns.items()}
        return cls(context, each, roles, progress, start, state, entry, rounds)._recentred()

    @property
    def holds(self) -> np.ndarray:
        """The seeds that it has not handed over."""
        return self.roles == Role.SEARCHES

    @property
    def reports(self) -> Reports:
        return Reports(self.context, self.each, self.progress, self.start, self.entry)

    @property
    def _pacing(self) -> Pacing:
        return choice.pacing(self.context.setup)

    def _pending(self, seed: int) -> Pending:
        return open_rounds.pending(self.open, seed, self.context.setup.space.dimension)

    def ask(self, demand: Demand) -> tuple[Self, Request | None]:
        """Those that are to make no further iteration stop, or give way to SMRAS.

        One with open rounds does neither until it has seen them.
        """
        seeds = np.flatnonzero(self.holds & (self.progress.stop == 0) & ~demand.is_idle).tolist()
        ahead = {seed: open_rounds.costs(self.open, seed) for seed in seeds}
        seeds = [seed for seed, own in ahead.items() if not own or sum(own[1:]) < demand.lag]
        self = self.up_to_date(seeds, demand.check)
        roles, stop, left = self.roles.copy(), self.progress.stop.copy(), self._allowances()[0]
        points = np.repeat(self.reports.answers()[:, None], LARGEST_SIZE, axis=1)
        sizes, replications = np.zeros((2, len(points)), np.int32)
        iterations = self.progress.iteration.copy()
        for seed in seeds:
            iterations[seed] += len(ahead[seed])
            is_waiting = not ahead[seed] and iterations[seed] >= demand.until
            turn = self._next_turn(seed, iterations[seed], int(left[seed]), demand.halt, is_waiting)
            if turn == (Role.SEARCHES, Stop.NOT_YET) and not is_waiting:
                own, pending = self.each[seed], self._pending(seed)
                sizes[seed], replications[seed] = self._pacing.affordable(
                    own, pending, int(left[seed])
                )
                points[seed, : sizes[seed]] = own.queue[: sizes[seed]]
            elif not ahead[seed] and demand.may_leave:
                roles[seed], stop[seed] = turn
        after = self._replace(roles=roles, progress=self.progress._replace(stop=stop))
        if not replications.any():
            return after, None
        stream = label(Purpose.OBSERVE, iterations)
        wanted = np.arange(LARGEST_SIZE) < sizes[:, None]
        numbers = sizes, replications, 0 * sizes + HALVES
        request = Request(self.centred.seed, stream, points, wanted, *numbers)
        return after.with_open(request), request

    def with_open(self, request: Request) -> Self:
        return self._replace(open=(*self.open, open_rounds.opened(request)))

    def _next_turn(
        self, seed: int, iteration: int, left: int, halt: Stop, is_waiting: bool
    ) -> tuple[Role, Stop]:
        setup, own, pending = self.context.setup, self.each[seed], self._pending(seed)
        if iteration >= setup.rules.max_iterations:
            return Role.SEARCHES, Stop.ITERATIONS
        if halt or is_waiting:
            return Role.SEARCHES, halt
        if self._pacing.has_failed(own, left) or choice.has_too_many_limits(setup):
            return Role.GAVE_UP, Stop.NOT_YET
        if not len(own.queue):  # it is stuck, but its last fit was as good as any
            return Role.STANDS if own.has_fit else Role.GAVE_UP, Stop.NOT_YET
        if self._pacing.is_finished(own.rows, pending, left):
            return Role.STANDS, Stop.NOT_YET
        can_pay = self._pacing.affordable(own, pending, left)[1] > 0
        return Role.SEARCHES, Stop.NOT_YET if can_pay else Stop.BUDGET

    def heard(self, request: Request, summary: Summary, is_done: np.ndarray) -> Self:
        """With rows for those points of an open round. Twins count only all together."""
        place = open_rounds.place_of(self.open, request)
        assert place is not None
        is_awaited, each = self.open[place].is_awaited, list(self.each)
        is_new = is_awaited & is_done[:, :LARGEST_SIZE]
        is_new[self._pacing.probes & (iteration_of(request.stream) == 0)] = False
        for seed in np.flatnonzero(is_new.any(axis=1)):
            rows = reports.as_iteration(*_of_seed((request, summary), seed))[0]
            each[seed] = solver.told(each[seed], rows.where(is_new[seed, : rows.size]))
        rounds = list(self.open)
        rounds[place] = rounds[place]._replace(is_awaited=is_awaited & ~is_new)
        return self._replace(each=tuple(each), open=tuple(rounds))

    def tell(self, request: Request, summary: Summary, demand: Demand) -> tuple[Self, Row]:
        """Of any open round."""
        is_own = self.holds & ~demand.is_idle & (request.replications > 0)
        each = list(self.each)
        rounds = list(self.open)
        place = open_rounds.place_of(self.open, request)
        assert place is not None
        is_awaited = rounds.pop(place).is_awaited
        progress, entry = jax.tree.map(np.copy, (self.progress, self.entry))
        for seed in np.flatnonzero(is_own):
            asked, observed = _of_seed((request, summary), seed)
            rows, fields = reports.as_iteration(asked, observed)
            each[seed] = solver.told(each[seed], rows.where(is_awaited[seed, : rows.size]))
            paid = asked.wanted
            if observed.violations is not None:
                paid = paid & (observed.violations <= 0)
            progress.iteration[seed] += 1
            progress.spent[seed] += paid.sum() * int(asked.replications)
            progress.left[seed] -= paid.sum() * int(asked.replications)
            progress.failed[seed] += rows.failures.sum()
            if observed.is_huge and rows.failures.any():
                progress.stop[seed] = Stop.DIVERGED
            for name, value in (fields | {"iteration": progress.iteration[seed]}).items():
                entry[name][seed] = value
        entry |= {"observations": progress.spent, "failures": progress.failed}
        after = self._replace(each=tuple(each), progress=progress, entry=entry, open=tuple(rounds))
        after = after._consulted(np.flatnonzero(is_own).tolist(), demand.check)
        logged = after.entry | {"iteration": progress.iteration * is_own}
        return after, {name: part[None] for name, part in logged.items()}

    def up_to_date(self, seeds: list[int], check: Check) -> Self:
        """Those seeds may have new rows, or have come from a file that has lost their fits."""
        stale = [seed for seed in seeds if not self.each[seed].is_current(self._pending(seed).size)]
        return self._consulted(stale, check)

    def _consulted(self, seeds: list[int], check: Check) -> Self:
        if not seeds:
            return self
        context, each, (left, tests) = self.context, list(self.each), self._allowances()
        setup, first = context.setup, context.first
        axes = Coordinates(setup.space, first.spread, context.dtype)
        allows = (
            functools.partial(_allows, check, context.dtype) if setup.rules.is_constrained else None
        )
        for seed in seeds:
            own, pending = each[seed], self._pending(seed)
            wide = (
                (first.mode, first.spread)
                if own.has_fit
                else (self.entry["mean"][seed], self.entry["spread"][seed])
            )
            question = solver.Question(
                axes,
                setup.rules.common,
                np.random.default_rng([*self.centred.seed[seed], own.rows.size + pending.size]),
                Cloud(*(part.astype(float) for part in wide)),
                *self._pacing.pace(own, pending, int(left[seed])),
                INSET_ERRORS / np.sqrt(tests[seed]),
                self._pacing.probes,
                allows,
                pending.points,
            )
            each[seed] = solver.consulted(own, question)
        return self._replace(each=tuple(each))._recentred()

    def _recentred(self, is_leaving: bool = False) -> Self:
        common, context = self.context.setup.rules.common, self.context
        roles = zip(self.each, self.roles == Role.STANDS, strict=True)
        shrinks = np.array(
            [reports.shrink(own, common, is_leaving, stands) for own, stands in roles],
            context.dtype,
        )
        centre = programs.centre(platforms.current())
        theta, mean, spread, correlation = jax.device_get(
            centre(context.setup.space, self.centred.smoothed, self.reports.answers(), shrinks)
        )
        state = self.centred._replace(
            theta=theta, smoothed=theta, iteration=self.progress.iteration.astype(np.int32)
        )
        skills = np.array([own.findings.skill for own in self.each], float)
        fields = {"mean": mean, "spread": spread, "correlation": correlation, "reliability": skills}
        entry = self.entry | {name: part.astype(float) for name, part in fields.items()}
        return self._replace(centred=state, entry=entry)

    def leaving(self) -> Self:
        """With the distributions from which SMRAS is to go on."""
        return self._recentred(is_leaving=True)

    def _allowances(self) -> tuple[np.ndarray, np.ndarray]:
        """The observations for searching, and those of the first test."""
        kept = self.reports.kept_back()
        out = [sum(open_rounds.costs(self.open, seed)) for seed in range(len(self.each))]
        left = self.progress.left - np.sum(kept, axis=0, dtype=np.int64) - out
        return left.clip(0), kept.first_test

    def shortlist(self) -> tuple[Shortlist, Findings]:
        return self.reports.shortlist(), self.reports.findings()

    def latest(self) -> Row:
        return self.entry

    def state(self) -> State:
        return self.centred

    def evidence(self) -> Evidence:
        return self.reports.evidence()


def _of_seed(tree: Any, seed: Any) -> Any:
    return jax.tree.map(operator.itemgetter(seed), tree)


def _allows(check: Check, dtype: np.dtype, points: np.ndarray) -> np.ndarray:
    return check(points[None].astype(dtype), np.ones((1, len(points)), bool))[0] <= 0
