"""A batch of runs between two calls of the loop."""

import operator
import time
import warnings
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import numpy as np

from smras_jax import limits
from smras_jax.execution import earlier, preparing, programs, reporting, solvers
from smras_jax.execution.groups import Group
from smras_jax.execution.preparing import Setup
from smras_jax.loop import rounds
from smras_jax.loop.planning import Orders
from smras_jax.loop.rounds import Glance
from smras_jax.loop.state import Run, Stage, first_stage
from smras_jax.outputs import Shapes
from smras_jax.results import advice
from smras_jax.results.history import Row, empty_columns
from smras_jax.results.result import Facts, Outcome, Result
from smras_jax.results.status import Status
from smras_jax.results.sweep import Sweep
from smras_jax.simulation import memory
from smras_jax.storage.snapshots import Snapshot, Units
from smras_jax.surrogate import solver
from smras_jax.tuning import schedules
from smras_jax.tuning.rules import Rules
from smras_jax.tuning.stopping import Stop

NO_LIMIT = limits.ITERATIONS + 1


class Session:
    """Its groups have `size` seeds each, the last one padded, and lie on the `devices` in turn.

    Those that are `parked` lie on the host, except while they move.
    """

    def __init__(
        self,
        setup: Setup,
        size: int,
        devices: Sequence[Any],
        start: Result | None,
        parked: Container[int] = (),
    ) -> None:
        self.setup, self.size, self.parked = setup, size, parked
        self.is_whole = True  # unless a call has failed, and taken its evidence with it
        self.halt = Stop.INTERRUPTED  # why every search is to stop now, if it is
        self.ignores_rng = False  # whether no call of a Python simulator has drawn from it
        self.notes = solvers.notes(setup.config, setup.space, setup.goal)  # for all the seeds
        self.errors: dict[int, str] = {}  # of the scenarios that are set aside
        self._stages_aside: dict[int, int] = {}
        self._started, self._count = time.perf_counter(), len(setup.seeds)
        self._earlier = empty_columns(self._count, setup.space.dimension)
        self._outcome: Outcome | None = None
        self._rules: dict[tuple, Rules] = {}
        self._schedules: dict[int, schedules.Schedules] = {}

        own, given = {"seed": setup.seeds}, {}
        if start is not None:
            own |= dict.fromkeys(("theta", "smoothed"), preparing.earlier_theta(setup, start))
            given = preparing.earlier_answer(setup, start)
        if setup.earlier is not None:
            own, given = earlier.beginning(setup, own, given)
        parts = self._split((own, given))
        blank = preparing.first_runs(setup, size)
        self._devices = [devices[index % len(devices)] for index in range(len(parts))]
        blanks, first = {}, []
        for index, part in enumerate(parts):
            if (place := (self._devices[index], index in parked)) not in blanks:
                blanks[place] = self._placed(blank, index)
            (own, given), runs = self._placed(part, index), blanks[place]
            state, baseline = runs.search._replace(**own), runs.start._replace(**given)
            first.append(runs._replace(search=state, start=baseline))
        zeros = np.zeros(self._count, np.int32)
        sizes = zeros + int(setup.rules.settings.sample_size)
        stages, spent = zeros + first_stage(setup.rules).code, np.stack([zeros] * 2, 1)
        surrogates: tuple[solver.Surrogate, ...] = ()
        if setup.rules.comes_second:
            starts, rows = np.asarray(first[0].start.point, float), earlier.first_rows(setup)
            surrogates = tuple(solver.begin(point, rows) for point in starts)
        units = Units.plain(self._count, setup.rules.terms)
        self._place(first, Glance(stages, zeros, zeros, sizes, spent), units, surrogates)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def shapes(self) -> Shapes:
        """Of the outputs, or the guess at them."""
        return self.setup.shapes or self.setup.goal.guessed_shapes()

    @property
    def is_late(self) -> bool:
        return self.seconds >= (self.setup.config.max_seconds or np.inf)

    @property
    def glance(self) -> Glance:
        return self._joined([group.glance for group in self.groups])

    @property
    def is_done(self) -> bool:
        return all(np.all(group.glance.stage == Stage.DONE) for group in self.groups)

    @property
    def seeds_of_groups(self) -> np.ndarray:
        """(groups, size). Padding repeats the last seed."""
        return memory.seeds_of_groups(self._count, self.size)

    def set_aside(self, errors: dict[int, str]) -> None:
        """These scenarios pass for done from now on, but a checkpoint has them where they were."""
        stages = self.glance.stage
        self._stages_aside |= {seed: stages[seed] for seed in errors}
        if not self.errors:
            seed, text = next(iter(errors.items()))
            warnings.warn(
                f"Scenario {seed} has stopped, and the others go on: {text}. The result's advice "
                "will list any more like it.",
                stacklevel=2,
            )
        self.errors |= errors

    def rules_for(self, group: Group, size: int | None = None) -> Rules:
        """On the group's device, with room for its samples or else for `size` points."""
        rules = self.setup.rules
        if size is None:
            largest = int(group.glance.sample_size.max())
            size = rules.padded(largest) if rules.size_grows else rules.size
        if (size, group.device) not in self._rules:
            self._rules[size, group.device] = jax.device_put(rules.with_size(size), group.device)
        return self._rules[size, group.device]

    def programs_for(self, rules: Rules, *simulation: Any) -> programs.Programs:
        return programs.programs_for(rules, self.size, *simulation)

    def orders_for(self, group: Group, until: int) -> Orders | None:
        """None if the group can make no round before iteration `until`."""
        glance, rules = group.glance, self.setup.rules
        goes_on = rounds.is_searching(glance) & (glance.stop == 0)
        iterations = glance.iteration[goes_on & (glance.iteration < rules.max_iterations)]
        first = int(iterations.min()) if len(iterations) else 0
        until = NO_LIMIT if self.halt else until
        table = self._table(first if first < until else 0)
        orders = Orders(table, np.int32(until), self.halt.code)
        return orders if rounds.can_move(glance, rules, orders).any() else None

    def _table(self, iteration: int) -> schedules.Schedules:
        first = 0
        while True:
            if first not in self._schedules:
                self._schedules[first] = schedules.tabulate(self.setup.config, first)
            if iteration < self._schedules[first].end:
                return self._schedules[first]
            first = int(self._schedules[first].end)

    def compile_closing_meanwhile(self, group: Group) -> None:
        rules = self.rules_for(group, self.setup.rules.size)
        compiled = self.programs_for(rules)
        shortlist = compiled.shortlist_for(group.is_settled)
        programs.compile_closing_meanwhile(shortlist, compiled.enter, group.runs, rules)

    def choose(self, group: Group, check: Callable) -> Group:
        """List the finalists, and enter them. `check` gives the violations of `Entries`."""
        rules = self.rules_for(group, self.setup.rules.size)
        compiled = self.programs_for(rules)
        listed, points = compiled.shortlist_for(group.is_settled)(group.runs, rules)
        violations = jax.device_get(check(points)) if rules.is_constrained else None
        runs = group.runs._replace(**compiled.enter(group.runs, rules, listed, violations))
        following = Stage.SCREEN if rules.has_limits else Stage.SELECT
        stage = np.where(group.glance.stage == Stage.CHOOSE, following.code, group.glance.stage)
        return group._replace(runs=runs, glance=group.glance._replace(stage=stage))

    def learn(self, shapes: Shapes, runs: Run | None = None) -> Run:
        """Take the shapes of a Python simulator's outputs, for which the runs had only a guess.

        The session has one group. Its runs, or the `runs` given, come back with room for them.
        """
        before, (group,) = self.setup.rules.terms, self.groups
        self.setup, runs = self.setup.with_shapes(shapes), group.runs if runs is None else runs
        if before is None or before.shapes == shapes:
            return runs
        blank = jax.device_put(preparing.first_runs(self.setup, self.size), group.device)

        def with_room(own: Run) -> Run:
            return jax.tree.map(lambda old, new: old if old.shape == new.shape else new, own, blank)

        # So far every observation has failed, so no output is lost.
        columns = reporting.history(self._earlier, [group.logs], jax.device_get(group.runs.latest))
        self._earlier = {name: part for name, part in columns.items() if name != "outputs"}
        levels = Units.plain(self.size, self.setup.rules.terms).final_outputs
        units = group.units._replace(final_outputs=levels)
        self.groups[0] = group._replace(runs=with_room(group.runs), logs=(), units=units)
        self._rules.clear()
        return with_room(runs)

    def latest(self) -> Row:
        """Each seed's last entry."""
        groups = list(self.groups)
        entry = self._joined(jax.device_get([group.runs.latest for group in groups]))
        return reporting.as_row(entry, self._joined([group.units for group in groups]))

    def snapshot(self, with_evidence: bool = True) -> Snapshot:
        groups, rules = list(self.groups), self.setup.rules
        parts = [
            group.runs if with_evidence else reporting.reported(group.runs, rules)
            for group in groups
        ]
        runs = self._joined(jax.device_get(parts))
        runs.stage[list(self._stages_aside)] = list(self._stages_aside.values())
        columns = reporting.history(self._earlier, [group.logs for group in groups], runs.latest)
        units = self._joined([group.units for group in groups])
        if self._outcome is None and np.all(runs.stage == Stage.DONE):
            self._outcome = self._outcome_of(runs, units)
        facts = self.seconds, int(self.halt), self._outcome, groups[0].surrogates
        return Snapshot(runs, columns, units, *facts)

    def restore(self, snapshot: Snapshot) -> None:
        self._earlier, self._outcome = snapshot.columns, snapshot.outcome
        self._started, self.halt = time.perf_counter() - snapshot.seconds, Stop(snapshot.halt)
        runs = [self._placed(own, index) for index, own in enumerate(self._split(snapshot.runs))]
        self._place(runs, rounds.glance_at(snapshot.runs), snapshot.units, snapshot.surrogates)

    def result(self) -> Result:
        """For a seed that is not done, this is the answer so far, which has no value."""
        runs, columns, units, _, _, outcome, _ = self.snapshot(with_evidence=False)
        if outcome is None:
            favourites = self._joined(list(map(self._favourites, self.groups)))
            outcome, is_done = reporting.unfinished(runs, favourites), runs.stage == Stage.DONE
            if is_done.any():
                outcome = reporting.either(is_done, self._outcome_of(runs, units), outcome)
        setup, sweep = self.setup, None
        if setup.scenarios is not None:
            sweep = Sweep(setup.scenarios.columns, setup.scenarios.limit).with_errors(self.errors)
        asked, notes = (setup.config.budget, setup.config.confidence), self.notes
        outcome = Outcome(*outcome)
        if not (setup.on_host or jax.enable_x64.value):
            usable = outcome.points[outcome.status != Status.DIVERGED]
            notes += tuple(advice.about_precision(setup.space, usable) if len(usable) else ())
        facts = Facts(setup.space, setup.goal, self.shapes, *asked, sweep, notes)
        return Result(outcome, columns, runs.search, facts, setup.is_batch)

    def _outcome_of(self, runs: Run, units: Units) -> Outcome:
        outcome = reporting.outcome(runs, units, self.setup.rules, self.setup.maximize)
        return outcome._replace(ignores_rng=np.full(self._count, self.ignores_rng))

    def _favourites(self, group: Group) -> np.ndarray:
        rules = self.rules_for(group, self.setup.rules.size)
        shortlist = self.programs_for(rules).shortlist_for(group.is_settled)
        try:
            favourites = jax.device_get(shortlist(group.runs, rules)[0].favourites)
        except Exception:  # the very failure that has ended the run must not lose its result too
            return np.asarray(rules.space.snap(group.runs.latest.mean))
        # With constraints, only a point that was observed is known to be allowed.
        place = -1 if rules.is_constrained else favourites.is_listed.argmax(axis=1)
        return favourites.points[np.arange(self.size), place]

    def _placed(self, tree: Any, index: int) -> Any:
        """Where that group lies."""
        if index in self.parked:
            return jax.device_get(tree)
        return jax.device_put(tree, self._devices[index])

    def _place(self, runs: list[Run], glance: Glance, units: Units, surrogates: tuple) -> None:
        """Runs with `surrogates` are one group."""
        self.groups: list[Group] = []
        parts = zip(self._devices, runs, self._split(glance), self._split(units), strict=True)
        for index, (device, own, seen, own_units) in enumerate(parts):
            is_padding = index * self.size + np.arange(self.size) >= self._count
            stage = np.where(is_padding, Stage.DONE.code, seen.stage)
            own = own._replace(stage=self._placed(stage, index))
            seen = seen._replace(stage=stage)
            self.groups.append(Group(device, own, seen, (), own_units, surrogates))

    def _split(self, tree: Any) -> list:
        return [jax.tree.map(operator.itemgetter(own), tree) for own in self.seeds_of_groups]

    def _joined(self, trees: list) -> Any:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: self._count], *trees)
