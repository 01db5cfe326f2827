"""Ask and tell, for those who run the simulations themselves."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from smras_jax.definition.config import Config
from smras_jax.definition.goal import Goal
from smras_jax.definition.statistics import Limit, Statistic
from smras_jax.execution import cautions, checkpoints, preparing, resuming, snapshots
from smras_jax.execution.earlier import with_earlier
from smras_jax.execution.python_round import PythonRound, checker
from smras_jax.execution.scopes import P, R, Scope
from smras_jax.execution.session import Session
from smras_jax.execution.smras import NO_LIMIT
from smras_jax.results.result import Result
from smras_jax.selection.stops import Stop
from smras_jax.simulation import sharding, worker
from smras_jax.simulation.worksheet import Worksheet
from smras_jax.spaces.mixed import as_space
from smras_jax.storage import archive, descriptions, stored_spaces, version_1, version_2
from smras_jax.support import checks

LONGEST_LIST = 2**16


class Trial(NamedTuple):
    """Observe `x` once. Drawing from `rng` gives common random numbers, and what `run` gives."""

    x: Any
    rng: np.random.Generator
    seed: int  # the same stream as a 32-bit number, for a simulator outside Python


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
        start: Result | None = None,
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
        self._round: PythonRound | None = None
        self._asked = 0
        self._is_stray = False  # the trials asked came from a file that does not hold their points

    @property
    def done(self) -> bool:
        return self._pending() is None

    def ask(self, count: int | None = None) -> list[Trial]:
        """The trials that can be run now, in any order: at most `count`, and none when `done`.

        Asking again before `tell` gives the same trials.
        """
        if count is not None:
            count = checks.whole_number("count", count, at_least=1)
        if (pending := self._pending()) is None:
            return []
        sheet, told = pending
        calls = sheet.calls(told, told + (count or LONGEST_LIST))
        self._asked, self._is_stray = len(calls.entropy), False
        return [
            Trial(worker.take(calls.xs, index), worker.generator(entropy), _seed(entropy))
            for index, entropy in enumerate(calls.entropy)
        ]

    @_in_scope
    def tell(self, values: Sequence[Any] | np.ndarray | Mapping[str, Any]) -> None:
        """One observation for each trial of the last `ask`, in order: None or NaN if it failed.

        Named outputs come as a list of dicts, or as one dict with a leading axis of trials.
        """
        if not self._asked:
            raise RuntimeError("tell has no trials to answer. Call ask first.")
        observed = worker.as_observations(values, self._asked, "values has")
        if self._is_stray:
            header, arrays = snapshots.pack(self._session)
            resuming.restore(self._session, header, version_1.with_strays(arrays, observed.rows))
            self._round = None
        else:
            assert self._round is not None
            self._round.enter(observed, "values has")
        self._asked, self._is_stray = 0, False

    @_in_scope
    def result(self) -> Result:
        """The result once `done`. Before that it is the answer so far, which has no value yet."""
        self._pending()
        return self._session.result()

    @_in_scope
    def _pending(self) -> tuple[Worksheet, int] | None:
        session = self._session
        while not session.is_done:
            if self._round is None:
                self._round = PythonRound.next(session, NO_LIMIT, self._constraints)
            assert self._round is not None
            if (sheet := self._round.open_sheet()) is not None:
                return sheet
            self._round.finish()
            self._round = None
            if session.is_late:
                session.halt = Stop.TIME
        return None

    @_in_scope
    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one file, atomically and without pickle. Any moment will do."""
        pending = None if self._is_stray else self._round
        header, arrays = snapshots.pack(self._session, None if pending is None else pending.request)
        if pending is not None:
            arrays["told"] = pending.told.rows
        header |= {"identity": checkpoints.identity(self._session.setup), "asked": self._asked}
        archive.write(archive.as_path("path", path), "optimizer", header, arrays)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike,
        space: Any = None,
        config: Config | None = None,
        *,
        constraints: Callable[[Any], Any] | None = None,
    ) -> Self:
        """Read what `save` wrote.

        A file holds no code, so pass again whatever does: `constraints`, a `config` with a
        schedule, or a `space` of your own family or objects.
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
        self._saved_precision, self._had_surrogate = saved["precision"], "progress/role" in arrays
        cls.__init__(self, key, space, config, constraints=constraints, **goal)
        self._restore(path, header, arrays)
        return self

    @_in_scope
    def _restore(self, path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        session, saved, old = self._session, header["identity"], (header, arrays)
        checkpoints.require_same(path, saved, session, {})
        if is_old := header["version"] == 1:
            header, arrays = version_1.optimizer(
                path, *old, checkpoints.asked_of_version_1(session)
            )
        resuming.restore(session, header, arrays)
        request = resuming.restore_round(session, arrays, checker(session, self._constraints))
        self._asked = header["asked"]
        self._is_stray = bool(self._asked) and request is None
        if request is not None:
            self._round, told = PythonRound(session, request, self._constraints), old[1]["told"]
            if is_old:
                told = version_1.told_values(*old, self._round.sample, saved["maximize"])
            rows = told[:, None] if told.ndim == 1 else told
            self._round.enter(worker.Observations(session.setup.shapes, rows), "the file has")


def _seed(entropy: np.ndarray) -> int:
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])
