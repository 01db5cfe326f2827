"""A batch of runs between two rounds."""

import functools
import operator
import time
import warnings
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import numpy as np

from smras_jax.definition.outputs import Shapes
from smras_jax.execution import choice, earlier, reporting
from smras_jax.execution.context import Context
from smras_jax.execution.groups import Group
from smras_jax.execution.preparing import Setup
from smras_jax.execution.smras import Smras
from smras_jax.execution.solver import Progress
from smras_jax.execution.surrogates import Role, Surrogates
from smras_jax.execution.units import Units
from smras_jax.results import advice
from smras_jax.results.history import Row, empty_columns, without_outputs
from smras_jax.results.result import Facts, Outcome, Result
from smras_jax.results.status import Status
from smras_jax.results.sweep import Sweep
from smras_jax.search import State
from smras_jax.selection import closing
from smras_jax.selection.closing import Stage
from smras_jax.selection.stops import Stop
from smras_jax.simulation import memory
from smras_jax.solvers.smras.ledger import Ledger
from smras_jax.solvers.smras.rounds import Glance
from smras_jax.solvers.smras.state import Start
from smras_jax.solvers.surrogate import solver
from smras_jax.support import counts


class Session:
    """Its groups have `size` seeds each, the last one padded, and lie on the `devices` in turn.

    Those that are `parked` lie on the host, except while they move. Runs with surrogates, or with
    a Python simulator, are one group.
    """

    def __init__(
        self,
        setup: Setup,
        size: int,
        devices: Sequence[Any],
        start: Any,
        parked: Container[int] = (),
    ) -> None:
        self.context, self.parked, self._count = Context(setup, size), parked, len(setup.seeds)
        self.context.require_budget()
        self.is_whole = True  # unless a call has failed, and taken its evidence with it
        self.halt = Stop.NOT_YET  # why every search is to stop now, if it is
        self.ignores_rng = False  # whether no call of a Python simulator has drawn from it
        self.notes = choice.notes(setup.config, setup.space, setup.goal)  # for all the seeds
        self.if_it_fails: tuple[str, ...] = ()  # the simulator's own advice
        self.errors: dict[int, str] = {}  # of the scenarios that are set aside
        self.started = time.perf_counter()
        # The part of the history that a file held.
        self.stored_history = empty_columns(self._count, setup.space.dimension, setup.rules.terms)
        self.outcome: Outcome | None = None  # once every run is done

        waiting, self.groups = closing.waiting(setup.rules.criteria, size, self.context.dtype), []
        parts = self.split(earlier.beginning(setup, self.context.first, start))
        for index, (state, _) in enumerate(parts):
            is_padding = index * size + np.arange(size) >= self._count
            device = devices[index % len(devices)]
            group = Group(self.context, device, state.seed, None, None, waiting, is_padding)
            self.groups.append(group)
        if setup.has_surrogate:
            self._begin_with_surrogates(*parts[0])
        else:
            self._begin_with_smras(parts)

    def _begin_with_surrogates(self, state: State, start: Start) -> None:
        rows = earlier.first_rows(self.setup)
        none = np.zeros(self._count, np.int32)
        zeros = np.zeros(self._count, np.int64)
        each = tuple(solver.begin(point.astype(float), rows) for point in start.point)
        progress = Progress(none, none, zeros, zeros, zeros + self.setup.config.budget)
        first = Surrogates.of(self.context, each, zeros + Role.SEARCHES, state, start, progress, {})
        self.groups[0] = self.groups[0]._replace(surrogates=first)

    def _begin_with_smras(self, parts: list[tuple[State, Start]]) -> None:
        blank, setup, blanks = self.context.blank_runs()[0], self.setup, {}
        zeros = np.zeros(self.context.size, np.int32)
        ledger = Ledger(
            *map(counts.from_numpy, (zeros, zeros, zeros + np.int64(setup.config.budget)))
        )
        for index, (group, (state, start)) in enumerate(zip(self.groups, parts, strict=True)):
            if (place := (group.device, index in self.parked)) not in blanks:
                blanks[place] = self.placed(blank, index)
            runs = blanks[place]._replace(**self.placed({"search": state, "start": start}, index))
            glance = Glance(zeros, zeros, state.sample_size, ledger)
            own = Smras(self.context, group.device, runs, glance, Units.plain(len(zeros)))
            self.groups[index] = group._replace(smras=own)

    @property
    def setup(self) -> Setup:
        return self.context.setup

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def shapes(self) -> Shapes:
        """Of the outputs, or the guess at them."""
        return self.setup.shapes or self.setup.goal.guessed_shapes()

    @property
    def is_late(self) -> bool:
        return self.seconds >= (self.setup.config.max_seconds or np.inf)

    @property
    def is_done(self) -> bool:
        return all(group.is_done for group in self.groups)

    @property
    def has_open_rounds(self) -> bool:
        first, second = self.groups[0].surrogates, self.groups[0].smras
        return bool(first and first.open) or bool(second and second.asked)

    @property
    def iterations(self) -> np.ndarray:
        return self.joined([group.progress.iteration for group in self.groups])

    @property
    def is_searching(self) -> np.ndarray:
        return self.joined([group.is_searching for group in self.groups])

    @property
    def spent(self) -> np.ndarray:
        return self.joined([group.progress.spent + group.closing.spent for group in self.groups])

    @property
    def padded_groups(self) -> np.ndarray:
        """(groups, size). Padding repeats the last seed."""
        return memory.padded_groups(self._count, self.context.size)

    def set_aside(self, errors: dict[int, str]) -> None:
        """These scenarios pass for done from now on, but a checkpoint has them where they were."""
        if not self.errors:
            seed, text = next(iter(errors.items()))
            warnings.warn(
                f"Scenario {seed} has stopped, and the others go on: {text}. The result's advice "
                "will list any more like it.",
                stacklevel=2,
            )
        self.errors |= errors
        self.groups[0] = self.groups[0]._replace(
            is_out=np.isin(np.arange(self._count), list(self.errors))
        )

    def learn(self, shapes: Shapes) -> None:
        """Take the shapes of a Python simulator's outputs, for which the runs had only a guess.

        So far every observation has failed, so no output is lost.
        """
        before, (group,) = self.setup.rules.terms, self.groups
        self.context.learn(self.setup.with_shapes(shapes))
        if before is not None and before.shapes != shapes:
            self.stored_history, self.groups[0] = (
                without_outputs(self.stored_history),
                group.with_learnt_shapes(),
            )

    def latest(self) -> Row:
        """Each seed's last entry."""
        return self.joined(
            [group.of_solver(lambda own: own.latest()) for group in list(self.groups)]
        )

    def history(self, groups: list[Group]) -> Callable[[], Row]:
        """It is gathered when first read, since a large batch's takes as long as a GPU's search."""
        setup, length = self.setup, max(group.progress.iteration.max() for group in groups)
        blank = empty_columns(self._count, setup.space.dimension, setup.rules.terms, length)
        logs = [group.logs for group in groups]
        return functools.partial(reporting.history, blank, self.stored_history, logs)

    def outcome_of(self, groups: list[Group]) -> Outcome | None:
        """None until every run is done."""
        stages = self.joined([own.closing.stage for own in groups])
        if self.outcome is None and np.all(stages == Stage.DONE):
            self.outcome = self._outcome(groups)
        return self.outcome

    def _outcome(self, groups: list[Group]) -> Outcome:
        size = self.context.size
        each = [
            reporting.ending(own, self._count - index * size) for index, own in enumerate(groups)
        ]
        outcome = reporting.outcome(self.setup, self.joined(each))
        if self.setup.scenarios is not None:
            outcome = reporting.with_best_of_levels(self.setup, outcome)
        return outcome._replace(ignores_rng=np.full(self._count, self.ignores_rng))

    def result(self) -> Result:
        """For a seed that is not done, this is the answer so far, which has no value."""
        groups, setup, sweep = list(self.groups), self.setup, None
        outcome = self.outcome_of(groups) or self._outcome(groups)
        if setup.scenarios is not None:
            sweep = Sweep(setup.scenarios.columns, setup.scenarios.limit).with_errors(self.errors)
        asked, notes = (setup.config.budget, setup.config.confidence), self.notes
        notes += self.if_it_fails * bool(outcome.failures.any())
        may_weigh = setup.config.refine and setup.config.replications is None
        notes += (advice.CANNOT_WEIGH,) * bool(outcome.needed.any() and not may_weigh)
        if not (setup.on_host or jax.enable_x64.value):
            usable = outcome.points[outcome.status != Status.DIVERGED]
            notes += tuple(advice.about_precision(setup.space, usable) if len(usable) else ())
        facts = Facts(setup.space, setup.goal, self.shapes, *asked, sweep, notes)
        state = self.joined([group.of_solver(lambda own: own.state()) for group in groups])
        return Result(outcome, self.history(groups), state, facts, setup.is_batch)

    def placed(self, tree: Any, index: int) -> Any:
        """Where that group lies."""
        if index in self.parked:
            return jax.device_get(tree)
        return jax.device_put(tree, self.groups[index].device)

    def split(self, tree: Any) -> list:
        return [jax.tree.map(operator.itemgetter(own), tree) for own in self.padded_groups]

    def joined(self, trees: list) -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self._count], *trees)
