"""The answer of a run, and all that is known about it."""

import functools
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from smras_jax.definition.goal import CONFIDENCE, Goal, Terms
from smras_jax.definition.outputs import ONE_SCALAR, Shapes
from smras_jax.results import advice, display, remarks, summaries, tables
from smras_jax.results.estimate import Estimate, LimitEstimate, for_user, of_outputs
from smras_jax.results.history import History, Row, as_history, completed
from smras_jax.results.status import Status
from smras_jax.results.sweep import Sweep
from smras_jax.search import State
from smras_jax.simulation.worker import take
from smras_jax.spaces import Space
from smras_jax.storage import archive, descriptions, stored_spaces

SMRAS, SURROGATE, BOTH = "smras", "surrogate", "surrogate, then smras"


class Outcome(NamedTuple):
    """Each with a leading axis of seeds."""

    points: np.ndarray
    value: np.ndarray
    interval: np.ndarray
    final_observations: np.ndarray
    final_failures: np.ndarray
    observations: np.ndarray
    failures: np.ndarray
    iterations: np.ndarray
    status: np.ndarray
    gain: np.ndarray  # on the start, and its standard error; NaN if unknown
    is_widened: np.ndarray  # the interval, for rare events that the final observations missed
    outputs: np.ndarray  # (seeds, columns, 5): see `estimate.of_outputs`
    # (seeds, elements of limits, 4): the low end, the value and the high end of each margin, and
    # one if it binds
    limits: np.ndarray
    ignores_rng: np.ndarray  # whether a Python simulator never drew from it
    runners_up: np.ndarray  # (seeds, some, dimension), padded with NaN
    solver: np.ndarray
    needed: np.ndarray  # the budget that would settle an unsettled run; or zero
    is_rounded: np.ndarray  # whether the simulator's floats resolve the objective only coarsely


class Facts(NamedTuple):
    """What was asked, for all the seeds alike."""

    space: Space
    goal: Goal
    shapes: Shapes
    budget: int
    confidence: float
    sweep: Sweep | None = None
    notes: tuple[str, ...] = ()  # advice about the problem itself


class Result:
    """What `run` returns. For a batch of keys each field has a leading axis of seeds.

    That of a `sweep` has an axis of scenarios in its place.

    A batch has a length and can be indexed: `results[3]` is one seed, `results[results.ok]` some.
    """

    def __init__(
        self,
        outcome: Outcome,
        columns: Row | Callable[[], Row],
        state: State,
        facts: Facts,
        is_batch: bool,
    ) -> None:
        self._outcome, self._logged, self._state = outcome, columns, jax.device_get(state)
        self._space, self._maximize, self._budget = facts.space, facts.goal.maximize, facts.budget
        self._facts, self._is_batch = facts, is_batch

    @property
    def _columns(self) -> Row:
        """Of the history, gathered when they are first needed."""
        if callable(self._logged):
            self._logged = self._logged()
        return self._logged

    def _field(self, values: np.ndarray) -> Any:
        return for_user(values, self._is_batch)

    @property
    def x(self) -> Any:
        """The answer, in the user's units and dtypes."""
        xs = self._space.present(self._outcome.points)
        return xs if self._is_batch else take(xs, 0)

    @property
    def value(self) -> Any:
        """The objective, from fresh observations at `x`. NaN if none of them was finite."""
        return self._field(self._outcome.value)

    @property
    def interval(self) -> np.ndarray:
        """(low, high): 95% for the true value at `x`. (-inf, inf) from under five observations."""
        return self._field(self._outcome.interval)

    @property
    def outputs(self) -> dict[str, Estimate]:
        """The mean of each named output at `x`, from the same observations as `value`."""
        return of_outputs(self._outcome.outputs, self._facts.shapes, self._is_batch)

    @property
    def limits(self) -> list[LimitEstimate]:
        """One for each of `subject_to`, in order, from those observations too."""
        goal, found, first = self._facts.goal, [], 0
        terms = Terms(goal, self._facts.shapes).limits if goal.subject_to else ()
        for index, (limit, term) in enumerate(zip(goal.subject_to, terms, strict=True)):
            places = first + np.arange(term.size).reshape(term.shape)
            own, first = self._outcome.limits[:, places], first + places.size
            bound, sweep = np.array(limit.bound), self._facts.sweep
            if sweep is not None and sweep.limit == index:
                bound = sweep.columns["level"].reshape(len(own), *[-1] * len(term.shape))
                limit = limit.at(sweep.columns["level"][0])
            low, margin, high, binds = np.moveaxis(own, -1, 0)
            ends = np.stack([low, high] if term.sign > 0 else [high, low], axis=-1)
            interval = bound[..., None] + term.sign * ends
            parts = bound + term.sign * margin, interval, high <= 0, binds > 0
            found.append(LimitEstimate(limit, *map(self._field, parts)))
        return found

    @property
    def runners_up(self) -> list:
        """In a discrete space, up to five points that the search could not tell from `x`.

        `select` can decide among them. For a batch there is a list for each seed.
        """
        lists = []
        for points in self._outcome.runners_up:
            points = points[~np.isnan(points).any(axis=1)]
            xs = self._space.present(points) if len(points) else None
            lists.append([take(xs, index) for index in range(len(points))])
        return lists if self._is_batch else lists[0]

    @property
    def observations(self) -> Any:
        """Calls of `simulate`, everything included."""
        return self._field(self._outcome.observations)

    @property
    def failures(self) -> Any:
        """How many of them gave NaN or an infinity."""
        return self._field(self._outcome.failures)

    @property
    def iterations(self) -> Any:
        return self._field(self._outcome.iterations)

    @property
    def solver(self) -> Any:
        """Which searched: "smras", "surrogate", or "surrogate, then smras".

        It is "unknown" for an answer that was stored in format 1 or 2.
        """
        return self._field(self._outcome.solver)

    @property
    def status(self) -> Any:
        """Why the search stopped: a `Status`."""
        return self._field(np.array([Status(text) for text in self._outcome.status], object))

    @property
    def ok(self) -> Any:
        """Whether the answer can be used."""
        return self._field(np.array([Status(text).ok for text in self._outcome.status]))

    @property
    def is_gaining(self) -> Any:
        """Whether the search was still on its way when it stopped."""
        return self._field(np.array([own.is_gaining for own in remarks.of(self)]))

    @property
    def advice(self) -> list[str]:
        """What looks wrong and what to do about it; empty if nothing does."""
        sweep, rows = self._facts.sweep, "seeds" if self._is_batch else None
        findings = advice.findings(self._outcome, self._columns, self._space)
        found = display.applying(findings, "scenarios" if rows and sweep else rows)
        return [*self._facts.notes, *(sweep.complaints() if sweep else ()), *found]

    def to_pandas(self) -> Any:
        """A row for each seed or scenario, with x, the value, the outputs and the status.

        `seed` is the place in this batch.
        """
        return tables.as_frame(self._table())

    def _table(self) -> tables.Columns:
        whole = Result(self._outcome, self._logged, self._state, self._facts, is_batch=True)
        low, high = whole.interval.T
        columns = tables.of_points(self._space, self._outcome.points)
        columns |= {"value": whole.value, "low": low, "high": high}
        for name, own in whole.outputs.items():
            columns |= tables.of_estimates(f"output {name}", own.value, own.interval)
        for index, each in enumerate(whole.limits):
            name = f"limit {each.limit.statistic} {each.limit.relation}"
            name += f" ({index})" * (name in columns)
            columns |= tables.of_estimates(name, each.value, each.interval)
        columns |= {"observations": whole.observations, "status": self._outcome.status}
        columns["ok"] = whole.ok
        first = self._facts.sweep.columns if self._facts.sweep else {"seed": np.arange(len(low))}
        return {f"scenario {n}" if n in columns else n: own for n, own in first.items()} | columns

    @functools.cached_property
    def history(self) -> History:
        history = as_history(self._columns, self._space, self._maximize, self._facts.shapes)
        return history if self._is_batch else history._take(0)

    @property
    def state(self) -> State:
        """The search's last state, as NumPy arrays."""
        return self._state if self._is_batch else jax.tree.map(lambda leaf: leaf[0], self._state)

    def __len__(self) -> int:
        if not self._is_batch:
            raise TypeError("This is the result of one seed. Pass a batch of keys to get several.")
        return len(self._outcome.points)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Result"]:
        return (self[seed] for seed in range(len(self)))

    def __getitem__(self, index: Any) -> "Result":
        chosen = np.arange(len(self))[index]
        if chosen.ndim > 1 or not chosen.size:
            raise IndexError(f"index {index!r} selects no list of seeds. Select one or more.")
        pick = operator.itemgetter(np.atleast_1d(chosen))
        outcome, columns, state = jax.tree.map(pick, (self._outcome, self._columns, self._state))
        columns = {name: part[:, : outcome.iterations.max()] for name, part in columns.items()}
        facts = self._facts._replace(sweep=self._facts.sweep and self._facts.sweep.picked(pick))
        return Result(outcome, columns, state, facts, chosen.ndim == 1)

    def __repr__(self) -> str:
        return display.as_text(*summaries.of_result(self))

    def _repr_html_(self) -> str:
        return display.as_html(*summaries.of_result(self))

    def save(self, path: str | os.PathLike) -> None:
        """Write the result to one file, atomically and without pickle."""
        header = {
            "space": stored_spaces.describe_space(self._space),
            **descriptions.describe_goal(self._facts.goal, self._facts.shapes),
            "outputs": self._facts.shapes,
            "confidence": self._facts.confidence,
            "budget": self._budget,
            "is_batch": self._is_batch,
            "notes": self._facts.notes,
        }
        arrays = (
            archive.group("outcome", self._outcome._asdict())
            | archive.group("history", self._columns)
            | archive.group("state", descriptions.state_arrays(self._state))
        )
        if self._facts.sweep is not None:
            header["sweep"], scenarios = self._facts.sweep.packed()
            arrays |= archive.group("sweep", scenarios)
        archive.write(archive.as_path("path", path), "result", header, arrays)

    @staticmethod
    def load(path: str | os.PathLike, space: Any = None) -> "Result":
        """Read what `save` wrote. Pass `space` only for your own family or your own objects."""
        header, arrays = archive.read(archive.as_path("path", path), "result")
        space = stored_spaces.rebuild_space(header["space"], space, path)
        shapes = descriptions.rebuild_shapes(header.get("outputs")) or ONE_SCALAR
        goal, confidence = descriptions.rebuild_goal(header), header.get("confidence", CONFIDENCE)
        sweep = header.get("sweep") and Sweep.unpacked(
            header["sweep"], archive.ungroup("sweep", arrays)
        )
        notes = tuple(header.get("notes", ()))
        return Result(
            Outcome(*descriptions.rebuild_outcome(archive.ungroup("outcome", arrays))),
            completed(archive.ungroup("history", arrays), 0),
            descriptions.rebuild_state(
                archive.ungroup("state", arrays), jax.eval_shape(space.initial)
            ),
            Facts(space, goal, shapes, header["budget"], confidence, sweep, notes),
            header["is_batch"],
        )
