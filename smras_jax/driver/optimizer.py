"""Ask and tell, for those who run the simulations themselves."""

import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from smras_jax import checks
from smras_jax.config import Config
from smras_jax.driver import closing, preparing, snapshots
from smras_jax.driver.session import Session
from smras_jax.results.result import Result
from smras_jax.results.status import Status
from smras_jax.simulation import worker
from smras_jax.simulation.worksheet import Worksheet
from smras_jax.spaces.mixed import as_space
from smras_jax.storage import archive, descriptions

LONGEST_LIST = 2**16


class Trial(NamedTuple):
    """Observe `x` once. Drawing from `rng` gives common random numbers, and what `run` gives."""

    x: Any
    rng: np.random.Generator
    seed: int  # the same stream as a 32-bit number, for a simulator outside Python


class Optimizer:
    """The loop of `run`, turned inside out. `maximize` and `constraints` are those of `Problem`.

    >>> import smras_jax as sm
    >>> optimizer = sm.Optimizer(0, sm.Real(0.0, 5.0), sm.Config(budget=500))
    >>> while not optimizer.done:
    ...     trials = optimizer.ask()
    ...     optimizer.tell([(t.x - 3) ** 2 + t.rng.normal() for t in trials])
    >>> print(round(optimizer.result().x, 2))
    3.0
    """

    def __init__(
        self,
        key: Any,
        space: Any,
        config: Config,
        *,
        maximize: bool = False,
        constraints: Callable[[Any], Any] | None = None,
        start: Result | None = None,
    ) -> None:
        if constraints is not None:
            checks.function("constraints", constraints, "x -> numbers, all <= 0 where allowed")
        flags = checks.flag("maximize", maximize), constraints is not None, True
        setup = preparing.prepare(key, as_space(space), config, *flags)
        self._constraints = constraints
        self._session = Session(setup, preparing.first_progress(setup, start))
        self._sheet: Worksheet | None = None
        self._told = np.zeros(0)
        self._asked = 0

    @property
    def done(self) -> bool:
        return self._pending() is None

    def ask(self, count: int | None = None) -> list[Trial]:
        """The trials that can be run now, in any order: at most `count`, and none when `done`.

        Asking again before `tell` gives the same trials.
        """
        if count is not None:
            count = checks.whole_number("count", count, at_least=1)
        if (sheet := self._pending()) is None:
            return []
        calls = sheet.calls(len(self._told), len(self._told) + (count or LONGEST_LIST))
        self._asked = len(calls.entropy)
        return [
            Trial(worker.take(calls.xs, index), worker.generator(entropy), _seed(entropy))
            for index, entropy in enumerate(calls.entropy)
        ]

    def tell(self, values: Sequence[float | None] | np.ndarray) -> None:
        """One observation for each trial of the last `ask`, in order: None or NaN if it failed."""
        if not self._asked:
            raise RuntimeError("tell has no trials to answer. Call ask first.")
        observed = worker.as_observations(values, self._asked, "values has")
        self._told, self._asked = np.concatenate([self._told, observed]), 0

    def result(self) -> Result:
        """The result once `done`. Before that it is the answer so far, which has no value yet."""
        self._pending()
        return self._session.result or closing.so_far(self._session.setup, self._session.progress)

    def _pending(self) -> Worksheet | None:
        session, setup = self._session, self._session.setup
        while session.result is None:
            if self._sheet is None:
                common = setup.config.common_random_numbers
                self._sheet = Worksheet(session.request(), setup.space, self._constraints, common)
            if len(self._told) < len(self._sheet):
                return self._sheet
            reply = self._sheet.reply(self._told, setup.maximize)
            self._sheet, self._told = None, np.zeros(0)
            if session.answer(reply) and session.is_late:
                session.halted = Status.TIME
        return None

    def save(self, path: str | os.PathLike) -> None:
        """Write everything to one file, atomically and without pickle. Any moment will do."""
        header, arrays = snapshots.pack(self._session, self._session.journal)
        header |= {"identity": snapshots.identity(self._session.setup), "asked": self._asked}
        header["halted"] = self._session.halted  # even before the closing has any reply
        arrays["told"] = self._told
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
        header, arrays = archive.read(path, "optimizer")
        saved = header["identity"]
        if config is None:
            if any(isinstance(field, list) for field in saved["config"].values()):
                raise ValueError(f"{path} has a config with a function. Pass it again as config=.")
            config = Config(**saved["config"])
        space = descriptions.rebuild_space(saved["space"], space, path)
        key = np.array(saved["key"], np.uint32)
        self = cls(key, space, config, maximize=saved["maximize"], constraints=constraints)
        setup = self._session.setup
        snapshots.require_same(path, saved, snapshots.identity(setup), may_differ=())
        self._session, journal = snapshots.unpack(setup, header, arrays)
        self._session.replay(journal)
        self._told, self._asked = arrays["told"], header["asked"]
        return self


def _seed(entropy: np.ndarray) -> int:
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])
