"""Ask and tell, for those who run the simulations themselves."""

import functools
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from smras_jax.api.trials import Desk, Trial, runs_of
from smras_jax.definition.config import Config
from smras_jax.definition.functions import StoredFunction
from smras_jax.definition.goal import Goal
from smras_jax.definition.statistics import Limit, Statistic
from smras_jax.execution import cautions, checkpoints, preparing, resuming, snapshots
from smras_jax.execution.earlier import with_earlier
from smras_jax.execution.pipeline import Pipeline
from smras_jax.execution.python_round import checker
from smras_jax.execution.scopes import P, R, Scope
from smras_jax.execution.session import Session
from smras_jax.execution.smras import NO_LIMIT
from smras_jax.results.result import Result
from smras_jax.selection.stops import Stop
from smras_jax.simulation import sharding, worker
from smras_jax.spaces.mixed import as_space
from smras_jax.storage import archive, descriptions, stored_spaces, version_1, version_2
from smras_jax.support import checks

# The most trials that `ask` gives when it has no `count`.
LONGEST_LIST = 2**16


def _in_scope(method: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(method)
    def inside(*arguments: Any, **keywords: Any) -> Any:
        with arguments[0]._scope.inside():
            return method(*arguments, **keywords)

    return inside


class Optimizer:
    """The loop of `run`, turned inside out. Its keywords are those of `Problem` and of `run`.

    >>> import smras_jax as sm
    >>> optimizer = sm.Optimizer(0, sm.Real([0.0, 0.0], 5.0), sm.Config(budget=150))
    >>> while not optimizer.done:
    ...     trials = optimizer.ask()
    ...     optimizer.tell([sum((t.x - 3) ** 2) + t.rng.normal() for t in trials])
    >>> print(optimizer.result().x.round(2))
    [3. 3.]
    """

    _saved_precision: str | None = None
    _had_surrogate: bool | None = None

    def __init__(
        self,
        key: Any,
        space: Any,
        config: Config,
        *,
        maximize: bool = False,
        constraints: Callable[[Any], Any] | None = None,
        objective: str | Statistic | None = None,
        subject_to: Sequence[Limit] = (),
        start: Any = None,
        earlier: Iterable[tuple[Any, Any]] | None = None,
    ) -> None:
        if constraints is not None:
            checks.function("constraints", constraints, "x -> numbers, all <= 0 where allowed")
        flags = Goal.of(objective, subject_to, maximize), constraints is not None, True
        space = as_space(space)
        devices = sharding.chosen_devices(None, is_python=True)
        self._scope = Scope.for_python(devices, space, self._saved_precision)
        self._constraints = self._scope.outside(constraints)
        with self._scope.inside():
            setup = preparing.prepare(key, space, config, *flags, self._had_surrogate)
            setup = with_earlier(setup, earlier)
            self._session = Session(setup, len(setup.seeds), devices, start)
            cautions.for_python(self._session, self._constraints)
        self._desk = Desk(Pipeline(self._session, self._constraints))
        self._last: list[str] = []  # what the last `ask` gave
        self._strays = 0  # trials that were asked of a file that does not hold their points

    @property
    def done(self) -> bool:
        self._advance()
        return self._session.is_done

    @property
    def pending(self) -> list[Trial]:
        """The trials that were handed out, and are not yet told."""
        return self._desk.trials(list(self._desk.pending))

    @_in_scope
    def ask(self, count: int | None = None) -> list[Trial]:
        """Trials that it has not handed out: at most `count`, or else an iteration's worth.

        There are none when it is `done`, or when the next ones depend on some that are `pending`.
        """
        most = LONGEST_LIST if count is None else checks.whole_number("count", count, at_least=0)
        self._advance()
        desk, may_plan_ahead = self._desk, self._desk.has_trials_out
        ids, wanted = desk.hand_out(most), 1 if count is None else most
        if may_plan_ahead and len(ids) < wanted:
            desk.pipeline.share_early_results()
            while len(ids) < wanted and desk.pipeline.open(NO_LIMIT, math.inf):
                ids += desk.hand_out(most - len(ids))
        if ids:
            self._last, self._strays = ids, 0
        return desk.trials(ids)

    @_in_scope
    def tell(
        self,
        values: Sequence[Any] | np.ndarray | Mapping[str, Any],
        trials: Iterable[Trial | str] | None = None,
    ) -> None:
        """An observation for each of some pending `trials`: None or NaN if it failed or is lost.

        Args:
            values: in the order of the trials. Named outputs come as a list of dicts, or as one
                dict with a leading axis of trials. A dict by the trials' ids needs no `trials`.
            trials: or their ids, in any order. Unset, those of the last `ask`.
        """
        if trials is None and isinstance(values, Mapping) and values.keys() & self._desk.pending:
            trials, values = list(values), list(values.values())
        if trials is None and self._strays:
            return self._tell_strays(values)
        if trials is None and not any(name in self._desk.pending for name in self._last):
            raise RuntimeError(
                "tell has no trials to answer. Call ask first, or name pending ones with trials=."
            )
        ids = self._desk.ids_of(self._last if trials is None else trials)
        observed = worker.as_observations(values, len(ids), "values has", ids)
        self._desk.take(ids, observed)

    def _tell_strays(self, values: Any) -> None:
        rows = worker.as_observations(values, self._strays, "values has").rows
        header, arrays = snapshots.pack(self._session)
        resuming.restore(self._session, header, version_1.with_strays(arrays, rows))
        self._desk, self._strays = Desk(Pipeline(self._session, self._constraints)), 0

    @_in_scope
    def result(self) -> Result:
        """The result once `done`. Before that it is the answer so far, which has no value yet."""
        self._advance()
        return self._session.result()

    @_in_scope
    def _advance(self) -> None:
        """Tell the solver each round that is complete, and have one open unless the run is done."""
        session, pipeline = self._session, self._desk.pipeline
        while not session.is_done:
            if not pipeline.rounds:
                pipeline.open(NO_LIMIT, lag=0)
            if not (complete := [own for own in pipeline.rounds if own.is_complete]):
                return
            for own in complete:
                pipeline.finish(own)
            if session.is_late:
                session.halt = Stop.TIME

    @_in_scope
    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one file, atomically and without pickle. Any moment will do."""
        pipeline = self._desk.pipeline
        others = [own for own in pipeline.rounds if not pipeline.is_only_surrogates(own)]
        rounds = [own for own in pipeline.rounds if own not in others] + others
        if self._strays:
            rounds = others = []
        header, arrays = snapshots.pack(self._session, others[0].request if others else None)
        header |= {"identity": checkpoints.identity(self._session.setup), "asked": self._strays}
        header |= {"handed": [own.handed for own in rounds], "last": self._last}
        for place, own in enumerate(rounds):
            calls = own.told_calls()
            arrays |= {
                f"told/{place}/calls": calls,
                f"told/{place}/rows": own.rows(own.size)[calls],
            }
        archive.write(archive.as_path("path", path), "optimizer", header, arrays)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike,
        space: Any = None,
        config: Config | None = None,
        *,
        constraints: Callable[[Any], Any] | None = None,
        objective: str | Statistic | None = None,
        subject_to: Sequence[Limit] | None = None,
    ) -> Self:
        """Read what `save` wrote.

        A file holds no code, so pass again whatever does: `constraints`, a `config` with a
        schedule, a `space` of your own family or objects, or an `objective` or `subject_to` with a
        `Function`.
        """
        path = archive.as_path("path", path)
        header, arrays = version_2.migrated(*archive.read(path, "optimizer"))
        saved = header["identity"]
        if config is None:
            if any(isinstance(field, list) for field in saved["config"].values()):
                raise ValueError(f"{path} has a config with a function. Pass it again as config=.")
            config = Config(**descriptions.in_effect(saved["config"]))
        config = descriptions.as_begun(config, saved["config"])
        space = stored_spaces.rebuild_space(saved["space"], space, path)
        key = np.array(saved["key"], np.uint32)
        self, goal = cls.__new__(cls), descriptions.rebuild_goal(saved)._asdict()
        for name, own in (("objective", objective), ("subject_to", subject_to)):
            goal[name] = goal[name] if own is None else own
        if any(isinstance(own, StoredFunction) for own in Goal.of(**goal).statistics):
            raise ValueError(f"{path} has a Function. Pass it again as objective= or subject_to=.")
        self._saved_precision, self._had_surrogate = saved["precision"], "progress/role" in arrays
        cls.__init__(self, key, space, config, constraints=constraints, **goal)
        self._restore(path, header, arrays)
        return self

    @_in_scope
    def _restore(self, path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        session, saved, old = self._session, header["identity"], (header, arrays)
        checkpoints.require_same(path, saved, session, {})
        if is_old := header["version"] == 1:
            header, arrays = version_1.optimizer(path, *old, checkpoints.as_version_1_run(session))
        resuming.restore(session, header, arrays)
        request = resuming.restore_round(session, arrays, checker(session, self._constraints))
        desk = self._desk = Desk(Pipeline(session, self._constraints, request))
        self._strays = 0 if desk.pipeline.rounds else header["asked"]
        if "handed" not in header and desk.pipeline.rounds:  # one round, told in its order
            (own,), told = desk.pipeline.rounds, old[1]["told"]
            if is_old:
                told = version_1.told_values(*old, own.sample, saved["maximize"])
            rows = told[:, None] if told.ndim == 1 else told
            arrays |= {"told/0/calls": np.arange(len(told)), "told/0/rows": rows}
            header |= {"handed": [len(told) + header["asked"]]}
        for place, own in enumerate(desk.pipeline.rounds):
            calls, rows = (arrays[f"told/{place}/{name}"] for name in ("calls", "rows"))
            for run in runs_of(calls):
                observed = worker.Observations(session.setup.shapes, rows[run])
                own.enter(int(calls[run[0]]), observed, "the file has")
            desk.restore(own, header["handed"][place])
        self._last = header.get("last", list(desk.pending))
