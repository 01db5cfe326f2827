"""Saving a run as it goes, and resuming it."""

import time
import warnings
from typing import Any

import numpy as np

from smras_jax.driver import snapshots
from smras_jax.driver.progress import Progress, Setup
from smras_jax.driver.session import Session
from smras_jax.problem import Problem
from smras_jax.results.status import Status
from smras_jax.storage import archive, descriptions

# The most of a run's time that goes into saving.
SHARE = 0.05


class Keeper:
    """Keeps the checkpoint of one run. With no path it does nothing."""

    def __init__(self, path: Any, writes: bool) -> None:
        self.path = None if path is None else archive.as_path("checkpoint", path)
        self._writes = writes and path is not None
        self._identity: dict[str, Any] = {}
        self._saving_seconds = 0.0
        self._opened = time.perf_counter()
        self._is_current = False

    def open(self, setup: Setup, first: Progress, problem: Problem) -> Session:
        """The saved session if there is one, and otherwise a new one."""
        if self.path is None:
            return Session(setup, first)
        self._identity = snapshots.identity(setup) | {"args": descriptions.digest(problem.args)}
        if not self.path.exists():
            session = Session(setup, first)
            self._write(session)  # so that a path that cannot be written fails now
            return session

        header, arrays = archive.read(self.path, "checkpoint")
        snapshots.require_same(self.path, header["identity"], self._identity)
        session, journal = snapshots.unpack(setup, header, arrays)
        before = header["identity"]["config"]
        if setup.config.budget < before["budget"]:
            raise ValueError(
                f"{self.path} was saved with a different budget, {before['budget']:,}, and a run "
                f"cannot shrink to {setup.config.budget:,}. Pass at least that, or another path."
            )
        if all(before[name] == getattr(setup.config, name) for name in snapshots.LIMITS):
            session.replay(journal)
            self._is_current = session.result is not None
        elif setup.config.budget > before["budget"]:
            gauges = session.progress.gauges
            gauges = gauges._replace(sunk=gauges.sunk + arrays["closing"])
            session.progress, session.halted = session.progress._replace(gauges=gauges), None
        else:
            session.halted = None
        return session

    def save_if_cheap(self, session: Session) -> None:
        if self._saving_seconds <= SHARE * (time.perf_counter() - self._opened):
            self.save(session)

    def save(self, session: Session) -> None:
        """A failure to save is no reason to lose the run too, so it only warns."""
        try:
            self._write(session)
        except OSError as error:
            warnings.warn(
                f"The checkpoint {self.path} could not be written ({error}). The last good one "
                "stays, and the run goes on; free some space.",
                stacklevel=2,
            )

    def _write(self, session: Session) -> None:
        if self.path is None or not self._writes or self._is_current:
            return
        began = time.perf_counter()
        # A stop by the callback is a pause: resumed, the run goes on as if it had never closed.
        result = None if session.halted is Status.STOPPED else session.result
        header, arrays = snapshots.pack(session, session.journal if result else [])
        spent = session.progress.spent
        arrays["closing"] = result._outcome.observations - spent if result else np.zeros_like(spent)
        try:
            archive.write(self.path, "checkpoint", header | {"identity": self._identity}, arrays)
        finally:
            self._saving_seconds += time.perf_counter() - began
